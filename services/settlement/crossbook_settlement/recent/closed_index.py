"""An index of each account's closed orders by time of closing, from which gateways list them.

A row for each order would double the rows that closing one writes, so a row names a run of them. An
account's first run may still name evicted orders, which a reader recognizes by their serials.
"""

from collections import deque
from typing import Final, final

from crossbook_bus.core import RowTable
from crossbook_common.records.settlement_rows import (
    CLOSED_PER_INDEX_ROW,
    closed_entries,
    with_closed_entry,
)
from crossbook_common.values import row_keys


@final
class _IndexRun:
    def __init__(self, key: str, row: str, count: int, last_serial: int) -> None:
        self.key: Final = key
        self.row = row
        self.count = count
        self.last_serial = last_serial


@final
class ClosedIndex:
    def __init__(self) -> None:
        self.table: Final = RowTable()
        self._runs: Final[dict[str, deque[_IndexRun]]] = {}

    def add(self, account: str, serial: int, order_id: str) -> None:
        runs = self._runs.get(account)
        if runs is None:
            runs = self._runs[account] = deque()
        if runs and runs[-1].count < CLOSED_PER_INDEX_ROW:
            run: _IndexRun = runs[-1]
            run.row = with_closed_entry(run.row, serial, order_id)
            run.count, run.last_serial = run.count + 1, serial
        else:
            first = row_keys.sortable_number(serial)
            key = row_keys.of_account(row_keys.CLOSED_INDEX, account, first)
            run = _IndexRun(key, with_closed_entry("", serial, order_id), 1, serial)
            runs.append(run)
        self.table.put(run.key, run.row)

    def evict(self, account: str, serial: int) -> None:
        """Note that the account's oldest closed order is gone, and drop its run if that ends it."""
        runs = self._runs[account]
        if runs[0].last_serial == serial:
            self.table.drop(runs.popleft().key)
            if not runs:
                del self._runs[account]

    def restored(self) -> None:
        for key, row in self.table.rows.items():
            entries = closed_entries(row)
            run = _IndexRun(key, row, len(entries), entries[-1][0])
            self._runs.setdefault(key.split(" ")[1], deque()).append(run)

"""Each account's closed orders in the order of their closing, for listing them.

A row for each would double what closing an order costs the store, so a row names a run of them.
The first run may name some that have been forgotten since; their serials tell.
"""

from collections import deque
from typing import Final, final

from crossbook_bus.core import Table
from crossbook_common.records.settlement_rows import CLOSED_A_RUN, closed_entries, with_closed_entry
from crossbook_common.values import row_keys


@final
class _Run:
    def __init__(self, key: str, row: str, count: int, last_serial: int) -> None:
        self.key: Final = key
        self.row = row
        self.count = count
        self.last_serial = last_serial


@final
class ClosedIndex:
    def __init__(self) -> None:
        self.table: Final = Table()
        self._runs: Final[dict[str, deque[_Run]]] = {}

    def add(self, account: str, serial: int, order_id: str) -> None:
        runs = self._runs.get(account)
        if runs is None:
            runs = self._runs[account] = deque()
        if runs and runs[-1].count < CLOSED_A_RUN:
            run: _Run = runs[-1]
            run.row = with_closed_entry(run.row, serial, order_id)
            run.count, run.last_serial = run.count + 1, serial
        else:
            key = row_keys.of_account(row_keys.CLOSED_INDEX, account, row_keys.counted(serial))
            run = _Run(key, with_closed_entry("", serial, order_id), 1, serial)
            runs.append(run)
        self.table.put(run.key, run.row)

    def forget(self, account: str, serial: int) -> None:
        """The account's oldest."""
        runs = self._runs[account]
        if runs[0].last_serial == serial:
            self.table.drop(runs.popleft().key)
            if not runs:
                del self._runs[account]

    def restored(self) -> None:
        for key, row in self.table.rows.items():
            entries = closed_entries(row)
            run = _Run(key, row, len(entries), entries[-1][0])
            self._runs.setdefault(key.split(" ")[1], deque()).append(run)

"""Records numbered updates for the accounts that have asked for a stream, and for no others."""

from typing import Final, final

from crossbook_bus.core import RowTable
from crossbook_common.records.account_updates import (
    MAX_UPDATES_PER_ROW,
    AccountUpdate,
    row_of_one_update,
    row_of_updates,
)
from crossbook_common.values import row_keys
from crossbook_settlement.recent.recent_rows import RecentRows


@final
class AccountStream:
    """The position of one account's stream, and its updates that are not yet in a row."""

    def __init__(self, account: str, end: int) -> None:
        self.account: Final = account
        self.prefix: Final = row_keys.of_account(row_keys.ACCOUNT_UPDATES, account)
        self.end_key: Final = row_keys.of_account(row_keys.ACCOUNT_CURSOR, account)
        # This is the cursor of the newest update that is in a row.
        self.end = end
        self.buffered: Final[list[str]] = []


@final
class AccountUpdates:
    """A row costs far more than an update, so the updates that one message causes share a row."""

    def __init__(self) -> None:
        self.rows: Final = RecentRows(of_updates=True)
        # This table stores each stream's `end`.
        self.cursors: Final = RowTable()
        self._unflushed: Final[list[AccountStream]] = []

    def start_stream(self, account: str) -> AccountStream:
        stream = AccountStream(account, 0)
        self.cursors.put(stream.end_key, "0")
        return stream

    def add(self, stream: AccountStream, update: AccountUpdate, now: int, in_groups: bool) -> None:
        if not in_groups:
            self._write(stream, 1, row_of_one_update(self.rows.next_serial, update.json()))
            return
        if not stream.buffered:
            self._unflushed.append(stream)
        stream.buffered.append(update.json())
        if len(stream.buffered) == MAX_UPDATES_PER_ROW:
            self._flush_stream(stream, now)

    def flush(self, now: int) -> None:
        if self._unflushed:
            for stream in self._unflushed:
                if stream.buffered:
                    self._flush_stream(stream, now)
            self._unflushed.clear()

    def _flush_stream(self, stream: AccountStream, now: int) -> None:
        row = row_of_updates(self.rows.next_serial, now, stream.buffered)
        self._write(stream, len(stream.buffered), row)
        stream.buffered.clear()

    def _write(self, stream: AccountStream, count: int, row: str) -> None:
        stream.end += count
        self.cursors.put(stream.end_key, str(stream.end))
        self.rows.add(stream.account, stream.prefix + row_keys.sortable_number(stream.end), row)

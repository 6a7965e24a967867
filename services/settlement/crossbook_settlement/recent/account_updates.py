"""The numbered updates of the accounts that have asked for a stream. The rest pay nothing."""

from typing import Final, final

from crossbook_bus.core import Table
from crossbook_common.records.account_updates import (
    MOST_UPDATES_A_ROW,
    AccountUpdate,
    row_of_one_update,
    row_of_updates,
)
from crossbook_common.values import row_keys
from crossbook_settlement.recent.recent_rows import RecentRows


@final
class AccountStream:
    """One account's part of the journal."""

    def __init__(self, account: str, end: int) -> None:
        self.account: Final = account
        self.prefix: Final = row_keys.of_account(row_keys.JOURNAL, account)
        self.end_key: Final = row_keys.of_account(row_keys.JOURNAL_END, account)
        # The cursor of the newest update that is in a row.
        self.end = end
        self.unwritten: Final[list[str]] = []


@final
class AccountUpdates:
    """A row costs far more than an update, so those that one message causes share one."""

    def __init__(self) -> None:
        self.history: Final = RecentRows(of_updates=True)
        self.ends: Final = Table()
        self._begun: Final[list[AccountStream]] = []

    def begin(self, account: str) -> AccountStream:
        stream = AccountStream(account, 0)
        self.ends.put(stream.end_key, "0")
        return stream

    def add(self, stream: AccountStream, update: AccountUpdate, now: int, in_groups: bool) -> None:
        if not in_groups:
            self._write(stream, 1, row_of_one_update(self.history.next_serial, update.json()))
            return
        if not stream.unwritten:
            self._begun.append(stream)
        stream.unwritten.append(update.json())
        if len(stream.unwritten) == MOST_UPDATES_A_ROW:
            self._end_row(stream, now)

    def end_rows(self, now: int) -> None:
        if self._begun:
            for stream in self._begun:
                if stream.unwritten:
                    self._end_row(stream, now)
            self._begun.clear()

    def _end_row(self, stream: AccountStream, now: int) -> None:
        row = row_of_updates(self.history.next_serial, now, stream.unwritten)
        self._write(stream, len(stream.unwritten), row)
        stream.unwritten.clear()

    def _write(self, stream: AccountStream, count: int, row: str) -> None:
        stream.end += count
        self.ends.put(stream.end_key, str(stream.end))
        self.history.add(stream.account, stream.prefix + row_keys.counted(stream.end), row)

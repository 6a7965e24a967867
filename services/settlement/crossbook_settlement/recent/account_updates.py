"""The numbered updates of the accounts that have asked for a stream. The rest pay nothing."""

from typing import Final, final

from crossbook_bus.core import Table
from crossbook_common.records.rows import MOST_UPDATES_A_ROW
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

    def add(self, stream: AccountStream, kind: str, row: str, now: int) -> None:
        update = f'["{kind}",{row}]'
        if not self.history.by_account:
            self._write(stream, 1, update)
            return
        if not stream.unwritten:
            self._begun.append(stream)
        stream.unwritten.append(update)
        if len(stream.unwritten) == MOST_UPDATES_A_ROW:
            self._end_row(stream, now)

    def end_rows(self, now: int) -> None:
        if self._begun:
            for stream in self._begun:
                if stream.unwritten:
                    self._end_row(stream, now)
            self._begun.clear()

    def _end_row(self, stream: AccountStream, now: int) -> None:
        count = len(stream.unwritten)
        # The time tells it from a like row in another history, as after a restore.
        self._write(stream, count, f"[{count},{now},{','.join(stream.unwritten)}]")
        stream.unwritten.clear()

    def _write(self, stream: AccountStream, count: int, content: str) -> None:
        stream.end += count
        self.ends.put(stream.end_key, str(stream.end))
        self.history.add(stream.account, stream.prefix + row_keys.counted(stream.end), content)

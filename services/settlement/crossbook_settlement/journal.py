"""The numbered updates of the accounts that have asked for a stream. The rest pay nothing."""

from typing import Final, final

from crossbook_bus.core import Table
from crossbook_common import keys
from crossbook_common.rows import MOST_UPDATES_A_ROW
from crossbook_settlement.history import History


@final
class Trail:
    """One account's part of the journal."""

    def __init__(self, account: str, end: int) -> None:
        self.account: Final = account
        self.prefix: Final = keys.of_account(keys.JOURNAL, account)
        self.end_key: Final = keys.of_account(keys.JOURNAL_END, account)
        # The cursor of the newest update that is in a row.
        self.end = end
        self.unwritten: Final[list[str]] = []


@final
class Journal:
    """A row costs far more than an update, so those that one message causes share one."""

    def __init__(self) -> None:
        self.history: Final = History(of_updates=True)
        self.ends: Final = Table()
        self._begun: Final[list[Trail]] = []

    def begin(self, account: str) -> Trail:
        trail = Trail(account, 0)
        self.ends.put(trail.end_key, "0")
        return trail

    def add(self, trail: Trail, kind: str, row: str, now: int) -> None:
        update = f'["{kind}",{row}]'
        if not self.history.by_account:
            self._write(trail, 1, update)
            return
        if not trail.unwritten:
            self._begun.append(trail)
        trail.unwritten.append(update)
        if len(trail.unwritten) == MOST_UPDATES_A_ROW:
            self._end_row(trail, now)

    def end_rows(self, now: int) -> None:
        if self._begun:
            for trail in self._begun:
                if trail.unwritten:
                    self._end_row(trail, now)
            self._begun.clear()

    def _end_row(self, trail: Trail, now: int) -> None:
        count = len(trail.unwritten)
        # The time tells it from a like row in another history, as after a restore.
        self._write(trail, count, f"[{count},{now},{','.join(trail.unwritten)}]")
        trail.unwritten.clear()

    def _write(self, trail: Trail, count: int, content: str) -> None:
        trail.end += count
        self.ends.put(trail.end_key, str(trail.end))
        self.history.add(trail.account, trail.prefix + keys.counted(trail.end), content)

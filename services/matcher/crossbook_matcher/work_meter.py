"""Counts the work that accounts cause and that changes nothing, against their rate limits.

The gateway is told too, but by then a whole batch is on its way. So an account that has run up more
than an allowance here gets no dear work done until the time has paid that off.
"""

from typing import Final, final

from crossbook_bus.core import Table
from crossbook_common.records.matcher_rows import DebtRow
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Refusal, overloaded
from crossbook_common.values.times import NANOSECONDS

# What takes about as long as an ordinary command does on its whole path. These decide refusals,
# so they are part of the stored format.
VISITS_A_COMMAND: Final = 64
MICROSECONDS_A_COMMAND: Final = 40
# An extension this cheap is left to the gateway's limit, so that a whole batch goes through.
_LIGHT_EXTENSION_COMMANDS: Final = 16
# The nanoseconds of its rate that an account may owe. A whole batch of walks can come at once, but
# settlement sends only a few orders for extensions at a time.
WALKING: Final = NANOSECONDS // 25
JUDGING: Final = 2 * NANOSECONDS


@final
class WorkMeter:
    def __init__(self) -> None:
        # Each row is the nanoseconds of its rate that an account owes, and since when.
        self.table: Final = Table()

    def owes_more_than(self, allowance: int, account: str, now: int) -> bool:
        return bool(self.table.rows) and self._owed(_key(account), now) > allowance

    def refusal(self, allowance: int, account: str, now: int) -> Refusal:
        seconds = (self._owed(_key(account), now) - allowance) / NANOSECONDS
        return overloaded(
            f"{account} has used up its rate limit on long walks of the book that traded nothing, "
            f"or on extensions; try again in {seconds:.3f} s"
        )

    def charge(self, account: str, rate: int, now: int, visits: int, microseconds: int) -> int:
        """Returns the work in commands."""
        walking, judging = visits // VISITS_A_COMMAND, microseconds // MICROSECONDS_A_COMMAND
        counted = walking + (judging if judging > _LIGHT_EXTENSION_COMMANDS else 0)
        if counted:
            owed = self._owed(_key(account), now) + counted * NANOSECONDS // rate
            self.table.put(_key(account), DebtRow(owed, now).json())
        return walking + judging

    def forget_the_paid(self, now: int) -> None:
        for key in [key for key in self.table.rows if not self._owed(key, now)]:
            self.table.drop(key)

    def _owed(self, key: str, now: int) -> int:
        row = self.table.rows.get(key)
        if row is None:
            return 0
        debt = DebtRow.loads(row)
        # A clock that is set back must not prolong a debt.
        return max(0, debt.owed - abs(now - debt.since))


def _key(account: str) -> str:
    return row_keys.of_account(row_keys.DEBT, account)

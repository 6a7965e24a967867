"""Charges accounts' rate limits for work that no trade pays for: wasted walks and extensions.

The gateway receives the charge too, but by then a whole batch is in flight. So an account whose
debt here exceeds an allowance is refused expensive work until enough time has passed.
"""

from typing import Final, final

from crossbook_bus.core import RowTable
from crossbook_common.records.matcher_rows import DebtRow
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Refusal, overloaded
from crossbook_common.values.times import NANOSECONDS

# This much work is charged as one command. These figures decide refusals, so they are part of the
# stored format.
VISITS_PER_COMMAND: Final = 64
MICROSECONDS_PER_COMMAND: Final = 40
# An extension this cheap is left to the gateway's limit, so that a whole batch goes through.
_LIGHT_EXTENSION_COMMANDS: Final = 16
# An account may owe this many nanoseconds of its rate limit. A whole batch of walks can arrive at
# once, but settlement sends only a few orders that need extensions at a time.
WALK_ALLOWANCE: Final = NANOSECONDS // 25
EXTENSION_ALLOWANCE: Final = 2 * NANOSECONDS


@final
class WorkMeter:
    def __init__(self) -> None:
        # The table has a DebtRow for each account that is in debt.
        self.table: Final = RowTable()

    def owes_more_than(self, allowance: int, account: str, now: int) -> bool:
        return bool(self.table.rows) and self._owed(_key(account), now) > allowance

    def refusal(self, allowance: int, account: str, now: int) -> Refusal:
        seconds = (self._owed(_key(account), now) - allowance) / NANOSECONDS
        return overloaded(
            f"{account} has used up its rate limit on long walks of the book that traded nothing, "
            f"or on extensions; try again in {seconds:.3f} s"
        )

    def charge(self, account: str, rate: int, now: int, visits: int, microseconds: int) -> int:
        """Add work to the account's debt, and return its cost in commands."""
        walk_cost = visits // VISITS_PER_COMMAND
        extension_cost = microseconds // MICROSECONDS_PER_COMMAND
        counted = walk_cost + (extension_cost if extension_cost > _LIGHT_EXTENSION_COMMANDS else 0)
        if counted:
            owed = self._owed(_key(account), now) + counted * NANOSECONDS // rate
            self.table.put(_key(account), DebtRow(owed, now).json())
        return walk_cost + extension_cost

    def drop_paid_debts(self, now: int) -> None:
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

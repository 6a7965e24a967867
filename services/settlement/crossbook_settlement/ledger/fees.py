"""What a fill pays, and the fraction of an atom that its account carries to the next."""

from typing import Final, final

from crossbook_bus.core import Table
from crossbook_common.values import row_keys
from crossbook_common.values.money import BASIS_POINTS
from crossbook_settlement.ledger.balances import Balance, Ledger


@final
class Fees:
    def __init__(self, ledger: Ledger) -> None:
        # By account and denom, in ten-thousandths of an atom.
        self.carries: Final = Table()
        self._ledger: Final = ledger

    def charge(self, gained: Balance, received: int, bps: int) -> int:
        """Gives the whole atoms to pay."""
        if not self._ledger.format.carries_fee_fractions:
            return received * bps // BASIS_POINTS
        key = row_keys.of_account(row_keys.FEE_CARRY, gained.account.name, gained.denom)
        carried = int(self.carries.rows.get(key, "0"))
        owed = received * bps + carried
        if owed % BASIS_POINTS:
            self.carries.put(key, str(owed % BASIS_POINTS))
        elif carried:
            self.carries.drop(key)
        return owed // BASIS_POINTS

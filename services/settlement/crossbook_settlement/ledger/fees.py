"""Computes a fill's fee, and carries the fraction of an atom over to the account's next fill."""

from typing import Final, final

from crossbook_bus.core import RowTable
from crossbook_common.values import row_keys
from crossbook_common.values.money import BASIS_POINTS
from crossbook_settlement.ledger.balances import Balance, Ledger


@final
class FeeCalculator:
    def __init__(self, ledger: Ledger) -> None:
        # There is a row for each account and denom, in ten-thousandths of an atom.
        self.carries: Final = RowTable()
        self._ledger: Final = ledger

    def charge(self, gained: Balance, received: int, bps: int) -> int:
        """Return the fee in whole atoms, and store the fraction that is left."""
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

"""Holds, which set an account's funds aside while one of its requests is pending."""

from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_common.records.settlement_rows import HoldAmounts, HoldDenoms, HoldRow
from crossbook_settlement.ledger.balances import Account, Balance, Ledger


@final
@mypyc_attr(acyclic=True)
class Hold:
    """The funds, whitelist room and open-order slot that are set aside for one request."""

    def __init__(self, spent: Balance, gained: Balance) -> None:
        self.spent: Final = spent
        self.gained: Final = gained
        self.to_spend = 0
        self.to_receive = 0
        # If the order rests, it locks `reserve` atoms of `reserved`. In the spent denom those are a
        # part of `to_spend`, and in any other they are held as `reserve_held`.
        self.reserved = spent
        self.reserve = 0
        self.reserve_held = 0
        # This is true if the hold counts against the limit on open orders, in both denoms.
        self.slot = False
        # This is true if the hold may cover less than the order needs. It is not stored.
        self.short = False

    def take(self, ledger: Ledger) -> None:
        self._apply(ledger, 1)

    def release(self, ledger: Ledger) -> None:
        self._apply(ledger, -1)

    def _apply(self, ledger: Ledger, sign: int) -> None:
        ledger.adjust(self.spent, 0, self.to_spend if sign > 0 else -self.to_spend, 0)
        self.count(sign)
        if self.to_receive:
            ledger.adjust(self.gained, 0, 0, sign * self.to_receive)
        if self.reserve_held:
            ledger.adjust(self.reserved, 0, sign * self.reserve_held, 0)

    def count(self, sign: int) -> None:
        """Add `sign` to the balances' counts of holds and of orders, which are not stored."""
        self.spent.holds += sign
        if self.reserve_held:
            self.reserved.holds += sign
        if self.slot:
            self.spent.orders += sign
            self.gained.orders += sign

    def row(self) -> HoldRow:
        denoms = HoldDenoms(self.spent.denom, self.gained.denom, self.reserved.denom)
        amounts = HoldAmounts(self.to_spend, self.to_receive, self.reserve, self.reserve_held)
        return HoldRow(denoms, amounts, self.slot)


def restore_hold(account: Account, row: HoldRow) -> Hold:
    """Rebuild a stored hold. The account's stored balances already include its amounts."""
    hold = Hold(account.balance(row.denoms.spent), account.balance(row.denoms.gained))
    hold.reserved, hold.slot = account.balance(row.denoms.reserved), row.slot
    hold.to_spend, hold.to_receive = row.amounts.to_spend, row.amounts.to_receive
    hold.reserve, hold.reserve_held = row.amounts.reserve, row.amounts.reserve_held
    hold.count(1)
    return hold

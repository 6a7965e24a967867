"""Works out what to hold for an order, and what to tell its matcher that it may do.

Only the matcher knows what an order will really spend, so nothing is refused for funds here.
The hold covers the most that the order could need, or all there is. In the second case it is
`short`, and what the account's requests in flight give back could change the outcome.
"""

from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_common.domain import placeholders
from crossbook_common.domain.order_rules import receives, spends
from crossbook_common.records.messages import Grant
from crossbook_common.records.orders import Terms
from crossbook_common.values.errors import Reason
from crossbook_common.values.order_enums import ALO
from crossbook_common.values.price import Price
from crossbook_settlement.ledger.balances import Account, Balance, Ledger
from crossbook_settlement.ledger.pair_configs import PairConfig, PairConfigs


@final
@mypyc_attr(acyclic=True)
class Hold:
    """What is set aside while a request is in flight."""

    def __init__(self, spent: Balance, gained: Balance) -> None:
        self.spent: Final = spent
        self.gained: Final = gained
        self.to_spend = 0
        self.to_receive = 0
        # Where resting would be paid for, and what it costs. `reserve_held` is on top of
        # `to_spend`; a reserve in the spent denom is a part of `to_spend` instead.
        self.reserved = spent
        self.reserve = 0
        self.reserve_held = 0
        # A place among the account's open orders, in both denoms.
        self.slot = False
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
        """What follows from a hold, and is not stored."""
        self.spent.holds += sign
        if self.reserve_held:
            self.reserved.holds += sign
        if self.slot:
            self.spent.orders += sign
            self.gained.orders += sign


def hold_for(account: Account, listing: PairConfig, buy: bool) -> Hold:
    base, quote = account.balance(listing.base.denom), account.balance(listing.quote.denom)
    return Hold(quote, base) if buy else Hold(base, quote)


def grant_entry(hold: Hold, terms: Terms, listing: PairConfig, listings: PairConfigs) -> Grant:
    grant = Grant(0)
    if terms.may_rest() or terms.stop_price.digits:
        _grant_rest(hold, grant, listings)
    free = max(0, hold.spent.free())
    if terms.buy and terms.quote_quantity:
        hold.to_spend = _up_to(hold, terms.quote_quantity, free)
    elif terms.quote_quantity or (terms.buy and not terms.price.numerator):
        hold.short, hold.to_spend = True, free
    else:
        needed = spends(terms.buy, terms.price, terms.quantity) + grant.reserve
        hold.to_spend = _up_to(hold, needed, free)
    grant.spend = hold.to_spend
    if terms.market and hold.short and listing.grid.market is not None:
        grant.step = listing.grid.step
    _grant_receipt(hold, grant, terms, listing, terms.price, terms.quantity)
    return grant


def grant_amendment(
    hold: Hold, terms: Terms, listing: PairConfig, price: Price, left: int
) -> Grant:
    """The order keeps its reserve and its slot. Its own lock may shrink by a fill on the way, so
    the hold does not count on it: the matcher adds what is there when the request arrives."""
    spend = _up_to(hold, spends(terms.buy, price, left), hold.spent.free())
    hold.to_spend = max(0, spend)
    grant = Grant(spend)
    _grant_receipt(hold, grant, terms, listing, price, left)
    return grant


def _grant_rest(hold: Hold, grant: Grant, listings: PairConfigs) -> None:
    spent, gained = hold.spent, hold.gained
    if spent.orders >= listings.max_orders or gained.orders >= listings.max_orders:
        denom = spent.denom if spent.orders >= listings.max_orders else gained.denom
        hold.short = True
        grant.rest_reason = int(Reason.TOO_MANY_ORDERS)
        grant.rest_message = (
            f"{spent.account.name} may have {listings.max_orders} open orders in "
            f"{placeholders.asset(denom)}; cancel one first"
        )
        return
    reserve = listings.reserve_amount
    if reserve:
        hold.reserved = spent.account.balance(listings.reserve_denom)
        if hold.reserved is spent:
            grant.reserve = reserve
        elif hold.reserved.free() >= reserve:
            hold.reserve_held = reserve
        else:
            hold.short = True
            grant.rest_reason = int(Reason.INSUFFICIENT_FUNDS)
            denom = listings.reserve_denom
            there_is = placeholders.amount(max(0, hold.reserved.free()), denom)
            grant.rest_message = (
                f"only {there_is} is available for {placeholders.reserve(reserve, denom)}"
            )
            return
    hold.reserve, hold.slot = reserve, True


def _grant_receipt(
    hold: Hold, grant: Grant, terms: Terms, listing: PairConfig, price: Price, left: int
) -> None:
    spent = listing.quote if terms.buy else listing.base
    gained = listing.base if terms.buy else listing.quote
    if spent.extension or gained.extension:
        grant.extensions = [leg.denom for leg in (spent, gained) if leg.extension]
    if not gained.whitelisting or gained.admin == terms.account:
        return
    room = hold.gained.room()
    is_new_stop = terms.stop_price.digits > 0 and hold.slot
    if not terms.quote_quantity and (terms.buy or terms.time_in_force is ALO or is_new_stop):
        room = _up_to(hold, receives(terms.buy, price, left), room)
    else:
        # A better price brings a seller more, without bound, and so it does a buyer for an amount.
        hold.short = True
    grant.receive, hold.to_receive = room, max(0, room)


def _up_to(hold: Hold, needed: int, there_is: int) -> int:
    if needed <= there_is:
        return needed
    hold.short = True
    return there_is

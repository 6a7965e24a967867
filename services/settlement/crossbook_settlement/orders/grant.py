"""Computes the hold for an order, and the grant that tells its matcher what the order may do.

Only the matcher knows what an order will really spend, so nothing is refused for funds here. The
hold covers the most that the order could need, or else all that is available. In the second case it
is `short`, and funds that the account's pending requests release could change the outcome.
"""

from crossbook_common.domain import placeholders
from crossbook_common.domain.order_rules import receives, spends
from crossbook_common.records.messages import Grant
from crossbook_common.records.orders import Terms
from crossbook_common.values.errors import Reason
from crossbook_common.values.order_enums import ALO
from crossbook_common.values.price import Price
from crossbook_settlement.ledger.balances import Account
from crossbook_settlement.ledger.holds import Hold
from crossbook_settlement.ledger.pair_configs import PairConfig, PairConfigs


def hold_for(account: Account, config: PairConfig, buy: bool) -> Hold:
    base, quote = account.balance(config.base.denom), account.balance(config.quote.denom)
    return Hold(quote, base) if buy else Hold(base, quote)


def grant_entry(hold: Hold, terms: Terms, config: PairConfig, pair_configs: PairConfigs) -> Grant:
    """Fill in `hold` for a new order and return its grant. The hold is not taken yet."""
    grant = Grant(0)
    if terms.may_rest() or terms.stop_price.digits:
        _grant_rest(hold, grant, pair_configs)
    free = max(0, hold.spent.free())
    if terms.buy and terms.quote_quantity:
        hold.to_spend = _up_to(hold, terms.quote_quantity, free)
    elif terms.quote_quantity or (terms.buy and not terms.price.numerator):
        hold.short, hold.to_spend = True, free
    else:
        needed = spends(terms.buy, terms.price, terms.quantity) + grant.reserve
        hold.to_spend = _up_to(hold, needed, free)
    grant.spend = hold.to_spend
    if terms.market and hold.short and config.grid.market is not None:
        grant.step = config.grid.step
    _grant_receipt(hold, grant, terms, config, terms.price, terms.quantity)
    return grant


def grant_amendment(hold: Hold, terms: Terms, config: PairConfig, price: Price, left: int) -> Grant:
    """Fill in `hold` for a modify that leaves `left` base atoms to trade, and return its grant.

    The order keeps its reserve and its slot. A fill may shrink its lock before the request arrives,
    so the hold does not count on that lock: the matcher adds whatever is left of it.
    """
    spend = _up_to(hold, spends(terms.buy, price, left), hold.spent.free())
    hold.to_spend = max(0, spend)
    grant = Grant(spend)
    _grant_receipt(hold, grant, terms, config, price, left)
    return grant


def _grant_rest(hold: Hold, grant: Grant, pair_configs: PairConfigs) -> None:
    """Hold the slot and the reserve that resting needs, or put the reason why not in `grant`."""
    spent, gained = hold.spent, hold.gained
    if spent.orders >= pair_configs.max_orders or gained.orders >= pair_configs.max_orders:
        denom = spent.denom if spent.orders >= pair_configs.max_orders else gained.denom
        hold.short = True
        grant.rest_reason = int(Reason.TOO_MANY_ORDERS)
        grant.rest_message = (
            f"{spent.account.name} may have {pair_configs.max_orders} open orders in "
            f"{placeholders.asset(denom)}; cancel one first"
        )
        return
    reserve = pair_configs.reserve_amount
    if reserve:
        hold.reserved = spent.account.balance(pair_configs.reserve_denom)
        if hold.reserved is spent:
            grant.reserve = reserve
        elif hold.reserved.free() >= reserve:
            hold.reserve_held = reserve
        else:
            hold.short = True
            grant.rest_reason = int(Reason.INSUFFICIENT_FUNDS)
            denom = pair_configs.reserve_denom
            available = placeholders.amount(max(0, hold.reserved.free()), denom)
            needed = placeholders.reserve(reserve, denom)
            grant.rest_message = f"only {available} is available for {needed}"
            return
    hold.reserve, hold.slot = reserve, True


def _grant_receipt(
    hold: Hold, grant: Grant, terms: Terms, config: PairConfig, price: Price, left: int
) -> None:
    """Name the extensions that check the order, and bound what it may receive by the whitelist."""
    spent = config.quote if terms.buy else config.base
    gained = config.base if terms.buy else config.quote
    if spent.extension or gained.extension:
        grant.extensions = [asset.denom for asset in (spent, gained) if asset.extension]
    if not gained.whitelisting or gained.admin == terms.account:
        return
    room = hold.gained.room()
    is_new_stop = terms.stop_price.digits > 0 and hold.slot
    if not terms.quote_quantity and (terms.buy or terms.time_in_force is ALO or is_new_stop):
        room = _up_to(hold, receives(terms.buy, price, left), room)
    else:
        # Nothing bounds what a seller, or a buyer by `quote_quantity`, gets at a better price.
        hold.short = True
    grant.receive, hold.to_receive = room, max(0, room)


def _up_to(hold: Hold, needed: int, available: int) -> int:
    """Return the smaller amount, and mark the hold as short if that is `available`."""
    if needed <= available:
        return needed
    hold.short = True
    return available

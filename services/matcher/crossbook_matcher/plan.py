"""Works out what a taker would trade, without changing the books.

A taker meets makers on two ladders: the opposite side of its own book ("direct"), and the same side
of the pair's other book ("inverse"), where a price p is worth 1/p. `walk` merges the two.
"""

from collections import deque
from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_common.records.messages import Grant
from crossbook_common.values.order_enums import (
    ALLOW,
    ALO,
    BAND,
    CANCELED,
    EXPIRED,
    FILLED,
    FOK,
    GTC,
    NO_SHORTFALL,
    OPEN,
    REMAINDER,
    UNFILLED,
    SelfTrade,
    Shortfall,
    Status,
)
from crossbook_common.values.price import Price
from crossbook_matcher.book import RestingOrder

# A bound with this value does not apply.
UNCAPPED: Final = -1


@final
@mypyc_attr(acyclic=True)
class Match:
    """What happens to one maker. The amounts are in the taker's base and quote."""

    def __init__(
        self, maker: RestingOrder, base_atoms: int, quote_atoms: int, status: Status
    ) -> None:
        self.maker = maker
        self.base_atoms = base_atoms
        self.quote_atoms = quote_atoms
        self.status = status


@final
@mypyc_attr(acyclic=True, free_list_len=1)
class Plan:
    """A taker, the bounds that the caller sets on its walk, and then the walk's results."""

    def __init__(self, taker: RestingOrder, grant: Grant, market: bool) -> None:
        self.taker: Final = taker
        self.grant: Final = grant
        self.market: Final = market
        # For a modify, this is the resting order that the taker would replace.
        self.replaces: RestingOrder | None = None

        # A market order may spend `budget`, rounded down to a multiple of `step` base atoms.
        self.budget = UNCAPPED
        self.step = 0
        # If this is set, the order trades that many quote atoms instead of `remaining`.
        self.quote_quantity = 0
        # These are the legs of a trade at the worst price that the band allows.
        self.band_base = 0
        self.band_quote = 0
        self.post_only = False
        # A new stop is checked as if it rested, and meets no maker.
        self.is_stop = False
        # The walk is cut short past any of these, since the order is then sure to be refused.
        self.max_spent = UNCAPPED
        self.max_received = UNCAPPED
        self.max_visits = UNCAPPED

        self.matches: Final[list[Match]] = []
        # These icebergs have parts still to be matched. Each comes with its untraded quantity.
        self.parts: deque[tuple[RestingOrder, int]] | None = None
        # This counts the makers visited, except overdue ones.
        self.visits = 0
        self.cut_short = False
        self.would_take = False
        # The rest describe the taker after the walk.
        self.remaining = taker.remaining
        self.status: Status = OPEN
        self.shortfall: Shortfall = NO_SHORTFALL
        self.spent = 0
        self.received = 0

    def exceeds_bounds(self) -> bool:
        return (
            (self.max_spent != UNCAPPED and self.spent > self.max_spent)
            or (self.max_received != UNCAPPED and self.received > self.max_received)
            or (self.max_visits != UNCAPPED and self.visits > self.max_visits)
        )

    def falls_short(self) -> bool:
        """Return whether the taker is a FOK that cannot fill, so that no match is made."""
        return self.taker.time_in_force is FOK and self.remaining > 0 and not self.is_stop

    def without_trades(self) -> "Plan":
        plan = Plan(self.taker, self.grant, self.market)
        plan.replaces = self.replaces
        plan.status, plan.shortfall = UNFILLED, self.shortfall
        return plan


def walk(plan: Plan, height: int, now: int) -> None:
    """Match the taker against makers in priority order, and record the outcome in `plan`."""
    taker, side = plan.taker, plan.taker.ladder
    direct = side.pair.ladder(side.base_is_first, not side.buy)
    inverse = side.pair.ladder(not side.base_is_first, side.buy)
    front_direct, front_inverse = direct.front(), inverse.front()
    next_direct = _if_within_limit(taker, front_direct)
    next_inverse = _if_within_limit(taker, front_inverse)

    while plan.status is OPEN:
        parts = plan.parts
        if parts is not None and not _has_price_of(parts[0][0], next_direct, next_inverse):
            _match_iceberg_parts(plan, parts)
            if plan.cut_short:
                return
            continue
        if next_direct is not None and (
            next_inverse is None or _goes_first(next_direct, next_inverse)
        ):
            maker, front_direct = next_direct, direct.after(next_direct)
            next_direct = _if_within_limit(taker, front_direct)
        elif next_inverse is not None:
            maker, front_inverse = next_inverse, inverse.after(next_inverse)
            next_inverse = _if_within_limit(taker, front_inverse)
        else:
            break

        if maker.is_overdue(height, now):
            plan.matches.append(Match(maker, 0, 0, EXPIRED))
            continue
        if plan.post_only:
            plan.would_take = True
            return
        if plan.band_base and _is_outside_band(plan, maker):
            plan.status, plan.shortfall = UNFILLED, BAND
            return
        if plan.exceeds_bounds():
            plan.cut_short = True
            return
        plan.visits += 1
        if taker.self_trade is ALLOW or maker.account != taker.account:
            _trade(plan, maker, maker.remaining, maker.hidden)
        elif taker.self_trade is SelfTrade.CANCEL_TAKER:
            plan.status, plan.shortfall = CANCELED, Shortfall.SELF_TRADE
        else:
            plan.matches.append(Match(maker, 0, 0, CANCELED))

    if plan.status is OPEN:
        may_rest = taker.time_in_force is GTC or taker.time_in_force is ALO
        if not may_rest or plan.remaining < taker.price.denominator:
            emptied = front_direct is None and front_inverse is None
            plan.status = UNFILLED
            plan.shortfall = Shortfall.NO_LIQUIDITY if emptied else Shortfall.PRICE


def _match_iceberg_parts(plan: Plan, parts: deque[tuple[RestingOrder, int]]) -> None:
    """Match icebergs' refilled parts, which queue behind all other orders at their price."""
    while parts and plan.status is OPEN:
        if plan.exceeds_bounds():
            plan.cut_short = True
            return
        plan.visits += 1
        iceberg, left = parts.popleft()
        shown = min(iceberg.display, left)
        _trade(plan, iceberg, shown, left - shown)
    plan.parts = None


def _trade(plan: Plan, maker: RestingOrder, maker_has: int, hidden: int) -> None:
    buy = plan.taker.ladder.buy
    same_book = maker.ladder.buy != buy
    # The price in the taker's terms is pn/pd: a trade is n x pd base for n x pn quote.
    pn = maker.price.numerator if same_book else maker.price.denominator
    pd = maker.price.denominator if same_book else maker.price.numerator

    # Each party can trade `has` / `per` such units: it has `has` atoms, and a unit takes `per`.
    maker_per = maker.price.denominator
    taker_has, taker_per = plan.remaining, pd
    bound: Shortfall = REMAINDER
    if plan.quote_quantity:
        left = plan.quote_quantity - (plan.spent if buy else plan.received)
        taker_has, taker_per = _whole_steps(left, pn, pd, plan.step)
        bound = Shortfall.AMOUNT
    if plan.budget != UNCAPPED:
        cap_has, cap_per = _whole_steps(plan.budget - plan.spent, pn if buy else pd, pd, plan.step)
        if cap_has * taker_per < taker_has * cap_per:
            taker_has, taker_per, bound = cap_has, cap_per, Shortfall.FUNDS
    if taker_per == maker_per:
        surplus = taker_has - maker_has
    else:
        surplus = taker_has * maker_per - maker_has * taker_per

    units = maker_has // maker_per if surplus >= 0 else taker_has // taker_per
    if units:
        base_atoms, quote_atoms = units * pd, units * pn
        maker_left = maker_has - (base_atoms if same_book else quote_atoms)
        if hidden and maker_left < maker_per <= maker_left + hidden:
            if plan.parts is None:
                plan.parts = deque()
            plan.parts.append((maker, maker_left + hidden))
        maker_left += hidden
        status = OPEN if maker_left >= maker_per else UNFILLED if maker_left else FILLED
        plan.matches.append(Match(maker, base_atoms, quote_atoms, status))
        if not plan.quote_quantity:
            plan.remaining -= base_atoms
        plan.spent += quote_atoms if buy else base_atoms
        plan.received += base_atoms if buy else quote_atoms
    if surplus <= 0:
        if plan.quote_quantity:
            filled = bound is Shortfall.AMOUNT and plan.spent > 0
        else:
            filled = not plan.remaining
        plan.status, plan.shortfall = FILLED if filled else UNFILLED, bound


def _whole_steps(has: int, per: int, base_atoms_per_unit: int, step: int) -> tuple[int, int]:
    """Round `has` / `per` units down to whole steps of the base, and return the new fraction."""
    if not step:
        return has, per
    return has * base_atoms_per_unit // per // step * step, base_atoms_per_unit


def _is_outside_band(plan: Plan, maker: RestingOrder) -> bool:
    price, buy = maker.price, plan.taker.ladder.buy
    if maker.ladder.buy != buy:
        above = price.numerator * plan.band_base - price.denominator * plan.band_quote
    else:
        above = price.denominator * plan.band_base - price.numerator * plan.band_quote
    return above > 0 if buy else above < 0


def _has_price_of(
    iceberg: RestingOrder, direct: RestingOrder | None, inverse: RestingOrder | None
) -> bool:
    if direct is not None and direct.level is iceberg.level:
        return True
    return inverse is not None and not _compare_to_inverse(iceberg.price, inverse.price)


def _compare_to_inverse(one: Price, other: Price) -> int:
    """Return a number that has the sign of one - 1/other."""
    return one.numerator * other.numerator - one.denominator * other.denominator


def _if_within_limit(taker: RestingOrder, maker: RestingOrder | None) -> RestingOrder | None:
    limit = taker.price
    if maker is None or not limit.numerator:
        return maker
    price, buy = maker.price, taker.ladder.buy
    if maker.ladder.buy != buy:
        beyond_limit = price.exceeds(limit) if buy else limit.exceeds(price)
    else:
        # The maker offers 1/price.
        product = _compare_to_inverse(limit, price)
        beyond_limit = product < 0 if buy else product > 0
    return None if beyond_limit else maker


def _goes_first(direct: RestingOrder, inverse: RestingOrder) -> bool:
    """Return whether the direct maker has priority: by price, and then by age."""
    product = _compare_to_inverse(direct.price, inverse.price)
    if not product:
        return direct.sequence < inverse.sequence
    return product > 0 if direct.ladder.buy else product < 0

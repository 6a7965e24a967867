"""Works out what a taker would do. Reads the books and changes nothing."""

from collections import deque
from typing import Final, final

from mypy_extensions import mypyc_attr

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
from crossbook_matcher.book import Resting

# As a bound: there is none.
UNCAPPED: Final = -1


@final
@mypyc_attr(acyclic=True)
class Match:
    """What happens to one maker. The amounts are in the taker's base and quote."""

    def __init__(self, maker: Resting, base_atoms: int, quote_atoms: int, status: Status) -> None:
        self.maker = maker
        self.base_atoms = base_atoms
        self.quote_atoms = quote_atoms
        self.status = status


@final
@mypyc_attr(acyclic=True, free_list_len=1)
class Plan:
    def __init__(self, remaining: int) -> None:
        # What a market order may spend, and the base atoms to which that is rounded down.
        self.budget = UNCAPPED
        self.step = 0
        # The quote atoms to trade, in place of `remaining`.
        self.amount = 0
        # The worst price that the band allows, as the legs of a trade at it.
        self.band_base = 0
        self.band_quote = 0
        self.post_only = False
        # A stop is judged as if it rested, and meets no maker.
        self.waits = False
        # The walk is cut short past any of these, as the order is then sure to be refused.
        self.most_spent = UNCAPPED
        self.most_received = UNCAPPED
        self.most_visits = UNCAPPED

        self.matches: Final[list[Match]] = []
        # The icebergs whose next parts it has yet to meet, each with what it has left.
        self.parts: deque[tuple[Resting, int]] | None = None
        # The makers met that were not overdue.
        self.visits = 0
        self.cut_short = False
        self.would_take = False
        # The taker's.
        self.remaining = remaining
        self.status: Status = OPEN
        self.shortfall: Shortfall = NO_SHORTFALL
        self.spent = 0
        self.received = 0

    def is_past_a_bound(self) -> bool:
        return (
            (self.most_spent != UNCAPPED and self.spent > self.most_spent)
            or (self.most_received != UNCAPPED and self.received > self.most_received)
            or (self.most_visits != UNCAPPED and self.visits > self.most_visits)
        )

    def falls_short(self, taker: Resting) -> bool:
        """If so, none of the matches is made."""
        return taker.time_in_force is FOK and self.remaining > 0 and not self.waits


def walk(plan: Plan, taker: Resting, height: int, now: int) -> None:
    side = taker.ladder
    direct = side.pair.ladder(side.base_is_first, not side.buy)
    inverse = side.pair.ladder(not side.base_is_first, side.buy)
    front_direct, front_inverse = direct.front(), inverse.front()
    next_direct = _if_acceptable(taker, front_direct)
    next_inverse = _if_acceptable(taker, front_inverse)

    while plan.status is OPEN:
        if plan.parts is not None and not _has_price_of(
            plan.parts[0][0], next_direct, next_inverse
        ):
            _meet_parts(plan, taker, plan.parts)
            if plan.cut_short:
                return
            continue
        if next_direct is not None and (
            next_inverse is None or _goes_first(next_direct, next_inverse)
        ):
            maker, front_direct = next_direct, direct.after(next_direct)
            next_direct = _if_acceptable(taker, front_direct)
        elif next_inverse is not None:
            maker, front_inverse = next_inverse, inverse.after(next_inverse)
            next_inverse = _if_acceptable(taker, front_inverse)
        else:
            break

        if maker.is_overdue(height, now):
            plan.matches.append(Match(maker, 0, 0, EXPIRED))
            continue
        if plan.post_only:
            plan.would_take = True
            return
        if plan.band_base and _is_past_the_band(plan, taker, maker):
            plan.status, plan.shortfall = UNFILLED, BAND
            return
        if plan.is_past_a_bound():
            plan.cut_short = True
            return
        plan.visits += 1
        if taker.self_trade is ALLOW or maker.account != taker.account:
            _trade(plan, taker, maker, maker.remaining, maker.hidden)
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


def no_trade(taker: Resting, unused: Plan) -> Plan:
    plan = Plan(taker.remaining)
    plan.status, plan.shortfall = UNFILLED, unused.shortfall
    return plan


def _meet_parts(plan: Plan, taker: Resting, parts: deque[tuple[Resting, int]]) -> None:
    """Once no other order is left at their price."""
    while parts and plan.status is OPEN:
        if plan.is_past_a_bound():
            plan.cut_short = True
            return
        plan.visits += 1
        iceberg, left = parts.popleft()
        shown = min(iceberg.display, left)
        _trade(plan, taker, iceberg, shown, left - shown)
    plan.parts = None


def _trade(plan: Plan, taker: Resting, maker: Resting, maker_has: int, hidden: int) -> None:
    buy = taker.ladder.buy
    same_book = maker.ladder.buy != buy
    # The price in the taker's terms is pn/pd: a trade is n x pd base for n x pn quote.
    pn = maker.price.numerator if same_book else maker.price.denominator
    pd = maker.price.denominator if same_book else maker.price.numerator

    # What each can trade, as a fraction of those units: `has` atoms at `per` atoms a unit.
    maker_per = maker.price.denominator
    taker_has, taker_per = plan.remaining, pd
    bound: Shortfall = REMAINDER
    if plan.amount:
        left = plan.amount - (plan.spent if buy else plan.received)
        taker_has, taker_per = _in_steps(left, pn, pd, plan.step)
        bound = Shortfall.AMOUNT
    if plan.budget != UNCAPPED:
        cap_has, cap_per = _in_steps(plan.budget - plan.spent, pn if buy else pd, pd, plan.step)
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
        if not plan.amount:
            plan.remaining -= base_atoms
        plan.spent += quote_atoms if buy else base_atoms
        plan.received += base_atoms if buy else quote_atoms
    if surplus <= 0:
        filled = bound is Shortfall.AMOUNT and plan.spent > 0 if plan.amount else not plan.remaining
        plan.status, plan.shortfall = FILLED if filled else UNFILLED, bound


def _in_steps(has: int, per: int, base_atoms_a_unit: int, step: int) -> tuple[int, int]:
    """Rounds that many units down to whole steps of the base, if there is a step."""
    if not step:
        return has, per
    return has * base_atoms_a_unit // per // step * step, base_atoms_a_unit


def _is_past_the_band(plan: Plan, taker: Resting, maker: Resting) -> bool:
    price, buy = maker.price, taker.ladder.buy
    if maker.ladder.buy != buy:
        above = price.numerator * plan.band_base - price.denominator * plan.band_quote
    else:
        above = price.denominator * plan.band_base - price.numerator * plan.band_quote
    return above > 0 if buy else above < 0


def _has_price_of(iceberg: Resting, direct: Resting | None, inverse: Resting | None) -> bool:
    if direct is not None and direct.level is iceberg.level:
        return True
    return inverse is not None and not _above_inverse(iceberg.price, inverse.price)


def _above_inverse(one: Price, other: Price) -> int:
    """Has the sign of one - 1/other."""
    return one.numerator * other.numerator - one.denominator * other.denominator


def _if_acceptable(taker: Resting, maker: Resting | None) -> Resting | None:
    limit = taker.price
    if maker is None or not limit.numerator:
        return maker
    price, buy = maker.price, taker.ladder.buy
    if maker.ladder.buy != buy:
        too_dear = price.exceeds(limit) if buy else limit.exceeds(price)
    else:
        # The maker offers 1/price.
        product = _above_inverse(limit, price)
        too_dear = product < 0 if buy else product > 0
    return None if too_dear else maker


def _goes_first(direct: Resting, inverse: Resting) -> bool:
    """Best price, then oldest."""
    product = _above_inverse(direct.price, inverse.price)
    if not product:
        return direct.sequence < inverse.sequence
    return product > 0 if direct.ladder.buy else product < 0

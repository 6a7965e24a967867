"""Processes one request or one fired stop: validates it, plans its match, and commits the plan."""

from typing import Final, final

from crossbook_bus.message import Message
from crossbook_common.domain import placeholders
from crossbook_common.domain.grid import icebergs_need_a_market, state_restriction
from crossbook_common.domain.order_rules import check_iceberg_parts, spends
from crossbook_common.records.messages import (
    Amend,
    Charge,
    Declined,
    Done,
    Enter,
    Entered,
    Grant,
    Remove,
)
from crossbook_common.records.orders import Terms
from crossbook_common.values.errors import Reason, Refusal, deadline_passed, invalid, restricted
from crossbook_common.values.money import MAX_AMOUNT
from crossbook_common.values.order_enums import (
    ALO,
    BAND,
    CANCELED,
    EXPIRED,
    FOK,
    IOC,
    NO_SHORTFALL,
    UNFILLED,
    WAITING,
    Shortfall,
)
from crossbook_common.values.price import NO_PRICE
from crossbook_matcher.book import Ladder, Pair, RestingOrder, replacement_for, taker_for
from crossbook_matcher.book_store import BookStore
from crossbook_matcher.committer import Committer
from crossbook_matcher.controls import POST_ONLY, TRADING
from crossbook_matcher.plan import UNCAPPED, Plan
from crossbook_matcher.planner import Planner
from crossbook_matcher.stops import Stop, Stops, reaches


@final
class OrderHandler:
    def __init__(
        self, books: BookStore, stops: Stops, committer: Committer, planner: Planner
    ) -> None:
        self.planner = planner
        self.height = 0
        self.now = 0
        self.halted = False
        self.stops_entered = 0
        self._books: Final = books
        self._stops: Final = stops
        self._committer: Final = committer

    def process(self, request: Message) -> RestingOrder | None:
        """Answer a request, and return its taker if that fired any stop."""
        if isinstance(request, (Enter, Amend)):
            try:
                return self._enter(request) if isinstance(request, Enter) else self._amend(request)
            except Refusal as refusal:
                self.decline(request.ticket, refusal)
        elif isinstance(request, Remove):
            self._remove(request)
        return None

    def decline(self, ticket: int, refusal: Refusal) -> None:
        self._committer.send(ticket, Declined(ticket, int(refusal.reason), refusal.message))

    def find(self, ref: int) -> RestingOrder | None:
        """Return the resting order or the stop that has this ref."""
        order = self._books.orders.get(ref)
        if order is not None:
            return order
        stop = self._stops.by_ref.get(ref)
        return None if stop is None else stop.order

    def expire(self, ref: int) -> None:
        order = self.find(ref)
        if order is not None:
            self._committer.force_close(order, EXPIRED)

    def is_trading(self, pair: Pair) -> bool:
        return not self.halted and (pair.controls is None or pair.controls.state == TRADING)

    def restriction(self, side: Ladder) -> str:
        controls = side.pair.controls
        state = TRADING if controls is None else controls.state
        return state_restriction(state, self.halted, _name(side))

    def _enter(self, request: Enter) -> RestingOrder | None:
        ticket, terms, grant = request.ticket, request.terms, request.grant
        self._check_deadline(grant)
        self._check_good_til(terms)
        side = self._books.ladder(terms.base, terms.quote, terms.buy)
        if not self.is_trading(side.pair):
            self._check_state(side, terms.may_rest() and not terms.stop_price.digits)
        if side.pair.controls is not None or terms.display_quantity:
            _check_grid(side, terms)
        if terms.stop_price.digits:
            self._place_stop(Stop(ticket, terms, side, grant.rate), grant)
            return None
        taker = taker_for(ticket, terms, side)
        plan = _bounded_plan(taker, grant, terms.market)
        plan.quote_quantity = terms.quote_quantity
        plan = self._decide(ticket, plan)

        if terms.quote_quantity:
            self._committer.notify_about("AmountPlaced", taker, [str(terms.quote_quantity)])
        return self._commit(ticket, plan)

    def _place_stop(self, stop: Stop, grant: Grant) -> None:
        order, side, price = stop.order, stop.order.ladder, stop.terms.stop_price
        if reaches(side.pair.tape.last_legs(), side, price):
            raise Refusal(
                Reason.WOULD_TRIGGER,
                f"the last trade is at or {'above' if side.buy else 'below'} the stop_price, "
                f"{placeholders.price(price.text, side.base, side.quote)}; "
                f"{'raise' if side.buy else 'lower'} that, or place the order without it",
            )
        plan = Plan(order, grant, stop.terms.market)
        plan.is_stop = True
        self._decide(order.ref, plan)

        self._committer.add_stop(stop)
        self._committer.send(order.ref, Done(order.ref, WAITING, 0))

    def enter_fired(self, stop: Stop) -> None:
        """Enter a fired stop, whose locked funds cover anything that it can trade.

        A FOK's walk may be wasted, so it is charged, and the stop is cancelled if its account is
        over its allowance.
        """
        taker, committer = stop.order, self._committer
        if taker.is_overdue(self.height, self.now):
            committer.force_close(taker, EXPIRED)
            return
        grant = Grant(MAX_AMOUNT)
        grant.rate = stop.rate if taker.time_in_force is FOK else 0
        try:
            plan = self._decide(0, _bounded_plan(taker, grant, False))
        except Refusal:
            committer.force_close(taker, CANCELED)
            return
        committer.close(taker, "fired")
        committer.commit(plan, self.now)
        self.stops_entered += 1
        committer.send(taker.ref, Entered(taker.ref, plan.status, taker.sequence, _shortfall(plan)))

    def _amend(self, request: Amend) -> RestingOrder | None:
        ticket = request.ticket
        self._check_deadline(request.grant)
        order = self._find_live(ticket, request.ref)
        if order is None:
            return None
        if order.level is None:
            raise invalid("a stop cannot be modified while it waits; cancel it and place another")
        side = order.ladder
        price = request.price if request.price.numerator else order.price
        quantity = request.quantity or order.quantity
        traded = order.quantity - order.left()
        if quantity <= traded:
            raise invalid(
                f"quantity {placeholders.amount(quantity, side.base)} is the new total; it must "
                f"be above the {placeholders.amount(traded, side.base)} traded"
            )
        reprices, controls = price.text != order.price.text, side.pair.controls
        reenters = reprices or quantity > order.quantity
        if reenters and not self.is_trading(side.pair):
            self._check_state(side, True)
        tick_grid = None if controls is None else controls.tick_grid
        # An order placed without `has_market_controls` may be off the grid, so only the values that
        # change are checked.
        if tick_grid is not None and (reenters or tick_grid.base == side.base):
            new_quantity = quantity if quantity != order.quantity else 0
            tick_grid.check(side.base, side.quote, price if reprices else NO_PRICE, new_quantity)
        if not reenters:
            status = self._committer.shrink(order, quantity)
            self._committer.send(ticket, Done(ticket, status, order.original_sequence()))
            return None
        if order.display:
            check_iceberg_parts(order.display, quantity, side.base)
        plan = _bounded_plan(replacement_for(order, price, quantity), request.grant, False)
        plan.replaces = order
        plan = self._decide(ticket, plan)

        self._committer.close(order, "replaced")
        return self._commit(ticket, plan)

    def _remove(self, request: Remove) -> None:
        ticket = request.ticket
        order = self._find_live(ticket, request.ref)
        if order is not None:
            self._committer.close(order, "canceled")
            self._committer.send(ticket, Done(ticket, CANCELED, order.original_sequence()))

    def _find_live(self, ticket: int, ref: int) -> RestingOrder | None:
        """Return the order if it can still trade. Otherwise answer the ticket and return None."""
        order = self.find(ref)
        if order is not None and not order.is_overdue(self.height, self.now):
            return order
        self.expire(ref)
        self._committer.send(ticket, Done(ticket, None, 0))
        return None

    def _decide(self, ticket: int, plan: Plan) -> Plan:
        """Run the planner, then expire the overdue makers and send any Charge to the ticket."""
        planner = self.planner
        try:
            return planner.decide(plan, self.height, self.now)
        finally:
            if planner.overdue:
                # Expire these at once, or the next order would walk over them too.
                for maker in planner.overdue:
                    self._committer.force_close(maker, EXPIRED)
                planner.overdue.clear()
            if planner.charge and ticket:
                self._committer.send(ticket, Charge(ticket, planner.charge))
            planner.charge = 0

    def _commit(self, ticket: int, plan: Plan) -> RestingOrder | None:
        fired = self._committer.commit(plan, self.now)
        done = Done(ticket, plan.status, plan.taker.sequence, _shortfall(plan))
        done.fired = fired
        self._committer.send(ticket, done)
        return plan.taker if fired else None

    def _check_state(self, side: Ladder, only_rests: bool) -> None:
        if message := self.restriction(side):
            raise restricted(message)
        if not only_rests:
            message = f"{_name(side)} is post-only; it takes GTC and ALO orders, and no stop"
            raise restricted(message)

    def _check_deadline(self, grant: Grant) -> None:
        if 0 < grant.deadline < self.now:
            raise deadline_passed(grant.deadline, self.now)

    def _check_good_til(self, terms: Terms) -> None:
        if 0 < terms.good_til_height <= self.height:
            raise Refusal(
                Reason.GOOD_TIL_PASSED,
                f"good_til.block_height {terms.good_til_height} must be above the current "
                f"height, {self.height}",
            )
        if 0 < terms.good_til_time <= self.now:
            raise Refusal(
                Reason.GOOD_TIL_PASSED,
                f"good_til.block_time passed {(self.now - terms.good_til_time) // 10**6} ms "
                "before the order arrived; it must be in the future",
            )


def _check_grid(side: Ladder, terms: Terms) -> None:
    controls = side.pair.controls
    tick_grid = None if controls is None else controls.tick_grid
    if tick_grid is not None:
        tick_grid.check(side.base, side.quote, terms.price, terms.quantity)
        if terms.has_optional_fields():
            tick_grid.check(side.base, side.quote, terms.stop_price, terms.display_quantity)
    elif terms.display_quantity:
        raise icebergs_need_a_market(_name(side))


def _bounded_plan(taker: RestingOrder, grant: Grant, market: bool) -> Plan:
    """Return an empty plan with the taker's bounds. Only a market order gets a budget."""
    plan, side = Plan(taker, grant, market), taker.ladder
    plan.post_only = taker.time_in_force is ALO
    if market:
        plan.budget, plan.step = grant.spend, grant.step
    controls = side.pair.controls
    if controls is not None:
        plan.post_only = plan.post_only or controls.state == POST_ONLY
        if controls.tick_grid is not None:
            plan.step = controls.tick_grid.step
            # A maker placed without `has_market_controls` can leave the taker off the step.
            # Rounding the budget down must not then stop a taker that can pay in full.
            if market and _can_pay_for_all(taker, grant):
                plan.budget = UNCAPPED
        if controls.band_bps:
            band = controls.band(side.pair.tape, side.base_is_first, side.buy)
            plan.band_base, plan.band_quote = band
    return plan


def _can_pay_for_all(taker: RestingOrder, grant: Grant) -> bool:
    buy = taker.ladder.buy
    is_bounded = taker.quantity > 0 and (taker.price.numerator > 0 or not buy)
    return is_bounded and spends(buy, taker.price, taker.quantity) <= grant.spend


def _shortfall(plan: Plan) -> Shortfall:
    """Return why the taker fell short. Settlement infers it for a GTC or ALO, except for BAND."""
    if plan.status is not UNFILLED:
        return NO_SHORTFALL
    is_immediate = plan.taker.time_in_force is IOC or plan.taker.time_in_force is FOK
    return plan.shortfall if is_immediate or plan.shortfall is BAND else NO_SHORTFALL


def _name(side: Ladder) -> str:
    return f"{placeholders.asset(side.base)}/{placeholders.asset(side.quote)}"

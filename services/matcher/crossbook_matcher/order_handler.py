"""Serves one request, or one fired stop: it is checked, planned and judged, and then committed."""

from typing import Final, final

from crossbook_bus.message import Message
from crossbook_common.domain import placeholders
from crossbook_common.domain.grid import icebergs_need_a_market, state_restriction
from crossbook_common.domain.order_rules import check_parts, spends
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
from crossbook_matcher.book import Ladder, Pair, Resting, successor, taker_for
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

    def serve(self, request: Message) -> Resting | None:
        """Gives the taker, if it has fired stops."""
        if isinstance(request, Enter):
            try:
                return self._enter(request)
            except Refusal as refusal:
                self.decline(request.ticket, refusal)
        elif isinstance(request, Remove):
            self._remove(request)
        elif isinstance(request, Amend):
            try:
                return self._amend(request)
            except Refusal as refusal:
                self.decline(request.ticket, refusal)
        return None

    def decline(self, ticket: int, refusal: Refusal) -> None:
        self._committer.tell(ticket, Declined(ticket, int(refusal.reason), refusal.message))

    def find(self, ref: int) -> Resting | None:
        """An order on a book, or a stop."""
        order = self._books.orders.get(ref)
        if order is not None:
            return order
        stop = self._stops.by_ref.get(ref)
        return None if stop is None else stop.order

    def expire(self, ref: int) -> None:
        order = self.find(ref)
        if order is not None:
            self._committer.evict(order, EXPIRED)

    def is_trading(self, pair: Pair) -> bool:
        return not self.halted and (pair.controls is None or pair.controls.state == TRADING)

    def restriction(self, side: Ladder) -> str:
        controls = side.pair.controls
        state = TRADING if controls is None else controls.state
        return state_restriction(state, self.halted, _name(side))

    def _enter(self, request: Enter) -> Resting | None:
        ticket, terms, grant = request.ticket, request.terms, request.grant
        self._check_deadline(grant)
        self._check_good_til(terms)
        side = self._books.ladder(terms.base, terms.quote, terms.buy)
        if not self.is_trading(side.pair):
            self._check_state(side, terms.may_rest() and not terms.stop_price.digits)
        if side.pair.controls is not None or terms.display_quantity:
            _check_fit(side, terms)
        if terms.stop_price.digits:
            self._park(Stop(ticket, terms, side, grant.rate), grant)
            return None
        taker = taker_for(ticket, terms, side)
        plan = _bounded_plan(taker, grant if terms.market else None)
        plan.amount = terms.quote_quantity
        plan = self._decide(ticket, plan, taker, terms.market, grant, None)

        if terms.quote_quantity:
            self._committer.notify_of("AmountPlaced", taker, [str(terms.quote_quantity)])
        return self._commit(ticket, taker, plan)

    def _park(self, stop: Stop, grant: Grant) -> None:
        order, side, price = stop.order, stop.order.ladder, stop.terms.stop_price
        if reaches(side.pair.tape.last_legs(), side, price):
            raise Refusal(
                Reason.WOULD_TRIGGER,
                f"the last trade is at or {'above' if side.buy else 'below'} the stop_price, "
                f"{placeholders.price(price.text, side.base, side.quote)}; "
                f"{'raise' if side.buy else 'lower'} that, or place the order without it",
            )
        plan = Plan(order.remaining)
        plan.waits = True
        self._decide(order.ref, plan, order, stop.terms.market, grant, None)

        self._committer.park(stop)
        self._committer.tell(order.ref, Done(order.ref, WAITING, 0))

    def enter_fired(self, stop: Stop) -> None:
        """Its lock covers whatever it can do. But the walk of a FOK may be for nothing, so that is
        charged, and one whose account is past its allowance is cancelled."""
        taker, committer = stop.order, self._committer
        if taker.is_overdue(self.height, self.now):
            committer.evict(taker, EXPIRED)
            return
        grant = Grant(MAX_AMOUNT)
        grant.rate = stop.rate if taker.time_in_force is FOK else 0
        try:
            plan = self._decide(0, _bounded_plan(taker, None), taker, False, grant, None)
        except Refusal:
            committer.evict(taker, CANCELED)
            return
        committer.close(taker, "fired")
        committer.commit(taker, plan, self.now)
        self.stops_entered += 1
        ended = Entered(taker.ref, plan.status, taker.sequence, _shortfall(taker, plan))
        committer.tell(taker.ref, ended)

    def _amend(self, request: Amend) -> Resting | None:
        ticket = request.ticket
        self._check_deadline(request.grant)
        order = self._live(ticket, request.ref)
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
        moves, controls = price.text != order.price.text, side.pair.controls
        enters_again = moves or quantity > order.quantity
        if enters_again and not self.is_trading(side.pair):
            self._check_state(side, True)
        tick_grid = None if controls is None else controls.tick_grid
        # One from before format 2 may be off the grid, and what it keeps is not judged.
        if tick_grid is not None and (enters_again or tick_grid.base == side.base):
            new_quantity = quantity if quantity != order.quantity else 0
            tick_grid.check(side.base, side.quote, price if moves else NO_PRICE, new_quantity)
        if not enters_again:
            status = self._committer.shrink(order, quantity)
            self._committer.tell(ticket, Done(ticket, status, order.known_sequence()))
            return None
        if order.display:
            check_parts(order.display, quantity, side.base)
        taker = successor(order, price, quantity)
        plan = self._decide(ticket, _bounded_plan(taker, None), taker, False, request.grant, order)

        self._committer.close(order, "replaced")
        return self._commit(ticket, taker, plan)

    def _remove(self, request: Remove) -> None:
        ticket = request.ticket
        order = self._live(ticket, request.ref)
        if order is not None:
            self._committer.close(order, "canceled")
            self._committer.tell(ticket, Done(ticket, CANCELED, order.known_sequence()))

    def _live(self, ticket: int, ref: int) -> Resting | None:
        """The order, if it can still trade. If not, the ticket is answered."""
        order = self.find(ref)
        if order is not None and not order.is_overdue(self.height, self.now):
            return order
        self.expire(ref)
        self._committer.tell(ticket, Done(ticket, None, 0))
        return None

    def _decide(
        self,
        ticket: int,
        plan: Plan,
        taker: Resting,
        market: bool,
        grant: Grant,
        replaces: Resting | None,
    ) -> Plan:
        """With no ticket, no gateway is told of a charge."""
        planner = self.planner
        try:
            return planner.decide(plan, taker, market, grant, replaces, self.height, self.now)
        finally:
            if planner.overdue:
                # Or the next order would walk over them too.
                for maker in planner.overdue:
                    self._committer.evict(maker, EXPIRED)
                planner.overdue.clear()
            if planner.charge and ticket:
                self._committer.tell(ticket, Charge(ticket, planner.charge))
            planner.charge = 0

    def _commit(self, ticket: int, taker: Resting, plan: Plan) -> Resting | None:
        fired = self._committer.commit(taker, plan, self.now)
        done = Done(ticket, plan.status, taker.sequence, _shortfall(taker, plan))
        done.fired = fired
        self._committer.tell(ticket, done)
        return taker if fired else None

    def _check_state(self, side: Ladder, only_rests: bool) -> None:
        if why := self.restriction(side):
            raise restricted(why)
        if not only_rests:
            raise restricted(
                f"{_name(side)} is post-only; it takes GTC and ALO orders, and no stop"
            )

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


def _check_fit(side: Ladder, terms: Terms) -> None:
    controls = side.pair.controls
    tick_grid = None if controls is None else controls.tick_grid
    if tick_grid is not None:
        tick_grid.check(side.base, side.quote, terms.price, terms.quantity)
        if terms.has_optional_fields():
            tick_grid.check(side.base, side.quote, terms.stop_price, terms.display_quantity)
    elif terms.display_quantity:
        raise icebergs_need_a_market(_name(side))


def _bounded_plan(taker: Resting, funds: Grant | None) -> Plan:
    """Only a market order is capped by its `funds`."""
    plan, side = Plan(taker.remaining), taker.ladder
    plan.post_only = taker.time_in_force is ALO
    if funds is not None:
        plan.budget, plan.step = funds.spend, funds.step
    controls = side.pair.controls
    if controls is not None:
        plan.post_only = plan.post_only or controls.state == POST_ONLY
        if controls.tick_grid is not None:
            plan.step = controls.tick_grid.step
            # A maker from before format 2 can leave it off the step, which must not stop it.
            if funds is not None and _can_pay_for_all(taker, funds):
                plan.budget = UNCAPPED
        if controls.band_bps:
            band = controls.band(side.pair.tape, side.base_is_first, side.buy)
            plan.band_base, plan.band_quote = band
    return plan


def _can_pay_for_all(taker: Resting, funds: Grant) -> bool:
    buy = taker.ladder.buy
    is_bounded = taker.quantity > 0 and (taker.price.numerator > 0 or not buy)
    return is_bounded and spends(buy, taker.price, taker.quantity) <= funds.spend


def _shortfall(taker: Resting, plan: Plan) -> Shortfall:
    """Settlement can tell why an order that may rest did not, unless it was the band."""
    if plan.status is not UNFILLED:
        return NO_SHORTFALL
    is_brief = taker.time_in_force is IOC or taker.time_in_force is FOK
    return plan.shortfall if is_brief or plan.shortfall is BAND else NO_SHORTFALL


def _name(side: Ladder) -> str:
    return f"{placeholders.asset(side.base)}/{placeholders.asset(side.quote)}"

"""Turns an account's commands into requests to matchers, and holds what they could need.

`place` and `modify` return False, having changed nothing, if the outcome could depend on the
account's pending requests. They are called again each time that one of those is answered.
"""

from typing import Final, final

from crossbook_bus.core import Outbox
from crossbook_bus.message import Message
from crossbook_bus.topology import Topology
from crossbook_common.records.account_updates import OrderUpdate
from crossbook_common.records.messages import (
    FENCE,
    Amend,
    Cancel,
    CancelAll,
    Command,
    Enter,
    Grant,
    Modify,
    OrderReply,
    Place,
    Remove,
)
from crossbook_common.records.orders import Order, Terms
from crossbook_common.records.request_context import RequestContext
from crossbook_common.sharding import MATCHER
from crossbook_common.values.errors import Reason, Refusal, overloaded
from crossbook_common.values.names import pair_name
from crossbook_common.values.order_enums import CANCELED
from crossbook_settlement.ledger.balances import Account, Ledger, PairOrders
from crossbook_settlement.ledger.pair_configs import PairConfig, PairConfigs
from crossbook_settlement.orders.grant import grant_amendment, grant_entry, hold_for
from crossbook_settlement.orders.mass_cancels import MassCancels
from crossbook_settlement.orders.order_store import LiveOrder, OrderStore
from crossbook_settlement.orders.pending_requests import AMEND, ENTER, REMOVE, PendingRequest

# Pending requests pile up while a matcher is down. Past the shard's limit, an account may have one.
MAX_ACCOUNT_PENDING: Final = 20_000
MAX_SHARD_PENDING: Final = 200_000
# An extension is charged for only after it has run, so few orders that use one may be pending.
MAX_EXTENSION_PENDING: Final = 4
# Clocks may differ by this much, in nanoseconds.
_CLOCK_MARGIN: Final = 2 * 10**9


def not_found(account: str, order_id: str, what: str = "order") -> Refusal:
    return Refusal(Reason.NOT_FOUND, f"{account} has no {what} {order_id}")


@final
class OrderEntry:
    def __init__(
        self,
        topology: Topology,
        index: int,
        outbox: Outbox,
        ledger: Ledger,
        orders: OrderStore,
        pair_configs: PairConfigs,
        mass_cancels: MassCancels,
    ) -> None:
        # Tickets step by the number of shards, so each is unique and identifies its shard.
        self.last_ticket = index
        self._stride: Final[int] = topology.partitions
        self._matchers: Final = outbox.to_each(topology, MATCHER)
        self._outbox: Final = outbox
        self._ledger: Final = ledger
        self._orders: Final = orders
        self._pair_configs: Final = pair_configs
        self.mass_cancels: Final = mass_cancels

    def is_at_pending_limit(self, account: Account) -> bool:
        return account.pending_requests >= MAX_ACCOUNT_PENDING or (
            account.pending_requests > 0 and len(self._orders.pending) >= MAX_SHARD_PENDING
        )

    def is_repeat(self, command: Command, account: Account) -> bool:
        """Return whether the command only reports an earlier outcome, so that it may run late."""
        if isinstance(command, Place):
            return self._known(account, command.terms.order_id) is not None
        if isinstance(command, Cancel):
            return self._orders.find_closed(account, command.order_id) is not None
        return False

    def place(
        self, gateway: str, command: Place, context: RequestContext, account: Account
    ) -> bool:
        terms = command.terms
        known = self._known(account, terms.order_id)
        if known is not None:
            if account.pending_requests and self._orders.has(known.ref):
                return False
            _check_same(known, terms)
            reply = OrderReply(command.call, known.frozen(), self._ledger.format.reports_repeats)
            self._outbox.reply(gateway, reply)
            return True
        config = self._check_new(terms, context)
        hold = hold_for(account, config, terms.buy)
        grant = grant_entry(hold, terms, config, self._pair_configs)
        if _must_wait(account, hold.short, grant, context):
            return False

        # Sharing one copy of each name among the shard's orders saves memory.
        terms.account = account.name
        terms.base, terms.quote = config.base.denom, config.quote.denom
        ticket = self.next_ticket()
        order = self._new_order(ticket, terms, config)
        gained = config.base if terms.buy else config.quote
        self._orders.add(LiveOrder(order, hold.spent, hold.gained, gained.whitelisting))
        pending = PendingRequest(ENTER, gateway, command.call, account, terms.order_id, ticket)
        pending.hold = hold
        grant.rate, grant.deadline = context.rate, context.deadline
        self._send(ticket, pending, config.matcher, Enter(ticket, terms, grant))
        return True

    def cancel_queued(
        self, gateway: str, command: Place, context: RequestContext, account: Account
    ) -> bool:
        """Cancel an order that is still queued. Return False if it repeats a known order.

        It is stored as a closed order like any other, so that a later repeat cannot place it.
        """
        terms = command.terms
        known = self._known(account, terms.order_id)
        if known is not None:
            _check_same(known, terms)
            self.cancel(gateway, command.call, account, terms.order_id, True)
            return False
        config = self._check_new(terms, context)
        order = self._new_order(self.next_ticket(), terms, config)
        order.status = CANCELED
        self._orders.add_closed(order)
        self._ledger.record_update(account, OrderUpdate(order))
        self._outbox.reply(gateway, OrderReply(command.call, order))
        return True

    def _new_order(self, ref: int, terms: Terms, config: PairConfig) -> Order:
        maker_bps, taker_bps = config.maker_fee_bps, config.taker_fee_bps
        order = Order(ref, terms, maker_bps, taker_bps, terms.price, terms.quantity)
        order.created = order.updated = self._orders.time()
        return order

    def _known(self, account: Account, order_id: str) -> Order | None:
        live = self._orders.find(account, order_id)
        return self._orders.find_closed(account, order_id) if live is None else live.order

    def _check_new(self, terms: Terms, context: RequestContext) -> PairConfig:
        """Validate an order whose id is not known, and return its pair's configuration."""
        # A `first_sent` in the future came from a wrong clock, so it could stand for any time.
        since = context.first_sent - _CLOCK_MARGIN
        if context.first_sent and self._orders.closed.has_forgotten_since(
            terms.account, since if 0 < since <= self._ledger.now else 1
        ):
            raise Refusal(
                Reason.FORGOTTEN,
                f"orders that {terms.account} closed since first_sent have left the history, and "
                f"{terms.order_id} may be one of them; it was not placed again",
            )
        config = self._pair_configs.of(terms.base, terms.quote)
        config.grid.check_order(terms)
        return config

    def cancel(
        self, gateway: str, call: int, account: Account, order_id: str, priority: bool
    ) -> None:
        live = self._orders.find(account, order_id)
        if live is not None:
            self.remove(gateway, call, live, 0, priority)
            return
        closed = self._orders.find_closed(account, order_id)
        if closed is None:
            raise not_found(account.name, order_id)
        self._outbox.reply(gateway, OrderReply(call, closed))

    def cancel_all(
        self, gateway: str, command: CancelAll, account: Account, already_canceled: int
    ) -> None:
        """Send a Remove for each order in scope that has none pending.

        The other orders are awaited with one fence to each of their matchers. `already_canceled`
        counts the queued orders that this command has cancelled.
        """
        pairs = _orders_in_scope(account, command.denoms)
        refs = sorted([ref for pair in pairs for ref in pair.active])
        fences = sorted({self._matcher_of(pair) for pair in pairs if pair.cancelling})
        if fences and not refs and not already_canceled and self.is_at_pending_limit(account):
            raise still_cancelling(account)

        ticket = self.next_ticket()
        for ref in refs:
            self.remove("", 0, self._orders.live(ref), ticket, True)
        for matcher in fences:
            fence = PendingRequest(REMOVE, "", 0, account, "", FENCE)
            self._send_remove(fence, matcher, ticket, False)
        removals = len(refs) + len(fences)
        self.mass_cancels.begin(ticket, gateway, command.call, removals, already_canceled)

    def _matcher_of(self, pair_orders: PairOrders) -> int:
        first, second = pair_orders.pair.split(" ")
        return self._pair_configs.of(first, second).matcher

    def remove(
        self, gateway: str, call: int, live: LiveOrder, part_of: int, priority: bool
    ) -> None:
        account, terms = live.spent.account, live.order.terms
        self._orders.count_removal(live, 1)
        pending = PendingRequest(REMOVE, gateway, call, account, terms.order_id, live.order.ref)
        matcher = self._pair_configs.of(terms.base, terms.quote).matcher
        priority = priority and self._ledger.format.has_priority_commands
        self._send_remove(pending, matcher, part_of, priority)

    def _send_remove(
        self, pending: PendingRequest, matcher: int, part_of: int, priority: bool
    ) -> None:
        ticket, pending.part_of = self.next_ticket(), part_of
        self._send(ticket, pending, matcher, Remove(ticket, pending.ref, priority))

    def modify(
        self, gateway: str, command: Modify, context: RequestContext, account: Account
    ) -> bool:
        live = self._orders.find(account, command.order_id)
        if live is None:
            raise not_found(account.name, command.order_id, "open order")
        order, earlier = live.order, live.amending
        config = self._pair_configs.of(order.terms.base, order.terms.quote)
        if earlier is not None and not _is_valid_on_its_own(command, config):
            return False
        enters_again = _check_change(command, order, config)

        # An earlier modify may yet be refused, so an unchanged field is taken at its maximum.
        top_price = order.price if earlier is None else earlier.top_price
        top_quantity = order.quantity if earlier is None else earlier.top_quantity
        pending = PendingRequest(AMEND, gateway, command.call, account, command.order_id, order.ref)
        pending.price, pending.quantity = command.price, command.quantity
        rises = command.price.numerator and command.price.exceeds(top_price)
        pending.top_price = command.price if rises else top_price
        pending.top_quantity = max(command.quantity, top_quantity)
        if enters_again or earlier is not None:
            price = command.price if command.price.numerator else top_price
            left = max(0, (command.quantity or top_quantity) - order.traded())
            hold = pending.hold = hold_for(account, config, order.terms.buy)
            grant = grant_amendment(hold, order.terms, config, price, left)
            if hold.short and live.reserved is live.spent:
                # If it does not rest again, it may spend its reserve.
                grant.reserve = live.reserve
                grant.spend += live.reserve
            if _must_wait(account, hold.short, grant, context):
                return False
        else:
            grant = Grant(0)

        live.amending = pending
        grant.rate, grant.deadline = context.rate, context.deadline
        ticket = self.next_ticket()
        request = Amend(ticket, order.ref, command.price, command.quantity, grant)
        self._send(ticket, pending, config.matcher, request)
        return True

    def next_ticket(self) -> int:
        self.last_ticket += self._stride
        return self.last_ticket

    def _send(self, ticket: int, pending: PendingRequest, matcher: int, request: Message) -> None:
        self.add_pending(ticket, pending)
        self._matchers[matcher].append(request)

    def add_pending(self, ticket: int, pending: PendingRequest) -> None:
        """Take the request's hold, and count the request as pending until it is answered."""
        if pending.hold is not None:
            pending.hold.take(self._ledger)
        pending.account.pending_requests += 1
        self._orders.pending[ticket] = pending


def still_cancelling(account: Account) -> Refusal:
    return overloaded(
        f"this is being cancelled already, and {account.name} has {account.pending_requests} "
        "requests waiting for a matcher; ask again later"
    )


def _must_wait(account: Account, short: bool, grant: Grant, context: RequestContext) -> bool:
    if short:
        return account.pending_requests > 0
    is_charged = grant.extensions is not None and context.rate > 0
    return is_charged and account.pending_requests >= MAX_EXTENSION_PENDING


def _check_same(known: Order, terms: Terms) -> None:
    if known.terms.json() != terms.json():
        message = f"{terms.account} has order {terms.order_id} with other fields; use a new id"
        raise Refusal(Reason.ALREADY_EXISTS, message)


def _orders_in_scope(account: Account, denoms: list[str]) -> list[PairOrders]:
    """Return the account's orders on each pair that has every one of `denoms`."""
    by_pair = account.orders_by_pair
    if len(denoms) == 2:
        pair_orders = by_pair.get(pair_name(denoms[0], denoms[1]))
        return [] if pair_orders is None else [pair_orders]
    return [by_pair[pair] for pair in by_pair if not denoms or denoms[0] in pair.split(" ")]


def _is_valid_on_its_own(command: Modify, config: PairConfig) -> bool:
    """Return whether the modify passes its checks whatever an earlier, pending modify does."""
    grid = config.grid
    try:
        grid.check_price(command.price)
        grid.check_quantity(command.quantity)
    except Refusal:
        return False
    return not (grid.restriction or grid.is_decimal)


def _check_change(command: Modify, order: Order, config: PairConfig) -> bool:
    """Validate what a modify changes, and return whether the order enters the book again.

    A price or a quantity that stays the same need not fit the present grid.
    """
    grid = config.grid
    price = command.price if command.price.numerator else order.price
    quantity = command.quantity or order.quantity
    moves = price.text != order.price.text
    if moves:
        grid.check_price(price)
    if quantity != order.quantity:
        grid.check_quantity(quantity)
    if moves or quantity != order.quantity:
        grid.check_notional(price, quantity)
    if moves or quantity > order.quantity:
        grid.check_open()
        return True
    return False

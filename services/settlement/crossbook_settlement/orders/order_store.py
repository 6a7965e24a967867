"""A settlement shard's orders and requests in flight, and their stored form."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from crossbook_bus.core import Changes
from crossbook_bus.errors import Fault
from crossbook_common.history.emitter import HistoryEmitter
from crossbook_common.records.history_entries import OrderChanged
from crossbook_common.records.messages import FENCE
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import (
    Amendment,
    ClosedOrderRow,
    HoldAmounts,
    HoldDenoms,
    HoldRow,
    OpenOrderRow,
    PendingRequestRow,
)
from crossbook_common.values import row_keys
from crossbook_common.values.names import pair_name
from crossbook_common.values.order_enums import PENDING, is_live
from crossbook_common.values.price import NO_PRICE
from crossbook_settlement.ledger.balances import Account, Balance, Ledger, PairOrders
from crossbook_settlement.orders.cold_orders import ColdOrders
from crossbook_settlement.orders.grant import Hold
from crossbook_settlement.recent.closed_index import ClosedIndex
from crossbook_settlement.recent.recent_rows import RecentRows


class RequestKind(IntEnum):
    ENTER = 1
    AMEND = 2
    REMOVE = 3
    PAY = 4


ENTER: Final = RequestKind.ENTER
AMEND: Final = RequestKind.AMEND
REMOVE: Final = RequestKind.REMOVE
PAY: Final = RequestKind.PAY
# Waking an order costs a tenth of a command, so a shard with few orders lets none sleep.
MOST_AWAKE: Final = 2000


@final
@mypyc_attr(acyclic=True)
class LiveOrder:
    """An open or pending order, with the balances that it draws on."""

    def __init__(self, order: Order, spent: Balance, gained: Balance, whitelisting: bool) -> None:
        self.order: Final = order
        self.spent: Final = spent
        self.gained: Final = gained
        # Of the received asset: only then is `expected` kept.
        self.whitelisting: Final = whitelisting
        self.changed = False
        # This frozen copy is kept from when the order comes to rest until it changes or is saved.
        self.settled: Order | None = None
        self.expected = 0
        self.reserved = spent
        self.reserve = 0
        # Its newest modify in flight.
        self.amending: PendingRequest | None = None
        # Its Removes in flight.
        self.removals = 0
        self.shelf: Final = _shelf_for(spent.account, pair_name(spent.denom, gained.denom))
        # The table that the store has it in, if any.
        self.saved_in = ""


@final
@mypyc_attr(acyclic=True)
class PendingRequest:
    """A request that another shard has yet to answer. A PAY has its reference as its `order_id`."""

    def __init__(
        self, kind: RequestKind, gateway: str, call: int, account: Account, order_id: str, ref: int
    ) -> None:
        self.kind: Final = kind
        self.gateway: Final = gateway
        self.call: Final = call
        self.account: Final = account
        self.order_id: Final = order_id
        self.ref: Final = ref
        self.hold: Hold | None = None
        # AMEND: what was asked for, and the most that the order can have after it either way.
        self.price = NO_PRICE
        self.quantity = 0
        self.top_price = NO_PRICE
        self.top_quantity = 0
        # REMOVE: the ticket of the CancelAll that it is a part of, or 0.
        self.part_of = 0
        self.saved = False


@final
class OrderStore:
    def __init__(self, ledger: Ledger, emitter: HistoryEmitter) -> None:
        # An open order is in one of these two. Asleep, it is only its stored row, which takes less
        # memory. Nothing that a shard does depends on which.
        self._awake: Final[dict[int, LiveOrder]] = {}
        self.asleep: Final = ColdOrders()
        # Only tests change it, to have few orders sleep.
        self.most_awake = MOST_AWAKE
        self.pending: Final[dict[int, PendingRequest]] = {}
        self.closed_index: Final = ClosedIndex()
        self.closed: Final = RecentRows(emitter, self.closed_index)
        self._ledger: Final = ledger
        self._emitter: Final = emitter
        self._changed: Final[list[LiveOrder]] = []
        self._saved_tickets: list[int] = []

    def time(self) -> int:
        return self._ledger.now if self._ledger.format.has_order_details else 0

    def stay_in_flight(self, ticket: int, landed: PendingRequest) -> None:
        """As a fence, so that its account's commands that depend on the outcome go on waiting."""
        self.pending[ticket] = PendingRequest(REMOVE, "", 0, landed.account, "", FENCE)
        landed.account.in_flight += 1

    def find(self, account: Account, order_id: str) -> LiveOrder | None:
        ref = account.orders.get(order_id)
        return None if ref is None else self.get(ref)

    def has(self, ref: int) -> bool:
        return ref in self._awake or self.asleep.has(ref)

    def get(self, ref: int) -> LiveOrder | None:
        live = self._awake.get(ref)
        if live is None and self.asleep.has(ref):
            live = self._awake[ref] = self._parse(self.asleep.take(ref))
        return live

    def live(self, ref: int) -> LiveOrder:
        live = self.get(ref)
        if live is None:
            raise Fault(f"a message names order ref {ref}, which is not open")
        return live

    def each(self) -> Iterator[LiveOrder]:
        """Oldest first, and only to be read."""
        for ref in sorted([*self._awake, *self.asleep.refs()]):
            yield self._awake[ref] if ref in self._awake else self._parse(self.asleep.row(ref))

    def find_closed(self, account: Account, order_id: str) -> Order | None:
        row = self.closed.find(row_keys.of_account(row_keys.CLOSED_ORDER, account.name, order_id))
        return None if row is None else ClosedOrderRow.loads(row).order

    def add(self, live: LiveOrder) -> None:
        self._index(live)
        self.note(live)

    def _index(self, live: LiveOrder) -> None:
        # As an `int`, the compiled build would make a copy of it for each of the three.
        ref: Any = live.order.ref
        self._awake[ref] = live
        live.spent.account.orders[live.order.terms.order_id] = ref
        live.shelf.staying[ref] = None

    def count_removal(self, live: LiveOrder, change: int) -> None:
        _unshelve(live)
        live.removals += change
        if live.removals:
            live.shelf.leaving += 1
        else:
            live.shelf.staying[live.order.ref] = None

    def discard(self, live: LiveOrder) -> None:
        del self._awake[live.order.ref]
        account, shelf = live.spent.account, live.shelf
        del account.orders[live.order.terms.order_id]
        _unshelve(live)
        if not shelf.staying and not shelf.leaving:
            del account.shelves[shelf.pair]
        self.note(live)

    def rest(self, live: LiveOrder, settled: Order) -> None:
        self.note(live)
        live.settled = settled
        if self._emitter.epoch:
            self._emitter.write(OrderChanged(settled))

    def archive(self, live: LiveOrder, settled: Order) -> None:
        self.discard(live)
        self.remember(settled)

    def remember(self, order: Order) -> None:
        account, serial = order.terms.account, self.closed.next_serial
        key = row_keys.of_account(row_keys.CLOSED_ORDER, account, order.terms.order_id)
        if self._emitter.epoch:
            self._emitter.write(OrderChanged(order, serial))
        self.closed.add(account, key, ClosedOrderRow(serial, order, self.time()).json())

    def note(self, live: LiveOrder) -> None:
        live.settled = None
        if not live.changed:
            live.changed = True
            self._changed.append(live)

    def take_open(self, changes: Changes, new_keys: list[str]) -> None:
        # A refused order was noted before another took its id, whose row therefore wins.
        for live in self._changed:
            table = _table(live) if live.order.ref in self._awake else ""
            if live.saved_in and live.saved_in != table:
                changes[_key(live.saved_in, live)] = None
                live.saved_in = ""
            if table == row_keys.OPEN_ORDER:
                key = _key(table, live)
                if not live.saved_in and key not in changes:
                    new_keys.append(key)
                row = _live_row(live)
                changes[key], live.saved_in = row, table
                self._let_sleep(live, row)
            live.changed, live.settled = False, None
        self._changed.clear()

    def _let_sleep(self, live: LiveOrder, row: str) -> None:
        """The row does not tell of requests in flight."""
        if len(self._awake) > self.most_awake and live.amending is None and not live.removals:
            ref: Any = live.spent.account.orders[live.order.terms.order_id]
            del self._awake[ref]
            self.asleep.put(ref, row)

    def take_in_flight(self, changes: Changes) -> None:
        """Call after `take_open`. Most orders are pending too briefly to be written as such."""
        for pending in self.pending.values():
            live = self._awake.get(pending.ref)
            if live is not None and live.order.status is PENDING:
                live.saved_in = row_keys.PENDING_ORDER
                changes[_key(live.saved_in, live)] = _live_row(live)
        for ticket in self._saved_tickets:
            if ticket not in self.pending:
                changes[_pending_key(ticket)] = None
        for ticket, pending in self.pending.items():
            if not pending.saved:
                pending.saved = True
                changes[_pending_key(ticket)] = _pending_row(pending)
        self._saved_tickets = list(self.pending)

    def rows(self) -> Iterator[tuple[str, str]]:
        for live in self._awake.values():
            yield _key(_table(live), live), _live_row(live)
        for ref in self.asleep.refs():
            row = self.asleep.row(ref)
            # A row's first two strings. Names have no quotes.
            _, account, _, order_id, _ = row.split('"', 4)
            yield row_keys.of_account(row_keys.OPEN_ORDER, account, order_id), row
        for ticket, pending in self.pending.items():
            yield _pending_key(ticket), _pending_row(pending)

    def restore_order(self, row: str) -> None:
        live = self._parse(row)
        self._index(live)
        if is_live(live.order.status):
            live.spent.orders += 1
            live.gained.orders += 1
            self._let_sleep(live, row)

    def _parse(self, row: str) -> LiveOrder:
        stored = OpenOrderRow.loads(row)
        order = stored.order
        terms = order.terms
        account = self._ledger.account(terms.account)
        base, quote = account.balance(terms.base), account.balance(terms.quote)
        terms.account, terms.base, terms.quote = account.name, base.denom, quote.denom
        live = LiveOrder(
            order, quote if terms.buy else base, base if terms.buy else quote, stored.whitelisting
        )
        live.expected = stored.expected
        live.reserved, live.reserve = account.balance(stored.reserve_denom), stored.reserve
        live.saved_in = _table(live)
        return live

    def restore_pending(self, key: str, row: str) -> None:
        """Orders come before flights in key order, and flights oldest first."""
        stored = PendingRequestRow.loads(row)
        account, kind = self._ledger.account(stored.account), RequestKind(stored.kind)
        pending = PendingRequest(
            kind, stored.gateway, stored.call, account, stored.order_id, stored.ref
        )
        pending.part_of, pending.saved = stored.part_of, True
        asked = stored.amendment
        pending.price, pending.quantity = asked.price, asked.quantity
        pending.top_price, pending.top_quantity = asked.top_price, asked.top_quantity
        pending.hold = None if stored.hold is None else _restore_hold(account, stored.hold)
        if pending.kind is AMEND and self.has(pending.ref):
            self.live(pending.ref).amending = pending
        elif pending.kind is REMOVE and self.has(pending.ref):
            self.count_removal(self.live(pending.ref), 1)
        account.in_flight += 1
        self.pending[row_keys.count_of(key)] = pending
        self._saved_tickets.append(row_keys.count_of(key))


def _shelf_for(account: Account, pair: str) -> PairOrders:
    shelf = account.shelves.get(pair)
    if shelf is None:
        shelf = account.shelves[pair] = PairOrders(pair)
    return shelf


def _unshelve(live: LiveOrder) -> None:
    if live.removals:
        live.shelf.leaving -= 1
    else:
        del live.shelf.staying[live.order.ref]


def _table(live: LiveOrder) -> str:
    return row_keys.PENDING_ORDER if live.order.status is PENDING else row_keys.OPEN_ORDER


def _key(table: str, live: LiveOrder) -> str:
    return row_keys.of_account(table, live.order.terms.account, live.order.terms.order_id)


def _live_row(live: LiveOrder) -> str:
    order = live.settled or live.order
    return OpenOrderRow(
        order, live.whitelisting, live.expected, live.reserved.denom, live.reserve
    ).json()


def _pending_key(ticket: int) -> str:
    return f"{row_keys.PENDING_REQUEST} {row_keys.counted(ticket)}"


def _pending_row(pending: PendingRequest) -> str:
    asked = Amendment(pending.price, pending.quantity, pending.top_price, pending.top_quantity)
    return PendingRequestRow(
        int(pending.kind), pending.gateway, pending.call, pending.account.name, pending.order_id,
        pending.ref, pending.part_of, asked, _hold_row(pending.hold) if pending.hold else None,
    ).json()  # fmt: skip


def _hold_row(hold: Hold) -> HoldRow:
    denoms = HoldDenoms(hold.spent.denom, hold.gained.denom, hold.reserved.denom)
    amounts = HoldAmounts(hold.to_spend, hold.to_receive, hold.reserve, hold.reserve_held)
    return HoldRow(denoms, amounts, hold.slot)


def _restore_hold(account: Account, row: HoldRow) -> Hold:
    hold = Hold(account.balance(row.denoms.spent), account.balance(row.denoms.gained))
    hold.reserved, hold.slot = account.balance(row.denoms.reserved), row.slot
    hold.to_spend, hold.to_receive = row.amounts.to_spend, row.amounts.to_receive
    hold.reserve, hold.reserve_held = row.amounts.reserve, row.amounts.reserve_held
    hold.count(1)
    return hold

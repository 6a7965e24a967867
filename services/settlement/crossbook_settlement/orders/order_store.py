"""Keeps a settlement shard's open and closed orders and its pending requests, and saves them.

An open order is either hot, as a LiveOrder, or cold, as only its stored row, which takes less
memory. Looking a cold order up makes it hot. Nothing that a shard does depends on which it is.
"""

from collections.abc import Iterator
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from crossbook_bus.core import Changes
from crossbook_bus.errors import Fault
from crossbook_common.history.emitter import HistoryEmitter
from crossbook_common.records.history_entries import OrderChanged
from crossbook_common.records.messages import FENCE
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import (
    ClosedOrderRow,
    OpenOrderRow,
    PendingRequestRow,
    account_and_id_of,
)
from crossbook_common.values import row_keys
from crossbook_common.values.names import pair_name
from crossbook_common.values.order_enums import PENDING, is_live
from crossbook_settlement.ledger.balances import Account, Balance, Ledger
from crossbook_settlement.orders.cold_orders import ColdOrders
from crossbook_settlement.orders.pending_requests import (
    AMEND,
    REMOVE,
    PendingRequest,
    pending_key,
    restore_request,
)
from crossbook_settlement.recent.closed_index import ClosedIndex
from crossbook_settlement.recent.recent_rows import RecentRows

# A cold order must be parsed before it is used, so up to this many orders all stay hot.
MAX_HOT: Final = 2000


@final
@mypyc_attr(acyclic=True)
class LiveOrder:
    """An open or pending order, with the balances that it draws on."""

    def __init__(self, order: Order, spent: Balance, gained: Balance, whitelisting: bool) -> None:
        self.order: Final = order
        self.spent: Final = spent
        self.gained: Final = gained
        # `expected` is tracked only if the asset that the order receives has a whitelist.
        self.whitelisting: Final = whitelisting
        self.changed = False
        # This frozen copy is kept from when the order comes to rest until it changes or is saved.
        self.settled: Order | None = None
        self.expected = 0
        self.reserved = spent
        self.reserve = 0
        # These are the order's newest pending modify and the number of its pending Removes.
        self.amending: PendingRequest | None = None
        self.removals = 0
        self.pair_orders: Final = spent.account.orders_on(pair_name(spent.denom, gained.denom))
        # This is the letter of the table in which the order was last saved, or "".
        self.saved_in = ""


@final
class OrderStore:
    def __init__(self, ledger: Ledger, emitter: HistoryEmitter) -> None:
        self._hot: Final[dict[int, LiveOrder]] = {}
        self.cold: Final = ColdOrders()
        # Only tests change this limit.
        self.max_hot = MAX_HOT
        # The pending requests are keyed by ticket.
        self.pending: Final[dict[int, PendingRequest]] = {}
        self.closed_index: Final = ClosedIndex()
        self.closed: Final = RecentRows(emitter, self.closed_index)
        self._ledger: Final = ledger
        self._emitter: Final = emitter
        self._changed: Final[list[LiveOrder]] = []
        self._saved_tickets: list[int] = []

    def time(self) -> int:
        """Return the time to stamp on an order, which is 0 in a format that stores none."""
        return self._ledger.now if self._ledger.format.has_order_details else 0

    def keep_as_fence(self, ticket: int, answered: PendingRequest) -> None:
        """Keep an answered ticket pending, as a fence, until the stops that it fired have entered.

        The account's commands that depend on their outcome thus go on waiting.
        """
        self.pending[ticket] = PendingRequest(REMOVE, "", 0, answered.account, "", FENCE)
        answered.account.pending_requests += 1

    def find(self, account: Account, order_id: str) -> LiveOrder | None:
        ref = account.orders.get(order_id)
        return None if ref is None else self.get(ref)

    def has(self, ref: int) -> bool:
        return ref in self._hot or self.cold.has(ref)

    def get(self, ref: int) -> LiveOrder | None:
        live = self._hot.get(ref)
        if live is None and self.cold.has(ref):
            live = self._hot[ref] = self._parse(self.cold.take(ref))
        return live

    def live(self, ref: int) -> LiveOrder:
        live = self.get(ref)
        if live is None:
            raise Fault(f"a message names order ref {ref}, which is not open")
        return live

    def each(self) -> Iterator[LiveOrder]:
        """Yield the open and pending orders, oldest first. The caller must not change them."""
        for ref in sorted([*self._hot, *self.cold.refs()]):
            yield self._hot[ref] if ref in self._hot else self._parse(self.cold.row(ref))

    def find_closed(self, account: Account, order_id: str) -> Order | None:
        row = self.closed.find(row_keys.of_account(row_keys.CLOSED_ORDER, account.name, order_id))
        return None if row is None else ClosedOrderRow.loads(row).order

    def add(self, live: LiveOrder) -> None:
        self._index(live)
        self.mark_changed(live)

    def _index(self, live: LiveOrder) -> None:
        # If `ref` were typed `int`, the compiled build would copy it for each of the three dicts.
        ref: Any = live.order.ref
        self._hot[ref] = live
        live.spent.account.orders[live.order.terms.order_id] = ref
        live.pair_orders.active[ref] = None

    def count_removal(self, live: LiveOrder, change: int) -> None:
        """Add `change` to the number of the order's pending Removes."""
        _remove_from_pair_orders(live)
        live.removals += change
        if live.removals:
            live.pair_orders.cancelling += 1
        else:
            live.pair_orders.active[live.order.ref] = None

    def discard(self, live: LiveOrder) -> None:
        """Drop an order without storing it as closed, which frees its id."""
        del self._hot[live.order.ref]
        account, pair_orders = live.spent.account, live.pair_orders
        del account.orders[live.order.terms.order_id]
        _remove_from_pair_orders(live)
        if not pair_orders.active and not pair_orders.cancelling:
            del account.orders_by_pair[pair_orders.pair]
        self.mark_changed(live)

    def mark_resting(self, live: LiveOrder, settled: Order) -> None:
        self.mark_changed(live)
        live.settled = settled
        if self._emitter.epoch:
            self._emitter.write(OrderChanged(settled))

    def add_closed(self, order: Order) -> None:
        account, serial = order.terms.account, self.closed.next_serial
        key = row_keys.of_account(row_keys.CLOSED_ORDER, account, order.terms.order_id)
        if self._emitter.epoch:
            self._emitter.write(OrderChanged(order, serial))
        self.closed.add(account, key, ClosedOrderRow(serial, order, self.time()).json())

    def mark_changed(self, live: LiveOrder) -> None:
        live.settled = None
        if not live.changed:
            live.changed = True
            self._changed.append(live)

    def take_open_changes(self, changes: Changes, new_keys: list[str]) -> None:
        """Add the changed open orders to `changes`, and the keys of new rows to `new_keys`."""
        # A refused order comes before any later order with its id, so the later one's row wins.
        for live in self._changed:
            table = _table(live) if live.order.ref in self._hot else ""
            if live.saved_in and live.saved_in != table:
                changes[_key(live.saved_in, live)] = None
                live.saved_in = ""
            if table == row_keys.OPEN_ORDER:
                key = _key(table, live)
                if not live.saved_in and key not in changes:
                    new_keys.append(key)
                row = _live_row(live)
                changes[key], live.saved_in = row, table
                self._demote_if_idle(live, row)
            live.changed, live.settled = False, None
        self._changed.clear()

    def _demote_if_idle(self, live: LiveOrder, row: str) -> None:
        """Make the order cold if too many are hot, unless it has a pending modify or cancel, which
        its row does not record."""
        if len(self._hot) > self.max_hot and live.amending is None and not live.removals:
            ref: Any = live.spent.account.orders[live.order.terms.order_id]
            del self._hot[ref]
            self.cold.put(ref, row)

    def take_pending_changes(self, changes: Changes) -> None:
        """Add the pending orders and requests to `changes`. `take_open_changes` must run first.

        They are written only for a checkpoint, since most orders are pending very briefly.
        """
        for pending in self.pending.values():
            live = self._hot.get(pending.ref)
            if live is not None and live.order.status is PENDING:
                live.saved_in = row_keys.PENDING_ORDER
                changes[_key(live.saved_in, live)] = _live_row(live)
        for ticket in self._saved_tickets:
            if ticket not in self.pending:
                changes[pending_key(ticket)] = None
        for ticket, pending in self.pending.items():
            if not pending.saved:
                pending.saved = True
                changes[pending_key(ticket)] = pending.row().json()
        self._saved_tickets = list(self.pending)

    def rows(self) -> Iterator[tuple[str, str]]:
        for live in self._hot.values():
            yield _key(_table(live), live), _live_row(live)
        for ref in self.cold.refs():
            row = self.cold.row(ref)
            account, order_id = account_and_id_of(row)
            yield row_keys.of_account(row_keys.OPEN_ORDER, account, order_id), row
        for ticket, pending in self.pending.items():
            yield pending_key(ticket), pending.row().json()

    def restore_order(self, row: str) -> None:
        live = self._parse(row)
        self._index(live)
        if is_live(live.order.status):
            live.spent.orders += 1
            live.gained.orders += 1
            self._demote_if_idle(live, row)

    def _parse(self, row: str) -> LiveOrder:
        stored = OpenOrderRow.loads(row)
        order, terms = stored.order, stored.order.terms
        account = self._ledger.account(terms.account)
        base, quote = account.balance(terms.base), account.balance(terms.quote)
        terms.account, terms.base, terms.quote = account.name, base.denom, quote.denom
        spent, gained = (quote, base) if terms.buy else (base, quote)
        live = LiveOrder(order, spent, gained, stored.whitelisting)
        live.expected = stored.expected
        live.reserved, live.reserve = account.balance(stored.reserve_denom), stored.reserve
        live.saved_in = _table(live)
        return live

    def restore_pending(self, key: str, row: str) -> None:
        """Restore a request. In key order, requests come after orders, and oldest first."""
        pending = restore_request(self._ledger, PendingRequestRow.loads(row))
        if pending.kind is AMEND and self.has(pending.ref):
            self.live(pending.ref).amending = pending
        elif pending.kind is REMOVE and self.has(pending.ref):
            self.count_removal(self.live(pending.ref), 1)
        pending.account.pending_requests += 1
        self.pending[row_keys.trailing_number(key)] = pending
        self._saved_tickets.append(row_keys.trailing_number(key))


def _remove_from_pair_orders(live: LiveOrder) -> None:
    if live.removals:
        live.pair_orders.cancelling -= 1
    else:
        del live.pair_orders.active[live.order.ref]


def _table(live: LiveOrder) -> str:
    return row_keys.PENDING_ORDER if live.order.status is PENDING else row_keys.OPEN_ORDER


def _key(table: str, live: LiveOrder) -> str:
    return row_keys.of_account(table, live.order.terms.account, live.order.terms.order_id)


def _live_row(live: LiveOrder) -> str:
    order, reserve_denom = live.settled or live.order, live.reserved.denom
    return OpenOrderRow(order, live.whitelisting, live.expected, reserve_denom, live.reserve).json()

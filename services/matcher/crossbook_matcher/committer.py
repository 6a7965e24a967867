"""Applies accepted plans to the books, which cannot fail, and reports the results.

The reports go to settlement, the expiry worker, the events topic and the history.
"""

from typing import Final, final

from crossbook_bus.core import Outbox
from crossbook_bus.message import Message
from crossbook_bus.topology import EVENTS, Address, Topology
from crossbook_common.history.emitter import HistoryEmitter
from crossbook_common.records.history_entries import TradeMade
from crossbook_common.records.matcher_rows import TradeRow
from crossbook_common.records.messages import Closed, Filled, OpenLedger, Track, Untrack
from crossbook_common.sharding import EXPIRY_SHARD, MATCHER, SETTLEMENT
from crossbook_common.values import row_keys
from crossbook_common.values.order_enums import (
    BAND,
    EXPIRED,
    OPEN,
    PENDING,
    STATUS_NAMES,
    UNFILLED,
    Status,
)
from crossbook_matcher.book import Ladder, RestingOrder
from crossbook_matcher.book_store import BookStore
from crossbook_matcher.events import OrderEvent
from crossbook_matcher.plan import Match, Plan
from crossbook_matcher.stops import Stop, Stops
from crossbook_matcher.tape import Legs, orient


@final
class Committer:
    def __init__(
        self, topology: Topology, index: int, outbox: Outbox, books: BookStore, stops: Stops
    ) -> None:
        self.keep_trades = 0
        self.keep_candles = 0
        self.trades = 0
        self.expiries = 0
        self.stopped_by_bands = 0
        self.emitter: Final = HistoryEmitter(topology, Address(MATCHER, index), outbox)
        self._index: Final = index
        self._outbox: Final = outbox
        self._books: Final = books
        self._stops: Final = stops
        self._settlements: Final = outbox.to_each(topology, SETTLEMENT)
        self._events_topic: Final = Address(EVENTS, index)
        self._events: Final = outbox.to(self._events_topic)
        self._expiry: Final = outbox.to(EXPIRY_SHARD)

    def commit(self, plan: Plan, now: int) -> bool:
        """Apply a plan, and return whether its trades fired any stop."""
        taker, pair = plan.taker, plan.taker.ladder.pair
        # An order that neither trades nor rests does not register an unused pair.
        if pair.sequence or plan.status is OPEN or not self._books.format.forgets_unused_pairs:
            taker.sequence = self._books.next_sequence(pair)
        self._publish_event("OrderPlaced", taker)
        for match in plan.matches:
            if match.base_atoms:
                self._trade(taker, match, now)
            else:
                self.force_close(match.maker, match.status)
        taker.remaining = plan.remaining
        if plan.spent:
            reduced = self._publish_event("OrderReduced", taker)
            reduced.sent, reduced.received = plan.spent, plan.received
        if plan.status is OPEN:
            self._rest(taker)
        elif plan.shortfall is BAND:
            self.stopped_by_bands += 1
        if not plan.spent or not self._stops.by_ref:
            return False
        traded = [match for match in plan.matches if match.base_atoms]
        side = taker.ladder
        return self._stops.fire(pair, _legs(side, traded[0]), _legs(side, traded[-1]))

    def _rest(self, order: RestingOrder) -> None:
        if order.display:
            order.show_next_part()
            self._notify_part(order)
        self._books.add(order)
        self._publish_event("OrderCreated", order)
        self._track(order)

    def _trade(self, taker: RestingOrder, match: Match, now: int) -> None:
        side, maker = taker.ladder, match.maker
        paid = match.quote_atoms if side.buy else match.base_atoms
        got = match.base_atoms if side.buy else match.quote_atoms
        bought_first = side.buy == side.base_is_first
        trade = TradeRow(got, paid, True, now) if bought_first else TradeRow(paid, got, False, now)
        trade_id = side.pair.tape.record(trade, self.keep_trades, self.keep_candles)
        self.trades += 1
        if self.emitter.epoch:
            self._emit_trade(taker, maker, trade_id, trade)

        self.send(taker.ref, Filled(taker.ref, PENDING, paid, got, trade_id, now))
        self.send(maker.ref, Filled(maker.ref, match.status, got, paid, trade_id, now))
        self._books.reduce(maker, paid if maker.ladder.buy else got)
        if match.status is not OPEN:
            self.close(maker, STATUS_NAMES[match.status])
        reduced = self._publish_event("OrderReduced", maker)
        reduced.sent, reduced.received = got, paid
        if maker.hidden and match.status is OPEN and maker.remaining < maker.price.denominator:
            self._books.refill(maker)
            self._notify_part(maker)

    def _emit_trade(
        self, taker: RestingOrder, maker: RestingOrder, trade_id: int, trade: TradeRow
    ) -> None:
        pair = taker.ladder.pair
        entry = TradeMade(
            pair.first, pair.second, trade_id, trade, taker.ladder.base, taker.account, taker.ref,
            maker.account, maker.ref,
        )  # fmt: skip
        self.emitter.write(entry)
        if pair.tape.evicted_candle:
            self.emitter.mark_evicted(row_keys.CANDLE, f"{pair.first} {pair.second}")

    def open_ledger(self, message: OpenLedger, sender: str) -> None:
        if self.emitter.open(message, sender):
            for pair in self._books.pairs():
                for entry in pair.tape.entries(pair.first, pair.second):
                    self.emitter.carry_over(entry)

    def shrink(self, order: RestingOrder, quantity: int) -> Status:
        self._books.shrink(order, quantity)
        if order.left() < order.price.denominator:
            self.close(order, STATUS_NAMES[UNFILLED])
            return UNFILLED
        self._publish_event("OrderResized", order)
        return OPEN

    def force_close(self, order: RestingOrder, status: Status) -> None:
        """Close an order or a stop that no request asked to close, and report it to settlement."""
        if status is EXPIRED:
            self.expiries += 1
        self.close(order, STATUS_NAMES[status])
        self.send(order.ref, Closed(order.ref, status))

    def close(self, order: RestingOrder, reason: str) -> None:
        """Remove an order or a stop. `reason` is a status's name, "replaced" or "fired"."""
        if order.level is None:
            self._stops.remove(self._stops.by_ref[order.ref])
            self.notify_about("StopClosed", order, [reason])
        else:
            self._books.remove(order)
            self._publish_event("OrderClosed", order).status = reason
        if order.has_deadline():
            self._expiry.append(Untrack(order.ref))

    def add_stop(self, stop: Stop) -> None:
        terms = stop.terms
        self._stops.add(stop)
        side, quantity = "buy" if terms.buy else "sell", str(terms.quantity)
        fields: list[object] = [side, terms.price.text, terms.stop_price.text, quantity]
        self.notify_about("StopPlaced", stop.order, fields)
        self._track(stop.order)

    def send(self, ticket: int, message: Message) -> None:
        """Send a message to the settlement shard that issued this ticket or ref."""
        self._settlements[ticket % len(self._settlements)].append(message)

    def notify(self, notice: list[object]) -> None:
        self._outbox.notify(self._events_topic, notice)

    def notify_about(self, kind: str, order: RestingOrder, fields: list[object]) -> None:
        side = order.ladder
        self.notify([kind, order.account, order.order_id, side.base, side.quote, *fields])

    def _notify_part(self, iceberg: RestingOrder) -> None:
        self.notify_about("PartShown", iceberg, [iceberg.sequence, str(iceberg.remaining)])

    def _track(self, order: RestingOrder) -> None:
        if order.has_deadline():
            time = order.good_til_time
            self._expiry.append(Track(order.ref, self._index, order.good_til_height, time))

    def _publish_event(self, kind: str, order: RestingOrder) -> OrderEvent:
        event = OrderEvent(kind, order)
        self._events.append(event)
        return event


def _legs(side: Ladder, match: Match) -> Legs:
    return orient(side.base_is_first, (match.base_atoms, match.quote_atoms))

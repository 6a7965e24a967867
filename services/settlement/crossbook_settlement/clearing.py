"""Applies what the matchers report. Nothing here can be refused."""

from typing import Final, final

from crossbook_bus.core import Outbox
from crossbook_bus.errors import Fault
from crossbook_bus.topology import Topology
from crossbook_common import keys
from crossbook_common.messages import (
    Charge,
    Closed,
    Credit,
    Declined,
    Done,
    Entered,
    Filled,
    OrderReply,
    Rejection,
    rejection,
)
from crossbook_common.order import (
    CANCELED,
    PENDING,
    SHORTFALLS,
    STATUSES,
    Order,
    Status,
    is_live,
    receives,
    spends,
)
from crossbook_common.plain_json import boolean, numeral
from crossbook_common.roles import settlement_of
from crossbook_common.rows import FILL_UPDATE, ORDER_UPDATE
from crossbook_settlement.bookkeeping import Bookkeeping
from crossbook_settlement.desk import not_found
from crossbook_settlement.fees import Fees
from crossbook_settlement.grant import Hold
from crossbook_settlement.history import History
from crossbook_settlement.ledger import Account, Ledger
from crossbook_settlement.listings import Listings
from crossbook_settlement.mass_cancels import MassCancels
from crossbook_settlement.orders import AMEND, ENTER, PAY, REMOVE, Flight, Live, Orders
from crossbook_settlement.payments import Payments


@final
class Clearing:
    def __init__(
        self,
        topology: Topology,
        outbox: Outbox,
        ledger: Ledger,
        orders: Orders,
        listings: Listings,
        mass_cancels: MassCancels,
        payments: Payments,
        books: Bookkeeping,
    ) -> None:
        self.fills: Final = History(books.scribe)
        self._books: Final = books
        self.fees: Final = Fees()
        self._topology: Final = topology
        self._outbox: Final = outbox
        self._ledger: Final = ledger
        self._orders: Final = orders
        self._listings: Final = listings
        self._mass_cancels: Final = mass_cancels
        self._payments: Final = payments

    def filled(self, fill: Filled) -> None:
        live = self._orders.live(fill.ref)
        order, account, maker = live.order, live.spent.account, fill.status is not PENDING
        rate = order.maker_fee_bps if maker else order.taker_fee_bps
        fee = self.fees.charge(live.gained, fill.received, rate) if rate else 0
        order.sent += fill.sent
        order.received += fill.received
        order.fee += fee
        if order.terms.quote_quantity:
            order.quantity = order.traded()
        # A taker pays out of its hold, so its own lock is below zero until Done releases that.
        order.locked -= fill.sent
        self._ledger.adjust(live.spent, -fill.sent, -fill.sent, 0)
        self._ledger.adjust(live.gained, fill.received - fee, 0, 0)

        terms, number = order.terms, f",{fill.ref}" if self._orders.keeps_times else ""
        fill_row = (
            f'["{terms.order_id}","{terms.base}","{terms.quote}",{boolean(terms.buy)},'
            f'{fill.trade_id},{boolean(maker)},"{fill.sent}","{fill.received}","{numeral(fee)}",'
            f"{fill.time}{number}]"
        )
        fee_event = self._books.fill(live, fill, fee, self.fills.next_serial, fill_row)
        if fee:
            collector = self._listings.params.fee_account
            credit = Credit(collector, live.gained.denom, fee, "", 0)
            credit.event = fee_event
            self._outbox.to(settlement_of(self._topology, collector)).append(credit)
        key = keys.of_account(keys.FILL, account.name, keys.counted(self.fills.next_serial))
        self.fills.add(account.name, key, fill_row)
        self._ledger.report(account, FILL_UPDATE, fill_row)
        self._orders.note(live)
        if maker:
            self._settle(live, fill.status, None)

    def closed(self, closed: Closed) -> None:
        self._settle(self._orders.live(closed.ref), closed.status, None)

    def entered(self, ended: Entered) -> None:
        live = self._orders.live(ended.ref)
        live.order.sequence, live.order.shortfall = ended.sequence, SHORTFALLS[ended.shortfall]
        self._settle(live, STATUSES[ended.status], None)

    def done(self, done: Done) -> Account:
        flight = self._land(done.ticket)
        if done.fired:
            self._orders.stay_in_flight(done.ticket, flight)
        if flight.kind is PAY:
            self._payments.complete(flight)
        elif done.status is None:
            if flight.hold is not None:
                flight.hold.release(self._ledger)
            self._answer_gone(flight)
        else:
            live = self._orders.live(flight.ref)
            order = live.order
            order.sequence, order.shortfall = done.sequence, done.shortfall
            if flight.kind is AMEND:
                order.price = flight.price if flight.price.numerator else order.price
                order.quantity = flight.quantity or order.quantity
            settled = self._settle(live, done.status, flight.hold)
            self._outbox.reply(flight.gateway, OrderReply(flight.call, settled))
        if flight.part_of:
            self._mass_cancels.count(flight.part_of, done.status is CANCELED)
        return flight.account

    def declined(self, declined: Declined) -> Account:
        flight = self._land(declined.ticket)
        if flight.hold is not None:
            flight.hold.release(self._ledger)
        if flight.kind is ENTER:
            self._orders.discard(self._orders.live(flight.ref))
        elif flight.kind is PAY:
            self._payments.abandon(flight)
        elif flight.kind is REMOVE and self._orders.has(flight.ref):
            self._orders.count_removal(self._orders.live(flight.ref), -1)
        if flight.part_of:
            self._mass_cancels.count(flight.part_of, False)
        self._outbox.reply(
            flight.gateway, Rejection(flight.call, declined.reason, declined.message)
        )
        return flight.account

    def charged(self, charge: Charge) -> None:
        flight = self._flight(charge.call)
        self._outbox.reply(flight.gateway, Charge(flight.call, charge.commands))

    def _flight(self, ticket: int) -> Flight:
        flight = self._orders.flights.get(ticket)
        if flight is None:
            raise Fault(f"a matcher answered ticket {ticket}, which is not in flight")
        return flight

    def _land(self, ticket: int) -> Flight:
        flight = self._flight(ticket)
        del self._orders.flights[ticket]
        flight.account.in_flight -= 1
        if flight.kind is AMEND:
            live = self._orders.get(flight.ref)
            if live is not None and live.amending is flight:
                live.amending = None
        return flight

    def _answer_gone(self, flight: Flight) -> None:
        """The order closed first, or was refused. Its id may be another order's by now."""
        closed = self._orders.find_closed(flight.account, flight.order_id)
        if flight.kind is REMOVE and closed is not None and closed.ref == flight.ref:
            self._outbox.reply(flight.gateway, OrderReply(flight.call, closed))
        else:
            what = "order" if flight.kind is REMOVE else "open order"
            refusal = not_found(flight.account.name, flight.order_id, what)
            self._outbox.reply(flight.gateway, rejection(flight.call, refusal))

    def _settle(self, live: Live, status: Status, hold: Hold | None) -> Order:
        """Gives the order its status and just the lock, reserve and slot that go with it."""
        order, ledger, rests = live.order, self._ledger, is_live(status)
        buy, left = order.terms.buy, order.remaining()
        locked = spends(buy, order.price, left) if rests else 0
        # The hold's `to_spend` is swapped for the lock in one step, as a taker has paid out of it.
        held = 0
        if hold is not None:
            held, hold.to_spend = hold.to_spend, 0
            hold.release(ledger)
            if not rests and live.reserved is live.spent:
                # A modified order may have paid out of its reserve, too.
                held, live.reserve = held + live.reserve, 0
        ledger.adjust(live.spent, 0, locked - order.locked - held, 0)
        order.locked = locked
        if live.whitelisting:
            expected = receives(buy, order.price, left) if rests else 0
            ledger.adjust(live.gained, 0, 0, expected - live.expected)
            live.expected = expected
        if rests and order.status is PENDING and hold is not None:
            live.reserved, live.reserve = hold.reserved, hold.reserve
            self._occupy(live, 1)
        elif not rests and is_live(order.status):
            self._occupy(live, -1)
        order.status, order.updated = status, self._orders.time()

        settled = order.frozen()
        if rests:
            self._orders.rest(live, settled)
        else:
            self._orders.archive(live, settled)
        ledger.report(live.spent.account, ORDER_UPDATE, settled.json())
        return settled

    def _occupy(self, live: Live, sign: int) -> None:
        live.spent.orders += sign
        live.gained.orders += sign
        if live.reserve:
            self._ledger.adjust(live.reserved, 0, sign * live.reserve, 0)

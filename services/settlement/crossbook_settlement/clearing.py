"""Applies the fills and answers that matchers report. Nothing here can be refused."""

from typing import Final, final

from crossbook_bus.core import Outbox
from crossbook_bus.errors import Fault
from crossbook_bus.topology import Topology
from crossbook_common.domain.order_rules import receives, spends
from crossbook_common.records.account_updates import FillUpdate, OrderUpdate
from crossbook_common.records.messages import (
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
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import Fill, FillRow
from crossbook_common.sharding import settlement_of
from crossbook_common.values import row_keys
from crossbook_common.values.order_enums import CANCELED, PENDING, Status, is_live
from crossbook_settlement.history_entries import HistoryEntries
from crossbook_settlement.ledger.balances import Account, Ledger
from crossbook_settlement.ledger.fees import FeeCalculator
from crossbook_settlement.ledger.holds import Hold
from crossbook_settlement.ledger.pair_configs import PairConfigs
from crossbook_settlement.orders.mass_cancels import MassCancels
from crossbook_settlement.orders.order_entry import not_found
from crossbook_settlement.orders.order_store import LiveOrder, OrderStore
from crossbook_settlement.orders.pending_requests import AMEND, ENTER, PAY, REMOVE, PendingRequest
from crossbook_settlement.payments.account_transfers import AccountTransfers
from crossbook_settlement.recent.recent_rows import RecentRows


@final
class Clearing:
    def __init__(
        self,
        topology: Topology,
        outbox: Outbox,
        ledger: Ledger,
        orders: OrderStore,
        pair_configs: PairConfigs,
        mass_cancels: MassCancels,
        payments: AccountTransfers,
        history: HistoryEntries,
    ) -> None:
        self.fills: Final = RecentRows(history.emitter)
        self._history: Final = history
        self.fees: Final = FeeCalculator(ledger)
        self._topology: Final = topology
        self._outbox: Final = outbox
        self._ledger: Final = ledger
        self._orders: Final = orders
        self._pair_configs: Final = pair_configs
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
        # A taker pays out of its hold, so the order's own lock is negative until its Done.
        order.locked -= fill.sent
        self._ledger.adjust(live.spent, -fill.sent, -fill.sent, 0)
        self._ledger.adjust(live.gained, fill.received - fee, 0, 0)

        terms, serial = order.terms, self.fills.next_serial
        record = Fill(
            terms.order_id, terms.base, terms.quote, terms.buy, fill.trade_id, maker, fill.sent,
            fill.received, fee, fill.time, fill.ref if self._ledger.format.has_order_details else 0,
        )  # fmt: skip
        fee_event = self._history.write_fill(live, record, serial)
        if fee:
            collector = self._pair_configs.params.fee_account
            credit = Credit(collector, live.gained.denom, fee, "", 0, fee_event)
            self._outbox.to(settlement_of(self._topology, collector)).append(credit)
        key = row_keys.of_account(row_keys.FILL, account.name, row_keys.sortable_number(serial))
        self.fills.add(account.name, key, FillRow(serial, record).json())
        self._ledger.record_update(account, FillUpdate(record))
        self._orders.mark_changed(live)
        if maker:
            self._settle(live, fill.status, None)

    def closed(self, closed: Closed) -> None:
        self._settle(self._orders.live(closed.ref), closed.status, None)

    def entered(self, entered: Entered) -> None:
        """Apply the outcome of a stop order that has fired."""
        live = self._orders.live(entered.ref)
        live.order.sequence, live.order.shortfall = entered.sequence, entered.shortfall
        self._settle(live, entered.status, None)

    def done(self, done: Done) -> Account:
        """Finish a request that succeeded. Return its account, whose commands may then resume."""
        pending = self._take_pending(done.ticket)
        if done.fired:
            self._orders.keep_as_fence(done.ticket, pending)
        if pending.kind is PAY:
            self._payments.complete(pending)
        elif done.status is None:
            if pending.hold is not None:
                pending.hold.release(self._ledger)
            self._answer_not_on_book(pending)
        else:
            live = self._orders.live(pending.ref)
            order = live.order
            order.sequence, order.shortfall = done.sequence, done.shortfall
            if pending.kind is AMEND:
                order.price = pending.price if pending.price.numerator else order.price
                order.quantity = pending.quantity or order.quantity
            settled = self._settle(live, done.status, pending.hold)
            self._outbox.reply(pending.gateway, OrderReply(pending.call, settled))
        if pending.part_of:
            self._mass_cancels.count(pending.part_of, done.status is CANCELED)
        return pending.account

    def declined(self, declined: Declined) -> Account:
        """Undo a request that was refused. Return its account, whose commands may then resume."""
        pending = self._take_pending(declined.ticket)
        if pending.hold is not None:
            pending.hold.release(self._ledger)
        if pending.kind is ENTER:
            self._orders.discard(self._orders.live(pending.ref))
        elif pending.kind is PAY:
            self._payments.abandon(pending)
        elif pending.kind is REMOVE and self._orders.has(pending.ref):
            self._orders.count_removal(self._orders.live(pending.ref), -1)
        if pending.part_of:
            self._mass_cancels.count(pending.part_of, False)
        reply = Rejection(pending.call, declined.reason, declined.message)
        self._outbox.reply(pending.gateway, reply)
        return pending.account

    def charged(self, charge: Charge) -> None:
        """Forward a matcher's rate limit charge to the gateway that sent the command."""
        pending = self._get_pending(charge.call)
        self._outbox.reply(pending.gateway, Charge(pending.call, charge.commands))

    def _get_pending(self, ticket: int) -> PendingRequest:
        pending = self._orders.pending.get(ticket)
        if pending is None:
            raise Fault(f"a matcher answered ticket {ticket}, which is not pending")
        return pending

    def _take_pending(self, ticket: int) -> PendingRequest:
        pending = self._get_pending(ticket)
        del self._orders.pending[ticket]
        pending.account.pending_requests -= 1
        if pending.kind is AMEND:
            live = self._orders.get(pending.ref)
            if live is not None and live.amending is pending:
                live.amending = None
        return pending

    def _answer_not_on_book(self, pending: PendingRequest) -> None:
        """Answer a cancel or a modify whose order had already closed or been refused.

        Another order may have taken the id since then, so the refs are compared.
        """
        closed = self._orders.find_closed(pending.account, pending.order_id)
        if pending.kind is REMOVE and closed is not None and closed.ref == pending.ref:
            self._outbox.reply(pending.gateway, OrderReply(pending.call, closed))
        else:
            what = "order" if pending.kind is REMOVE else "open order"
            refusal = not_found(pending.account.name, pending.order_id, what)
            self._outbox.reply(pending.gateway, rejection(pending.call, refusal))

    def _settle(self, live: LiveOrder, status: Status, hold: Hold | None) -> Order:
        """Set the order's status, and replace `hold` with the lock, reserve and slot that go with
        that status. Return a frozen copy of the order."""
        order, ledger, rests = live.order, self._ledger, is_live(status)
        buy, left = order.terms.buy, order.remaining()
        locked = spends(buy, order.price, left) if rests else 0
        # The lock replaces the hold's `to_spend` in one step, since a taker has paid out of it.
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
            self._adjust_slot_and_reserve(live, 1)
        elif not rests and is_live(order.status):
            self._adjust_slot_and_reserve(live, -1)
        order.status, order.updated = status, self._orders.time()

        settled = order.frozen()
        if rests:
            self._orders.mark_resting(live, settled)
        else:
            self._orders.discard(live)
            self._orders.add_closed(settled)
        ledger.record_update(live.spent.account, OrderUpdate(settled))
        return settled

    def _adjust_slot_and_reserve(self, live: LiveOrder, sign: int) -> None:
        live.spent.orders += sign
        live.gained.orders += sign
        if live.reserve:
            self._ledger.adjust(live.reserved, 0, sign * live.reserve, 0)

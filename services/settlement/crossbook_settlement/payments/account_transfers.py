"""Payments from one account to another, which may belong to different shards.

The payer's shard holds the money and sends an Offer, which the payee's shard accepts or declines at
once. Only then does the money leave the payer. So a refusal changes nothing, and neither account
waits for the other's commands.
"""

from typing import Final, final

from crossbook_bus.core import Outbox, RowTable
from crossbook_bus.errors import Fault
from crossbook_bus.topology import Topology
from crossbook_common.domain.catalog import Catalog, Feature
from crossbook_common.records.messages import PAYMENT, Declined, Done, Offer, Transfer, ValueReply
from crossbook_common.records.settlement_rows import ReferenceRow
from crossbook_common.sharding import SETTLEMENT, settlement_of
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal, overloaded
from crossbook_settlement.history_entries import HistoryEntries
from crossbook_settlement.ledger.balances import Account, Balance, Ledger
from crossbook_settlement.ledger.holds import Hold
from crossbook_settlement.orders.order_entry import OrderEntry
from crossbook_settlement.orders.pending_requests import PAY, PendingRequest


@final
class AccountTransfers:
    def __init__(
        self,
        topology: Topology,
        outbox: Outbox,
        ledger: Ledger,
        catalog: Catalog,
        order_entry: OrderEntry,
        history: HistoryEntries,
        references: RowTable,
    ) -> None:
        self.completed = 0
        self._topology: Final = topology
        self._outbox: Final = outbox
        self._settlements: Final = outbox.to_each(topology, SETTLEMENT)
        self._ledger: Final = ledger
        self._catalog: Final = catalog
        self._order_entry: Final = order_entry
        self._history: Final = history
        self._references: Final = references

    def offer(self, transfer: Transfer, balance: Balance, signer: str) -> None:
        """Hold and offer a payment. The caller has checked the funds and the reference."""
        payer, payee, reference = balance.account, transfer.payee, transfer.reference
        pending = PendingRequest(PAY, transfer.gateway, transfer.call, payer, reference, 0)
        hold = pending.hold = Hold(balance, balance)
        hold.to_spend = transfer.amount
        row = ReferenceRow(PAYMENT, transfer.denom, transfer.amount, payee, pending=True)
        self._references.put(_key(pending), row.json())
        ticket = self._order_entry.next_ticket()
        self._order_entry.add_pending(ticket, pending)
        offer = Offer(ticket, payee, transfer.denom, transfer.amount, payer.name, reference, signer)
        self._outbox.to(settlement_of(self._topology, payee)).append(offer)

    def receive(self, offer: Offer) -> None:
        """Credit an offer to its payee, or decline it. Its ticket identifies the payer's shard."""
        payee = self._ledger.account(offer.payee)
        try:
            self._check_room(payee, offer.denom, offer.amount)
        except Refusal as refusal:
            self.decline(offer.ticket, refusal)
            self._ledger.drop_if_empty(payee)
            return
        balance, amount, payer = payee.balance(offer.denom), offer.amount, offer.payer
        self._ledger.adjust(balance, amount, 0, 0)
        self._history.write_transfer(balance, amount, PAYMENT, payer, offer.reference, offer.signer)
        self._settlements[offer.ticket % len(self._settlements)].append(Done(offer.ticket, None, 0))

    def decline(self, ticket: int, refusal: Refusal) -> None:
        declined = Declined(ticket, int(refusal.reason), refusal.message)
        self._settlements[ticket % len(self._settlements)].append(declined)

    def _check_room(self, payee: Account, denom: str, amount: int) -> None:
        asset = self._catalog.asset(denom)
        if not asset.has(Feature.WHITELISTING) or payee.name == asset.admin:
            return
        balance = payee.balance(denom)
        if amount <= balance.room():
            return
        if payee.pending_requests and amount <= balance.room() + balance.expected:
            raise overloaded(
                f"the whitelist limit of {payee.name} depends on its orders in flight; nothing "
                "was done, so try again"
            )
        raise whitelist_refusal(balance, amount)

    def complete(self, pending: PendingRequest) -> None:
        """Debit the payer once the payee's shard has accepted."""
        hold, key = pending.hold, _key(pending)
        if hold is None:
            raise Fault(f"nothing is held for the transfer under {key}")
        hold.release(self._ledger)
        self._ledger.adjust(hold.spent, -hold.to_spend, 0, 0)
        self._history.write_payment(hold.spent, hold.to_spend, pending.order_id)
        row = ReferenceRow.loads(self._references.rows[key])
        row.pending = False
        self._references.put(key, row.json())
        self.completed += 1
        self._outbox.reply(pending.gateway, ValueReply(pending.call, False))

    def abandon(self, pending: PendingRequest) -> None:
        """Free the reference of a payment that was declined."""
        self._references.drop(_key(pending))


def whitelist_refusal(balance: Balance, amount: int) -> Refusal:
    return Refusal(
        Reason.WHITELIST_LIMIT,
        f"the whitelist limit of {balance.account.name} leaves room for {max(0, balance.room())} "
        f"{balance.denom}, not {amount} {balance.denom}; raise it with SetWhitelistLimit",
    )


def _key(pending: PendingRequest) -> str:
    return row_keys.of_account(row_keys.REFERENCE, pending.account.name, pending.order_id)

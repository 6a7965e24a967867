"""Deposits, withdrawals, clawbacks and payments: each moves money once under its reference."""

from typing import Final, final

import orjson

from crossbook_bus.core import Outbox, Table
from crossbook_bus.topology import Topology
from crossbook_common.domain.catalog import Asset, Catalog, Feature
from crossbook_common.records.messages import (
    CLAWBACK,
    DEPOSIT,
    Credit,
    ReleaseSupply,
    Transfer,
    ValueReply,
    rejection,
)
from crossbook_common.records.settlement_rows import MovementResult, ReferenceRow
from crossbook_common.sharding import REGISTRY_SHARD, settlement_of
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal, invalid
from crossbook_settlement.history_entries import HistoryEntries
from crossbook_settlement.ledger.balances import Account, Balance, Ledger
from crossbook_settlement.orders.order_entry import OrderEntry
from crossbook_settlement.payments.account_transfers import AccountTransfers, no_room


@final
class Transfers:
    def __init__(
        self,
        topology: Topology,
        outbox: Outbox,
        ledger: Ledger,
        catalog: Catalog,
        order_entry: OrderEntry,
        books: HistoryEntries,
    ) -> None:
        # Each is a ReferenceRow.
        self.references: Final = Table()
        self.payments: Final = AccountTransfers(
            topology, outbox, ledger, catalog, order_entry, books, self.references
        )
        self.books: Final = books
        self._topology: Final = topology
        self._outbox: Final = outbox
        self._ledger: Final = ledger
        self._catalog: Final = catalog

    def refuse(self, transfer: Transfer, refusal: Refusal) -> None:
        self._uncount(transfer)
        self._outbox.reply(transfer.gateway, rejection(transfer.call, refusal))

    def apply(self, transfer: Transfer, account: Account, signer: str) -> bool:
        """False if it must wait for the account's requests in flight."""
        asset = self._catalog.asset(transfer.denom)
        balance = account.balance(asset.denom)
        apart = transfer.kind == CLAWBACK and self._ledger.format.separates_clawbacks
        key = (
            row_keys.clawback(account.name, asset.denom, transfer.reference)
            if apart
            else row_keys.of_account(row_keys.REFERENCE, account.name, transfer.reference)
        )
        row = ReferenceRow(transfer.kind, transfer.denom, transfer.amount, transfer.payee).json()
        earlier = self.references.rows.get(key)
        if earlier == row:
            self._uncount(transfer)
            self._finish(transfer, asset, balance, 0, "")
            return True
        if earlier is not None:
            was = ReferenceRow.loads(earlier)
            if was.pending:
                return False
            raise Refusal(
                Reason.ALREADY_EXISTS,
                f"reference {transfer.reference} was a {was.kind} of {was.amount} {was.denom}"
                f"{was.payee and ' to '}{was.payee}; use a new one",
            )
        shortfall = _check(transfer, asset, balance)
        if shortfall is not None:
            # A clawback that waits holds the account up, so it does only for its own asset's sake.
            may_come_free = balance.holds > 0 and transfer.amount <= balance.total
            if may_come_free if apart else account.in_flight > 0:
                return False
            raise shortfall

        if transfer.payee:
            self.payments.offer(transfer, balance, signer)
            return True
        self.references.put(key, row)
        change = transfer.amount if transfer.kind == DEPOSIT else -transfer.amount
        self._ledger.adjust(balance, change, 0, 0)
        event = self.books.begin(
            balance, change, transfer.kind, account.name, transfer.reference, signer
        )
        self._finish(transfer, asset, balance, transfer.amount, event)
        return True

    def _finish(
        self, transfer: Transfer, asset: Asset, balance: Balance, moved: int, event: str
    ) -> None:
        if transfer.kind == CLAWBACK:
            # A repeat takes the same road with nothing, so it is answered after the first arrives.
            credit = Credit(asset.admin, asset.denom, moved, transfer.gateway, transfer.call, event)
            self._outbox.to(settlement_of(self._topology, asset.admin)).append(credit)
            return
        if transfer.payee:
            self._outbox.reply(transfer.gateway, ValueReply(transfer.call, True))
            return
        if moved and transfer.kind != DEPOSIT:
            self._release_supply(transfer)
        result = MovementResult(balance.row(), self._ledger.format.reports_repeats and not moved)
        self._outbox.reply(transfer.gateway, ValueReply(transfer.call, orjson.loads(result.json())))

    def _uncount(self, transfer: Transfer) -> None:
        if transfer.in_supply:
            self._release_supply(transfer)

    def _release_supply(self, transfer: Transfer) -> None:
        self._outbox.to(REGISTRY_SHARD).append(ReleaseSupply(transfer.denom, transfer.amount))

    def credit(self, credit: Credit) -> None:
        balance = self._ledger.account(credit.account).balance(credit.denom)
        self._ledger.adjust(balance, credit.amount, 0, 0)
        self.books.credit(balance, credit)
        repeated = True if self._ledger.format.reports_repeats and not credit.amount else None
        self._outbox.reply(credit.gateway, ValueReply(credit.call, repeated))


def _check(transfer: Transfer, asset: Asset, balance: Balance) -> Refusal | None:
    """Raises what is refused in any case; returns what a request in flight could still mend."""
    amount, name = transfer.amount, balance.account.name
    if transfer.kind == DEPOSIT:
        if not transfer.in_supply:
            raise invalid(
                f"a deposit of {amount} {asset.denom} would take its supply past 2^256-1 atoms"
            )
        if asset.has(Feature.WHITELISTING) and name != asset.admin and amount > balance.room():
            return no_room(balance, amount)
        return None
    if transfer.kind == CLAWBACK:
        there_is, state = balance.total - balance.locked, "unlocked"
    elif asset.globally_frozen:
        raise Refusal(Reason.TRADING_RESTRICTED, f"{asset.denom} is globally frozen")
    else:
        there_is, state = max(0, balance.free()), "available"
    if amount > there_is:
        message = f"{name} has {there_is} {asset.denom} {state}, not {amount} {asset.denom}"
        return Refusal(Reason.INSUFFICIENT_FUNDS, message)
    return None

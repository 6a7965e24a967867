"""Applies deposits, withdrawals, clawbacks and payments, each at most once for its reference."""

from typing import Final, final

import orjson

from crossbook_bus.core import Outbox, RowTable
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
from crossbook_settlement.payments.account_transfers import AccountTransfers, whitelist_refusal


@final
class Transfers:
    def __init__(
        self,
        topology: Topology,
        outbox: Outbox,
        ledger: Ledger,
        catalog: Catalog,
        order_entry: OrderEntry,
        history: HistoryEntries,
    ) -> None:
        # This table has a ReferenceRow for each reference that has been used.
        self.references: Final = RowTable()
        self.payments: Final = AccountTransfers(
            topology, outbox, ledger, catalog, order_entry, history, self.references
        )
        self.history: Final = history
        self._topology: Final = topology
        self._outbox: Final = outbox
        self._ledger: Final = ledger
        self._catalog: Final = catalog

    def refuse(self, transfer: Transfer, refusal: Refusal) -> None:
        if transfer.in_supply:
            self._release_supply(transfer)
        self._outbox.reply(transfer.gateway, rejection(transfer.call, refusal))

    def apply(self, transfer: Transfer, account: Account, signer: str) -> bool:
        """Apply a transfer, or return False if it must wait for the account's pending requests."""
        asset = self._catalog.asset(transfer.denom)
        balance = account.balance(asset.denom)
        is_separate = transfer.kind == CLAWBACK and self._ledger.format.separates_clawbacks
        if is_separate:
            key = row_keys.clawback(account.name, asset.denom, transfer.reference)
        else:
            key = row_keys.of_account(row_keys.REFERENCE, account.name, transfer.reference)
        row = ReferenceRow(transfer.kind, transfer.denom, transfer.amount, transfer.payee).json()
        used_row = self.references.rows.get(key)
        if used_row == row:
            if transfer.in_supply:
                self._release_supply(transfer)
            self._finish(transfer, asset, balance, 0, "")
            return True
        if used_row is not None:
            used = ReferenceRow.loads(used_row)
            if used.pending:
                return False
            raise Refusal(
                Reason.ALREADY_EXISTS,
                f"reference {transfer.reference} was a {used.kind} of {used.amount} {used.denom}"
                f"{used.payee and ' to '}{used.payee}; use a new one",
            )
        refusal = _check_amount(transfer, asset, balance)
        if refusal is not None:
            # A waiting clawback blocks the account, so it waits only for holds on its own asset.
            may_be_released = balance.holds > 0 and transfer.amount <= balance.total
            if may_be_released if is_separate else account.pending_requests > 0:
                return False
            raise refusal

        if transfer.payee:
            self.payments.offer(transfer, balance, signer)
            return True
        self.references.put(key, row)
        change = transfer.amount if transfer.kind == DEPOSIT else -transfer.amount
        self._ledger.adjust(balance, change, 0, 0)
        event = self.history.write_transfer(
            balance, change, transfer.kind, account.name, transfer.reference, signer
        )
        self._finish(transfer, asset, balance, transfer.amount, event)
        return True

    def _finish(
        self, transfer: Transfer, asset: Asset, balance: Balance, moved: int, event: str
    ) -> None:
        """Answer a transfer, or pass a clawback on to the admin. `moved` is 0 for a repeat."""
        if transfer.kind == CLAWBACK:
            # A repeat sends a credit of 0, so that it is answered only after the first credit.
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

    def _release_supply(self, transfer: Transfer) -> None:
        self._outbox.to(REGISTRY_SHARD).append(ReleaseSupply(transfer.denom, transfer.amount))

    def credit(self, credit: Credit) -> None:
        balance = self._ledger.account(credit.account).balance(credit.denom)
        self._ledger.adjust(balance, credit.amount, 0, 0)
        self.history.write_credit(balance, credit)
        repeated = True if self._ledger.format.reports_repeats and not credit.amount else None
        self._outbox.reply(credit.gateway, ValueReply(credit.call, repeated))


def _check_amount(transfer: Transfer, asset: Asset, balance: Balance) -> Refusal | None:
    """Return a refusal that a pending request could still avert, and raise any that is final."""
    amount, name = transfer.amount, balance.account.name
    if transfer.kind == DEPOSIT:
        if not transfer.in_supply:
            why = f"a deposit of {amount} {asset.denom} would take its supply past 2^256-1 atoms"
            raise invalid(why)
        if asset.has(Feature.WHITELISTING) and name != asset.admin and amount > balance.room():
            return whitelist_refusal(balance, amount)
        return None
    if transfer.kind == CLAWBACK:
        available, state = balance.total - balance.locked, "unlocked"
    elif asset.globally_frozen:
        raise Refusal(Reason.TRADING_RESTRICTED, f"{asset.denom} is globally frozen")
    else:
        available, state = max(0, balance.free()), "available"
    if amount > available:
        message = f"{name} has {available} {asset.denom} {state}, not {amount} {asset.denom}"
        return Refusal(Reason.INSUFFICIENT_FUNDS, message)
    return None

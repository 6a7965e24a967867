"""Writes settlement's entries for the SQL history: orders, fills and ledger lines.

Each change of an account's total gets a line. The lines that belong together, which different
shards may write, name the same event.
"""

from typing import Final, final

from crossbook_common.history.emitter import HistoryEmitter
from crossbook_common.records.history_entries import (
    FEE,
    OPENING,
    TRADE,
    LedgerLine,
    OrderChanged,
    OrderFilled,
)
from crossbook_common.records.messages import CLAWBACK, DEPOSIT, PAYMENT, WITHDRAWAL, Credit
from crossbook_common.records.settlement_rows import ClosedOrderRow, Fill, FillRow
from crossbook_common.values.names import pair_name
from crossbook_common.values.order_enums import PENDING
from crossbook_settlement.ledger.balances import Balance, Ledger
from crossbook_settlement.orders.order_store import LiveOrder, OrderStore
from crossbook_settlement.recent.recent_rows import RecentRows

_ACTIONS: Final = {
    DEPOSIT: "Deposit",
    WITHDRAWAL: "Withdraw",
    CLAWBACK: "Clawback",
    PAYMENT: "Transfer",
}


@final
class HistoryEntries:
    """Each method must be called after the change that it records has been applied."""

    def __init__(self, emitter: HistoryEmitter, ledger: Ledger) -> None:
        self.emitter: Final = emitter
        # The core sets this to the sender of the message that is being handled.
        self.sender = ""
        self._ledger: Final = ledger

    def write_opening(self, orders: OrderStore, fills: RecentRows) -> None:
        """Write the balances, orders and fills that the shard has when it opens the ledger."""
        emitter, accounts = self.emitter, self._ledger.accounts
        for name in sorted(accounts):
            for denom, balance in sorted(accounts[name].balances.items()):
                if balance.total:
                    event = f"{OPENING} {name} {denom}"
                    line = self._line(emitter.epoch, balance, balance.total, 0, event, "")
                    emitter.carry_over(line)
        for live in orders.each():
            if live.order.status is not PENDING:
                emitter.carry_over(OrderChanged(live.order))
        for _, row in sorted(orders.closed.copy()):
            closed = ClosedOrderRow.loads(row)
            emitter.carry_over(OrderChanged(closed.order, closed.serial))
        for key, row in sorted(fills.copy()):
            stored = FillRow.loads(row)
            emitter.carry_over(OrderFilled(key.split(" ")[1], stored.serial, stored.fill))

    def write_fill(self, live: LiveOrder, fill: Fill, serial: int) -> str:
        """Write a fill and its lines. Return the name of the fee's event, or "" if none."""
        emitter, terms, fee = self.emitter, live.order.terms, fill.fee
        if not emitter.epoch:
            return ""
        emitter.write(OrderFilled(terms.account, serial, fill))
        trade = f"{pair_name(terms.base, terms.quote)} {fill.trade_id}"
        epoch, event = emitter.epoch_of(self.sender), f"{TRADE} {trade}"
        emitter.write(self._line(epoch, live.spent, -fill.sent, 0, event, terms.order_id))
        emitter.write(self._line(epoch, live.gained, fill.received, fee, event, terms.order_id))
        if not fee:
            return ""
        event = f"{FEE} {trade} {'maker' if fill.maker else 'taker'}"
        emitter.write(self._line(emitter.epoch, live.gained, -fee, 0, event, terms.order_id))
        return event

    def write_transfer(
        self, balance: Balance, change: int, kind: str, owner: str, reference: str, signer: str
    ) -> str:
        """Write the first line of a Transfer under `owner`'s reference, and return its event."""
        emitter, name = self.emitter, balance.account.name
        if not emitter.epoch:
            return ""
        # A clawback's references are kept apart for each denom.
        scope = f"{owner} {balance.denom}" if kind == CLAWBACK else owner
        event = f"{kind} {scope} {reference}"
        emitter.write(self._line(emitter.epoch, balance, change, 0, event, reference))
        details: dict[str, object] = {"account": owner, "reference": reference}
        details.update(denom=balance.denom, amount=str(abs(change)))
        if name != owner:
            details["to_account"] = name
        emitter.write_action(self._ledger.now, signer, _ACTIONS[kind], details)
        return event

    def write_payment(self, balance: Balance, amount: int, reference: str) -> None:
        """Write the payer's line of a payment. The payee's shard has written the first line."""
        event = f"{PAYMENT} {balance.account.name} {reference}"
        epoch = self.emitter.epoch_of(self.sender)
        self.emitter.write(self._line(epoch, balance, -amount, 0, event, reference))

    def write_credit(self, balance: Balance, credit: Credit) -> None:
        if self.emitter.epoch and credit.amount:
            epoch, event = self.emitter.epoch_of(self.sender), credit.event
            reference = event.split(" ")[-1] if event.startswith(CLAWBACK) else ""
            self.emitter.write(self._line(epoch, balance, credit.amount, 0, event, reference))

    def _line(
        self, epoch: int, balance: Balance, change: int, fee: int, event: str, reference: str
    ) -> LedgerLine:
        """Build a line. `fee` has already left the balance, but belongs to a later line."""
        now, name, after = self._ledger.now, balance.account.name, balance.total + fee
        return LedgerLine(epoch, now, name, balance.denom, change, after, event, reference)

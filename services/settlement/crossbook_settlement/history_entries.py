"""Settlement's entries for the history: orders, fills, and a line for each change of a total."""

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
    """Each call follows the change that it books."""

    def __init__(self, emitter: HistoryEmitter, ledger: Ledger) -> None:
        self.emitter: Final = emitter
        # Of the message that is being handled.
        self.sender = ""
        self._ledger: Final = ledger

    def open(self, orders: OrderStore, fills: RecentRows) -> None:
        emitter, accounts = self.emitter, self._ledger.accounts
        for name in sorted(accounts):
            for denom, balance in sorted(accounts[name].balances.items()):
                if balance.total:
                    event = f"{OPENING} {name} {denom}"
                    emitter.keep(self._line(emitter.epoch, balance, balance.total, 0, event, ""))
        for live in orders.each():
            if live.order.status is not PENDING:
                emitter.keep(OrderChanged(live.order))
        for _, row in sorted(orders.closed.copy()):
            closed = ClosedOrderRow.loads(row)
            emitter.keep(OrderChanged(closed.order, closed.serial))
        for key, row in sorted(fills.copy()):
            stored = FillRow.loads(row)
            emitter.keep(OrderFilled(key.split(" ")[1], stored.serial, stored.fill))

    def fill(self, live: LiveOrder, fill: Fill, serial: int) -> str:
        """Gives the fee's event."""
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

    def begin(
        self, balance: Balance, change: int, kind: str, owner: str, reference: str, signer: str
    ) -> str:
        """The first line of a Transfer under the `owner`'s reference. Gives its event."""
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
        emitter.act(self._ledger.now, signer, _ACTIONS[kind], details)
        return event

    def pay(self, balance: Balance, amount: int, reference: str) -> None:
        """The payer's line follows the payee's."""
        event = f"{PAYMENT} {balance.account.name} {reference}"
        epoch = self.emitter.epoch_of(self.sender)
        self.emitter.write(self._line(epoch, balance, -amount, 0, event, reference))

    def credit(self, balance: Balance, credit: Credit) -> None:
        if self.emitter.epoch and credit.amount:
            epoch, event = self.emitter.epoch_of(self.sender), credit.event
            reference = event.split(" ")[-1] if event.startswith(CLAWBACK) else ""
            self.emitter.write(self._line(epoch, balance, credit.amount, 0, event, reference))

    def _line(
        self, epoch: int, balance: Balance, change: int, fee: int, event: str, reference: str
    ) -> LedgerLine:
        """`fee` has left the balance already, and has a line of its own to come."""
        name, after = balance.account.name, balance.total + fee
        return LedgerLine(
            epoch, self._ledger.now, name, balance.denom, change, after, event, reference
        )

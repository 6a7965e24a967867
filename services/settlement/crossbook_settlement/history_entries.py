"""Settlement's entries for the history: orders, fills, and a line for each change of a total."""

from typing import Final, final

import orjson

from crossbook_bus.core import encode
from crossbook_common.domain.order import PENDING
from crossbook_common.history.emitter import FEE, OPENING, TRADE, HistoryEmitter, order_entry
from crossbook_common.records.messages import CLAWBACK, DEPOSIT, PAYMENT, WITHDRAWAL, Credit, Filled
from crossbook_common.values.names import pair_name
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
                emitter.keep(order_entry(live.order.json()))
        for _, row in sorted(orders.closed.copy()):
            stored = orjson.loads(row)
            emitter.keep(order_entry(encode(stored[1]), stored[0]))
        for key, row in sorted(fills.copy()):
            stored = orjson.loads(row)
            emitter.keep(encode(["fill", key.split(" ")[1], stored[0], stored[1]]))

    def fill(self, live: LiveOrder, fill: Filled, fee: int, serial: int, row: str) -> str:
        """Gives the fee's event."""
        emitter, terms = self.emitter, live.order.terms
        if not emitter.epoch:
            return ""
        emitter.write_json(f'["fill","{terms.account}",{serial},{row}]')
        trade = f"{pair_name(terms.base, terms.quote)} {fill.trade_id}"
        epoch, event = emitter.epoch_of(self.sender), f"{TRADE} {trade}"
        emitter.write_json(self._line(epoch, live.spent, -fill.sent, 0, event, terms.order_id))
        emitter.write_json(
            self._line(epoch, live.gained, fill.received, fee, event, terms.order_id)
        )
        if not fee:
            return ""
        event = f"{FEE} {trade} {'taker' if fill.status is PENDING else 'maker'}"
        emitter.write_json(self._line(emitter.epoch, live.gained, -fee, 0, event, terms.order_id))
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
        emitter.write_json(self._line(emitter.epoch, balance, change, 0, event, reference))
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
        self.emitter.write_json(self._line(epoch, balance, -amount, 0, event, reference))

    def credit(self, balance: Balance, credit: Credit) -> None:
        if self.emitter.epoch and credit.amount:
            epoch, event = self.emitter.epoch_of(self.sender), credit.event
            reference = event.split(" ")[-1] if event.startswith(CLAWBACK) else ""
            self.emitter.write_json(self._line(epoch, balance, credit.amount, 0, event, reference))

    def _line(
        self, epoch: int, balance: Balance, change: int, fee: int, event: str, reference: str
    ) -> str:
        """`fee` has left the balance already, and has a line of its own to come."""
        return (
            f'["line",{epoch},{self._ledger.now},"{balance.account.name}","{balance.denom}",'
            f'"{change}","{balance.total + fee}","{event}","{reference}"]'
        )

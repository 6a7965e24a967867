"""Settlement's entries for the history: orders, fills, and a line for each change of a total."""

from typing import Final, final

import orjson

from crossbook_bus.core import encode
from crossbook_common.entries import FEE, OPENING, TRADE, Scribe, order_entry
from crossbook_common.messages import CLAWBACK, DEPOSIT, PAYMENT, WITHDRAWAL, Credit, Filled
from crossbook_common.names import pair_name
from crossbook_common.order import PENDING
from crossbook_settlement.history import History
from crossbook_settlement.ledger import Balance, Ledger
from crossbook_settlement.orders import Live, Orders

_ACTIONS: Final = {
    DEPOSIT: "Deposit",
    WITHDRAWAL: "Withdraw",
    CLAWBACK: "Clawback",
    PAYMENT: "Transfer",
}


@final
class Bookkeeping:
    """Each call follows the change that it books."""

    def __init__(self, scribe: Scribe, ledger: Ledger) -> None:
        self.scribe: Final = scribe
        # Of the message that is being handled.
        self.sender = ""
        self._ledger: Final = ledger

    def open(self, orders: Orders, fills: History) -> None:
        scribe, accounts = self.scribe, self._ledger.accounts
        for name in sorted(accounts):
            for denom, balance in sorted(accounts[name].balances.items()):
                if balance.total:
                    event = f"{OPENING} {name} {denom}"
                    scribe.keep(self._line(scribe.epoch, balance, balance.total, 0, event, ""))
        for live in orders.each():
            if live.order.status is not PENDING:
                scribe.keep(order_entry(live.order.json()))
        for _, row in sorted(orders.closed.copy()):
            stored = orjson.loads(row)
            scribe.keep(order_entry(encode(stored[1]), stored[0]))
        for key, row in sorted(fills.copy()):
            stored = orjson.loads(row)
            scribe.keep(encode(["fill", key.split(" ")[1], stored[0], stored[1]]))

    def fill(self, live: Live, fill: Filled, fee: int, serial: int, row: str) -> str:
        """Gives the fee's event."""
        scribe, terms = self.scribe, live.order.terms
        if not scribe.epoch:
            return ""
        scribe.write_json(f'["fill","{terms.account}",{serial},{row}]')
        trade = f"{pair_name(terms.base, terms.quote)} {fill.trade_id}"
        epoch, event = scribe.epoch_of(self.sender), f"{TRADE} {trade}"
        scribe.write_json(self._line(epoch, live.spent, -fill.sent, 0, event, terms.order_id))
        scribe.write_json(self._line(epoch, live.gained, fill.received, fee, event, terms.order_id))
        if not fee:
            return ""
        event = f"{FEE} {trade} {'taker' if fill.status is PENDING else 'maker'}"
        scribe.write_json(self._line(scribe.epoch, live.gained, -fee, 0, event, terms.order_id))
        return event

    def begin(
        self, balance: Balance, change: int, kind: str, owner: str, reference: str, signer: str
    ) -> str:
        """The first line of a Transfer under the `owner`'s reference. Gives its event."""
        scribe, name = self.scribe, balance.account.name
        if not scribe.epoch:
            return ""
        # A clawback's references are kept apart for each denom.
        scope = f"{owner} {balance.denom}" if kind == CLAWBACK else owner
        event = f"{kind} {scope} {reference}"
        scribe.write_json(self._line(scribe.epoch, balance, change, 0, event, reference))
        details: dict[str, object] = {"account": owner, "reference": reference}
        details.update(denom=balance.denom, amount=str(abs(change)))
        if name != owner:
            details["to_account"] = name
        scribe.act(self._ledger.now, signer, _ACTIONS[kind], details)
        return event

    def pay(self, balance: Balance, amount: int, reference: str) -> None:
        """The payer's line follows the payee's."""
        event = f"{PAYMENT} {balance.account.name} {reference}"
        epoch = self.scribe.epoch_of(self.sender)
        self.scribe.write_json(self._line(epoch, balance, -amount, 0, event, reference))

    def credit(self, balance: Balance, credit: Credit) -> None:
        if self.scribe.epoch and credit.amount:
            epoch, event = self.scribe.epoch_of(self.sender), credit.event
            reference = event.split(" ")[-1] if event.startswith(CLAWBACK) else ""
            self.scribe.write_json(self._line(epoch, balance, credit.amount, 0, event, reference))

    def _line(
        self, epoch: int, balance: Balance, change: int, fee: int, event: str, reference: str
    ) -> str:
        """`fee` has left the balance already, and has a line of its own to come."""
        return (
            f'["line",{epoch},{self._ledger.now},"{balance.account.name}","{balance.denom}",'
            f'"{change}","{balance.total + fee}","{event}","{reference}"]'
        )

"""Settlement's core: wires up hold, match and release."""

from collections.abc import Callable, Iterator
from typing import Final, final

from crossbook_bus.core import Changes, StoredRows
from crossbook_bus.errors import Fault
from crossbook_bus.formats import Format
from crossbook_bus.message import Message, Row
from crossbook_bus.shard import GATEWAY_PREFIX
from crossbook_bus.topology import Address, Topology
from crossbook_common.core import ExchangeCore
from crossbook_common.history.emitter import HistoryEmitter
from crossbook_common.records.messages import (
    CatalogRow,
    Charge,
    Closed,
    Command,
    Credit,
    Declined,
    Done,
    Entered,
    Filled,
    Offer,
    OpenLedger,
    Resume,
    SetControl,
    Timed,
    ValueReply,
    Watch,
)
from crossbook_common.records.request_context import UNLIMITED, RequestContext
from crossbook_common.sharding import EXPIRY_SHARD, SETTLEMENT, matcher_of
from crossbook_common.values import row_keys
from crossbook_common.values.errors import voided
from crossbook_settlement import migrations
from crossbook_settlement.clearing import Clearing
from crossbook_settlement.commands.account_queue import AccountQueues
from crossbook_settlement.commands.plain_queue import PlainAccountQueues
from crossbook_settlement.commands.waiting import QueuedCommand, WaitingCommands
from crossbook_settlement.history_entries import HistoryEntries
from crossbook_settlement.ledger.balances import Account, Ledger
from crossbook_settlement.ledger.pair_configs import PairConfigs
from crossbook_settlement.orders.mass_cancels import MassCancels
from crossbook_settlement.orders.order_entry import OrderEntry
from crossbook_settlement.orders.order_store import OrderStore
from crossbook_settlement.payments.transfers import Transfers

_EXPIRY_NAME: Final = str(EXPIRY_SHARD)


@final
class Settlement(ExchangeCore):
    def __init__(self, topology: Topology, index: int) -> None:
        super().__init__(topology, index)
        outbox = self.outbox
        ledger, listings, mass_cancels = (
            Ledger(self.format),
            PairConfigs(topology),
            MassCancels(outbox),
        )
        emitter = HistoryEmitter(topology, Address(SETTLEMENT, index), outbox)
        orders, books = OrderStore(ledger, emitter), HistoryEntries(emitter, ledger)
        self.emitter: Final = emitter
        self._books: Final = books
        self.ledger: Final = ledger
        self.orders: Final = orders
        order_entry = OrderEntry(topology, index, outbox, ledger, orders, listings, mass_cancels)
        self.transfers: Final = Transfers(
            topology, outbox, ledger, listings.catalog, order_entry, books
        )
        self.waiting: Final = WaitingCommands(row_keys.WAITING)
        self._clawbacks: Final = WaitingCommands(row_keys.WAITING_CLAWBACK)
        self._listings: Final = listings
        self._order_entry: Final = order_entry
        self._clearing: Final = Clearing(
            topology, outbox, ledger, orders, listings, mass_cancels, self.transfers.payments, books
        )
        self.fees: Final = self._clearing.fees
        self._catalog_tables: Final = (
            row_keys.PARAMS,
            row_keys.ASSET,
            row_keys.MARKET,
            row_keys.FEES,
        )
        self._shown_tables: Final = [
            row_keys.CLOSED_ORDER,
            row_keys.CLOSED_INDEX,
            row_keys.FILL,
            row_keys.JOURNAL,
            row_keys.JOURNAL_END,
            row_keys.REFERENCE,
        ]
        self._tables: Final[dict[str, StoredRows]] = {
            row_keys.PARAMS: listings.table,
            row_keys.CLOSED_ORDER: orders.closed,
            row_keys.CLOSED_INDEX: orders.closed_index.table,
            row_keys.FEE_CARRY: self.fees.carries,
            row_keys.FORGOTTEN: orders.closed.forgotten,
            row_keys.FILL: self._clearing.fills,
            row_keys.JOURNAL: ledger.journal.history,
            row_keys.JOURNAL_END: ledger.journal.ends,
            row_keys.REFERENCE: self.transfers.references,
            row_keys.WAITING: self.waiting.table,
            row_keys.WAITING_CLAWBACK: self._clawbacks.table,
            row_keys.MASS_CANCEL: mass_cancels.table,
        }
        self.follow(self.format)
        listings.refresh()
        self._read_params()

    def migrations(self) -> dict[int, Callable[[], None]]:
        return {2: lambda: migrations.to_format_2(self.transfers.references, self.orders)}

    def follow(self, format: Format) -> None:
        self.format = self.ledger.format = format
        for recent in (self.orders.closed, self._clearing.fills, self.ledger.journal.history):
            recent.share_out(format.evicts_by_account)
        queues = AccountQueues if format.has_priority_commands else PlainAccountQueues
        self._turns: AccountQueues = queues(
            self.outbox,
            self.ledger,
            self.orders,
            self._order_entry,
            self.transfers,
            self.waiting,
            self._clawbacks,
        )

    def handle(self, message: Message, sender: str, now: int) -> None:
        self.ledger.now, self._books.sender = now, sender
        if isinstance(message, Done):
            self._resume(self._clearing.done(message))
        elif isinstance(message, Timed):
            request = message.request
            if isinstance(request, Command):
                self._admit(sender, request, message.context)
            else:
                self.unless_late(message, sender, now)
        elif isinstance(message, Command):
            self._admit("" if sender == _EXPIRY_NAME else sender, message, UNLIMITED)
        elif isinstance(message, Filled):
            self._clearing.filled(message)
        elif isinstance(message, Closed):
            self._clearing.closed(message)
        elif isinstance(message, Declined):
            self._resume(self._clearing.declined(message))
        elif isinstance(message, Charge):
            self._clearing.charged(message)
        elif isinstance(message, Credit):
            self.transfers.credit(message)
        elif isinstance(message, Entered):
            self._clearing.entered(message)
        elif isinstance(message, Offer):
            self.transfers.payments.receive(message)
        elif isinstance(message, Resume):
            self.outbox.to(matcher_of(self.topology, message.first, message.second)).append(message)
        elif isinstance(message, CatalogRow):
            self._listings.update(message.key, message.content)
            self._read_params()
        elif isinstance(message, SetControl):
            self._set_control(message)
            self.outbox.reply(sender, ValueReply(message.call))
        elif isinstance(message, Watch):
            self.ledger.watch(self.ledger.account(message.account))
            self.outbox.reply(sender, ValueReply(message.call))
        elif isinstance(message, OpenLedger):
            if self.emitter.open(message, sender):
                self._books.open(self.orders, self._clearing.fills)
        else:
            raise Fault(f"settlement got {type(message).__name__} from {sender}")
        self.ledger.end_reports()

    def void(self, row: Row, sender: str, now: int) -> None:
        """A matcher's answer stands. What can be voided is the waiting commands that it lets go."""
        self.ledger.now, self._books.sender = now, sender
        message = None if sender.startswith(GATEWAY_PREFIX) else self.parse(row)
        if isinstance(message, Timed):
            message = message.request
        if isinstance(message, (Done, Declined)):
            clearing = self._clearing
            account = (
                clearing.done(message) if isinstance(message, Done) else clearing.declined(message)
            )
            self._turns.void_waiting(account)
            self._resume(account)
        elif isinstance(message, Command):
            self._turns.refuse(QueuedCommand("", message, UNLIMITED), voided())
        elif isinstance(message, Offer):
            self.transfers.payments.decline(message.ticket, voided())
        else:
            super().void(row, sender, now)
        self.ledger.end_reports()

    def _admit(self, gateway: str, command: Command, context: RequestContext) -> None:
        account = self.ledger.account(command.account)
        self._turns.admit(QueuedCommand(gateway, command, context), account)
        self.ledger.forget_if_blank(account)

    def _resume(self, account: Account) -> None:
        self._turns.resume(account)
        self.ledger.forget_if_blank(account)

    def _set_control(self, control: SetControl) -> None:
        balance = self.ledger.account(control.account).balance(control.denom)
        if control.freeze:
            balance.frozen = control.amount
        else:
            balance.whitelist_limit = control.amount
        self.ledger.note(balance)
        self.ledger.forget_if_blank(balance.account)
        name = "SetFrozen" if control.freeze else "SetWhitelistLimit"
        details: dict[str, object] = {"account": control.account, "denom": control.denom}
        self.emitter.act(
            self.ledger.now, self.signer, name, details | {"amount": str(control.amount)}
        )

    def _read_params(self) -> None:
        params = self._listings.params
        self.orders.closed.limit = params.closed_order_history
        self._clearing.fills.limit = params.fill_history
        self.ledger.journal.history.limit = params.account_update_history

    def awaits_answers(self) -> bool:
        return bool(self.orders.pending)

    def take_shown(self) -> Changes:
        changes = self.emitter.take_changes()
        for key in self._shown_tables:
            changes.update(self._tables[key].take_changes())
        self.ledger.take_changes(changes)
        self.orders.take_open(changes, self.new_keys)
        return changes

    def take_changes(self) -> Changes:
        changes = self.take_shown()
        changes[row_keys.COUNTERS] = str(self._order_entry.last_ticket)
        for table in self._tables.values():
            changes.update(table.take_changes())
        self.orders.take_in_flight(changes)
        return changes

    def tables(self) -> list[StoredRows]:
        return list(self._tables.values())

    def live_rows(self) -> Iterator[tuple[str, str]]:
        yield row_keys.COUNTERS, str(self._order_entry.last_ticket)
        yield from self.emitter.rows()
        yield from self.ledger.rows()
        yield from self.orders.rows()

    def restore(self, key: str, row: str) -> None:
        table = key[0]
        if table == row_keys.OPEN_ORDER or table == row_keys.PENDING_ORDER:
            self.orders.restore_order(row)
        elif table in self._tables:
            self._tables[table].restore(key, row)
        elif table == row_keys.BALANCE:
            self.ledger.restore_balance(key, row)
        elif table == row_keys.PENDING_REQUEST:
            self.orders.restore_pending(key, row)
        elif table == row_keys.EMITTER:
            self.emitter.restore(key, row)
        elif table == row_keys.COUNTERS:
            self._order_entry.last_ticket = int(row)
        elif table in self._catalog_tables:
            self._listings.table.rows[key] = row
        else:
            raise Fault(f"a settlement checkpoint holds the unknown row {key!r}")

    def restored(self) -> None:
        self.follow(self.format)
        self.ledger.restored()
        self.orders.closed_index.restored()
        self.waiting.restored()
        self._clawbacks.restored()
        self._listings.refresh()
        self._read_params()

    def figures(self) -> dict[str, int]:
        return {
            "requests_in_flight": len(self.orders.pending),
            "waiting_commands": len(self.waiting.table.rows) + len(self._clawbacks.table.rows),
            "transfers_total": self.transfers.payments.made,
        }

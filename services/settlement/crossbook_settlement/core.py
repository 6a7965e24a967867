"""The core of a settlement shard: it routes each message to its handler, and saves the state.

An account's command passes its queue (`commands/`) and reaches order entry (`orders/`), which holds
funds and sends a request to a matcher. `clearing.py` applies the matcher's answer and releases the
hold, and the account's waiting commands then get another try.
"""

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
_CATALOG_TABLES: Final = (row_keys.PARAMS, row_keys.ASSET, row_keys.MARKET, row_keys.FEES)


@final
class Settlement(ExchangeCore):
    def __init__(self, topology: Topology, index: int) -> None:
        super().__init__(topology, index)
        outbox = self.outbox
        ledger = Ledger(self.format)
        pair_configs = PairConfigs(topology)
        mass_cancels = MassCancels(outbox)
        emitter = HistoryEmitter(topology, Address(SETTLEMENT, index), outbox)
        orders, history = OrderStore(ledger, emitter), HistoryEntries(emitter, ledger)
        self.emitter: Final = emitter
        self._history: Final = history
        self.ledger: Final = ledger
        self.orders: Final = orders
        entry = OrderEntry(topology, index, outbox, ledger, orders, pair_configs, mass_cancels)
        transfers = Transfers(topology, outbox, ledger, pair_configs.catalog, entry, history)
        payments = transfers.payments
        self.transfers: Final = transfers
        self.waiting: Final = WaitingCommands(row_keys.WAITING)
        self._clawbacks: Final = WaitingCommands(row_keys.WAITING_CLAWBACK)
        self._pair_configs: Final = pair_configs
        self._order_entry: Final = entry
        self._clearing: Final = Clearing(
            topology, outbox, ledger, orders, pair_configs, mass_cancels, payments, history
        )
        self.fees: Final = self._clearing.fees
        # Gateways read these tables, so their changes are published on the feed.
        self._feed_tables: Final = [
            row_keys.CLOSED_ORDER,
            row_keys.CLOSED_INDEX,
            row_keys.FILL,
            row_keys.ACCOUNT_UPDATES,
            row_keys.ACCOUNT_CURSOR,
            row_keys.REFERENCE,
        ]
        self._tables: Final[dict[str, StoredRows]] = {
            row_keys.PARAMS: pair_configs.table,
            row_keys.CLOSED_ORDER: orders.closed,
            row_keys.CLOSED_INDEX: orders.closed_index.table,
            row_keys.FEE_CARRY: self.fees.carries,
            row_keys.FORGOTTEN: orders.closed.forgotten,
            row_keys.FILL: self._clearing.fills,
            row_keys.ACCOUNT_UPDATES: ledger.account_updates.rows,
            row_keys.ACCOUNT_CURSOR: ledger.account_updates.cursors,
            row_keys.REFERENCE: self.transfers.references,
            row_keys.WAITING: self.waiting.table,
            row_keys.WAITING_CLAWBACK: self._clawbacks.table,
            row_keys.MASS_CANCEL: mass_cancels.table,
        }
        self.use_format(self.format)
        pair_configs.refresh()
        self._read_params()

    def migrations(self) -> dict[int, Callable[[], None]]:
        return {2: lambda: migrations.to_format_2(self.transfers.references, self.orders)}

    def use_format(self, format: Format) -> None:
        self.format = self.ledger.format = format
        for recent in (self.orders.closed, self._clearing.fills, self.ledger.account_updates.rows):
            recent.rebuild(format.evicts_by_account)
        queues = AccountQueues if format.has_priority_commands else PlainAccountQueues
        parts = (self.outbox, self.ledger, self.orders, self._order_entry, self.transfers)
        self._queues: AccountQueues = queues(*parts, self.waiting, self._clawbacks)

    def handle(self, message: Message, sender: str, now: int) -> None:
        self.ledger.now, self._history.sender = now, sender
        if isinstance(message, Done):
            self._resume(self._clearing.done(message))
        elif isinstance(message, Timed):
            request = message.request
            if isinstance(request, Command):
                self._admit(sender, request, message.context)
            else:
                self.handle_timed(message, sender, now)
        elif isinstance(message, Command):
            # The expiry worker's CancelAll, for a dead man's switch, needs no reply.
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
            self._pair_configs.update(message.key, message.content)
            self._read_params()
        elif isinstance(message, SetControl):
            self._set_control(message)
            self.outbox.reply(sender, ValueReply(message.call))
        elif isinstance(message, Watch):
            self.ledger.watch(self.ledger.account(message.account))
            self.outbox.reply(sender, ValueReply(message.call))
        elif isinstance(message, OpenLedger):
            if self.emitter.open(message, sender):
                self._history.write_opening(self.orders, self._clearing.fills)
        else:
            raise Fault(f"settlement got {type(message).__name__} from {sender}")
        self.ledger.flush_updates()

    def void(self, row: Row, sender: str, now: int) -> None:
        """Refuse a voided request. A voided answer from another shard is still applied, and the
        waiting commands that it would have released are refused instead."""
        self.ledger.now, self._history.sender = now, sender
        message = None if sender.startswith(GATEWAY_PREFIX) else self.parse(row)
        if isinstance(message, Timed):
            message = message.request
        if isinstance(message, (Done, Declined)):
            if isinstance(message, Done):
                account = self._clearing.done(message)
            else:
                account = self._clearing.declined(message)
            self._queues.void_waiting(account)
            self._resume(account)
        elif isinstance(message, Command):
            self._queues.refuse(QueuedCommand("", message, UNLIMITED), voided())
        elif isinstance(message, Offer):
            self.transfers.payments.decline(message.ticket, voided())
        else:
            super().void(row, sender, now)
        self.ledger.flush_updates()

    def _admit(self, gateway: str, command: Command, context: RequestContext) -> None:
        account = self.ledger.account(command.account)
        self._queues.admit(QueuedCommand(gateway, command, context), account)
        self.ledger.drop_if_empty(account)

    def _resume(self, account: Account) -> None:
        self._queues.resume(account)
        self.ledger.drop_if_empty(account)

    def _set_control(self, control: SetControl) -> None:
        balance = self.ledger.account(control.account).balance(control.denom)
        if control.freeze:
            balance.frozen = control.amount
        else:
            balance.whitelist_limit = control.amount
        self.ledger.mark_changed(balance)
        self.ledger.drop_if_empty(balance.account)
        name = "SetFrozen" if control.freeze else "SetWhitelistLimit"
        details: dict[str, object] = {"account": control.account, "denom": control.denom}
        details["amount"] = str(control.amount)
        self.emitter.write_action(self.ledger.now, self.signer, name, details)

    def _read_params(self) -> None:
        params = self._pair_configs.params
        self.orders.closed.limit = params.closed_order_history
        self._clearing.fills.limit = params.fill_history
        self.ledger.account_updates.rows.limit = params.account_update_history

    def awaits_answers(self) -> bool:
        return bool(self.orders.pending)

    def take_feed_changes(self) -> Changes:
        changes = self.emitter.take_changes()
        for key in self._feed_tables:
            changes.update(self._tables[key].take_changes())
        self.ledger.take_changes(changes)
        self.orders.take_open_changes(changes, self.new_keys)
        return changes

    def take_changes(self) -> Changes:
        changes = self.take_feed_changes()
        changes[row_keys.COUNTERS] = str(self._order_entry.last_ticket)
        for table in self._tables.values():
            changes.update(table.take_changes())
        self.orders.take_pending_changes(changes)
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
        elif table in _CATALOG_TABLES:
            self._pair_configs.table.rows[key] = row
        else:
            raise Fault(f"a settlement checkpoint holds the unknown row {key!r}")

    def restored(self) -> None:
        self.use_format(self.format)
        self.ledger.restored()
        self.orders.closed_index.restored()
        self.waiting.restored()
        self._clawbacks.restored()
        self._pair_configs.refresh()
        self._read_params()

    def metric_values(self) -> dict[str, int]:
        return {
            "requests_in_flight": len(self.orders.pending),
            "waiting_commands": len(self.waiting.table.rows) + len(self._clawbacks.table.rows),
            "transfers_total": self.transfers.payments.completed,
        }

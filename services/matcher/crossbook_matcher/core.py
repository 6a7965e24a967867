"""The matcher's core, which wires its parts together and dispatches each message to one of them."""

from collections.abc import Callable, Iterator
from typing import Final, final

from crossbook_bus.core import Changes, RowTable, StoredRows
from crossbook_bus.errors import Fault
from crossbook_bus.formats import Format
from crossbook_bus.message import Message, Row
from crossbook_bus.topology import Topology
from crossbook_common.core import ExchangeCore
from crossbook_common.domain.catalog import Catalog, MarketState
from crossbook_common.records.messages import (
    Amend,
    Block,
    CatalogRow,
    Enter,
    Expire,
    OpenLedger,
    Remove,
    Resume,
    UpdatePair,
)
from crossbook_common.values import row_keys
from crossbook_common.values.errors import voided
from crossbook_matcher.backlog import Backlogs
from crossbook_matcher.book_store import BookStore
from crossbook_matcher.committer import Committer
from crossbook_matcher.controls import CLOSED, tick_grid_of
from crossbook_matcher.order_handler import OrderHandler
from crossbook_matcher.planner import Planner
from crossbook_matcher.pre_trade_checks import PreTradeChecks
from crossbook_matcher.stops import Stops
from crossbook_matcher.unbounded_planner import UnboundedPlanner
from crossbook_matcher.work_meter import WorkMeter


@final
class Matcher(ExchangeCore):
    def __init__(self, topology: Topology, index: int) -> None:
        super().__init__(topology, index)
        self._table: Final = RowTable()
        self._meter: Final = WorkMeter()
        self.books: Final = BookStore(self.format)
        self.stops: Final = Stops(self.books)
        self._committer: Final = Committer(topology, index, self.outbox, self.books, self.stops)
        planner = Planner(PreTradeChecks(self._table, True), self._meter)
        self._handler: Final = OrderHandler(self.books, self.stops, self._committer, planner)
        self.backlogs: Final = Backlogs(self.books, self.stops, self._handler, self._committer)
        # BookStore and the history emitter keep the rows of the other tables.
        self._tables: Final[dict[str, RowTable]] = {
            row_keys.PARAMS: self._table,
            row_keys.DEBT: self._meter.table,
            row_keys.STOP: self.stops.table,
            row_keys.BACKLOG: self.backlogs.table,
            row_keys.HELD: self.backlogs.held,
        }
        self.use_format(self.format)
        self._load_params()

    def handle(self, message: Message, sender: str, now: int) -> None:
        self._handler.now = now
        if isinstance(message, (Enter, Remove, Amend)):
            self.backlogs.submit(message)
        elif isinstance(message, Expire):
            self.backlogs.expire(message.ref)
        elif isinstance(message, Block):
            self._handler.height = message.height
            self._table.put(row_keys.COUNTERS, str(message.height))
            self._meter.drop_paid_debts(now)
        elif isinstance(message, Resume):
            self.backlogs.resume(message)
        elif isinstance(message, CatalogRow):
            self._update_catalog(message)
        elif isinstance(message, UpdatePair):
            self._update_pair(message, immediately=True)
        elif isinstance(message, OpenLedger):
            self._committer.open_ledger(message, sender)
        else:
            raise Fault(f"a matcher got {type(message).__name__} from {sender}")

    def void(self, row: Row, sender: str, now: int) -> None:
        match row:
            case ["Enter" | "Amend" | "Remove", int(ticket), *_]:
                self._handler.decline(ticket, voided())
            case ["Resume", str(first), str(second)]:
                self.backlogs.void(Resume(first, second))
            case ["UpdatePair", *_]:
                # The registry has applied this change, so it stands. A Resume runs its sweep.
                self._update_pair(UpdatePair.parse(row), immediately=False)
            case ["Block" | "Expire", *_]:
                pass
            case _:
                super().void(row, sender, now)

    def migrations(self) -> dict[int, Callable[[], None]]:
        return {2: self.books.rewrite_levels_with_dust}

    def use_format(self, format: Format) -> None:
        self.format = self.books.format = format
        checks = PreTradeChecks(self._table, format.meters_extensions)
        planner = Planner if format.bounds_matching_work else UnboundedPlanner
        self._handler.planner = planner(checks, self._meter)

    def _update_catalog(self, row: CatalogRow) -> None:
        was_halted = self._handler.halted
        self._table.put(row.key, row.content)
        self._load_params()
        if self._handler.halted != was_halted:
            self._committer.notify(["ExchangeResumed" if was_halted else "ExchangeHalted"])
            for pair in self.stops.pairs_with_fired():
                self.backlogs.resume_fired_stops(pair)

    def _update_pair(self, change: UpdatePair, immediately: bool) -> None:
        before = self.books.pair(change.base, change.quote).controls
        closes = change.state == CLOSED and (before is None or before.state != CLOSED)
        pair = self.books.update(change)
        self._committer.notify([
            "MarketChanged", change.base, change.quote, MarketState(change.state).name.lower(),
            change.band_bps, change.reference_price, change.tick, change.step,
        ])  # fmt: skip
        if closes or change.cancels_off_grid:
            self.backlogs.sweep(pair, tick_grid_of(change), closes, immediately)
        else:
            self.backlogs.resume_fired_stops(pair)

    def _load_params(self) -> None:
        params, committer = Catalog(self._table.rows).params(), self._committer
        committer.keep_trades, committer.keep_candles = params.trade_history, params.candle_history
        self._handler.halted = params.halted
        self._handler.height = int(self._table.rows.get(row_keys.COUNTERS, "0"))

    def take_feed_changes(self) -> Changes:
        changes = self.books.take_changes(self.new_keys)
        changes.update(self.backlogs.table.take_changes())
        changes.update(self._committer.emitter.take_changes())
        return changes

    def take_changes(self) -> Changes:
        changes = self.take_feed_changes()
        for table in (*self._tables.values(), self.books.controls):
            changes.update(table.take_changes())
        return changes

    def tables(self) -> list[StoredRows]:
        return list(self._tables.values())

    def live_rows(self) -> Iterator[tuple[str, str]]:
        yield from self._committer.emitter.rows()
        yield from self.books.rows()

    def restore(self, key: str, row: str) -> None:
        table = key[0]
        if table in self._tables:
            self._tables[table].rows[key] = row
        elif table == row_keys.EXTENSION or table == row_keys.COUNTERS:
            self._table.rows[key] = row
        elif table == row_keys.EMITTER:
            self._committer.emitter.restore(key, row)
        else:
            self.books.restore(key, row)

    def restored(self) -> None:
        self._load_params()
        self.stops.restored()
        self.backlogs.restored()

    def metric_values(self) -> dict[str, int]:
        return {
            "open_orders": len(self.books.orders),
            "waiting_stops": len(self.stops.by_ref),
            "busy_pairs": len(self.backlogs.table.rows),
            "halted": int(self._handler.halted),
            "trades_total": self._committer.trades,
            "expiries_total": self._committer.expiries,
            "stops_fired_total": self._handler.stops_entered,
            "stopped_by_band_total": self._committer.stopped_by_bands,
            "orders_swept_total": self.backlogs.orders_swept,
        }

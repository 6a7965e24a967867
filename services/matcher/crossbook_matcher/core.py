"""The matcher's core: wires up its parts, and hands each message to the one that serves it."""

from collections.abc import Iterator
from typing import Final, final

from crossbook_bus.core import Changes, StoredRows, Table
from crossbook_bus.errors import Fault
from crossbook_bus.formats import FORMAT_1
from crossbook_bus.message import Message, Row
from crossbook_bus.topology import Topology
from crossbook_common import keys
from crossbook_common.catalog import Catalog, MarketState
from crossbook_common.core import ExchangeCore
from crossbook_common.errors import voided
from crossbook_common.messages import (
    Amend,
    Block,
    CatalogRow,
    Enter,
    Expire,
    OpenBooks,
    Remove,
    Resume,
    UpdatePair,
)
from crossbook_matcher.backlog import Backlogs
from crossbook_matcher.books import Books
from crossbook_matcher.committer import Committer
from crossbook_matcher.controls import CLOSED, Lattice
from crossbook_matcher.decider import Decider
from crossbook_matcher.floor import Floor
from crossbook_matcher.format_1 import Format1Decider
from crossbook_matcher.meter import Meter
from crossbook_matcher.stops import Stops
from crossbook_matcher.verdict import Judge


@final
class Matcher(ExchangeCore):
    def __init__(self, topology: Topology, index: int) -> None:
        super().__init__(topology, index)
        books, table, meter = Books(self.version), Table(), Meter()
        stops = Stops(books)
        committer = Committer(topology, index, self.outbox, books, stops)
        floor = Floor(books, stops, committer, Decider(Judge(table), meter))
        backlogs = Backlogs(books, stops, floor, committer)
        self.books: Final = books
        self.stops: Final = stops
        self.backlogs: Final = backlogs
        self._table: Final = table
        self._meter: Final = meter
        self._committer: Final = committer
        self._floor: Final = floor
        # The books keep the rest.
        self._tables: Final[dict[str, Table]] = {
            keys.PARAMS: table,
            keys.DEBT: meter.table,
            keys.STOP: stops.table,
            keys.BACKLOG: backlogs.table,
            keys.HELD: backlogs.held,
        }
        self._follow_format()
        self._read_table()

    def handle(self, message: Message, sender: str, now: int) -> None:
        self._floor.now = now
        if isinstance(message, (Enter, Remove, Amend)):
            self.backlogs.take(message)
        elif isinstance(message, Expire):
            self.backlogs.expire(message.ref)
        elif isinstance(message, Block):
            self._floor.height = message.height
            self._table.put(keys.COUNTERS, str(message.height))
            self._meter.forget_the_paid(now)
        elif isinstance(message, Resume):
            self.backlogs.resume(message)
        elif isinstance(message, CatalogRow):
            self._update_catalog(message)
        elif isinstance(message, UpdatePair):
            self._update_pair(message, at_once=True)
        elif isinstance(message, OpenBooks):
            self._committer.open_books(message, sender)
        else:
            raise Fault(f"a matcher got {type(message).__name__} from {sender}")

    def void(self, row: Row, sender: str, now: int) -> None:
        match row:
            case ["Enter" | "Amend" | "Remove", int(ticket), *_]:
                self._floor.decline(ticket, voided())
            case ["Resume", str(first), str(second)]:
                self.backlogs.void(Resume(first, second))
            case ["UpdatePair", *fields]:
                # The registry has acted on it, so it stands. Its sweep is left to a Resume.
                self._update_pair(UpdatePair(*fields), at_once=False)
            case ["Block" | "Expire", *_]:
                pass
            case _:
                super().void(row, sender, now)

    def upgraded(self) -> None:
        self._follow_format()
        self.books.store_dust_from_now()

    def _follow_format(self) -> None:
        old, table, meter = self.version == FORMAT_1, self._table, self._meter
        self._floor.decider = Format1Decider(table, meter) if old else Decider(Judge(table), meter)
        self._committer.keeps_every_pair, self.books.stores_dust = old, not old

    def _update_catalog(self, row: CatalogRow) -> None:
        was_halted = self._floor.halted
        self._table.put(row.key, row.content)
        self._read_table()
        if self._floor.halted != was_halted:
            self._committer.notify(["ExchangeResumed" if was_halted else "ExchangeHalted"])
            for pair in self.stops.pairs_with_fired():
                self.backlogs.wake(pair)

    def _update_pair(self, change: UpdatePair, at_once: bool) -> None:
        before = self.books.ladder(change.base, change.quote, True).pair.controls
        closes = change.state == CLOSED and (before is None or before.state != CLOSED)
        pair = self.books.update(change)
        self._committer.notify([
            "MarketChanged", change.base, change.quote, MarketState(change.state).name.lower(),
            change.band_bps, change.reference_price, change.tick, change.step,
        ])  # fmt: skip
        if closes or change.cancels_misfits:
            grid = Lattice(change.base, change.tick, change.step) if change.tick else None
            self.backlogs.sweep(pair, grid, closes, at_once)
        else:
            self.backlogs.wake(pair)

    def _read_table(self) -> None:
        params, committer = Catalog(self._table.rows).params(), self._committer
        committer.keep_trades, committer.keep_candles = params.trade_history, params.candle_history
        self._floor.halted = params.halted
        self._floor.height = int(self._table.rows.get(keys.COUNTERS, "0"))

    def take_shown(self) -> Changes:
        changes = self.books.take_changes(self.new_keys)
        changes.update(self.backlogs.table.take_changes())
        changes.update(self._committer.scribe.take_changes())
        return changes

    def take_changes(self) -> Changes:
        changes = self.take_shown()
        for table in (*self._tables.values(), self.books.controls):
            changes.update(table.take_changes())
        return changes

    def tables(self) -> list[StoredRows]:
        return list(self._tables.values())

    def live_rows(self) -> Iterator[tuple[str, str]]:
        yield from self._committer.scribe.rows()
        yield from self.books.rows()

    def restore(self, key: str, row: str) -> None:
        table = key[0]
        if table in self._tables:
            self._tables[table].rows[key] = row
        elif table == keys.EXTENSION or table == keys.COUNTERS:
            self._table.rows[key] = row
        elif table == keys.SCRIBE:
            self._committer.scribe.restore(key, row)
        else:
            self.books.restore(key, row)

    def restored(self) -> None:
        self._follow_format()
        self._read_table()
        self.stops.restored()
        self.backlogs.restored()

    def figures(self) -> dict[str, int]:
        return {
            "open_orders": len(self.books.orders),
            "waiting_stops": len(self.stops.by_ref),
            "busy_pairs": len(self.backlogs.table.rows),
            "halted": int(self._floor.halted),
            "trades_total": self._committer.trades,
            "expiries_total": self._committer.expiries,
            "stops_fired_total": self._floor.stops_entered,
            "stopped_by_band_total": self._committer.stopped_by_bands,
            "orders_swept_total": self.backlogs.orders_swept,
        }

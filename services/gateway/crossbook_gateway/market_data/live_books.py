"""The books that are being watched or asked for, in memory: one read, and then the feed."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from crossbook_bus.feed.update import Update
from crossbook_bus.runtime.ports import Scan
from crossbook_common.domain.catalog import Catalog
from crossbook_common.records.matcher_rows import PairRow
from crossbook_common.sharding import REGISTRY_SHARD, matcher_of
from crossbook_common.values import row_keys
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.market_data.depth import Part, Side, as_met, as_placed, folded
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.feeds import Listener
from crossbook_gateway.replica.state import State

_PAGE_ROWS = 1000
# Books that nobody uses are kept this long, and this many of them.
_IDLE_SECONDS, _MOST_IDLE = 300, 10_000
# After a change of tick has had a book read again, the next waits this many times as long.
_REST_FACTOR, _LONGEST_REST = 10, 10
_NEVER_USED = PairRow(0, 0, 0)


class BookName(NamedTuple):
    base: str
    quote: str
    include_inverse: bool


class _Source(NamedTuple):
    """One stored side, and how its levels are shown."""

    prefix: str
    side: Side
    read: Callable[[str], Part | None]


class LiveBook:
    def __init__(self, state: State, directory: CatalogCache, name: BookName) -> None:
        self.name, self.bids, self.asks, self.counts = name, Side(), Side(), _NEVER_USED
        self.shard = matcher_of(state.topology, name.base, name.quote)
        self.users, self.used_at = 0, 0.0
        self._state, self._directory = state, directory
        self._pair_key = row_keys.of_pair(row_keys.PAIR, name.base, name.quote)
        # What the feed is applied to: the sides, or those being read. None after a gap in it.
        self._sources: list[_Source] | None = None
        self._is_whole = False
        self.tick = Fraction(0)
        self._grid_changed = name.include_inverse
        self._rested_at = 0.0
        self._loading: asyncio.Task[None] | None = None
        self.close = self._listen(self._apply, self._note_grid).close

    def _listen(self, to_levels: Listener, to_grid: Listener) -> ExitStack:
        feeds, held = self._state.feeds, ExitStack()
        held.enter_context(feeds[self.shard].listening([self._pair_key], to_levels))
        if self.name.include_inverse:
            catalog = Catalog.keys_for(self.name.base, self.name.quote)
            held.enter_context(feeds[REGISTRY_SHARD].listening(catalog, to_grid))
        return held

    def listening(self, listener: Listener) -> ExitStack:
        """To whatever may change the book."""
        return self._listen(listener, listener)

    def _note_grid(self, _: Update | None) -> None:
        self._grid_changed = True

    def _apply(self, update: Update | None) -> None:
        if update is None:
            self._sources = None
        elif self._sources is not None:
            changes = update.changes
            for prefix, side, read in self._sources:
                for key in update.keys_under(prefix):
                    row = changes[key]
                    side.put(key, None if row is None else read(row))
            if self._is_whole:
                self.counts = _counts(changes[self._pair_key])

    def is_current(self) -> bool:
        """Whether it stands at the end of its feeds' windows."""
        in_step = self._is_whole and self._sources is not None
        return in_step and not self._grid_changed and self._loading is None

    async def reach(self, payer: Caller, is_stream: bool = False) -> None:
        """Makes it as new as a read would be, in the payer's turn to read."""
        if self.name.include_inverse:
            await asyncio.gather(self._state.reach(REGISTRY_SHARD), self._state.reach(self.shard))
        else:
            await self._state.reach(self.shard)
        async with self._state.budgets.turn_to_read(payer, is_stream):
            await self.mend(payer)

    async def mend(self, payer: Caller | None = None) -> None:
        while not self.is_current():
            if self._loading is None:
                self._loading = asyncio.create_task(self._load(payer))
                # Or asyncio logs its failure, if all who asked have gone.
                self._loading.add_done_callback(lambda task: task.cancelled() or task.exception())
            # A caller that leaves does not waste the read for the next.
            await asyncio.shield(self._loading)

    async def _load(self, payer: Caller | None) -> None:
        try:
            tick, now = self.tick, asyncio.get_running_loop().time
            if self.name.include_inverse:
                await asyncio.sleep(self._rested_at - now())
                self._grid_changed = False
                tick = (await self._directory.grid(self.name.base, self.name.quote)).tick
            if await self._is_unchanged(tick):
                self._sources = self._sources_of(self.bids, self.asks, tick)
                return
            page, began, is_refolded = _PAGE_ROWS, now(), self.tick not in (0, tick)
            while not await self._read_levels(tick, page, payer):
                page *= 4
            if is_refolded:
                self._rested_at = now() + min((now() - began) * _REST_FACTOR, _LONGEST_REST)
        except BaseException:
            self._sources = None
            raise
        finally:
            self._loading = None

    async def _is_unchanged(self, tick: Fraction) -> bool:
        if not self._is_whole or tick != self.tick:
            return False
        return _counts(await self._state.row(self.shard, self._pair_key)) == self.counts

    async def _read_levels(self, tick: Fraction, page: int, payer: Caller | None) -> bool:
        """The feed keeps the pages already read up to date. False if it broke off meanwhile."""
        bids, asks = Side(), Side()
        sources = self._sources_of(bids, asks, tick)
        unread, is_first = {one: Scan.of(one.prefix, page) for one in sources}, True
        while unread:
            reading = await self._state.read(self.shard, [self._pair_key], list(unread.values()))
            if is_first:
                self._sources, self._is_whole, is_first = sources, False, False
            elif self._sources is None:
                return False
            for source, rows in zip(list(unread), reading.scans, strict=True):
                for key, row in rows:
                    source.side.put(key, source.read(row))
                if len(rows) < page:
                    del unread[source]
                else:
                    unread[source] = Scan.of(
                        source.prefix, page, rows[-1][0].removeprefix(source.prefix)
                    )
                if payer is not None:
                    self._state.budgets.debit_rows(payer, len(rows))
        self.bids.become(bids)
        self.asks.become(asks)
        self.counts, self.tick = _counts(reading.rows.get(self._pair_key)), tick
        self._sources, self._is_whole = self._sources_of(self.bids, self.asks, tick), True
        return True

    def _sources_of(self, bids: Side, asks: Side, tick: Fraction) -> list[_Source]:
        base, quote, include_inverse = self.name
        sources = []
        for side, buy in ((bids, True), (asks, False)):
            read = partial(as_met if include_inverse else as_placed, bids=buy)
            sources.append(_Source(row_keys.of_side(row_keys.LEVEL, base, quote, buy), side, read))
            if include_inverse:
                # A seller of the quote is a buyer of the base.
                prefix = row_keys.of_side(row_keys.LEVEL, quote, base, not buy)
                sources.append(_Source(prefix, side, partial(folded, bids=buy, tick=tick)))
        return sources


def _counts(row: str | None) -> PairRow:
    return _NEVER_USED if row is None else PairRow.loads(row)


class LiveBooks:
    def __init__(self, state: State, directory: CatalogCache) -> None:
        self._new_book = partial(LiveBook, state, directory)
        self._now = asyncio.get_running_loop().time
        self._books: dict[BookName, LiveBook] = {}
        # Longest idle first.
        self._idle: dict[BookName, LiveBook] = {}

    @contextmanager
    def using(self, name: BookName) -> Iterator[LiveBook]:
        book = self._books.get(name)
        if book is None:
            book = self._books[name] = self._new_book(name)
        self._idle.pop(name, None)
        book.users += 1
        try:
            yield book
        finally:
            book.users -= 1
            if not book.users:
                book.used_at, self._idle[name] = self._now(), book
                self._forget_idle()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_IDLE_SECONDS / 10)
            self._forget_idle()

    def _forget_idle(self) -> None:
        while oldest := next(iter(self._idle.values()), None):
            if len(self._idle) <= _MOST_IDLE and self._now() - oldest.used_at < _IDLE_SECONDS:
                return
            del self._idle[oldest.name], self._books[oldest.name]
            oldest.close()

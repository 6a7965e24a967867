"""Keeps the order books that are in use in memory. Each is read once, and then follows the feed."""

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
from crossbook_gateway.market_data.depth import BookSide, Contribution, direct_level, inverted_level
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.feeds import Watcher
from crossbook_gateway.replica.state import StateReader

_PAGE_ROWS = 1000
# An unused book is evicted after this long, or sooner if there are more than this many.
_IDLE_SECONDS, _MAX_IDLE_BOOKS = 300, 10_000
# A change of tick reloads a book. The next reload waits for a proportional cooldown.
_COOLDOWN_FACTOR, _MAX_COOLDOWN = 10, 10
_NEVER_USED = PairRow(0, 0, 0)


class BookName(NamedTuple):
    base: str
    quote: str
    include_inverse: bool


class _Source(NamedTuple):
    """The rows of one stored side, and how to convert them into the levels of `side`."""

    prefix: str
    side: BookSide
    read: Callable[[str], Contribution | None]


class LiveBook:
    """An order book's levels. `counts` is its pair's row, with the version that they are at."""

    def __init__(self, state: StateReader, catalog: CatalogCache, name: BookName) -> None:
        self.name, self.bids, self.asks, self.counts = name, BookSide(), BookSide(), _NEVER_USED
        self.shard = matcher_of(state.topology, name.base, name.quote)
        self.users, self.used_at = 0, 0.0
        self._state, self._catalog = state, catalog
        self._pair_key = row_keys.of_pair(row_keys.PAIR, name.base, name.quote)
        # Updates go to the live sides, or to those being loaded. This is None after a feed gap.
        self._sources: list[_Source] | None = None
        self._is_loaded = False
        self.tick = Fraction(0)
        self._grid_changed = name.include_inverse
        self._cooldown_ends = 0.0
        self._loading: asyncio.Task[None] | None = None
        self.close = self._watch(self._apply, self._on_grid_change).close

    def _watch(self, on_levels: Watcher, on_grid: Watcher) -> ExitStack:
        feeds, stack = self._state.feeds, ExitStack()
        stack.enter_context(feeds[self.shard].watch([self._pair_key], on_levels))
        if self.name.include_inverse:
            grid_keys = Catalog.keys_for(self.name.base, self.name.quote)
            stack.enter_context(feeds[REGISTRY_SHARD].watch(grid_keys, on_grid))
        return stack

    def watch(self, watcher: Watcher) -> ExitStack:
        """Call `watcher` on every update that may change the book, until the result is closed."""
        return self._watch(watcher, watcher)

    def _on_grid_change(self, _: Update | None) -> None:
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
            if self._is_loaded:
                self.counts = _counts(changes[self._pair_key])

    def is_current(self) -> bool:
        """Return whether the book reflects every update that its feeds have delivered."""
        is_following = self._is_loaded and self._sources is not None
        return is_following and not self._grid_changed and self._loading is None

    async def catch_up(self, payer: Caller, is_stream: bool = False) -> None:
        """Make the book as fresh as a read would be, queueing behind the payer's other reads."""
        if self.name.include_inverse:
            await asyncio.gather(*map(self._state.catch_up, (REGISTRY_SHARD, self.shard)))
        else:
            await self._state.catch_up(self.shard)
        async with self._state.budgets.throttle_read(payer, is_stream):
            await self.load_if_stale(payer)

    async def load_if_stale(self, payer: Caller | None = None) -> None:
        """Load the book from the store if it is new, has missed updates or has a new tick."""
        while not self.is_current():
            if self._loading is None:
                self._loading = asyncio.create_task(self._load(payer))
                # Retrieve any exception, or asyncio logs it if every waiter has been cancelled.
                self._loading.add_done_callback(lambda task: task.cancelled() or task.exception())
            # The load outlives a cancelled caller, so that the next one can use it.
            await asyncio.shield(self._loading)

    async def _load(self, payer: Caller | None) -> None:
        try:
            tick, now = self.tick, asyncio.get_running_loop().time
            if self.name.include_inverse:
                await asyncio.sleep(self._cooldown_ends - now())
                self._grid_changed = False
                tick = (await self._catalog.grid(self.name.base, self.name.quote)).tick
            if await self._is_unchanged(tick):
                self._sources = self._sources_of(self.bids, self.asks, tick)
                return
            page, began, tick_changed = _PAGE_ROWS, now(), self.tick not in (0, tick)
            while not await self._read_levels(tick, page, payer):
                page *= 4
            if tick_changed:
                self._cooldown_ends = now() + min((now() - began) * _COOLDOWN_FACTOR, _MAX_COOLDOWN)
        except BaseException:
            self._sources = None
            raise
        finally:
            self._loading = None

    async def _is_unchanged(self, tick: Fraction) -> bool:
        if not self._is_loaded or tick != self.tick:
            return False
        return _counts(await self._state.row(self.shard, self._pair_key)) == self.counts

    async def _read_levels(self, tick: Fraction, page: int, payer: Caller | None) -> bool:
        """Load all levels a page at a time, while the feed updates the pages already read. Return
        False if the feed had a gap meanwhile."""
        bids, asks = BookSide(), BookSide()
        sources = self._sources_of(bids, asks, tick)
        unread, is_first = {one: Scan.of(one.prefix, page) for one in sources}, True
        while unread:
            result = await self._state.read(self.shard, [self._pair_key], list(unread.values()))
            if is_first:
                self._sources, self._is_loaded, is_first = sources, False, False
            elif self._sources is None:
                return False
            for source, rows in zip(list(unread), result.scans, strict=True):
                for key, row in rows:
                    source.side.put(key, source.read(row))
                if len(rows) < page:
                    del unread[source]
                else:
                    after = rows[-1][0].removeprefix(source.prefix)
                    unread[source] = Scan.of(source.prefix, page, after)
                if payer is not None:
                    self._state.budgets.debit_rows(payer, len(rows))
        self.bids.replace_with(bids)
        self.asks.replace_with(asks)
        self.counts, self.tick = _counts(result.rows.get(self._pair_key)), tick
        self._sources, self._is_loaded = self._sources_of(self.bids, self.asks, tick), True
        return True

    def _sources_of(self, bids: BookSide, asks: BookSide, tick: Fraction) -> list[_Source]:
        base, quote, include_inverse = self.name
        sources = []
        for side, buy in ((bids, True), (asks, False)):
            read = partial(direct_level, bids=buy, without_dust=include_inverse)
            sources.append(_Source(row_keys.of_side(row_keys.LEVEL, base, quote, buy), side, read))
            if include_inverse:
                # A seller of the quote is a buyer of the base.
                prefix = row_keys.of_side(row_keys.LEVEL, quote, base, not buy)
                sources.append(_Source(prefix, side, partial(inverted_level, bids=buy, tick=tick)))
        return sources


def _counts(row: str | None) -> PairRow:
    return _NEVER_USED if row is None else PairRow.loads(row)


class LiveBooks:
    def __init__(self, state: StateReader, catalog: CatalogCache) -> None:
        self._new_book = partial(LiveBook, state, catalog)
        self._now = asyncio.get_running_loop().time
        self._books: dict[BookName, LiveBook] = {}
        # These are ordered by last use, oldest first.
        self._idle: dict[BookName, LiveBook] = {}

    @contextmanager
    def using(self, name: BookName) -> Iterator[LiveBook]:
        if (book := self._books.get(name)) is None:
            book = self._books[name] = self._new_book(name)
        self._idle.pop(name, None)
        book.users += 1
        try:
            yield book
        finally:
            book.users -= 1
            if not book.users:
                book.used_at, self._idle[name] = self._now(), book
                self._evict_idle()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_IDLE_SECONDS / 10)
            self._evict_idle()

    def _evict_idle(self) -> None:
        while oldest := next(iter(self._idle.values()), None):
            if len(self._idle) <= _MAX_IDLE_BOOKS and self._now() - oldest.used_at < _IDLE_SECONDS:
                return
            del self._idle[oldest.name], self._books[oldest.name]
            oldest.close()

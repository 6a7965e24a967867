"""Tracks every level of a book that has changed, even one that has since changed back.

A client that takes its own snapshot needs those too, since it may have taken it in between.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from crossbook_bus.errors import Unavailable
from crossbook_bus.feed.update import Update
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.market_data.depth import BookSide, DepthLevel, PreviousLevels
from crossbook_gateway.market_data.live_books import BookName, LiveBook, LiveBooks


class ChangedLevels:
    def __init__(self, book: LiveBook, bids: PreviousLevels, asks: PreviousLevels) -> None:
        self.book, self._bids, self._asks = book, bids, asks
        # This is the book's version at the last `take`.
        self.taken_at = book.counts.version
        self._changed, self._has_gap = asyncio.Event(), False

    def on_update(self, update: Update | None) -> None:
        self._has_gap |= update is None
        self._changed.set()

    async def wait(self) -> None:
        await self._changed.wait()

    async def take(self) -> tuple[list[DepthLevel], list[DepthLevel]]:
        """Return the changed bids and asks, best first. A removed level has a quantity of 0."""
        await self.book.load_if_stale()
        # After a gap in the feed, it is unknown which levels appeared and vanished during it.
        if self._has_gap and self.book.counts.version != self.taken_at:
            raise Unavailable("this gateway missed some of the book's changes; start again")
        self._changed.clear()
        self._has_gap, self.taken_at = False, self.book.counts.version
        return _take(self.book.bids, self._bids), _take(self.book.asks, self._asks)


def _take(side: BookSide, changed: PreviousLevels) -> list[DepthLevel]:
    levels = list(map(side.at, sorted(changed)))
    changed.clear()
    return levels


@asynccontextmanager
async def changed_levels_of(
    books: LiveBooks, base: str, quote: str, payer: Caller
) -> AsyncIterator[ChangedLevels]:
    with books.using(BookName(base, quote, include_inverse=False)) as book:
        await book.catch_up(payer)
        with book.bids.tracked() as bids, book.asks.tracked() as asks:
            changed = ChangedLevels(book, bids, asks)
            with book.watch(changed.on_update):
                yield changed

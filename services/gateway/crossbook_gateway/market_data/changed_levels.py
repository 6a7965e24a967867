"""Every level of a book that has been touched, even one that is as it was again.

A reader who starts from a snapshot of its own needs those too, since the snapshot may have been
taken in between.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from crossbook_bus.errors import Unavailable
from crossbook_bus.feed.update import Update
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.market_data.depth import Before, Level, Side
from crossbook_gateway.market_data.live_books import BookName, LiveBook, LiveBooks


class ChangedLevels:
    def __init__(self, book: LiveBook, bids: Before, asks: Before) -> None:
        self.book, self._bids, self._asks = book, bids, asks
        # The book's sequence when its levels were last taken.
        self.taken_at = book.counts.version
        self._changed, self._has_gap = asyncio.Event(), False

    def note(self, update: Update | None) -> None:
        self._has_gap |= update is None
        self._changed.set()

    async def wait(self) -> None:
        await self._changed.wait()

    async def take(self) -> tuple[list[Level], list[Level]]:
        """As they stand now, best first. One that has gone has no quantity."""
        await self.book.mend()
        # Across a gap in the feed, nothing tells which levels came and went.
        if self._has_gap and self.book.counts.version != self.taken_at:
            raise Unavailable("this gateway missed some of the book's changes; start again")
        self._changed.clear()
        self._has_gap, self.taken_at = False, self.book.counts.version
        return _take(self.book.bids, self._bids), _take(self.book.asks, self._asks)


def _take(side: Side, touched: Before) -> list[Level]:
    levels = list(map(side.at, sorted(touched)))
    touched.clear()
    return levels


@asynccontextmanager
async def changed_levels_of(
    books: LiveBooks, base: str, quote: str, payer: Caller
) -> AsyncIterator[ChangedLevels]:
    with books.using(BookName(base, quote, include_inverse=False)) as book:
        await book.reach(payer)
        with book.bids.tracked() as bids, book.asks.tracked() as asks:
            touches = ChangedLevels(book, bids, asks)
            with book.listening(touches.note):
                yield touches

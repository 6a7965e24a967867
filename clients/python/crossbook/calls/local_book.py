"""These classes keep a local copy of an order book in sync with the exchange."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from decimal import Decimal
from typing import Self
from zlib import crc32

from tenacity import AsyncRetrying, retry_if_exception_type, wait_fixed

from crossbook.conversion import from_proto
from crossbook.errors import Overloaded, Unavailable
from crossbook.records import Level, OrderBook
from crossbook.transport.streams import ServerStream
from crossbook_common.v1 import market_data_pb2 as api

_CHECKSUM_LEVELS = 25
_PAUSE_SECONDS = 0.1
BookStream = ServerStream[api.StreamOrderBookResponse]
Subscription = tuple[str, BookStream, api.StreamOrderBookRequest]


class _BookSide:
    def __init__(self, descending: bool) -> None:
        self._descending = descending
        # Each price maps to its level, and to the exchange's own text of it for the checksum.
        self._levels: dict[Decimal, tuple[Level, str]] = {}

    def apply(self, changes: Iterable[api.Level]) -> tuple[tuple[Level, ...], str]:
        for change in changes:
            level = from_proto.level(change)
            if level.orders:
                self._levels[level.price] = (level, f"{change.price}:{change.quantity}")
            else:
                self._levels.pop(level.price, None)
        best = [self._levels[price] for price in sorted(self._levels, reverse=self._descending)]
        top = ",".join(text for _, text in best[:_CHECKSUM_LEVELS])
        return tuple(level for level, _ in best), top


class BookCopy:
    """A BookCopy is the book that one stream's snapshot and deltas add up to."""

    def __init__(self, name: str) -> None:
        self._name, self._expected = name, 0
        self._bids, self._asks = _BookSide(descending=True), _BookSide(descending=False)

    def apply(self, response: api.StreamOrderBookResponse) -> OrderBook | None:
        """Apply a response and return the book. After None, the copy is out of sync for good."""
        bids, top_bids = self._bids.apply(response.bids)
        asks, top_asks = self._asks.apply(response.asks)
        checksum = crc32(f"{top_bids}|{top_asks}".encode())
        if (response.sequence, response.checksum) != (self._expected, checksum):
            return None
        self._expected += 1
        return OrderBook(self._name, bids, asks, response.book_sequence)


class LocalBook(AsyncIterator[OrderBook]):
    """A LocalBook is an order book that is kept up to date in the background.

    It checks every delta's sequence number and checksum, and takes a new snapshot when either is
    wrong or the stream breaks. Iterating yields the newest book after each change, so a slow reader
    skips states and never falls behind.
    """

    def __init__(self, subscribe: Callable[[], Awaitable[Subscription]]) -> None:
        # This is the current book, or None while the copy is out of sync.
        self.latest: OrderBook | None = None
        # This counts the times that the copy has fallen out of sync.
        self.resyncs = 0
        self._subscribe = subscribe
        self._task: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()
        self._closed = False

    async def __aenter__(self) -> Self:
        """Wait for the first snapshot."""
        await self.__anext__()
        self._changed.set()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Stop following the book."""
        self._closed = True
        if self._task is not None:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def __anext__(self) -> OrderBook:
        if self._task is None and not self._closed:
            self._task = asyncio.create_task(self._follow())
            self._task.add_done_callback(lambda _: self._changed.set())
        while self._task is not None and not self._task.done():
            await self._changed.wait()
            if self._task.done():
                break
            self._changed.clear()
            if self.latest is not None:
                return self.latest
        if self._task is not None and not self._closed:
            self._task.result()
        raise StopAsyncIteration

    async def _follow(self) -> None:
        name, source, request = await self._subscribe()
        retryable = retry_if_exception_type((Unavailable, Overloaded))
        reopening = AsyncRetrying(retry=retryable, wait=wait_fixed(_PAUSE_SECONDS))
        snapshot = await source.open(request)
        try:
            while True:
                await self._apply_from(snapshot, name, source)
                self.latest = None
                self.resyncs += 1
                source.close()
                await asyncio.sleep(_PAUSE_SECONDS)
                snapshot = await reopening(source.open, request)
        finally:
            self.latest = None
            source.close()

    async def _apply_from(
        self, response: api.StreamOrderBookResponse | None, name: str, source: BookStream
    ) -> None:
        """Apply `response` and those that follow it, until the copy is out of sync."""
        copy = BookCopy(name)
        while response is not None and (book := copy.apply(response)) is not None:
            self.latest = book
            self._changed.set()
            response = await source.read()

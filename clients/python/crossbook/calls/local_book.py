"""An order book kept in step with the exchange's."""

import asyncio
from collections.abc import Awaitable, Callable
from decimal import Decimal
from typing import Self
from zlib import crc32

from crossbook.conversion import from_proto
from crossbook.errors import Overloaded, Unavailable
from crossbook.records import Level, OrderBook
from crossbook.transport.streams import Feed
from crossbook_common.v1 import market_data_pb2 as api

_CHECKSUM_LEVELS = 25
_PAUSE_SECONDS = 0.1
Subscription = tuple[str, Feed[api.StreamOrderBookResponse], api.StreamOrderBookRequest]


class _Side:
    def __init__(self, descending: bool) -> None:
        self._descending = descending
        # By price: the level, and its part of the checksum in the exchange's own spelling.
        self._levels: dict[Decimal, tuple[Level, str]] = {}

    def apply(self, changes: list[api.Level]) -> tuple[tuple[Level, ...], str]:
        for change in changes:
            level = from_proto.level(change)
            if level.orders:
                self._levels[level.price] = (level, f"{change.price}:{change.quantity}")
            else:
                self._levels.pop(level.price, None)
        best = [self._levels[price] for price in sorted(self._levels, reverse=self._descending)]
        top = ",".join(text for _, text in best[:_CHECKSUM_LEVELS])
        return tuple(level for level, _ in best), top


class Copy:
    """What one stream has said of a book."""

    def __init__(self, name: str) -> None:
        self._name, self._expected = name, 0
        self._bids, self._asks = _Side(descending=True), _Side(descending=False)

    def apply(self, response: api.StreamOrderBookResponse) -> OrderBook | None:
        """None if it is out of step, which is for good."""
        bids, top_bids = self._bids.apply(list(response.bids))
        asks, top_asks = self._asks.apply(list(response.asks))
        checksum = crc32(f"{top_bids}|{top_asks}".encode())
        if (response.sequence, response.checksum) != (self._expected, checksum):
            return None
        self._expected += 1
        return OrderBook(self._name, bids, asks, response.book_sequence)


class LocalBook:
    """Checks every delta's number and checksum, and takes a new snapshot when either is wrong or
    the stream breaks. Iterating gives the newest book each time that it has changed, so a slow
    reader skips states and never falls behind."""

    def __init__(self, subscribe: Callable[[], Awaitable[Subscription]]) -> None:
        # None while it is out of step: it never shows a book that is known to be wrong.
        self.latest: OrderBook | None = None
        # How many times it has fallen out of step.
        self.resyncs = 0
        self._subscribe = subscribe
        self._task: asyncio.Task[None] | None = None
        self._unseen = asyncio.Event()
        self._closed = False

    async def __aenter__(self) -> Self:
        """Waits for the first snapshot."""
        await self.__anext__()
        self._unseen.set()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._closed = True
        if self._task is not None:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> OrderBook:
        if self._task is None and not self._closed:
            self._task = asyncio.create_task(self._follow())
            self._task.add_done_callback(lambda _: self._unseen.set())
        while self._task is not None and not self._task.done():
            await self._unseen.wait()
            if self._task.done():
                break
            self._unseen.clear()
            if self.latest is not None:
                return self.latest
        if self._task is not None and not self._closed:
            self._task.result()
        raise StopAsyncIteration

    async def _follow(self) -> None:
        name, feed, request = await self._subscribe()
        snapshot: api.StreamOrderBookResponse | None = await feed.open(request)
        try:
            while True:
                await self._apply_from(snapshot, name, feed)
                self.latest, snapshot = None, None
                self.resyncs += 1
                feed.close()
                while snapshot is None:
                    await asyncio.sleep(_PAUSE_SECONDS)
                    try:
                        snapshot = await feed.open(request)
                    except (Unavailable, Overloaded):
                        continue
        finally:
            self.latest = None
            feed.close()

    async def _apply_from(
        self,
        response: api.StreamOrderBookResponse | None,
        name: str,
        feed: Feed[api.StreamOrderBookResponse],
    ) -> None:
        """Returns when it is out of step."""
        copy = Copy(name)
        while response is not None and (book := copy.apply(response)) is not None:
            self.latest = book
            self._unseen.set()
            response = await feed.read()

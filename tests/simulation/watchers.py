"""This module runs a gateway's queries and streams during the faults, and records what they show.

The gateway is killed and restarted, and its subscribers reconnect and read slowly. Whatever they
are shown must be what the matcher had at the sequence that it came with.
"""

import asyncio
from contextlib import suppress
from fractions import Fraction
from zlib import crc32

from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime.ports import Scan
from crossbook_common.sharding import MATCHER, SETTLEMENT
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Refusal
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.market_data.books import BookViews
from crossbook_gateway.market_data.live_books import LiveBooks
from crossbook_gateway.market_data.trades import TradeViews
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.feed_sync import FeedSync
from crossbook_gateway.replica.state import StateReader
from crossbook_gateway.settings import Limits
from crossbook_gateway.streaming.pacing import Pacer
from tests.simulation.network import Link


class BookSubscriber:
    def __init__(self, rng, base, quote):
        self.caller, self._rng = Caller("watcher"), rng
        self.request = api.StreamOrderBookRequest(
            base_denom=base, quote_denom=quote, depth=rng.choice([1, 2, 50])
        )
        # This lists each book that it has held, as (book sequence, bids, asks).
        self.shown, self.is_open = [], False

    async def write(self, data):
        response = api.StreamOrderBookResponse.FromString(data)
        if not response.sequence:
            self._sides, self.is_open = ({}, {}), True
        for side, levels in zip(self._sides, (response.bids, response.asks), strict=True):
            for level in levels:
                side[level.price] = (level.price, int(level.quantity), level.orders)
                if not level.orders:
                    del side[level.price]
        bids, asks = (sorted(s.values(), key=lambda level: Fraction(level[0])) for s in self._sides)
        self.shown.append((response.book_sequence, bids[::-1], asks))
        text = "|".join(",".join(f"{p}:{q}" for p, q, _ in s[:25]) for s in (bids[::-1], asks))
        assert response.checksum == crc32(text.encode())
        await asyncio.sleep(self._rng.choice([0, 0, 0.3]))

    async def follow(self, views):
        self.is_open = False
        await views[0].stream_order_book(self.request, self)


class TradeSubscriber:
    def __init__(self, base, quote):
        self.caller = Caller("watcher")
        self.request = api.StreamTradesRequest(base_denom=base, quote_denom=quote)
        self.position, self.is_open = None, False

    async def write(self, data):
        response = api.StreamTradesResponse.FromString(data) if isinstance(data, bytes) else data
        for trade in response.trades:
            self.position += 1
            assert trade.trade_id == self.position
        self.position, self.is_open = response.last_trade_id, True

    async def follow(self, views):
        self.is_open = False
        await views[1].stream_trades(self.request, self)


class Watchers:
    def __init__(self, cluster, books):
        self._cluster, rng = cluster, cluster.rng
        self.books = [BookSubscriber(rng, *book) for book in books for _ in range(2)]
        self.tapes = [TradeSubscriber(*book) for book in books]
        # This lists each query as (shard, where its inbox ended at the time, scan, result).
        self.readings = []
        self.process = None

    async def run(self):
        while True:
            self.process = asyncio.create_task(self._gateway())
            try:
                await asyncio.wait([self.process])
            finally:
                self.process.cancel()
            if not self.process.cancelled():
                self.process.result()

    async def _gateway(self):
        cluster, link = self._cluster, Link(self._cluster.network)
        sync = FeedSync(link, link, cluster.topology, timeout_seconds=2)
        sync.has_feeds = cluster.upgraded
        state = StateReader(sync, link, Budgets(Limits()))
        catalog, pacer = CatalogCache(state), Pacer(lambda: 0, lambda: 0)
        views = (
            BookViews(state, catalog, LiveBooks(state, catalog), pacer),
            TradeViews(state, catalog, pacer, None, None),
        )
        await asyncio.gather(
            sync.run(),
            self._query(state),
            *(self._subscribe(one, views) for one in (*self.books, *self.tapes)),
        )

    async def _subscribe(self, subscriber, views):
        while True:
            with suppress(Unavailable, Refusal):
                await subscriber.follow(views)
            subscriber.is_open = False
            await asyncio.sleep(0.2)

    async def _query(self, state):
        cluster, rng = self._cluster, self._cluster.rng
        tables = {
            MATCHER: (
                row_keys.RESTING,
                row_keys.LEVEL,
                row_keys.TRADE,
                row_keys.CANDLE,
                row_keys.BOOK,
            ),
            SETTLEMENT: (
                row_keys.BALANCE,
                row_keys.OPEN_ORDER,
                row_keys.FILL,
                row_keys.ACCOUNT_UPDATES,
            ),
        }
        while True:
            await asyncio.sleep(rng.uniform(0, 0.2))
            shard = rng.choice(cluster.topology.shards(*tables))
            table, limit = rng.choice(tables[shard.topic]), rng.choice([1, 3, 1000])
            scan, end = (
                Scan.of(table, limit, backwards=rng.random() < 0.5),
                cluster.broker.end(shard),
            )
            with suppress(Unavailable):
                self.readings.append((shard, end, scan, await state.read(shard, scans=[scan])))

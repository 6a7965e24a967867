"""Serves tickers: each market's last 24 hours, last trade and best prices."""

import asyncio
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.ports import Rows, Scan
from crossbook_common.domain.units import Converter, Units
from crossbook_common.records.matcher_rows import Candle, TradeRow
from crossbook_common.sharding import REGISTRY_SHARD, matcher_of
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values import row_keys
from crossbook_common.values.times import DAY, MINUTE, NANOSECONDS
from crossbook_gateway import fields
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.access.streams import ServerStream
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.market_data import candles
from crossbook_gateway.market_data.depth import level_to_proto
from crossbook_gateway.market_data.live_books import BookName, LiveBook, LiveBooks
from crossbook_gateway.market_data.pairs import find_pair, follow_pair
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.paging import ALL_ROWS, Page, numbered_trades
from crossbook_gateway.replica.state import StateReader
from crossbook_gateway.streaming.latest_value import Entries, LatestValueSource, LatestValueStreams
from crossbook_gateway.streaming.pacing import Lane, Pacer

_MARKETS = f"{row_keys.MARKET} "
# Building one ticker is charged as reading this many rows.
_ROWS_PER_TICKER = 10
_MARKETS_PER_SLICE = 20


class _TradeSummary(NamedTuple):
    """A pair's 24-hour candle and last trade, valid until it trades again or the minute ends."""

    trades: int
    end: int
    day: Candle | None
    last: list[tuple[int, TradeRow]]


@dataclass
class TickerViews:
    _state: StateReader
    _catalog: CatalogCache
    _books: LiveBooks
    _pacer: Pacer
    _clock: Clock

    def __post_init__(self) -> None:
        self._latest_values = LatestValueStreams(self._pacer)
        self._summaries = WeakKeyDictionary[LiveBook, _TradeSummary]()
        # This caches each book's encoded ticker, with the versions of its inputs.
        self._entries = WeakKeyDictionary[LiveBook, dict[Units, tuple[object, bytes]]]()

    @rpc(Who.ANYONE)
    async def get_ticker(
        self, request: api.GetTickerRequest, caller: Caller
    ) -> api.GetTickerResponse:
        _, units = await find_pair(self._catalog, request)
        with self._books.using(BookName(request.base_denom, request.quote_denom, True)) as book:
            await book.catch_up(caller)
            self._state.budgets.debit_rows(caller, _ROWS_PER_TICKER)
            ticker = await self._ticker(book, units, caller)
        shown = {field.name: value for field, value in ticker.ListFields() if field.message_type}
        return api.GetTickerResponse(**shown)

    @rpc(Who.ANYONE)
    async def list_tickers(
        self, request: api.ListTickersRequest, caller: Caller
    ) -> api.ListTickersResponse:
        units, page = fields.units(request.units), Page(request, _MARKETS)
        markets, token = page.take(await self._state.scan(REGISTRY_SHARD, page.scan, caller))
        self._state.budgets.debit_rows(caller, _ROWS_PER_TICKER * len(markets))
        tickers = []
        for name in await self._catch_up(markets):
            converter = await self._catalog.converter(name.base, name.quote, units)
            with self._books.using(name) as book:
                tickers.append(await self._ticker(book, converter, caller))
            await asyncio.sleep(0)
        return api.ListTickersResponse(tickers=tickers, next_page_token=token)

    @rpc(Who.ANYONE)
    async def stream_tickers(self, request: api.StreamTickersRequest, stream: ServerStream) -> None:
        if not request.base_denom and not request.quote_denom:
            kind = fields.units(request.units)
            poll = partial(self._poll_all, kind)
            source = LatestValueSource(poll, nullcontext, max_wait_seconds=0.9)
            return await self._latest_values.serve(kind, source, stream)
        _, units = await follow_pair(self._catalog, request, stream)
        with self._books.using(BookName(request.base_denom, request.quote_denom, True)) as book:
            await book.catch_up(stream.caller)
            poll = partial(self._poll_one, book, units)
            # The 24-hour window moves even if nothing trades.
            source = LatestValueSource(poll, book.watch, max_wait_seconds=5)
            return await self._latest_values.serve((book, units.form), source, stream)

    async def _poll_one(self, book: LiveBook, units: Converter) -> Entries:
        """Return the book's encoded ticker, which is rebuilt only if one of its inputs changed."""
        await book.load_if_stale()
        version = (book.counts, book.tick, units.form, self._day_end())
        cached = self._entries.setdefault(book, {})
        if units.units not in cached or cached[units.units][0] != version:
            await self._pacer.acquire(Lane.LATEST_VALUES, book)
            response = api.StreamTickersResponse(tickers=[await self._ticker(book, units, None)])
            cached[units.units] = version, response.SerializeToString()
        return {book.name: cached[units.units][1]}

    async def _poll_all(self, units: Units) -> Entries:
        markets = await self._state.scan(REGISTRY_SHARD, Scan.of(_MARKETS, ALL_ROWS))
        entries: Entries = {}
        for number, name in enumerate(await self._catch_up(markets), 1):
            if not number % _MARKETS_PER_SLICE:
                await self._pacer.acquire(Lane.LATEST_VALUES, units)
            converter = await self._catalog.converter(name.base, name.quote, units)
            with self._books.using(name) as book:
                entries |= await self._poll_one(book, converter)
        return entries

    async def _catch_up(self, markets: Rows) -> list[BookName]:
        """Catch up with the matchers of these markets. The rows must be fresh from the registry."""
        pairs = [key.split(" ")[1:] for key, _ in markets]
        shards = {matcher_of(self._state.topology, base, quote) for base, quote in pairs}
        await asyncio.gather(*map(self._state.catch_up, shards))
        return [BookName(base, quote, True) for base, quote in pairs]

    def _day_end(self) -> int:
        return (self._clock.now() // NANOSECONDS // MINUTE + 1) * MINUTE

    async def _ticker(self, book: LiveBook, units: Converter, payer: Caller | None) -> api.Ticker:
        await book.load_if_stale(payer)
        summary = await self._trade_summary(book, payer)
        await book.load_if_stale(payer)
        return api.Ticker(
            base_denom=book.name.base,
            quote_denom=book.name.quote,
            day=summary.day and to_proto.candle(summary.day, units),
            last_trade=next((to_proto.trade(*one, units) for one in summary.last), None),
            best_bid=next((level_to_proto(level, units) for level in book.bids.best(1)), None),
            best_ask=next((level_to_proto(level, units) for level in book.asks.best(1)), None),
        )

    async def _trade_summary(self, book: LiveBook, payer: Caller | None) -> _TradeSummary:
        base, quote, _ = book.name
        trades, end = book.counts.trades, self._day_end()
        summary = self._summaries.get(book, _TradeSummary(0, end, None, []))
        if (summary.trades, summary.end) != (trades, end):
            newest = Scan.of(row_keys.of_pair(row_keys.TRADE, base, quote), 1, backwards=True)
            scans = [newest, *candles.scans_of_day(base, quote, end)]
            last, *parts = (await self._state.read(book.shard, scans=scans, payer=payer)).scans
            if payer is None:
                self._pacer.charge_read(Lane.LATEST_VALUES, sum(map(len, parts)))
            days = candles.merge([one for part in parts for one in candles.parsed(part)], DAY, end)
            summary = _TradeSummary(trades, end, next(iter(days), None), numbered_trades(last))
            self._summaries[book] = summary
        return summary

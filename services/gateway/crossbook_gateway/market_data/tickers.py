"""Each market's day, last trade and best prices."""

import asyncio
from contextlib import nullcontext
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
from crossbook_gateway.access.streams import Stream
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.market_data import candles
from crossbook_gateway.market_data.depth import spelled
from crossbook_gateway.market_data.live_books import BookName, LiveBook, LiveBooks
from crossbook_gateway.market_data.pairs import find_pair, follow_pair
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.paging import ALL_ROWS, Page
from crossbook_gateway.replica.state import State
from crossbook_gateway.streaming.latest_value import Entries, LatestValue, LatestValueStreams
from crossbook_gateway.streaming.pacing import Lane, Pacer

_MARKETS = f"{row_keys.MARKET} "
# What presenting one costs, in rows read.
_ROWS_A_TICKER = 10
_MARKETS_A_TURN = 20


class _Traded(NamedTuple):
    """Good until the pair trades, or the minute ends."""

    trades: int
    end: int
    day: Candle | None
    last: Rows


class TickerViews:
    def __init__(
        self, state: State, directory: CatalogCache, books: LiveBooks, pace: Pacer, clock: Clock
    ) -> None:
        self._state, self._directory, self._books = state, directory, books
        self._pace, self._clock, self._boards = pace, clock, LatestValueStreams(pace)
        self._traded: WeakKeyDictionary[LiveBook, _Traded] = WeakKeyDictionary()
        # Each book's last entry on a board, with what it was made from.
        self._entries: WeakKeyDictionary[LiveBook, dict[Units, tuple[object, bytes]]] = (
            WeakKeyDictionary()
        )

    @rpc(Who.ANYONE)
    async def get_ticker(
        self, request: api.GetTickerRequest, caller: Caller
    ) -> api.GetTickerResponse:
        _, units = await find_pair(self._directory, request)
        with self._books.using(BookName(request.base_denom, request.quote_denom, True)) as book:
            await book.reach(caller)
            self._state.budgets.debit_rows(caller, _ROWS_A_TICKER)
            ticker = await self._ticker(book, units, caller)
        shown = {field.name: value for field, value in ticker.ListFields() if field.message_type}
        return api.GetTickerResponse(**shown)

    @rpc(Who.ANYONE)
    async def list_tickers(
        self, request: api.ListTickersRequest, caller: Caller
    ) -> api.ListTickersResponse:
        units, page = fields.units(request.units), Page(request, _MARKETS)
        markets, token = page.cut(await self._state.scan(REGISTRY_SHARD, page.scan, caller))
        self._state.budgets.debit_rows(caller, _ROWS_A_TICKER * len(markets))
        tickers = []
        for name in await self._reach(markets):
            converter = await self._directory.converter(name.base, name.quote, units)
            with self._books.using(name) as book:
                tickers.append(await self._ticker(book, converter, caller))
            await asyncio.sleep(0)
        return api.ListTickersResponse(tickers=tickers, next_page_token=token)

    @rpc(Who.ANYONE)
    async def stream_tickers(self, request: api.StreamTickersRequest, stream: Stream) -> None:
        if not request.base_denom and not request.quote_denom:
            kind = fields.units(request.units)
            board = LatestValue(partial(self._look_at_all, kind), nullcontext, most_seconds=0.9)
            return await self._boards.serve(kind, board, stream)
        _, units = await follow_pair(self._directory, request, stream)
        with self._books.using(BookName(request.base_denom, request.quote_denom, True)) as book:
            await book.reach(stream.caller)
            # With no trade, the day still moves on.
            board = LatestValue(partial(self._look_at, book, units), book.listening, most_seconds=5)
            return await self._boards.serve((book, units.form), board, stream)

    async def _look_at(self, book: LiveBook, units: Converter) -> Entries:
        """Only a ticker that may have changed costs anything."""
        await book.mend()
        version, known = (
            (book.counts, book.tick, units.form, self._day_end()),
            self._entries.setdefault(book, {}),
        )
        if units.units not in known or known[units.units][0] != version:
            await self._pace.turn(Lane.BOARDS, book)
            response = api.StreamTickersResponse(tickers=[await self._ticker(book, units, None)])
            known[units.units] = version, response.SerializeToString()
        return {book.name: known[units.units][1]}

    async def _look_at_all(self, units: Units) -> Entries:
        scan, entries = Scan.of(_MARKETS, ALL_ROWS), Entries()
        (markets,) = (await self._state.read(REGISTRY_SHARD, scans=[scan])).scans
        for number, name in enumerate(await self._reach(markets), 1):
            if not number % _MARKETS_A_TURN:
                await self._pace.turn(Lane.BOARDS, units)
            converter = await self._directory.converter(name.base, name.quote, units)
            with self._books.using(name) as book:
                entries |= await self._look_at(book, converter)
        return entries

    async def _reach(self, markets: Rows) -> list[BookName]:
        """The rows are the registry's, just read."""
        pairs = [key.split(" ")[1:] for key, _ in markets]
        shards = {matcher_of(self._state.topology, base, quote) for base, quote in pairs}
        await asyncio.gather(*map(self._state.reach, shards))
        return [BookName(base, quote, True) for base, quote in pairs]

    def _day_end(self) -> int:
        return (self._clock.now() // NANOSECONDS // MINUTE + 1) * MINUTE

    async def _ticker(self, book: LiveBook, units: Converter, payer: Caller | None) -> api.Ticker:
        await book.mend(payer)
        traded = await self._traded_on(book, payer)
        await book.mend(payer)
        return api.Ticker(
            base_denom=book.name.base,
            quote_denom=book.name.quote,
            day=traded.day and to_proto.candle(traded.day, units),
            last_trade=next(
                (
                    to_proto.trade(row_keys.count_of(key), TradeRow.loads(row), units)
                    for key, row in traded.last
                ),
                None,
            ),
            best_bid=next((spelled(level, units) for level in book.bids.best(1)), None),
            best_ask=next((spelled(level, units) for level in book.asks.best(1)), None),
        )

    async def _traded_on(self, book: LiveBook, payer: Caller | None) -> _Traded:
        base, quote, _ = book.name
        trades, end = book.counts.trades, self._day_end()
        traded = self._traded.get(book, _Traded(0, end, None, []))
        if (traded.trades, traded.end) != (trades, end):
            newest = Scan.of(row_keys.of_pair(row_keys.TRADE, base, quote), 1, backwards=True)
            scans = [newest, *candles.scans_of_day(base, quote, end)]
            last, *parts = (await self._state.read(book.shard, scans=scans, payer=payer)).scans
            if payer is None:
                self._pace.charge_read(Lane.BOARDS, sum(map(len, parts)))
            days = candles.merge([one for part in parts for one in candles.parsed(part)], DAY, end)
            traded = self._traded[book] = _Traded(trades, end, next(iter(days), None), last)
        return traded

"""These methods read market data, which needs no key."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

from crossbook import records
from crossbook.calls import candles
from crossbook.calls.local_book import BookStream, LocalBook, Subscription
from crossbook.calls.session import Session
from crossbook.conversion import from_proto
from crossbook.records import Interval, Side
from crossbook.transport.asset_directory import Pair
from crossbook.transport.streams import ServerStream, Stream, Updates
from crossbook.values import INTERVAL, SIDE, check_int, time_range, to_datetime
from crossbook_common.v1 import market_data_pb2 as api


class MarketDataCalls(Session):
    async def params(self) -> records.Params:
        method = self._connection.market_data.GetParams
        response = await self._connection.query(method, api.GetParamsRequest())
        return await from_proto.params(response.params, self._assets)

    async def block(self) -> records.Block:
        """Return the newest block, against which `good_til_height` counts."""
        method = self._connection.market_data.GetBlock
        response = await self._connection.query(method, api.GetBlockRequest())
        return records.Block(response.height, to_datetime(response.time))

    async def assets(self) -> list[records.Asset]:
        return [from_proto.asset(asset) for asset in await self._assets.refresh()]

    async def asset(self, asset: str) -> records.Asset:
        """Return the asset that has this denom or symbol."""
        request = api.GetAssetRequest(denom=(await self._assets.resolve_asset(asset)).denom)
        response = await self._connection.query(self._connection.market_data.GetAsset, request)
        return from_proto.asset(response.asset)

    async def market(self, pair: Pair) -> records.Market:
        """Return the grid, fees and state of a pair, whether or not it is an opened market."""
        request = api.GetMarketRequest(**await self._denoms(pair))
        response = await self._connection.query(self._connection.market_data.GetMarket, request)
        return await from_proto.market(response.market, self._assets)

    async def markets(self) -> list[records.Market]:
        """Return the markets that the operator has opened."""
        method = self._connection.market_data.ListMarkets
        found = await self._connection.read_pages(method, api.ListMarketsRequest(), "markets", None)
        return [await from_proto.market(market, self._assets) for market in found]

    async def books(self) -> list[records.Market]:
        """Return every pair that has an order, whether or not it is an opened market."""
        method = self._connection.market_data.ListBooks
        found = await self._connection.read_pages(method, api.ListBooksRequest(), "books", None)
        return [await from_proto.market(market, self._assets) for market in found]

    async def order_book(
        self, pair: Pair, *, depth: int = 50, include_inverse: bool = True
    ) -> records.OrderBook:
        """Return the best `depth` levels of each side.

        With `include_inverse`, the inverse pair's orders are merged in, as a taker would meet them.
        """
        request = api.GetOrderBookRequest(**await self._book_fields(pair, depth, include_inverse))
        response = await self._connection.query(self._connection.market_data.GetOrderBook, request)
        return from_proto.order_book(await self._assets.resolve_pair(pair), response)

    def local_book(self, pair: Pair, *, depth: int = 50, include_inverse: bool = True) -> LocalBook:
        """Return a copy of the order book that keeps itself up to date. Use it in a `with`."""

        async def subscribe() -> Subscription:
            fields = await self._book_fields(pair, depth, include_inverse)
            name = (await self._assets.resolve_pair(pair)).name
            source = BookStream(self._connection, self._connection.market_data.StreamOrderBook)
            return name, source, api.StreamOrderBookRequest(**fields)

        return LocalBook(subscribe)

    async def book_orders(
        self, pair: Pair, side: Side, *, limit: int | None = 100
    ) -> list[records.BookOrder]:
        """Return the individual orders on one side of a book, in matching order."""
        request = api.ListBookOrdersRequest(**await self._pair_fields(pair), side=SIDE.number(side))
        method = self._connection.market_data.ListBookOrders
        found = await self._connection.read_pages(method, request, "orders", limit)
        return [*map(from_proto.book_order, found)]

    async def trades(
        self,
        pair: Pair,
        *,
        limit: int | None = 100,
        start: datetime | None = None,
        end: datetime | None = None,
    ) -> list[records.Trade]:
        """Return a pair's trades, newest first. `start` and `end` need the SQL history."""
        request = api.ListTradesRequest(**await self._pair_fields(pair), **time_range(start, end))
        method = self._connection.market_data.ListTrades
        found = await self._connection.read_pages(method, request, "trades", limit)
        return [*map(from_proto.trade, found)]

    def stream_trades(
        self, pair: Pair, *, cursor: int | None = None, mark: int = 0
    ) -> Stream[records.Trade]:
        """Stream a pair's trades from now on, or after the trade whose id is `cursor`.

        To resume an earlier stream, give both its `cursor` and its `mark`.
        """

        async def request(after: int | None, mark: int) -> api.StreamTradesRequest:
            fields = await self._pair_fields(pair)
            return api.StreamTradesRequest(**fields, after_trade_id=after, mark=mark)

        async def unpack(response: api.StreamTradesResponse) -> tuple[list[records.Trade], int]:
            return [*map(from_proto.trade, response.trades)], response.last_trade_id

        def source() -> ServerStream[api.StreamTradesResponse]:
            return ServerStream(self._connection, self._connection.market_data.StreamTrades)

        return Stream(source, request, unpack, cursor, mark)

    async def candles(
        self,
        pair: Pair,
        interval: Interval = "1m",
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        limit: int | None = 100,
        forward: bool = False,
        fill: bool = False,
    ) -> list[records.Candle]:
        """Return the candles that begin at or after `start` and before `end`, oldest first.

        They are the newest `limit` of that range, or with `forward` the oldest. With `fill`, an
        interval with no trade repeats the previous close.
        """
        fields = await self._pair_fields(pair) | {"interval": INTERVAL.number(interval)}

        async def page(
            start: datetime | None, end: datetime | None, size: int, forward: bool
        ) -> list[records.Candle]:
            bounds = time_range(start, end)
            request = api.ListCandlesRequest(**fields, **bounds, limit=size, forward=forward)
            method = self._connection.market_data.ListCandles
            response = await self._connection.query(method, request)
            return [*map(from_proto.candle, response.candles)]

        maximum = 2**32 - 1 if limit is None else check_int("limit", limit, 1)
        read = candles.read_filled if fill else candles.read
        return await read(page, candles.CandleRange(interval, start, end, maximum, forward))

    def stream_candles(self, pair: Pair, interval: Interval = "1m") -> Updates[records.Candle]:
        """Stream the newest candle, and then each candle as it changes."""
        number, connection = INTERVAL.number(interval), self._connection

        async def request() -> api.StreamCandlesRequest:
            return api.StreamCandlesRequest(**await self._pair_fields(pair), interval=number)

        async def unpack(response: api.StreamCandlesResponse) -> list[records.Candle]:
            return [*map(from_proto.candle, response.candles)]

        return Updates(
            lambda: ServerStream(connection, connection.market_data.StreamCandles), request, unpack
        )

    async def ticker(self, pair: Pair) -> records.Ticker:
        """Return a pair's last trade, best prices and last 24 hours."""
        request = api.GetTickerRequest(**await self._pair_fields(pair))
        found = await self._connection.query(self._connection.market_data.GetTicker, request)
        return from_proto.ticker(await self._assets.resolve_pair(pair), found)

    async def tickers(self) -> list[records.Ticker]:
        """Return the ticker of every opened market."""
        request = api.ListTickersRequest(units=self._assets.units)
        method = self._connection.market_data.ListTickers
        found = await self._connection.read_pages(method, request, "tickers", None)
        return await self._tickers(found)

    def stream_tickers(self, pair: Pair | None = None) -> Updates[records.Ticker]:
        """Stream the ticker of one pair, or of every opened market, as it changes."""

        async def request() -> api.StreamTickersRequest:
            denoms = {} if pair is None else await self._denoms(pair)
            return api.StreamTickersRequest(**denoms, units=self._assets.units)

        def source() -> ServerStream[api.StreamTickersResponse]:
            return ServerStream(self._connection, self._connection.market_data.StreamTickers)

        return Updates(source, request, lambda response: self._tickers(response.tickers))

    async def _tickers(self, found: Iterable[api.Ticker]) -> list[records.Ticker]:
        tickers = []
        for message in found:
            pair = await self._assets.resolve_pair((message.base_denom, message.quote_denom))
            tickers.append(from_proto.ticker(pair, message))
        return tickers

    async def _denoms(self, pair: Pair) -> dict[str, Any]:
        resolved = await self._assets.resolve_pair(pair)
        return {"base_denom": resolved.base.denom, "quote_denom": resolved.quote.denom}

    async def _pair_fields(self, pair: Pair) -> dict[str, Any]:
        return await self._denoms(pair) | {"units": self._assets.units}

    async def _book_fields(self, pair: Pair, depth: int, include_inverse: bool) -> dict[str, Any]:
        levels = check_int("depth", depth, 1, 5000)
        return await self._pair_fields(pair) | {"depth": levels, "include_inverse": include_inverse}

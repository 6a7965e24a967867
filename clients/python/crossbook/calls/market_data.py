"""The public calls, which need no key."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

from crossbook import records
from crossbook.calls import candles
from crossbook.calls.local_book import LocalBook, Subscription
from crossbook.calls.session import Session
from crossbook.conversion import from_proto
from crossbook.records import Interval, Side
from crossbook.transport.asset_directory import Pair
from crossbook.transport.streams import Feed, Stream, Updates
from crossbook.values import INTERVAL, SIDE, time_range, to_datetime, whole
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.v1.market_data_pb2 import StreamOrderBookResponse


class MarketDataCalls(Session):
    async def params(self) -> records.Params:
        method = self._connection.market_data.GetParams
        response = await self._connection.ask(method, api.GetParamsRequest())
        return await from_proto.params(response.params, self._directory)

    async def block(self) -> records.Block:
        """The newest block, against which `good_til_height` counts."""
        method = self._connection.market_data.GetBlock
        response = await self._connection.ask(method, api.GetBlockRequest())
        return records.Block(response.height, to_datetime(response.time))

    async def assets(self) -> list[records.Asset]:
        return [from_proto.asset(asset) for asset in await self._directory.refresh()]

    async def asset(self, asset: str) -> records.Asset:
        request = api.GetAssetRequest(denom=(await self._directory.coin(asset)).denom)
        response = await self._connection.ask(self._connection.market_data.GetAsset, request)
        return from_proto.asset(response.asset)

    async def market(self, pair: Pair) -> records.Market:
        """The grid and fees of any pair, opened as a market or not."""
        request = api.GetMarketRequest(**await self._denoms(pair))
        response = await self._connection.ask(self._connection.market_data.GetMarket, request)
        return await from_proto.market(response.market, self._directory)

    async def markets(self) -> list[records.Market]:
        """Those that the operator has opened."""
        method = self._connection.market_data.ListMarkets
        found = await self._connection.pages(method, api.ListMarketsRequest(), "markets", None)
        return [await from_proto.market(market, self._directory) for market in found]

    async def books(self) -> list[records.Market]:
        """Every pair that holds an order, opened as a market or not."""
        method = self._connection.market_data.ListBooks
        found = await self._connection.pages(method, api.ListBooksRequest(), "books", None)
        return [await from_proto.market(market, self._directory) for market in found]

    async def order_book(
        self, pair: Pair, *, depth: int = 50, include_inverse: bool = True
    ) -> records.OrderBook:
        """With `include_inverse`, all that a taker would meet."""
        request = api.GetOrderBookRequest(**await self._depth(pair, depth, include_inverse))
        response = await self._connection.ask(self._connection.market_data.GetOrderBook, request)
        return from_proto.order_book(await self._directory.book(pair), response)

    def local_book(self, pair: Pair, *, depth: int = 50, include_inverse: bool = True) -> LocalBook:
        """The same book, kept up to date in the background."""

        async def subscribe() -> Subscription:
            request = api.StreamOrderBookRequest(**await self._depth(pair, depth, include_inverse))
            method = self._connection.market_data.StreamOrderBook
            feed = Feed[StreamOrderBookResponse](self._connection, method)
            return (await self._directory.book(pair)).name, feed, request

        return LocalBook(subscribe)

    async def book_orders(
        self, pair: Pair, side: Side, *, limit: int | None = 100
    ) -> list[records.BookOrder]:
        """One side's single orders, in matching order."""
        request = api.ListBookOrdersRequest(**await self._view(pair), side=SIDE.number(side))
        method = self._connection.market_data.ListBookOrders
        return [
            records.BookOrder(
                order.sequence,
                from_proto.number(order.price),
                from_proto.number(order.remaining_quantity),
            )
            for order in await self._connection.pages(method, request, "orders", limit)
        ]

    async def trades(
        self,
        pair: Pair,
        *,
        limit: int | None = 100,
        start: datetime | None = None,
        end: datetime | None = None,
    ) -> list[records.Trade]:
        """Newest first. `start` and `end` need the history."""
        request = api.ListTradesRequest(**await self._view(pair), **time_range(start, end))
        method = self._connection.market_data.ListTrades
        return [
            *map(from_proto.trade, await self._connection.pages(method, request, "trades", limit))
        ]

    def stream_trades(
        self, pair: Pair, *, cursor: int | None = None, mark: int = 0
    ) -> Stream[records.Trade]:
        """The trades after the one whose id is `cursor`, or from now on."""

        async def request(after: int | None, mark: int) -> api.StreamTradesRequest:
            return api.StreamTradesRequest(
                **await self._view(pair), after_trade_id=after, mark=mark
            )

        async def unpack(response: api.StreamTradesResponse) -> tuple[list[records.Trade], int]:
            return [*map(from_proto.trade, response.trades)], response.last_trade_id

        connection = self._connection
        return Stream(
            lambda: Feed(connection, connection.market_data.StreamTrades),
            request,
            unpack,
            cursor,
            mark,
        )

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
        """Those that begin from `start` on and before `end`, oldest first: the newest `limit`, or
        with `forward` the oldest. With `fill`, each interval after the first trade has a candle."""
        view, number = await self._view(pair), INTERVAL.number(interval)

        async def page(
            start: datetime | None, end: datetime | None, size: int, forward: bool
        ) -> list[records.Candle]:
            request = api.ListCandlesRequest(
                **view,
                interval=number,
                **time_range(start, end),
                limit=size,
                forward=forward,
            )
            response = await self._connection.ask(self._connection.market_data.ListCandles, request)
            return [*map(from_proto.candle, response.candles)]

        most = 2**32 - 1 if limit is None else whole("limit", limit, 1)
        read = candles.read_filled if fill else candles.read
        return await read(page, candles.Range(interval, start, end, most, forward))

    def stream_candles(self, pair: Pair, interval: Interval = "1m") -> Updates[records.Candle]:
        """The newest candle, and then each as it changes."""
        number, connection = INTERVAL.number(interval), self._connection

        async def request() -> api.StreamCandlesRequest:
            return api.StreamCandlesRequest(**await self._view(pair), interval=number)

        async def unpack(response: api.StreamCandlesResponse) -> list[records.Candle]:
            return [*map(from_proto.candle, response.candles)]

        return Updates(
            lambda: Feed(connection, connection.market_data.StreamCandles), request, unpack
        )

    async def ticker(self, pair: Pair) -> records.Ticker:
        request = api.GetTickerRequest(**await self._view(pair))
        found = await self._connection.ask(self._connection.market_data.GetTicker, request)
        return from_proto.ticker(await self._directory.book(pair), found)

    async def tickers(self) -> list[records.Ticker]:
        """Of every opened market."""
        request = api.ListTickersRequest(units=self._directory.units)
        method = self._connection.market_data.ListTickers
        return await self._tickers(await self._connection.pages(method, request, "tickers", None))

    def stream_tickers(self, pair: Pair | None = None) -> Updates[records.Ticker]:
        """Of one pair, or of every opened market."""

        async def request() -> api.StreamTickersRequest:
            denoms = {} if pair is None else await self._denoms(pair)
            return api.StreamTickersRequest(**denoms, units=self._directory.units)

        connection = self._connection
        return Updates(
            lambda: Feed(connection, connection.market_data.StreamTickers),
            request,
            lambda response: self._tickers(response.tickers),
        )

    async def _tickers(self, found: Iterable[api.Ticker]) -> list[records.Ticker]:
        return [
            from_proto.ticker(await self._directory.book((one.base_denom, one.quote_denom)), one)
            for one in found
        ]

    async def _denoms(self, pair: Pair) -> dict[str, Any]:
        book = await self._directory.book(pair)
        return {"base_denom": book.base.denom, "quote_denom": book.quote.denom}

    async def _view(self, pair: Pair) -> dict[str, Any]:
        return await self._denoms(pair) | {"units": self._directory.units}

    async def _depth(self, pair: Pair, depth: int, include_inverse: bool) -> dict[str, Any]:
        levels = whole("depth", depth, 1, 5000)
        return await self._view(pair) | {"depth": levels, "include_inverse": include_inverse}

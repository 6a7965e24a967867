"""Each kind of market stream has a source here: a coroutine that publishes its events."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import orjson

from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values.errors import quoted
from crossbook_common.values.times import NANOSECONDS
from crossbook_gateway.http.binance.context import MAX_ROWS, BinanceContext, Json
from crossbook_gateway.http.binance.endpoints import klines, market_data, tickers
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode
from crossbook_gateway.http.binance.streams.shared import SharedStream, Source, paced
from crossbook_gateway.http.binance.symbols import ZERO, Symbol, scaled
from crossbook_gateway.market_data.changed_levels import changed_levels_of
from crossbook_gateway.market_data.depth import DepthLevel
from crossbook_gateway.market_data.live_books import BookName, LiveBook
from crossbook_gateway.streaming.pacing import Lane

Refresh = Callable[[LiveBook], Awaitable[float | None]]
# These are the minimum seconds between two events of a stream.
_SLOW, _FAST, _REAL_TIME = 1, 0.1, 0.01
# A kline is reported as closed this long after its end, since a matcher's clock may be behind.
_CLOSING_SECONDS = 1
_KLINE_LETTERS = "tohlcvTqnVQB"
_ROWS_PER_KLINE = 30


async def source_of(context: BinanceContext, name: str) -> Source:
    """Return the source of a stream such as "btcusdt@depth", or refuse the name."""
    market, _, kind = name.partition("@")
    if name in _ALL_MARKETS:
        return _ALL_MARKETS[name]
    if kind not in _PER_MARKET or market != market.lower() or market.startswith("!"):
        message = f"the stream {quoted(name)} is not supported; name one like btcusdt@depth"
        raise BinanceRefusal(ErrorCode.UNSUPPORTED, message)
    return partial(_PER_MARKET[kind], await context.symbol(market.upper()))


def _event(stream: SharedStream, kind: str, symbol: Symbol, fields: Json) -> bytes:
    return orjson.dumps({"e": kind, "E": stream.context.now(), "s": symbol.name, **fields})


def _level(symbol: Symbol, level: DepthLevel) -> tuple[str, str]:
    digits, exponent = level.price
    return scaled(digits, exponent + symbol.shift), symbol.base.amount(level.quantity)


async def _depth(period: float, symbol: Symbol, stream: SharedStream) -> None:
    gateway, caller, to_json = stream.context.api, stream.caller, partial(_level, symbol)
    async with changed_levels_of(gateway.books, *symbol.pair, caller) as changes:
        stream.publish([])
        while True:
            await changes.wait()
            await gateway.pacer.acquire(Lane.BOOKS, caller.name)
            first, sides = changes.taken_at + 1, await changes.take()
            if changes.taken_at >= first:
                bids, asks = [await paced(gateway.pacer, caller, to_json, side) for side in sides]
                fields = {"U": first, "u": changes.taken_at, "b": bids, "a": asks}
                stream.publish([_event(stream, "depthUpdate", symbol, fields)])
            await asyncio.sleep(period)


async def _on_change(symbol: Symbol, stream: SharedStream, period: float, refresh: Refresh) -> None:
    """Call `refresh` now and after each change of the book, at least `period` seconds apart. If it
    returns a number, it is called again after that many seconds even without a change."""
    gateway, changed = stream.context.api, asyncio.Event()
    name = BookName(*symbol.pair, include_inverse=False)
    with gateway.books.using(name) as book, book.watch(lambda _: changed.set()):
        await book.catch_up(stream.caller)
        while True:
            await gateway.pacer.acquire(Lane.LATEST_VALUES, stream.caller.name)
            changed.clear()
            await book.load_if_stale()
            seconds = await refresh(book)
            await asyncio.sleep(period)
            with suppress(TimeoutError):
                async with asyncio.timeout(None if seconds is None else seconds - period):
                    await changed.wait()


async def _top(depth: int, period: float, symbol: Symbol, stream: SharedStream) -> None:
    """Publish the book's best levels. A depth of 1 has the form of a book ticker."""
    published = None

    async def refresh(book: LiveBook) -> None:
        nonlocal published
        if published == (published := (book.bids.best(depth), book.asks.best(depth))):
            return
        bids, asks = ([_level(symbol, level) for level in side] for side in published)
        fields: Json = {"lastUpdateId": book.counts.version, "bids": bids, "asks": asks}
        if depth == 1:
            best = [value for side in (bids, asks) for value in (side[0] if side else (ZERO, ZERO))]
            fields = {"u": book.counts.version, "s": symbol.name}
            fields |= zip("bBaA", best, strict=True)
        event = orjson.dumps(fields)
        stream.publish([event], event)

    await _on_change(symbol, stream, period, refresh)


async def _kline(width: str, symbol: Symbol, stream: SharedStream) -> None:
    gateway, interval = stream.context.api, klines.INTERVALS[width]
    rpc = partial(gateway.invoke, caller=stream.caller)
    # This holds the open kline's number and the count of trades at the last refresh.
    published: tuple[int, int] | None = None

    def event(current: int, kline: klines.Kline) -> bytes:
        fields = dict(zip(_KLINE_LETTERS, klines.row(symbol, interval, kline), strict=True))
        fields |= {"s": symbol.name, "i": width, "f": -1, "L": -1, "x": kline.number < current}
        return _event(stream, "kline", symbol, {"k": fields})

    async def refresh(book: LiveBook) -> float:
        nonlocal published
        now = gateway.now() / NANOSECONDS - _CLOSING_SECONDS
        current = interval.number_at(int(now))
        first = current if published is None else min(published[0], current)
        if published != (published := (current, book.counts.trades)):
            found = await klines.read(rpc, symbol, interval, range(first, current + 1), MAX_ROWS)
            gateway.pacer.charge_read(Lane.LATEST_VALUES, _ROWS_PER_KLINE)
            events = [event(current, kline) for kline in found]
            stream.publish(events, events[-1] if events else None)
        return interval.start_of(current + 1) - now

    await _on_change(symbol, stream, _SLOW, refresh)


async def _trades(kind: str, symbol: Symbol, stream: SharedStream) -> None:
    def event(trade: api.Trade) -> bytes:
        if kind == "aggTrade":
            return _event(stream, kind, symbol, market_data.aggregate_trade(symbol, trade))
        fields = {"t": trade.trade_id, **market_data.trade_fields(symbol, trade)}
        return _event(stream, kind, symbol, fields)

    async def on_response(response: api.StreamTradesResponse) -> None:
        stream.publish(await paced(stream.context.api.pacer, stream.caller, event, response.trades))

    request = api.StreamTradesRequest(**symbol.denoms)
    await stream.context.api.follow(request, stream.caller, on_response)


async def _tickers(kind: str, symbol: Symbol | None, stream: SharedStream) -> None:
    """Publish one market's ticker or, with no symbol, a list of those that have changed."""
    context = stream.context
    letters = tickers.LETTERS if kind == "24hrTicker" else tickers.MINI_LETTERS
    latest: dict[str, bytes] = {}

    def event(found: tuple[Symbol, api.Ticker]) -> bytes:
        fields = tickers.pick_fields(tickers.stats_of(*found, context.now()), letters)
        latest[found[0].name] = encoded = _event(stream, kind, found[0], fields)
        return encoded

    async def on_response(response: api.StreamTickersResponse) -> None:
        known = {symbol.pair: symbol} if symbol else (await context.symbol_table.recent()).by_pair
        pairs = [((one.base_denom, one.quote_denom), one) for one in response.tickers]
        found = [(known[pair], one) for pair, one in pairs if pair in known]
        events = await paced(context.api.pacer, stream.caller, event, found)
        if symbol:
            stream.publish(events, events[-1])
        else:
            stream.publish([b"[%b]" % b",".join(events)], b"[%b]" % b",".join(latest.values()))

    request = api.StreamTickersRequest(**symbol.denoms) if symbol else api.StreamTickersRequest()
    await context.api.follow(request, stream.caller, on_response)


_SPEEDS = {"": _SLOW, "@1000ms": _SLOW, "@100ms": _FAST}
_PER_MARKET = {
    **{f"depth{speed}": partial(_depth, period) for speed, period in _SPEEDS.items()},
    **{
        f"depth{levels}{speed}": partial(_top, levels, period)
        for levels in (5, 10, 20)
        for speed, period in _SPEEDS.items()
    },
    **{f"kline_{width}": partial(_kline, width) for width in klines.INTERVALS},
    "bookTicker": partial(_top, 1, _REAL_TIME),
    "trade": partial(_trades, "trade"),
    "aggTrade": partial(_trades, "aggTrade"),
    "ticker": partial(_tickers, "24hrTicker"),
    "miniTicker": partial(_tickers, "24hrMiniTicker"),
}
_ALL_MARKETS = {
    "!ticker@arr": partial(_tickers, "24hrTicker", None),
    "!miniTicker@arr": partial(_tickers, "24hrMiniTicker", None),
}

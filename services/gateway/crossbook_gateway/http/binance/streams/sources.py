"""What each kind of market stream sends."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import orjson

from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values.errors import quoted
from crossbook_common.values.times import NANOSECONDS
from crossbook_gateway.http.binance.context import MOST_ROWS, BinanceContext, Json
from crossbook_gateway.http.binance.endpoints import klines, market_data, tickers
from crossbook_gateway.http.binance.errors import Code, Rejected
from crossbook_gateway.http.binance.streams.topics import Source, Topic, paced
from crossbook_gateway.http.binance.symbols import ZERO, Symbol, scaled
from crossbook_gateway.market_data.changed_levels import changed_levels_of
from crossbook_gateway.market_data.depth import Level
from crossbook_gateway.market_data.live_books import BookName, LiveBook
from crossbook_gateway.streaming.pacing import Lane

# In seconds: the least time between two events of a stream.
_SLOW, _FAST, _AT_ONCE = 1, 0.1, 0.01
# A kline is called closed this long after its end, as a matcher's clock may be behind.
_CLOSING_SECONDS = 1
_KLINE_LETTERS = "tohlcvTqnVQB"
_ROWS_A_KLINE = 30


async def source_of(venue: BinanceContext, name: str) -> Source:
    market, _, kind = name.partition("@")
    if name in _OF_ALL:
        return _OF_ALL[name]
    if kind not in _OF_ONE or market != market.lower() or market.startswith("!"):
        raise Rejected(
            Code.UNSUPPORTED,
            f"the stream {quoted(name)} is not supported; name one like btcusdt@depth",
        )
    return partial(_OF_ONE[kind], await venue.symbol(market.upper()))


def _event(topic: Topic, kind: str, symbol: Symbol, fields: Json) -> bytes:
    return orjson.dumps({"e": kind, "E": topic.venue.now(), "s": symbol.name, **fields})


def _level(symbol: Symbol, level: Level) -> tuple[str, str]:
    digits, exponent = level.price
    return scaled(digits, exponent + symbol.shift), symbol.base.amount(level.quantity)


async def _depth(rest: float, symbol: Symbol, topic: Topic) -> None:
    gateway, caller, spell = topic.venue.api, topic.caller, partial(_level, symbol)
    async with changed_levels_of(gateway.books, *symbol.pair, caller) as touches:
        topic.publish([])
        while True:
            await touches.wait()
            await gateway.pace.turn(Lane.BOOKS, caller.name)
            first, sides = touches.taken_at + 1, await touches.take()
            if touches.taken_at >= first:
                bids, asks = [await paced(gateway.pace, caller, spell, side) for side in sides]
                fields = {"U": first, "u": touches.taken_at, "b": bids, "a": asks}
                topic.publish([_event(topic, "depthUpdate", symbol, fields)])
            await asyncio.sleep(rest)


async def _on_changes(
    symbol: Symbol, topic: Topic, rest: float, look: Callable[[LiveBook], Awaitable[float | None]]
) -> None:
    """`look` gives the most seconds until it is to be called again."""
    gateway, changed = topic.venue.api, asyncio.Event()
    name = BookName(*symbol.pair, include_inverse=False)
    with gateway.books.using(name) as book, book.listening(lambda _: changed.set()):
        await book.reach(topic.caller)
        while True:
            await gateway.pace.turn(Lane.BOARDS, topic.caller.name)
            changed.clear()
            await book.mend()
            seconds = await look(book)
            await asyncio.sleep(rest)
            with suppress(TimeoutError):
                async with asyncio.timeout(None if seconds is None else seconds - rest):
                    await changed.wait()


async def _top(depth: int, rest: float, symbol: Symbol, topic: Topic) -> None:
    """With a depth of 1, as a book ticker."""
    shown = None

    async def look(book: LiveBook) -> None:
        nonlocal shown
        if shown == (shown := (book.bids.best(depth), book.asks.best(depth))):
            return
        bids, asks = ([_level(symbol, level) for level in side] for side in shown)
        fields: Json = {"lastUpdateId": book.counts.version, "bids": bids, "asks": asks}
        if depth == 1:
            best = [
                figure for side in (bids, asks) for figure in (side[0] if side else (ZERO, ZERO))
            ]
            fields = {
                "u": book.counts.version,
                "s": symbol.name,
                **dict(zip("bBaA", best, strict=True)),
            }
        event = orjson.dumps(fields)
        topic.publish([event], event)

    await _on_changes(symbol, topic, rest, look)


async def _kline(width: str, symbol: Symbol, topic: Topic) -> None:
    gateway, interval = topic.venue.api, klines.INTERVALS[width]
    ask = partial(gateway.ask, caller=topic.caller)
    # The number of the kline that was open at the last look, and the count of trades then.
    shown: tuple[int, int] | None = None

    def event(present: int, kline: klines.Kline) -> bytes:
        fields = dict(zip(_KLINE_LETTERS, klines.row(symbol, interval, kline), strict=True))
        fields |= {"s": symbol.name, "i": width, "f": -1, "L": -1, "x": kline.number < present}
        return _event(topic, "kline", symbol, {"k": fields})

    async def look(book: LiveBook) -> float:
        nonlocal shown
        now = gateway.now() / NANOSECONDS - _CLOSING_SECONDS
        present = interval.number_at(int(now))
        first = present if shown is None else min(shown[0], present)
        if shown != (shown := (present, book.counts.trades)):
            found = await klines.read(ask, symbol, interval, range(first, present + 1), MOST_ROWS)
            gateway.pace.charge_read(Lane.BOARDS, _ROWS_A_KLINE)
            events = [event(present, kline) for kline in found]
            topic.publish(events, events[-1] if events else None)
        return interval.start_of(present + 1) - now

    await _on_changes(symbol, topic, _SLOW, look)


async def _trades(kind: str, symbol: Symbol, topic: Topic) -> None:
    def event(trade: api.Trade) -> bytes:
        if kind == "aggTrade":
            return _event(topic, kind, symbol, market_data.aggregate_trade(symbol, trade))
        return _event(
            topic, kind, symbol, {"t": trade.trade_id, **market_data.brief_trade(symbol, trade)}
        )

    async def take(response: api.StreamTradesResponse) -> None:
        topic.publish(await paced(topic.venue.api.pace, topic.caller, event, response.trades))

    await topic.venue.api.follow(api.StreamTradesRequest(**symbol.denoms), topic.caller, take)


async def _tickers(kind: str, symbol: Symbol | None, topic: Topic) -> None:
    """With no symbol, a list of all that have changed."""
    venue, letters = topic.venue, tickers.LETTERS if kind == "24hrTicker" else tickers.MINI_LETTERS
    latest: dict[str, bytes] = {}

    def event(found: tuple[Symbol, api.Ticker]) -> bytes:
        fields = tickers.picked(tickers.day(*found, venue.now()), letters)
        latest[found[0].name] = made = _event(topic, kind, found[0], fields)
        return made

    async def take(response: api.StreamTickersResponse) -> None:
        known = {symbol.pair: symbol} if symbol else (await venue.listing.recent()).by_pair
        pairs = [((one.base_denom, one.quote_denom), one) for one in response.tickers]
        found = [(known[pair], one) for pair, one in pairs if pair in known]
        events = await paced(venue.api.pace, topic.caller, event, found)
        if symbol:
            topic.publish(events, events[-1])
        else:
            topic.publish([b"[%b]" % b",".join(events)], b"[%b]" % b",".join(latest.values()))

    request = api.StreamTickersRequest(**symbol.denoms) if symbol else api.StreamTickersRequest()
    await venue.api.follow(request, topic.caller, take)


_SPEEDS = {"": _SLOW, "@1000ms": _SLOW, "@100ms": _FAST}
_OF_ONE = {
    **{f"depth{speed}": partial(_depth, rest) for speed, rest in _SPEEDS.items()},
    **{
        f"depth{levels}{speed}": partial(_top, levels, rest)
        for levels in (5, 10, 20)
        for speed, rest in _SPEEDS.items()
    },
    **{f"kline_{width}": partial(_kline, width) for width in klines.INTERVALS},
    "bookTicker": partial(_top, 1, _AT_ONCE),
    "trade": partial(_trades, "trade"),
    "aggTrade": partial(_trades, "aggTrade"),
    "ticker": partial(_tickers, "24hrTicker"),
    "miniTicker": partial(_tickers, "24hrMiniTicker"),
}
_OF_ALL = {
    "!ticker@arr": partial(_tickers, "24hrTicker", None),
    "!miniTicker@arr": partial(_tickers, "24hrMiniTicker", None),
}

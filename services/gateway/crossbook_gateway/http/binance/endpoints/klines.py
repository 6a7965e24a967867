"""The gateway's candles are merged into Binance's klines. Times are in Unix seconds.

Binance has more intervals than the gateway stores, and also reports periods with no trades, as
klines that are flat at the previous close.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values.times import DAY, HOUR, MINUTE, NANOSECONDS
from crossbook_gateway.http.binance.context import DEFAULT_ROWS, MAX_ROWS, Call
from crossbook_gateway.http.binance.errors import ErrorCode
from crossbook_gateway.http.binance.symbols import ZERO, Symbol
from crossbook_gateway.market_data.candles import WIDTHS
from crossbook_gateway.replica.slices import map_in_slices

Rpc = Callable[[Message], Awaitable[Any]]


class Interval(NamedTuple):
    """An interval's klines are numbered, and number 0 starts at `origin`."""

    # A length of 0 means a calendar month.
    seconds: int
    origin: int = 0

    def number_at(self, time: int) -> int:
        if self.seconds:
            return (time - self.origin) // self.seconds
        date = datetime.fromtimestamp(time, UTC)
        return (date.year - 1970) * 12 + date.month - 1

    def start_of(self, number: int) -> int:
        if self.seconds:
            return self.origin + number * self.seconds
        return int(datetime(1970 + number // 12, number % 12 + 1, 1, tzinfo=UTC).timestamp())

    def candle_interval(self) -> Any:
        """Return the gateway's widest candle interval that divides this one."""
        return max(number for number, width in enumerate(WIDTHS) if self.seconds % width == 0)


INTERVALS = {
    **{f"{count}m": Interval(count * MINUTE) for count in (1, 3, 5, 15, 30)},
    **{f"{count}h": Interval(count * HOUR) for count in (1, 2, 4, 6, 8, 12)},
    **{f"{count}d": Interval(count * DAY) for count in (1, 3)},
    # Weeks start on Monday, and the Unix epoch was a Thursday.
    "1w": Interval(7 * DAY, -3 * DAY),
    "1M": Interval(0),
}


@dataclass
class Kline:
    """Prices and volumes are in atoms."""

    number: int
    open: str
    high: str
    low: str
    close: str
    volume: int = 0
    quote_volume: int = 0
    trades: int = 0

    @staticmethod
    def flat(number: int, price: str) -> "Kline":
        return Kline(number, price, price, price, price)

    def merge(self, later: api.Candle) -> None:
        self.high = max(self.high, later.high.value, key=Decimal)
        self.low = min(self.low, later.low.value, key=Decimal)
        self.close = later.close.value
        self.volume += int(later.volume)
        self.quote_volume += int(later.quote_volume)
        self.trades += later.trades


async def read(
    rpc: Rpc, symbol: Symbol, interval: Interval, numbers: range, limit: int
) -> list[Kline]:
    """Return the first `limit` klines in `numbers`. They start at the market's first trade."""

    async def candles(start: int, end: int, count: int, forward: bool) -> list[api.Candle]:
        request = api.ListCandlesRequest(
            **symbol.denoms,
            interval=interval.candle_interval(),
            start_time=Timestamp(seconds=start),
            end_time=Timestamp(seconds=end),
            limit=count,
            forward=forward,
        )
        return list((await rpc(request)).candles)

    if not numbers:
        return []
    start, first = interval.start_of(numbers.start), numbers.start
    if before := await candles(0, start, 1, forward=False):
        close = before[0].close.value
    elif oldest := await candles(start, interval.start_of(numbers.stop), 1, forward=True):
        close, first = oldest[0].open.value, interval.number_at(oldest[0].start_time.seconds)
    else:
        return []
    numbers, traded = range(first, numbers.stop)[:limit], dict[int, Kline]()
    while page := await candles(start, interval.start_of(numbers.stop), MAX_ROWS, forward=True):
        for candle in page:
            number = interval.number_at(candle.start_time.seconds)
            traded.setdefault(number, Kline.flat(number, candle.open.value)).merge(candle)
        if len(page) < MAX_ROWS:
            break
        start = page[-1].start_time.seconds + 1
    found = []
    for number in numbers:
        found.append(traded.get(number) or Kline.flat(number, close))
        close = found[-1].close
    return found


async def klines(call: Call) -> list[list[object]]:
    params, symbol = call.params, await call.symbol()
    interval = params.choice("interval", INTERVALS, code=ErrorCode.INTERVAL)
    params.word("timeZone", "0", "00:00")
    limit, now = params.limit(DEFAULT_ROWS, MAX_ROWS), call.api.now()
    start, end = params.period()
    stop = interval.number_at(min(end - 1, now) // NANOSECONDS) + 1
    first = max(0, stop - limit)
    if "startTime" in params:
        first = interval.number_at((start - 1) // NANOSECONDS) + 1
    found = await read(call.rpc, symbol, interval, range(first, stop), limit)
    await call.charge_rows(len(found))
    return await map_in_slices(partial(row, symbol, interval), found)


def row(symbol: Symbol, interval: Interval, kline: Kline) -> list[object]:
    """Return a kline as Binance's array. Taker buy volumes are not recorded, so both are 0."""
    return [
        interval.start_of(kline.number) * 1000,
        *map(symbol.price, (kline.open, kline.high, kline.low, kline.close)),
        symbol.base.amount(kline.volume),
        interval.start_of(kline.number + 1) * 1000 - 1,
        symbol.quote.amount(kline.quote_volume),
        kline.trades,
        ZERO,
        ZERO,
        "0",
    ]

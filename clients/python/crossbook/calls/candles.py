"""These functions read a range of candles of any length in pages, and fill its empty intervals."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from crossbook.records import Candle, Interval

# The arguments are (start, end, limit, forward), as in `AsyncClient.candles`.
ReadPage = Callable[[datetime | None, datetime | None, int, bool], Awaitable[list[Candle]]]
_PAGE = 1000
_MINUTES = {"m": 1, "h": 60, "d": 1440}


class CandleRange(NamedTuple):
    interval: Interval
    start: datetime | None
    end: datetime | None
    limit: int
    forward: bool

    @property
    def width(self) -> timedelta:
        return timedelta(minutes=int(self.interval[:-1]) * _MINUTES[self.interval[-1]])


async def read(read_page: ReadPage, wanted: CandleRange) -> list[Candle]:
    start, end, left = wanted.start, wanted.end, wanted.limit
    pages: list[list[Candle]] = []
    while left:
        size = min(_PAGE, left)
        pages.append(found := await read_page(start, end, size, wanted.forward))
        if len(found) < size:
            break
        left -= size
        if wanted.forward:
            start = found[-1].start + wanted.width
        else:
            end = found[0].start
    return [candle for found in (pages if wanted.forward else reversed(pages)) for candle in found]


async def read_filled(read_page: ReadPage, wanted: CandleRange) -> list[Candle]:
    """Read the range, and repeat the previous close in each empty interval up to the present."""
    traded = await read(read_page, wanted)
    before = await read_page(None, wanted.start, 1, False) if wanted.start else []
    if not (known := before + traded):
        return []
    origin, width = known[0].start, wanted.width

    def first_from(moment: datetime) -> int:
        return -((origin - moment) // width)

    # Intervals are counted from the first known candle's.
    first = max(0, first_from(wanted.start)) if wanted.start else 0
    stop = max(first_from(datetime.now(UTC)), first_from(known[-1].start) + 1)
    stop = min(stop, first_from(wanted.end)) if wanted.end else stop
    numbers = range(first, stop)
    numbers = numbers[: wanted.limit] if wanted.forward else numbers[-wanted.limit :]

    filled, at = [], 0
    for start in (origin + number * width for number in numbers):
        while at + 1 < len(known) and known[at + 1].start <= start:
            at += 1
        filled.append(known[at] if known[at].start == start else _empty_candle(known[at], start))
    return filled


def _empty_candle(last: Candle, start: datetime) -> Candle:
    close, exact_prices, zero = last.close, last.exact_prices[3:] * 4, Decimal(0)
    return Candle(start, close, close, close, close, exact_prices, zero, zero, trades=0)

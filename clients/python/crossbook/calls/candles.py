"""Reads a range of candles of any length, a page at a time, and fills its empty intervals."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from crossbook.records import Candle, Interval

# From a start, before an end: this many, the oldest if the last is true or else the newest.
Page = Callable[[datetime | None, datetime | None, int, bool], Awaitable[list[Candle]]]
_PAGE = 1000
_MINUTES = {"m": 1, "h": 60, "d": 1440}


class Range(NamedTuple):
    interval: Interval
    start: datetime | None
    end: datetime | None
    limit: int
    forward: bool

    @property
    def width(self) -> timedelta:
        return timedelta(minutes=int(self.interval[:-1]) * _MINUTES[self.interval[-1]])


async def read(page: Page, wanted: Range) -> list[Candle]:
    start, end, left = wanted.start, wanted.end, wanted.limit
    pages: list[list[Candle]] = []
    while left:
        size = min(_PAGE, left)
        pages.append(found := await page(start, end, size, wanted.forward))
        if len(found) < size:
            break
        left -= size
        start, end = (
            (found[-1].start + wanted.width, end) if wanted.forward else (start, found[0].start)
        )
    return [candle for found in (pages if wanted.forward else reversed(pages)) for candle in found]


async def read_filled(page: Page, wanted: Range) -> list[Candle]:
    """An empty interval repeats the close before it, up to the present one."""
    traded = await read(page, wanted)
    before = await page(None, wanted.start, 1, False) if wanted.start else []
    if not (known := before + traded):
        return []
    origin, width = known[0].start, wanted.width

    def first_from(moment: datetime) -> int:
        return -((origin - moment) // width)

    # Intervals are counted from the first known candle's.
    first = max(0, first_from(wanted.start)) if wanted.start else 0
    beyond = max(first_from(datetime.now(UTC)), first_from(known[-1].start) + 1)
    beyond = min(beyond, first_from(wanted.end)) if wanted.end else beyond
    numbers = range(first, beyond)
    numbers = numbers[: wanted.limit] if wanted.forward else numbers[-wanted.limit :]

    filled, at = [], 0
    for start in (origin + number * width for number in numbers):
        while at + 1 < len(known) and known[at + 1].start <= start:
            at += 1
        filled.append(known[at] if known[at].start == start else _quiet(known[at], start))
    return filled


def _quiet(last: Candle, start: datetime) -> Candle:
    close, nothing = last.close, Decimal(0)
    return replace(
        last, start=start, open=close, high=close, low=close,
        exact_prices=last.exact_prices[3:] * 4, volume=nothing, quote_volume=nothing, trades=0,
    )  # fmt: skip

"""Builds candles of every width that the API offers from the widths that matchers store."""

from crossbook_bus.runtime.ports import Scan
from crossbook_common.records.matcher_rows import CANDLE_WIDTHS, Candle
from crossbook_common.values import row_keys
from crossbook_common.values.times import DAY, HOUR, MINUTE
from crossbook_gateway import fields

# These are the widths in seconds, indexed by the API's CandleInterval.
WIDTHS = (MINUTE, MINUTE, 5 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR, 4 * HOUR, DAY)


def width_of(interval: int) -> int:
    return WIDTHS[fields.choice("interval", interval, len(WIDTHS) - 1, 0)]


def scan(base: str, quote: str, width: int, start: int, end: int, limit: int) -> Scan:
    """Return a scan for the parts of the newest `limit` candles that start in [start, end). Times
    are Unix seconds."""
    stored = max(one for one in CANDLE_WIDTHS if width % one == 0)
    prefix = row_keys.of_pair(row_keys.CANDLE, base, quote, f"{stored} ")
    first, beyond = (max(0, -(-moment // width) * width) for moment in (start, end))
    after = row_keys.sortable_number(first - 1) if first else ""
    before = row_keys.sortable_number(beyond)
    return Scan(prefix + after, prefix + before, limit * (width // stored), backwards=True)


def parsed(rows: list[tuple[str, str]]) -> list[Candle]:
    return [Candle.loads(row) for _, row in rows]


def merge(newest_first: list[Candle], width: int, origin: int = 0) -> list[Candle]:
    """Merge candles into ones that start a multiple of `width` after `origin`, oldest first."""
    merged: list[Candle] = []
    for part in reversed(newest_first):
        start = part.start - (part.start - origin) % width
        if not merged or merged[-1].start != start:
            merged.append(Candle.empty(start, part.open))
        merged[-1].absorb(part)
    return merged


def scans_of_day(base: str, quote: str, end: int) -> list[Scan]:
    """Return scans, newest first, for the 24 hours before `end`, which is a whole minute. They read
    hourly candles for the whole hours, and minute candles at both edges."""
    first_hour, last_hour = -((DAY - end) // HOUR) * HOUR, end // HOUR * HOUR
    return [
        scan(base, quote, MINUTE, last_hour, end, HOUR // MINUTE),
        scan(base, quote, HOUR, first_hour, last_hour, DAY // HOUR),
        scan(base, quote, MINUTE, end - DAY, first_hour, HOUR // MINUTE),
    ]

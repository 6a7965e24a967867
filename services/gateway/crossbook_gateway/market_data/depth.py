"""One side of a book as it is shown, and what changes among its best levels."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from sortedcontainers import SortedDict

from crossbook_common.domain.units import Converter, to_significant_digits
from crossbook_common.records.matcher_rows import LevelRow
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values.money import decimal_parts
from crossbook_common.values.price import MAX_DIGITS, MAX_EXPONENT, Price

# A level's rank is lower the better it is. A view's edge is the worst rank that it shows.
SHOWS_NONE, _SHOWS_ALL = -(10**30), 10**30


class Level(NamedTuple):
    # As digits and exponent. A folded one may lie outside the range that an order's price has.
    price: tuple[int, int]
    quantity: int
    orders: int


# By rank: what a view showed there, and what it shows now.
SideChanges = dict[int, tuple[Level | None, Level | None]]
# What stood at each rank that has changed since some moment.
Before = dict[int, Level | None]
# What one stored level adds to a side, and at which rank.
Part = tuple[int, Level]


@lru_cache(maxsize=1 << 15)
def spelled(level: Level, units: Converter) -> api.Level:
    price, quantity = units.price(Price(*level.price)), units.quantity(level.quantity)
    return api.Level(price=price, quantity=quantity, orders=level.orders)


def as_placed(row: str, bids: bool) -> Part:
    stored = LevelRow.loads(row)
    return _part(stored.price, stored.quantity, stored.orders, bids)


def as_met(row: str, bids: bool) -> Part:
    """Only what a taker can get."""
    stored = LevelRow.loads(row)
    quantity = stored.quantity - stored.dust
    return _part(stored.price, quantity, stored.orders, bids)


def folded(row: str, bids: bool, tick: Fraction) -> Part | None:
    """A level of the inverse book. It is rounded against the viewer, who then never finds less, or
    at a worse price, than was shown."""
    stored = LevelRow.loads(row)
    price = stored.price
    shown = _inverted(price, bids, tick)
    units = (stored.quantity - stored.dust) // price.denominator
    return None if shown is None else _part(shown, units * price.numerator, stored.orders, bids)


@lru_cache(maxsize=1 << 12)
def _inverted(price: Price, down: bool, tick: Fraction) -> Price | None:
    above, below = price.denominator * tick.denominator, price.numerator * tick.numerator
    ticks = above // below if down else -(-above // below)
    parts = decimal_parts(to_significant_digits(ticks * tick, up=not down)) if ticks else None
    return None if parts is None else Price(*parts)


def _part(price: Price, quantity: int, orders: int, bids: bool) -> Part:
    rank = price.rank * 10**9 + price.fine_rank
    return -rank if bids else rank, Level((price.digits, price.exponent), quantity, orders)


def _price_at(rank: int) -> tuple[int, int]:
    """A rank is a price's order of magnitude, and then its digits."""
    magnitude, padded = divmod(rank, 10**MAX_DIGITS)
    digits = str(padded).rstrip("0")
    return int(digits), magnitude - MAX_EXPONENT - len(digits)


class Side:
    def __init__(self) -> None:
        self._levels: SortedDict[int, Level] = SortedDict()
        # By the stored level's key.
        self._parts: dict[str, Part] = {}
        self._trackers: dict[int, Before] = {}

    def put(self, key: str, part: Part | None) -> None:
        if (old := self._parts.pop(key, None)) is not None:
            self._add(*old, -1)
        if part is not None:
            self._parts[key] = part
            self._add(*part, 1)

    def _add(self, rank: int, part: Level, sign: int) -> None:
        level = self._levels.get(rank)
        for before in self._trackers.values():
            before.setdefault(rank, level)
        if level is None:
            self._levels[rank] = part
        elif orders := level.orders + sign * part.orders:
            self._levels[rank] = Level(level.price, level.quantity + sign * part.quantity, orders)
        else:
            del self._levels[rank]

    def become(self, other: "Side") -> None:
        for before in self._trackers.values():
            before.update(dict.fromkeys(other._levels) | dict(self._levels) | before)
        self._levels, self._parts = other._levels, other._parts

    def best(self, depth: int) -> list[Level]:
        return list(map(self._levels.__getitem__, islice(self._levels, depth)))

    def at(self, rank: int) -> Level:
        return self._levels.get(rank) or Level(_price_at(abs(rank)), 0, 0)

    def count(self, depth: int) -> int:
        return min(depth, len(self._levels))

    @contextmanager
    def tracked(self) -> Iterator[Before]:
        before: Before = {}
        self._trackers[id(before)] = before
        try:
            yield before
        finally:
            del self._trackers[id(before)]

    def frame(self, before: Before, lasting_depth: int = 0) -> "Frame":
        """Empties `before`. The frame is good until the side next changes, or for good to the depth
        given, at the price of a copy."""
        levels = self._levels
        if lasting_depth:
            ranks = islice(levels, lasting_depth + len(before))
            levels = SortedDict({rank: levels[rank] for rank in ranks})
        frame = Frame(levels, dict(before))
        before.clear()
        return frame


class Frame:
    """A side, and how it differs from the last frame."""

    def __init__(self, levels: "SortedDict[int, Level]", before: Before) -> None:
        self._levels, self._before, self._changed = levels, before, sorted(before)

    def edge(self, depth: int) -> int:
        return self._levels.keys()[depth - 1] if len(self._levels) >= depth else _SHOWS_ALL

    def changes(self, old_edge: int, edge: int) -> SideChanges:
        """Its cost is that of its answer, however deep the view."""
        levels, before = self._levels, self._before
        low, high = sorted((old_edge, edge))
        ranks = self._changed[: bisect_right(self._changed, high)]
        if low != high:
            ranks += levels.irange(low, high, (False, True))
        changes: SideChanges = {}
        for rank in ranks:
            level = levels.get(rank)
            was = before.get(rank, level) if rank <= old_edge else None
            now = level if rank <= edge else None
            if was != now:
                changes[rank] = (was, now)
        return changes

"""Keeps one side of an order book as price levels, and finds the changes among its best levels.

Levels are sorted by an integer rank, which is lower for a better price. A subscriber sees the
levels up to its edge, which is the rank of the worst level within its depth.
"""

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

# These are the edges of a subscriber that sees no level, and of one that sees them all.
EDGE_NONE, _EDGE_ALL = -(10**30), 10**30


class DepthLevel(NamedTuple):
    # The price is (digits, exponent). An inverted price may be outside the range of order prices.
    price: tuple[int, int]
    quantity: int
    orders: int


# This maps a rank to the level that a subscriber saw there, and the level that it sees now.
SideChanges = dict[int, tuple[DepthLevel | None, DepthLevel | None]]
# This maps each changed rank to the level that it had before the first change.
PreviousLevels = dict[int, DepthLevel | None]
# This is the rank and the amounts that one stored row contributes to a side.
Contribution = tuple[int, DepthLevel]


@lru_cache(maxsize=1 << 15)
def level_to_proto(level: DepthLevel, units: Converter) -> api.Level:
    price, quantity = units.price(Price(*level.price)), units.quantity(level.quantity)
    return api.Level(price=price, quantity=quantity, orders=level.orders)


def direct_level(row: str, bids: bool, without_dust: bool) -> Contribution:
    """Convert a level of the book itself. Its dust is the part that no taker can trade."""
    stored = LevelRow.loads(row)
    quantity = stored.quantity - stored.dust if without_dust else stored.quantity
    return _contribution(stored.price, quantity, stored.orders, bids)


def inverted_level(row: str, bids: bool, tick: Fraction) -> Contribution | None:
    """Convert a level of the inverse book. Its price is rounded against the viewer, so a taker
    never gets less, or a worse price, than was shown."""
    stored = LevelRow.loads(row)
    price = stored.price
    shown = _inverted(price, bids, tick)
    quantity = (stored.quantity - stored.dust) // price.denominator * price.numerator
    return None if shown is None else _contribution(shown, quantity, stored.orders, bids)


@lru_cache(maxsize=1 << 12)
def _inverted(price: Price, down: bool, tick: Fraction) -> Price | None:
    above, below = price.denominator * tick.denominator, price.numerator * tick.numerator
    ticks = above // below if down else -(-above // below)
    parts = decimal_parts(to_significant_digits(ticks * tick, up=not down)) if ticks else None
    return None if parts is None else Price(*parts)


def _contribution(price: Price, quantity: int, orders: int, bids: bool) -> Contribution:
    rank = price.rank * 10**9 + price.fine_rank
    return -rank if bids else rank, DepthLevel((price.digits, price.exponent), quantity, orders)


def _price_at(rank: int) -> tuple[int, int]:
    """Return the price of a rank, which is its order of magnitude followed by its digits."""
    magnitude, padded = divmod(rank, 10**MAX_DIGITS)
    digits = str(padded).rstrip("0")
    return int(digits), magnitude - MAX_EXPONENT - len(digits)


class BookSide:
    def __init__(self) -> None:
        self._levels: SortedDict[int, DepthLevel] = SortedDict()
        # Several rows can round to one level, so each row's contribution is kept under its key.
        self._contributions: dict[str, Contribution] = {}
        self._trackers: dict[int, PreviousLevels] = {}

    def put(self, key: str, part: Contribution | None) -> None:
        if (old := self._contributions.pop(key, None)) is not None:
            self._add(*old, -1)
        if part is not None:
            self._contributions[key] = part
            self._add(*part, 1)

    def _add(self, rank: int, part: DepthLevel, sign: int) -> None:
        level = self._levels.get(rank)
        for before in self._trackers.values():
            before.setdefault(rank, level)
        if level is None:
            self._levels[rank] = part
        elif orders := level.orders + sign * part.orders:
            quantity = level.quantity + sign * part.quantity
            self._levels[rank] = DepthLevel(level.price, quantity, orders)
        else:
            del self._levels[rank]

    def replace_with(self, other: "BookSide") -> None:
        """Take over the other side's levels, and report every old or new rank as changed."""
        for before in self._trackers.values():
            before.update(dict.fromkeys(other._levels) | dict(self._levels) | before)
        self._levels, self._contributions = other._levels, other._contributions

    def best(self, depth: int) -> list[DepthLevel]:
        return list(map(self._levels.__getitem__, islice(self._levels, depth)))

    def at(self, rank: int) -> DepthLevel:
        return self._levels.get(rank) or DepthLevel(_price_at(abs(rank)), 0, 0)

    def count(self, depth: int) -> int:
        return min(depth, len(self._levels))

    @contextmanager
    def tracked(self) -> Iterator[PreviousLevels]:
        """Yield a dict that collects the previous level of each rank that changes."""
        before: PreviousLevels = {}
        self._trackers[id(before)] = before
        try:
            yield before
        finally:
            del self._trackers[id(before)]

    def snapshot(self, before: PreviousLevels, copy_depth: int = 0) -> "SideSnapshot":
        """Return the side with the changes in `before`, and clear `before`. The result is valid
        until the side next changes, or indefinitely up to `copy_depth` if that is given."""
        levels = self._levels
        if copy_depth:
            ranks = islice(levels, copy_depth + len(before))
            levels = SortedDict({rank: levels[rank] for rank in ranks})
        snapshot = SideSnapshot(levels, dict(before))
        before.clear()
        return snapshot


class SideSnapshot:
    """A side's levels, and how they differ from the previous snapshot."""

    def __init__(self, levels: "SortedDict[int, DepthLevel]", before: PreviousLevels) -> None:
        self._levels, self._before, self._changed = levels, before, sorted(before)

    def edge(self, depth: int) -> int:
        return self._levels.keys()[depth - 1] if len(self._levels) >= depth else _EDGE_ALL

    def changes(self, old_edge: int, edge: int) -> SideChanges:
        """Return a subscriber's changes. The cost depends on their number, and not on the depth."""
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

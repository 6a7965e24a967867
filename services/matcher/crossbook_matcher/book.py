"""Resting orders, in price and then time order.

In the compiled build, `acyclic` keeps the garbage collector off orders and levels. They do form
cycles while they are on a ladder, so whoever lets go of one calls `dismantle`.
"""

from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from crossbook_common.records.orders import Terms
from crossbook_common.values import row_keys
from crossbook_common.values.order_enums import ALLOW, GTC, SelfTrade, TimeInForce
from crossbook_common.values.price import Price
from crossbook_matcher.controls import Controls
from crossbook_matcher.tape import Tape

# A ladder's levels are split into runs of at most this many, so no insertion shifts more.
_RUN: Final = 64
# As an `unsaved_at`: the store is up to date.
SAVED: Final = -1


@final
@mypyc_attr(acyclic=True)
class Resting:
    """An order on a ladder, or a taker that may end up there."""

    def __init__(
        self, ref: int, account: str, order_id: str, ladder: "Ladder", price: Price, quantity: int
    ) -> None:
        self.ref = ref
        self.account = account
        self.order_id = order_id
        self.ladder = ladder
        self.price = price
        self.quantity = quantity
        self.remaining = quantity
        self.sequence = 0
        # An iceberg rests with one part as its `remaining`, and each part has a new `sequence`.
        self.display = 0
        self.hidden = 0
        self.first_sequence = 0
        self.time_in_force: TimeInForce = GTC
        self.self_trade: SelfTrade = ALLOW
        self.good_til_height = 0
        self.good_til_time = 0
        # None while it is off the ladder.
        self.level: Level | None = None
        self.ahead: Resting | None = None
        self.behind: Resting | None = None
        # Its place among those whose row is to be written, and whether the store has a row for it.
        self.unsaved_at = SAVED
        self.stored = False

    def left(self) -> int:
        return self.remaining + self.hidden

    def known_sequence(self) -> int:
        """The one that its account and the events were told."""
        return self.first_sequence or self.sequence

    def show_a_part(self) -> None:
        left = self.left()
        self.remaining = min(self.display, left)
        self.hidden = left - self.remaining

    def has_deadline(self) -> bool:
        return self.good_til_height != 0 or self.good_til_time != 0

    def is_overdue(self, height: int, now: int) -> bool:
        return 0 < self.good_til_height < height or 0 < self.good_til_time <= now


def taker_for(ref: int, terms: Terms, ladder: "Ladder") -> Resting:
    taker = Resting(ref, terms.account, terms.order_id, ladder, terms.price, terms.quantity)
    taker.time_in_force, taker.self_trade = terms.time_in_force, terms.self_trade
    taker.good_til_height, taker.good_til_time = terms.good_til_height, terms.good_til_time
    taker.display = terms.display_quantity
    return taker


def successor(order: Resting, price: Price, quantity: int) -> Resting:
    """The taker that a modified order enters as."""
    taker = Resting(order.ref, order.account, order.order_id, order.ladder, price, quantity)
    taker.remaining = quantity - (order.quantity - order.left())
    taker.time_in_force, taker.self_trade = order.time_in_force, order.self_trade
    taker.good_til_height, taker.good_til_time = order.good_til_height, order.good_til_time
    taker.display = order.display
    return taker


@final
@mypyc_attr(acyclic=True)
class Level:
    """The queue of orders at one price."""

    def __init__(self, ladder: "Ladder", price: Price, run: list["Level"]) -> None:
        self.ladder = ladder
        self.run = run
        self.price = price
        # Higher is better, on either side.
        self.rank = price.rank if ladder.buy else -price.rank
        self.fine_rank = price.fine_rank if ladder.buy else -price.fine_rank
        self.quantity = 0
        self.dust = 0
        self.orders = 0
        self.first: Resting | None = None
        self.last: Resting | None = None
        self.unsaved_at = SAVED
        self.stored = False

    def count(self, before: int, after: int) -> None:
        """One order's remaining quantity changes."""
        self.quantity += after - before
        unit = self.price.denominator
        if unit != 1:
            self.dust += after % unit - before % unit

    def is_worse_than(self, rank: int, fine_rank: int) -> bool:
        return self.rank < rank or (self.rank == rank and self.fine_rank < fine_rank)


@final
class Ladder:
    """One side of one book."""

    def __init__(self, pair: "Pair", base: str, quote: str, buy: bool) -> None:
        self.pair: Final = pair
        self.base: Final = base
        self.quote: Final = quote
        self.buy: Final = buy
        self.base_is_first: Final = base < quote
        self.level_prefix: Final = row_keys.of_side(row_keys.LEVEL, base, quote, buy)
        self.order_prefix: Final = row_keys.of_side(row_keys.RESTING, base, quote, buy)
        # As events have them.
        self.json_fields: Final = f'"{base}","{quote}","{"buy" if buy else "sell"}"'
        self.best: Level | None = None
        # Worst level first, so the busy end is the cheap one. No run is empty.
        self._runs: Final[list[list[Level]]] = []

    def add(self, order: Resting) -> Level:
        level = self._level_at(order.price)
        last = level.last
        if last is None:
            level.first = order
        else:
            last.behind = order
        order.level, order.ahead, level.last = level, last, order
        level.count(0, order.remaining)
        level.orders += 1
        return level

    def remove(self, order: Resting, level: Level) -> None:
        ahead, behind = order.ahead, order.behind
        if ahead is None:
            level.first = behind
        else:
            ahead.behind = behind
        if behind is None:
            level.last = ahead
        else:
            behind.ahead = ahead
        order.level = order.ahead = order.behind = None
        level.count(order.remaining, 0)
        level.orders -= 1
        if not level.orders:
            self._drop(level)

    def front(self) -> Resting | None:
        best = self.best
        return None if best is None else best.first

    def after(self, order: Resting) -> Resting | None:
        """The order that is next in line."""
        level = order.level
        if order.behind is not None or level is None:
            return order.behind
        at = self._run_of(level.rank, level.fine_rank)
        place = _place_in(self._runs[at], level.rank, level.fine_rank)
        if place:
            return self._runs[at][place - 1].first
        return self._runs[at - 1][-1].first if at else None

    def levels(self) -> list[Level]:
        return [level for run in self._runs for level in run]

    def dismantle(self) -> None:
        for level in self.levels():
            while (order := level.first) is not None:
                level.first = order.behind
                order.level = order.ahead = order.behind = None
            level.last = None
            level.run.clear()
        self._runs.clear()
        self.best = None

    def _level_at(self, price: Price) -> Level:
        runs = self._runs
        rank = price.rank if self.buy else -price.rank
        fine_rank = price.fine_rank if self.buy else -price.fine_rank
        if not runs:
            runs.append([])
        at = self._run_of(rank, fine_rank)
        run = runs[at]
        place = _place_in(run, rank, fine_rank)
        if place == len(run):
            level = self.best = Level(self, price, run)
            run.append(level)
        else:
            level = run[place]
            if level.rank == rank and level.fine_rank == fine_rank:
                return level
            level = Level(self, price, run)
            run.insert(place, level)
        if len(run) > _RUN:
            better = run[_RUN // 2 :]
            del run[_RUN // 2 :]
            runs.insert(at + 1, better)
            for moved in better:
                moved.run = better
        return level

    def _drop(self, level: Level) -> None:
        runs, run = self._runs, level.run
        if len(run) > 1:
            run.pop(_place_in(run, level.rank, level.fine_rank))
        else:
            runs.pop(self._run_of(level.rank, level.fine_rank)).clear()
        if level is self.best:
            self.best = runs[-1][-1] if runs else None

    def _run_of(self, rank: int, fine_rank: int) -> int:
        """The first run that reaches this rank, or else the last."""
        runs = self._runs
        low: i64 = 0
        high: i64 = len(runs) - 1
        while low < high:
            middle = (low + high) >> 1
            if runs[middle][-1].is_worse_than(rank, fine_rank):
                low = middle + 1
            else:
                high = middle
        return low


def _place_in(run: list[Level], rank: int, fine_rank: int) -> int:
    """`bisect_left`, without a call to a key function at each step."""
    low: i64 = 0
    high: i64 = len(run)
    while low < high:
        middle = (low + high) >> 1
        if run[middle].is_worse_than(rank, fine_rank):
            low = middle + 1
        else:
            high = middle
    return low


@final
class Pair:
    """The books first/second and second/first, which are one pool of liquidity."""

    def __init__(self, first: str, second: str) -> None:
        self.first: Final = first
        self.second: Final = second
        self.sequence = 0
        self.version = 0
        self.changed = False
        self.tape: Final = Tape(first, second)
        self.controls: Controls | None = None
        self.ladders: list[Ladder] = []
        for base, quote in ((second, first), (first, second)):
            self.ladders += [Ladder(self, base, quote, False), Ladder(self, base, quote, True)]

    def ladder(self, base_is_first: bool, buy: bool) -> Ladder:
        return self.ladders[(2 if base_is_first else 0) + (1 if buy else 0)]

"""The order book: resting orders in price and then time priority.

In the compiled build, `acyclic` hides orders and levels from the garbage collector. They do form
cycles while they are on a ladder, so whoever discards a ladder must call `break_cycles`.
"""

from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from crossbook_common.records.orders import Terms
from crossbook_common.values import row_keys
from crossbook_common.values.order_enums import ALLOW, GTC, SelfTrade, TimeInForce
from crossbook_common.values.price import Price
from crossbook_matcher.controls import Controls
from crossbook_matcher.tape import Tape

# A ladder's levels are split into runs of at most this many, which bounds an insertion's cost.
_MAX_RUN_LENGTH: Final = 64
# An order or a level has this `unsaved_index` while its stored row is up to date.
SAVED: Final = -1


@final
@mypyc_attr(acyclic=True)
class RestingOrder:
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
        # An iceberg shows one part at a time as its `remaining`, each with a new `sequence`.
        self.display = 0
        self.hidden = 0
        self.first_sequence = 0
        self.time_in_force: TimeInForce = GTC
        self.self_trade: SelfTrade = ALLOW
        self.good_til_height = 0
        self.good_til_time = 0
        # The level is None while the order is not on its ladder.
        self.level: PriceLevel | None = None
        self.ahead: RestingOrder | None = None
        self.behind: RestingOrder | None = None
        # BookStore keeps the order's index in its unsaved list, and whether a row exists for it.
        self.unsaved_index = SAVED
        self.stored = False

    def left(self) -> int:
        """Return the untraded quantity, including an iceberg's hidden part."""
        return self.remaining + self.hidden

    def original_sequence(self) -> int:
        """Return the sequence that replies and events show, which an iceberg's refill keeps."""
        return self.first_sequence or self.sequence

    def show_next_part(self) -> None:
        left = self.left()
        self.remaining = min(self.display, left)
        self.hidden = left - self.remaining

    def has_deadline(self) -> bool:
        return self.good_til_height != 0 or self.good_til_time != 0

    def is_overdue(self, height: int, now: int) -> bool:
        return 0 < self.good_til_height < height or 0 < self.good_til_time <= now


def taker_for(ref: int, terms: Terms, ladder: "Ladder") -> RestingOrder:
    taker = RestingOrder(ref, terms.account, terms.order_id, ladder, terms.price, terms.quantity)
    taker.time_in_force, taker.self_trade = terms.time_in_force, terms.self_trade
    taker.good_til_height, taker.good_til_time = terms.good_til_height, terms.good_til_time
    taker.display = terms.display_quantity
    return taker


def replacement_for(order: RestingOrder, price: Price, quantity: int) -> RestingOrder:
    """Return the taker that replaces a modified order."""
    taker = RestingOrder(order.ref, order.account, order.order_id, order.ladder, price, quantity)
    taker.remaining = quantity - (order.quantity - order.left())
    taker.time_in_force, taker.self_trade = order.time_in_force, order.self_trade
    taker.good_til_height, taker.good_til_time = order.good_til_height, order.good_til_time
    taker.display = order.display
    return taker


@final
@mypyc_attr(acyclic=True)
class PriceLevel:
    """The queue of orders at one price."""

    def __init__(self, ladder: "Ladder", price: Price, run: list["PriceLevel"]) -> None:
        self.ladder = ladder
        self.run = run
        self.price = price
        # A higher rank is a better price, on either side.
        self.rank = price.rank if ladder.buy else -price.rank
        self.fine_rank = price.fine_rank if ladder.buy else -price.fine_rank
        self.quantity = 0
        self.dust = 0
        self.orders = 0
        self.first: RestingOrder | None = None
        self.last: RestingOrder | None = None
        self.unsaved_index = SAVED
        self.stored = False

    def adjust(self, before: int, after: int) -> None:
        """Update the totals when one order's remaining quantity goes from `before` to `after`."""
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
        # Every event of this ladder repeats these fields, so they are encoded once.
        self.json_fields: Final = f'"{base}","{quote}","{"buy" if buy else "sell"}"'
        self.best: PriceLevel | None = None
        # The best level is last, where changes are most frequent and cheapest. No run is empty.
        self._runs: Final[list[list[PriceLevel]]] = []

    def add(self, order: RestingOrder) -> PriceLevel:
        level = self._level_at(order.price)
        last = level.last
        if last is None:
            level.first = order
        else:
            last.behind = order
        order.level, order.ahead, level.last = level, last, order
        level.adjust(0, order.remaining)
        level.orders += 1
        return level

    def remove(self, order: RestingOrder, level: PriceLevel) -> None:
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
        level.adjust(order.remaining, 0)
        level.orders -= 1
        if not level.orders:
            self._drop(level)

    def front(self) -> RestingOrder | None:
        best = self.best
        return None if best is None else best.first

    def after(self, order: RestingOrder) -> RestingOrder | None:
        """Return the order that follows `order` in priority."""
        level = order.level
        if order.behind is not None or level is None:
            return order.behind
        run_index = self._find_run(level.rank, level.fine_rank)
        index = _index_in(self._runs[run_index], level.rank, level.fine_rank)
        if index:
            return self._runs[run_index][index - 1].first
        return self._runs[run_index - 1][-1].first if run_index else None

    def levels(self) -> list[PriceLevel]:
        return [level for run in self._runs for level in run]

    def break_cycles(self) -> None:
        for level in self.levels():
            while (order := level.first) is not None:
                level.first = order.behind
                order.level = order.ahead = order.behind = None
            level.last = None
            level.run.clear()
        self._runs.clear()
        self.best = None

    def _level_at(self, price: Price) -> PriceLevel:
        runs = self._runs
        rank = price.rank if self.buy else -price.rank
        fine_rank = price.fine_rank if self.buy else -price.fine_rank
        if not runs:
            runs.append([])
        run_index = self._find_run(rank, fine_rank)
        run = runs[run_index]
        index = _index_in(run, rank, fine_rank)
        if index == len(run):
            level = self.best = PriceLevel(self, price, run)
            run.append(level)
        else:
            level = run[index]
            if level.rank == rank and level.fine_rank == fine_rank:
                return level
            level = PriceLevel(self, price, run)
            run.insert(index, level)
        if len(run) > _MAX_RUN_LENGTH:
            better = run[_MAX_RUN_LENGTH // 2 :]
            del run[_MAX_RUN_LENGTH // 2 :]
            runs.insert(run_index + 1, better)
            for moved in better:
                moved.run = better
        return level

    def _drop(self, level: PriceLevel) -> None:
        runs, run = self._runs, level.run
        if len(run) > 1:
            run.pop(_index_in(run, level.rank, level.fine_rank))
        else:
            runs.pop(self._find_run(level.rank, level.fine_rank)).clear()
        if level is self.best:
            self.best = runs[-1][-1] if runs else None

    def _find_run(self, rank: int, fine_rank: int) -> int:
        """Return the index of the first run that reaches this rank, or else of the last run."""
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


def _index_in(run: list[PriceLevel], rank: int, fine_rank: int) -> int:
    """Do what `bisect_left` does, without calling a key function at each step."""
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

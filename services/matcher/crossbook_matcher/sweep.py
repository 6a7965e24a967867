"""Finds, one at a time, the orders to cancel when a market closes or its grid changes."""

from typing import Final, final

from crossbook_common.records.matcher_rows import SweepRow
from crossbook_common.values.price import NO_PRICE, Price
from crossbook_matcher.book import Pair, RestingOrder
from crossbook_matcher.book_store import BookStore
from crossbook_matcher.controls import TickGrid
from crossbook_matcher.stops import Stops


@final
class Sweep:
    """A cursor over a pair's ladders and then its stops. No order is added while it runs."""

    def __init__(self, pair: Pair, tick_grids: list[TickGrid], closes: bool) -> None:
        # An order must fit every grid that the market has had since the sweep began.
        self.tick_grids: Final = tick_grids
        self.closes: Final = closes
        self.upcoming = _first_from(pair, 0)
        self._pair: Final = pair
        self._last_stop = 0

    def next_order(self, stops: Stops) -> tuple[RestingOrder | None, bool]:
        """Return the next order, or None at the end, and whether that order may stay."""
        order = self.upcoming
        if order is not None:
            self.advance(order)
            return order, self._may_stay(order, NO_PRICE)
        stop = stops.next_after(self._pair, self._last_stop)
        if stop is None:
            return None, True
        self._last_stop = stop.serial
        return stop.order, self._may_stay(stop.order, stop.terms.stop_price)

    def advance(self, order: RestingOrder) -> None:
        """Move past `order`, which must be `upcoming` and still on its ladder."""
        pair, ladder = self._pair, order.ladder
        self.upcoming = ladder.after(order) or _first_from(pair, pair.ladders.index(ladder) + 1)

    def _may_stay(self, order: RestingOrder, stop_price: Price) -> bool:
        for grid in self.tick_grids:
            if not (
                order.ladder.base == grid.base
                and grid.is_on_tick(order.price)
                and grid.is_on_tick(stop_price)
                and grid.is_on_step(order.quantity)
                and grid.is_on_step(order.remaining)
                and grid.is_on_step(order.hidden)
                and grid.is_on_step(order.display)
            ):
                return False
        return not self.closes

    def row(self) -> SweepRow:
        ref = 0 if self.upcoming is None else self.upcoming.ref
        return SweepRow([grid.row for grid in self.tick_grids], self.closes, ref, self._last_stop)

    @staticmethod
    def restored(row: SweepRow, pair: Pair, books: BookStore) -> "Sweep":
        sweep = Sweep(pair, [TickGrid(one) for one in row.tick_grids], row.closes)
        sweep.upcoming = books.orders[row.upcoming_ref] if row.upcoming_ref else None
        sweep._last_stop = row.last_stop
        return sweep


def _first_from(pair: Pair, start: int) -> RestingOrder | None:
    for ladder in pair.ladders[start:]:
        if (order := ladder.front()) is not None:
            return order
    return None

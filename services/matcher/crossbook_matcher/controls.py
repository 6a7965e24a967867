"""The operator's controls on a pair: its state, its price band and its market's tick grid."""

from fractions import Fraction
from typing import Final, final

from crossbook_common.domain import placeholders
from crossbook_common.domain.catalog import MarketState
from crossbook_common.domain.grid import one_way
from crossbook_common.records.matcher_rows import ControlsRow, ReferencePrice, TickGridRow
from crossbook_common.records.messages import UpdatePair
from crossbook_common.values.errors import Reason, Refusal, restricted
from crossbook_common.values.money import BASIS_POINTS
from crossbook_common.values.price import Price, parse_price
from crossbook_matcher.tape import Legs, Tape, orient

TRADING: Final = int(MarketState.TRADING)
POST_ONLY: Final = int(MarketState.POST_ONLY)
CLOSED: Final = int(MarketState.CLOSED)


@final
class TickGrid:
    """An opened market's direction, tick and step, in atoms."""

    def __init__(self, row: TickGridRow) -> None:
        self.row: Final = row
        self.base: Final = row.base
        self.step: Final = row.step
        self._tick_numerator: Final[int] = Fraction(row.tick).numerator
        self._tick_denominator: Final[int] = Fraction(row.tick).denominator

    def is_on_tick(self, price: Price) -> bool:
        ticks = price.numerator * self._tick_denominator
        return ticks % (price.denominator * self._tick_numerator) == 0

    def is_on_step(self, base_atoms: int) -> bool:
        return base_atoms % self.step == 0

    def check(self, base: str, quote: str, price: Price, base_atoms: int) -> None:
        """Refuse an order that is off the grid. Settlement may have checked another version."""
        if base != self.base:
            raise restricted(one_way(quote, base))
        if not self.is_on_tick(price):
            text = placeholders.price(price.text, base, quote)
            raise Refusal(Reason.PRICE_TICK, f"the tick is being changed, and {text} is off it")
        if not self.is_on_step(base_atoms):
            text = placeholders.amount(base_atoms, base)
            raise Refusal(Reason.QUANTITY_STEP, f"the step is being changed, and {text} is off it")


def tick_grid_of(change: UpdatePair) -> TickGrid | None:
    if not change.tick:
        return None
    return TickGrid(TickGridRow(change.base, change.tick, int(change.step)))


@final
class Controls:
    def __init__(self) -> None:
        self.state = TRADING
        self.band_bps = 0
        self.tick_grid: TickGrid | None = None
        # The operator's reference price holds while the pair's trade count is `_reference_at`.
        self._reference: Legs = (0, 0)
        self._reference_at = -1

    def update(self, change: UpdatePair, tape: Tape) -> None:
        self.state, self.band_bps = change.state, change.band_bps
        self.tick_grid = tick_grid_of(change) or self.tick_grid
        if change.reference_price:
            price = parse_price(change.reference_price)
            legs = (price.denominator, price.numerator)
            self._reference = orient(change.base < change.quote, legs)
            self._reference_at = tape.count

    def band(self, tape: Tape, base_is_first: bool, buy: bool) -> Legs:
        """Return the worst price that a taker may trade at, as (base, quote); zeros mean none."""
        legs = self._reference if self._reference_at == tape.count else tape.last_legs()
        base, quote = orient(base_is_first, legs)
        scale = BASIS_POINTS + self.band_bps
        return (base * BASIS_POINTS, quote * scale) if buy else (base * scale, quote * BASIS_POINTS)

    def row(self) -> ControlsRow:
        grid = None if self.tick_grid is None else self.tick_grid.row
        reference = ReferencePrice(self._reference[0], self._reference[1], self._reference_at)
        return ControlsRow(self.state, self.band_bps, grid, reference)

    @staticmethod
    def restored(row: ControlsRow) -> "Controls":
        controls = Controls()
        controls.state, controls.band_bps = row.state, row.band_bps
        controls.tick_grid = None if row.tick_grid is None else TickGrid(row.tick_grid)
        controls._reference = (row.reference.first_atoms, row.reference.second_atoms)
        controls._reference_at = row.reference.trades
        return controls

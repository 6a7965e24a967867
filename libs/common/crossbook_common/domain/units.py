"""The one place that converts between atoms, display units and lots.

Input is never rounded. In output, only a price with no short decimal form is.
"""

from enum import IntEnum
from fractions import Fraction
from math import ceil, floor
from typing import Final, final

from crossbook_common.domain import placeholders
from crossbook_common.domain.grid import Grid, as_plain, normalized, parts_of
from crossbook_common.values import money
from crossbook_common.values.errors import Reason, Refusal, invalid
from crossbook_common.values.price import (
    MAX_DIGITS,
    NO_PRICE,
    Price,
    format_price,
    out_of_range,
    parse_price,
)


class Units(IntEnum):
    """The numbers are the same as in the API."""

    ATOMS = 1
    DISPLAY = 2
    LOTS = 3


def amount_from_display(field: str, text: str, decimals: int) -> int:
    atoms = money.parse_decimal(field, text) * 10**decimals
    if atoms.denominator != 1:
        raise invalid(f"{field} {text} is finer than one atom; use at most {decimals} decimals")
    return _bounded(field, text, int(atoms))


def amount_to_display(atoms: int, decimals: int) -> str:
    return money.plain(atoms, -decimals)


def to_significant_digits(value: Fraction, up: bool = False) -> Fraction:
    """Round a positive value down, or `up`, to the number of digits that a price may have."""
    unit = money.power_of_ten(money.floor_log10(value) + 1 - MAX_DIGITS)
    return (ceil(value / unit) if up else floor(value / unit)) * unit


@final
class Converter:
    """Parses and formats one book's figures in one kind of units.

    The `read_` methods are for DISPLAY and LOTS only.
    """

    def __init__(self, grid: Grid, units: Units) -> None:
        if units is Units.LOTS and grid.market is None:
            name = placeholders.in_atoms(grid.name)
            raise invalid(f"{name} is not an opened market, so it has no lots; use DISPLAY")
        self.grid: Final = grid
        self.units: Final = units
        # One unit of price is this many quote atoms per base atom, and one of quantity base atoms.
        self._price_unit = Fraction(1)
        self._quantity_unit = 1
        if units is Units.DISPLAY:
            self._price_unit = 1 / grid.display_scale
            self._quantity_unit = 10**grid.base.decimals
        elif units is Units.LOTS:
            self._price_unit = grid.tick
            self._quantity_unit = grid.step
        self._unit_digits, self._unit_exponent = parts_of(self._price_unit)
        # Two converters of one book with the same `form` format every figure alike.
        self.form: Final = f"{units} {self._price_unit} {self._quantity_unit}"

    def read_price(self, text: str, field: str = "price") -> Price:
        """Parse a price, or return NO_PRICE for the empty string."""
        if not text:
            return NO_PRICE
        written, places = money.parse_positive_parts(field, text)
        scaled = written * self._unit_digits
        digits, exponent = money.without_zeros(scaled, self._unit_exponent - places)
        refusal = out_of_range(field, text, digits, exponent)
        if refusal is not None:
            value = digits * money.power_of_ten(exponent)
            raise self._off_tick(field, text, value) if value % self.grid.tick else refusal
        return parse_price(format_price(digits, exponent))

    def read_quantity(self, text: str, field: str = "quantity") -> int:
        written, places = money.parse_positive_parts(field, text)
        base_atoms, left = divmod(written * self._quantity_unit, 10**places)
        if left:
            raise self._off_step(field, text, base_atoms + Fraction(left, 10**places))
        return _bounded(field, text, base_atoms)

    def read_quote_amount(self, text: str, field: str) -> int:
        """Parse an amount of the quote asset. Lots do not measure money, so LOTS reads atoms."""
        if self.units is Units.LOTS:
            return money.parse_amount(field, text, 1)
        money.parse_positive_decimal(field, text)
        return amount_from_display(field, text, self.grid.quote.decimals)

    # Only a converter of lots is sure to have the present grid, so only its refusals cite it.
    def _off_tick(self, field: str, text: str, price: Fraction) -> Refusal:
        if self.units is Units.LOTS:
            return self.grid.off_tick(price, field)
        message = f"{field} {text} is too fine; use a multiple of the tick that GetMarket gives"
        return Refusal(Reason.PRICE_TICK, message)

    def _off_step(self, field: str, text: str, base_atoms: Fraction) -> Refusal:
        if self.units is Units.LOTS:
            return self.grid.off_step(base_atoms, field)
        return Refusal(
            Reason.QUANTITY_STEP,
            f"{field} {text} is finer than one atom; use at most {self.grid.base.decimals} "
            "decimals, on the step that GetMarket gives",
        )

    def price(self, price: Price) -> str:
        if self.units is Units.ATOMS or not price.numerator:
            return price.text
        if self.units is Units.DISPLAY:
            shift = self.grid.base.decimals - self.grid.quote.decimals
            return money.plain(price.digits, price.exponent + shift)
        parts = money.decimal_parts(price.fraction() / self._price_unit)
        if parts is None:
            name = placeholders.in_atoms(self.grid.name)
            raise invalid(
                f"an order at {price.text} predates the grid of {name} "
                "and cannot be expressed in its ticks; use DISPLAY or ATOMS"
            )
        return money.plain(*parts)

    def traded_price(self, base_atoms: int, quote_atoms: int) -> tuple[str, Fraction]:
        """Return a trade's price as text, which may be truncated, and as an exact fraction."""
        exact = Fraction(quote_atoms, base_atoms) / self._price_unit
        cut = to_significant_digits(exact)
        return normalized(cut) if self.units is Units.ATOMS else as_plain(cut), exact

    def quantity(self, base_atoms: int) -> str:
        if self.units is Units.ATOMS or not base_atoms:
            return str(base_atoms)
        if self.units is Units.DISPLAY:
            return amount_to_display(base_atoms, self.grid.base.decimals)
        return as_plain(Fraction(base_atoms, self._quantity_unit))

    def amount(self, atoms: int, of_base: bool) -> str:
        """Format money that has moved or is locked. Lots do not measure it, so LOTS gives atoms."""
        if self.units is not Units.DISPLAY:
            return str(atoms)
        return amount_to_display(atoms, (self.grid.base if of_base else self.grid.quote).decimals)


def _bounded(field: str, text: str, atoms: int) -> int:
    if atoms > money.MAX_AMOUNT:
        raise invalid(f"{field} {text} is too large; the largest amount is 2^256-1 atoms")
    return atoms

"""Copies an order's optional fields from a request to its terms, and from there to a response.

The fields have the same names in all three, so a new one needs no code here unless it is of a new
kind of unit. A field of any other type, such as a flag, is copied as it is.
"""

from collections.abc import Callable
from typing import Any, Final

from crossbook_common.domain.units import Converter, Units
from crossbook_common.records.orders import Terms
from crossbook_common.values.errors import upgrade_needed
from crossbook_common.values.money import parse_amount
from crossbook_common.values.price import Price, parse_price

_NAMES: Final = [field.name for field in Terms.OPTIONAL]


def has_any(request: Any) -> bool:
    for name in _NAMES:  # noqa: SIM110 (a generator would slow down every order)
        if getattr(request, name):
            return True
    return False


def check_format(request: Any, version: int) -> None:
    """Refuse a request with a field that the exchange's format cannot store."""
    for field in Terms.OPTIONAL:
        if field.since > version and getattr(request, field.name):
            raise upgrade_needed(field.name, version)


def read(request: Any, terms: Terms, converter: Converter | None) -> None:
    """Set in `terms` each field that `request` has. With no converter, they are in atoms."""
    for field in Terms.OPTIONAL:
        if value := getattr(request, field.name):
            setattr(terms, field.name, _in_atoms(field.name, field.type, value, converter))


def _in_atoms(name: str, kind: str, value: Any, converter: Converter | None) -> Any:
    if kind == "Price":
        return parse_price(value, name) if converter is None else converter.read_price(value, name)
    if kind == "BaseAmount" and converter is not None:
        return converter.read_quantity(value, name)
    if kind == "QuoteAmount" and converter is not None and converter.units is not Units.ATOMS:
        return converter.read_quote_amount(value, name)
    return parse_amount(name, value, 1) if kind.endswith("Amount") else value


def formatted(
    terms: Terms,
    price: Callable[[Price], str],
    base_amount: Callable[[int], str],
    quote_amount: Callable[[int], str],
) -> dict[str, Any]:
    """Return the fields that are set, by name, each written by the function for its type."""
    writers: dict[str, Any] = {
        "Price": price,
        "BaseAmount": base_amount,
        "QuoteAmount": quote_amount,
    }
    return {
        field.name: writers[field.type](value) if field.type in writers else value
        for field in Terms.OPTIONAL
        if (value := getattr(terms, field.name)) != field.default
    }

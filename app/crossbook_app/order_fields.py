"""The names of an order's optional fields, grouped by unit, as `Terms` declares them.

Tables, exports and unit checks follow these lists. So a new field needs only its flag, in
`cli/trader/trading.py`, and its column, in `files/orders/order_file.py`.
"""

from typing import Any

from crossbook_common.records.orders import Terms


def _of_types(*types: str) -> tuple[str, ...]:
    return tuple(field.name for field in Terms.OPTIONAL if field.type in types)


OPTIONAL = tuple(field.name for field in Terms.OPTIONAL)
PRICES = _of_types("Price")
BASE_AMOUNTS = _of_types("BaseAmount")
NUMBERS = _of_types("Price", "BaseAmount", "QuoteAmount")


def values_of(order: object) -> dict[str, Any]:
    """Return the optional fields, by name, of any object that has an attribute for each."""
    return {name: getattr(order, name) for name in OPTIONAL}

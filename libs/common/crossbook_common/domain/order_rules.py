"""The rules for an order that need no catalog: which fields go together, and what it locks."""

from typing import Final

from crossbook_common.domain import placeholders
from crossbook_common.records.orders import Terms
from crossbook_common.values.errors import invalid
from crossbook_common.values.order_enums import ALO, IOC
from crossbook_common.values.price import Price

# An iceberg's quantity is at most this many times its display quantity.
MAX_ICEBERG_PARTS: Final = 100


def check_kind(terms: Terms) -> None:
    """Refuse fields that do not go together."""
    if not terms.market and not terms.price.numerator and not terms.quote_quantity:
        raise invalid("a limit order needs a price, such as 375e-3; or set ORDER_TYPE_MARKET")
    if terms.market and terms.may_rest():
        raise invalid("a market order cannot rest; its time_in_force is IOC or FOK")
    if terms.stop_price.digits:
        if terms.display_quantity or terms.quote_quantity:
            other = "display_quantity" if terms.display_quantity else "quote_quantity"
            raise invalid(f"stop_price does not go with {other}")
        if not terms.price.numerator:
            raise invalid(
                "a market order with a stop_price needs a price: the worst that it accepts"
            )
        if terms.time_in_force is ALO:
            raise invalid("stop_price does not go with ALO, since a stop enters as a taker")
    if terms.quote_quantity:
        if terms.quantity:
            raise invalid("quote_quantity stands in for quantity; set only one of them")
        if not terms.market or terms.time_in_force is not IOC:
            raise invalid("quote_quantity needs a market order whose time_in_force is IOC")
    if terms.display_quantity:
        if not terms.may_rest():
            raise invalid("display_quantity needs a limit order whose time_in_force is GTC or ALO")
        if terms.display_quantity > terms.quantity:
            shown = placeholders.amount(terms.display_quantity, terms.base)
            whole = placeholders.amount(terms.quantity, terms.base)
            raise invalid(f"display_quantity {shown} is above the quantity, {whole}")
        check_iceberg_parts(terms.display_quantity, terms.quantity, terms.base)


def check_iceberg_parts(display_quantity: int, quantity: int, base: str) -> None:
    if quantity > MAX_ICEBERG_PARTS * display_quantity:
        shown, whole = (placeholders.amount(one, base) for one in (display_quantity, quantity))
        raise invalid(f"display_quantity {shown} is under a hundredth of the quantity, {whole}")


def spends(buy: bool, price: Price, base_atoms: int) -> int:
    """Return the atoms that a resting order of this size locks."""
    return price.quote_for(base_atoms) if buy else base_atoms


def receives(buy: bool, price: Price, base_atoms: int) -> int:
    """Return the atoms that a resting order of this size expects to receive."""
    return base_atoms if buy else price.quote_for(base_atoms)

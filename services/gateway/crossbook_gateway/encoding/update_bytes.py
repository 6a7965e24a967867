"""Turns an account's journal into StreamAccountResponses of one update each, in the wire format."""

from collections.abc import Callable
from typing import Any, Final, final

from crossbook_common.domain.order import Order
from crossbook_common.records.rows import FILL_UPDATE, ORDER_UPDATE, FillRow, updates_of
from crossbook_common.values.money import read_amount
from crossbook_gateway.encoding.wire import amount, field, order_fields, sized, varint


@final
class UpdateWriter:
    def __init__(
        self, display: bool, decimals: Callable[[str], int], fill: Callable[[FillRow], bytes]
    ) -> None:
        """Fills are few, and left to the library."""
        self._display: Final = display
        self._decimals_of: Final = decimals
        self._fill: Final = fill

    def responses(self, last_cursor: int, row: str, mark: int) -> list[bytes]:
        updates, responses = updates_of(row), []
        cursor, marks = last_cursor - len(updates), mark.to_bytes(8, "little").decode("latin-1")
        for update in updates:
            cursor += 1
            number = varint(cursor)
            own = f"\x08{number}{self._update(update[0], update[1])}"
            text = f"\x0a{varint(len(own))}{own}\x10{number}\x81\x02{marks}"
            responses.append(text.encode("latin-1"))
        return responses

    def _update(self, kind: str, row: list[Any]) -> str:
        if kind == ORDER_UPDATE:
            return field("\x12", self._order(Order.parse(row)))
        if kind == FILL_UPDATE:
            return field("\x1a", self._fill(FillRow(*row)).decode("latin-1"))
        return field("\x22", self._balance(row))

    def _decimals(self, denom: str) -> int:
        return self._decimals_of(denom) if self._display else 0

    def _order(self, order: Order) -> str:
        base, quote = self._decimals(order.terms.base), self._decimals(order.terms.quote)
        return order_fields(order, self._display, base, quote)

    def _balance(self, row: list[Any]) -> str:
        """A denom and a BalanceRow. As most updates are these, their figures stay text."""
        denom, total, locked, frozen, expected, _ = row
        available = str(max(0, int(total) - read_amount(locked) - read_amount(frozen)))
        places = self._decimals(denom)
        return (
            f"\x0a{sized(denom)}\x12{_scaled(total, places)}\x1a{_scaled(locked, places)}"
            f"\x22{_scaled(frozen, places)}\x2a{_scaled(available, places)}"
            f"\x32{_scaled(expected, places)}"
        )


def _scaled(atoms: str, decimals: int) -> str:
    return amount(int(atoms), decimals) if decimals else sized(atoms)

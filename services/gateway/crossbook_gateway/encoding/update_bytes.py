"""Encodes each account update as a StreamAccountResponse, directly in protobuf's wire format."""

from collections.abc import Callable
from typing import Final, final

from crossbook_bus.errors import Fault
from crossbook_bus.message import Message
from crossbook_common.records.account_updates import (
    BalanceUpdate,
    FillUpdate,
    OrderUpdate,
    updates_of,
)
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import BalanceRow, Fill
from crossbook_gateway.encoding.wire import amount, field, order_fields, sized, varint


@final
class UpdateWriter:
    def __init__(
        self, display: bool, decimals: Callable[[str], int], fill: Callable[[Fill], bytes]
    ) -> None:
        """`fill` encodes a fill. Fills are comparatively few, so it uses the protobuf library."""
        self._display: Final = display
        self._decimals_of: Final = decimals
        self._fill: Final = fill

    def responses(self, last_cursor: int, row: str, mark: int) -> list[bytes]:
        updates, responses = updates_of(row), []
        cursor, marks = last_cursor - len(updates), mark.to_bytes(8, "little").decode("latin-1")
        for update in updates:
            cursor += 1
            number = varint(cursor)
            own = f"\x08{number}{self._update(update)}"
            text = f"\x0a{varint(len(own))}{own}\x10{number}\x81\x02{marks}"
            responses.append(text.encode("latin-1"))
        return responses

    def _update(self, update: Message) -> str:
        if isinstance(update, BalanceUpdate):
            return field("\x22", self._balance(update.balance.denom, update.balance.figures))
        if isinstance(update, OrderUpdate):
            return field("\x12", self._order(update.order))
        if isinstance(update, FillUpdate):
            return field("\x1a", self._fill(update.fill).decode("latin-1"))
        raise Fault(f"an account's updates hold a {type(update).__name__}")

    def _decimals(self, denom: str) -> int:
        return self._decimals_of(denom) if self._display else 0

    def _order(self, order: Order) -> str:
        base, quote = self._decimals(order.terms.base), self._decimals(order.terms.quote)
        return order_fields(order, self._display, base, quote)

    def _balance(self, denom: str, row: BalanceRow) -> str:
        available, places = max(0, row.total - row.locked - row.frozen), self._decimals(denom)
        return (
            f"\x0a{sized(denom)}\x12{amount(row.total, places)}\x1a{amount(row.locked, places)}"
            f"\x22{amount(row.frozen, places)}\x2a{amount(available, places)}"
            f"\x32{amount(row.expected, places)}"
        )

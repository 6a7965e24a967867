"""Writes protobuf's wire format directly, for the messages that are sent for every order.

This avoids building a protobuf object for each. The bytes are built as Latin-1 text, one character
per byte, which works because every field is ASCII. A field starts with its tag: 8 times its number,
plus 2 if a length follows. Tests check that the output equals that of `to_proto.py`.
"""

from functools import lru_cache
from typing import Final

from crossbook_common.domain import optional_terms
from crossbook_common.records.orders import Order, Terms
from crossbook_common.v1 import types_pb2
from crossbook_common.values.money import plain
from crossbook_common.values.order_enums import UNFILLED
from crossbook_common.values.price import Price
from crossbook_common.values.times import NANOSECONDS
from crossbook_gateway.fields import BUY, LIMIT, MARKET, SELL

_CHARACTERS: Final = [chr(byte) for byte in range(256)]


def order_fields(order: Order, display: bool, base: int, quote: int) -> str:
    """Encode an Order. `base` and `quote` are the decimal places for each asset's amounts."""
    terms = order.terms
    spent, gained = (quote, base) if terms.buy else (base, quote)
    side, kind = BUY if terms.buy else SELL, MARKET if terms.market else LIMIT
    shortfall = f"\x80\x02{varint(order.why_short())}" if order.status is UNFILLED else ""
    good_til = _good_til(terms.good_til_height, terms.good_til_time)
    price = _price(order.price, display, base - quote)
    optional = _optional_fields(terms, display, base, quote) if terms.has_optional_fields() else ""
    created = f"\x92\x02{_sized_timestamp(order.created)}" if order.created else ""
    updated = f"\x9a\x02{_sized_timestamp(order.updated)}" if order.updated else ""
    return (
        f"\x0a{varint(len(terms.account))}{terms.account}"
        f"\x12{varint(len(terms.order_id))}{terms.order_id}"
        f"\x1a{varint(len(terms.base))}{terms.base}\x22{varint(len(terms.quote))}{terms.quote}"
        f"\x28{varint(side)}\x30{varint(kind)}"
        f"\x38{varint(terms.time_in_force)}\x42{varint(len(price))}{price}"
        f"\x4a{amount(order.quantity, base)}{good_til}\x58{varint(order.status)}"
        f"\x60{varint(order.sequence)}\x6a{amount(order.remaining(), base)}"
        f"\x72{amount(order.locked, spent)}\x7a{amount(order.sent, spent)}"
        f"\x82\x01{amount(order.received, gained)}"
        f"\x88\x01{varint(terms.self_trade)}\x92\x01{amount(order.fee, gained)}"
        f"\x98\x01{varint(order.maker_fee_bps)}\xa0\x01{varint(order.taker_fee_bps)}"
        f"{optional}{shortfall}\x88\x02{varint(order.ref)}{created}{updated}"
    )


def _optional_fields(terms: Terms, display: bool, base: int, quote: int) -> str:
    """Encode the optional terms with the protobuf library, since few orders have any."""
    fields = optional_terms.formatted(
        terms,
        lambda price: _price(price, display, base - quote),
        lambda atoms: plain(atoms, -base),
        lambda atoms: plain(atoms, -quote),
    )
    return types_pb2.Order(**fields).SerializeToString().decode("latin-1")


def _price(price: Price, display: bool, shift: int) -> str:
    return plain(price.digits, price.exponent + shift) if display and price.digits else price.text


# Consecutive orders mostly share a few timestamps.
@lru_cache(maxsize=4096)
def _sized_timestamp(time: int) -> str:
    return sized(timestamp(time))


def amount(atoms: int, decimals: int) -> str:
    if not atoms:
        return "\x010"
    return sized(plain(atoms, -decimals) if decimals else str(atoms))


def _good_til(height: int, time: int) -> str:
    if not height and not time:
        return ""
    block_time = field("\x12", timestamp(time)) if time else ""
    return field("\x52", f"\x08{varint(height)}{block_time}")


def timestamp(time: int) -> str:
    return f"\x08{varint(time // NANOSECONDS)}\x10{varint(time % NANOSECONDS)}"


def field(tag: str, content: str) -> str:
    return f"{tag}{varint(len(content))}{content}"


def sized(content: str) -> str:
    return varint(len(content)) + content


def varint(number: int) -> str:
    if number < 128:
        return _CHARACTERS[number]
    return _CHARACTERS[128 + (number & 127)] + varint(number >> 7)

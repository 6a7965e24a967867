"""Reads the request fields that many calls share."""

from typing import Final

from google.protobuf.timestamp_pb2 import Timestamp

from crossbook_common.domain.units import Units
from crossbook_common.values.errors import invalid
from crossbook_common.values.times import NANOSECONDS

# The API's numbers for a side, and for an order's type.
BUY: Final = 1
SELL: Final = 2
LIMIT: Final = 1
MARKET: Final = 2
# 0001-01-01 and 9999-12-31, a Timestamp's range.
_FIRST_SECOND: Final = -62_135_596_800
_LAST_SECOND: Final = 253_402_300_799


def choice(field: str, number: int, highest: int, default: int) -> int:
    """An enum's value. Protobuf lets unknown numbers through."""
    if not 0 <= number <= highest:
        raise invalid(f"{field} {number} is not one of the API's values, 0 to {highest}")
    return number or default


def units(number: int) -> Units:
    return Units(choice("units", number, Units.LOTS, Units.ATOMS))


def asset_units(number: int) -> Units:
    """For an answer that is not about one market."""
    if (chosen := units(number)) is Units.LOTS:
        raise invalid("units cannot be lots here, as they belong to a market; use ATOMS or DISPLAY")
    return chosen


def is_buy(side: int) -> bool:
    if side != BUY and side != SELL:
        raise invalid(f"side is {side or 'not set'}; use SIDE_BUY or SIDE_SELL")
    return side == BUY


def bounded(field: str, number: int, default: int, most: int) -> int:
    if number > most:
        raise invalid(f"{field} is {number}; the most is {most}")
    return number or default


def page_size(number: int) -> int:
    return bounded("page_size", number, 100, 1000)


def nanoseconds(field: str, time: Timestamp) -> int:
    if not (_FIRST_SECOND <= time.seconds <= _LAST_SECOND and 0 <= time.nanos < NANOSECONDS):
        raise invalid(
            f"{field} of {time.seconds} s and {time.nanos} ns is not a valid time; "
            "give seconds since 1970, and nanos from 0 to 999999999"
        )
    return time.seconds * NANOSECONDS + time.nanos

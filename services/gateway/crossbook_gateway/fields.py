"""Validates and converts the request fields that many methods share."""

from typing import Final

from google.protobuf.timestamp_pb2 import Timestamp

from crossbook_common.domain.units import Units
from crossbook_common.values.errors import invalid
from crossbook_common.values.times import NANOSECONDS

# These are the API's enum values for an order's side and type.
BUY: Final = 1
SELL: Final = 2
LIMIT: Final = 1
MARKET: Final = 2
# A Timestamp ranges from 0001-01-01 to 9999-12-31.
_FIRST_SECOND: Final = -62_135_596_800
_LAST_SECOND: Final = 253_402_300_799


def choice(field: str, number: int, highest: int, default: int) -> int:
    """Validate an enum, since protobuf accepts unknown numbers. 0 selects the default."""
    if not 0 <= number <= highest:
        raise invalid(f"{field} {number} is not one of the API's values, 0 to {highest}")
    return number or default


def units(number: int) -> Units:
    return Units(choice("units", number, Units.LOTS, Units.ATOMS))


def asset_units(number: int) -> Units:
    """Validate the units of a request that is not about one market, and so cannot use lots."""
    if (chosen := units(number)) is Units.LOTS:
        raise invalid("units cannot be lots here, as they belong to a market; use ATOMS or DISPLAY")
    return chosen


def is_buy(side: int) -> bool:
    if side != BUY and side != SELL:
        raise invalid(f"side is {side or 'not set'}; use SIDE_BUY or SIDE_SELL")
    return side == BUY


def bounded(field: str, number: int, default: int, maximum: int) -> int:
    if number > maximum:
        raise invalid(f"{field} is {number}; the most is {maximum}")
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

"""These functions convert Python values to the API's forms, whatever the decimal context."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any, Generic, TypeVar

from google.protobuf.timestamp_pb2 import Timestamp

from crossbook import records
from crossbook.errors import InvalidInput, as_client_errors
from crossbook_common.v1 import admin_pb2, history_pb2, market_data_pb2, types_pb2
from crossbook_common.values.money import check_decimal

Number = Decimal | int | str
Word = TypeVar("Word", bound=str)
_MAX_DIGITS = 160
# This matches what `str` returns for a Decimal that is small or round.
_SCIENTIFIC = re.compile(r"[0-9](\.[0-9]+)?[Ee][-+][0-9]{1,3}")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def decimal_text(field: str, value: Number) -> str:
    """Validate a number, and return it as a plain decimal with no trailing zero after the point."""
    if isinstance(value, bool) or not isinstance(value, Number):
        raise TypeError(
            f"{field} is the {type(value).__name__} {value!r}; money must be exact, so give a "
            "Decimal, an int or a string, such as Decimal('0.1')"
        )
    if not isinstance(value, str) or _SCIENTIFIC.fullmatch(value):
        value = Decimal(value)
        # Writing out 1e999999999 would take a gigabyte.
        value = f"{value:f}" if abs(value.adjusted()) <= _MAX_DIGITS else f"{value:e}"
    with as_client_errors():
        check_decimal(field, value)
    return value.rstrip("0").removesuffix(".") if "." in value else value


def check_int(field: str, value: int, minimum: int = 0, maximum: int = 2**32 - 1) -> int:
    """Return `value` if it is an int within the bounds, which default to those of a uint32."""
    if isinstance(value, bool) or not isinstance(value, int):
        raise TypeError(f"{field} is the {type(value).__name__} {value!r}; give an int")
    if not minimum <= value <= maximum:
        raise InvalidInput(f"{field} {value} is out of range; use {minimum} to {maximum}")
    return value


def to_timestamp(field: str, moment: datetime) -> Timestamp:
    if not isinstance(moment, datetime):
        raise TypeError(f"{field} is the {type(moment).__name__} {moment!r}; give a datetime")
    if moment.utcoffset() is None:
        raise InvalidInput(f"{field} {moment} has no time zone; add one, such as UTC")
    seconds, rest = divmod(moment - _EPOCH, timedelta(seconds=1))
    return Timestamp(seconds=seconds, nanos=rest.microseconds * 1000)


def time_range(start: datetime | None, end: datetime | None) -> dict[str, Any]:
    """Return the `start_time` and `end_time` fields of a request."""
    bounds = {"start": start, "end": end}
    return {f"{name}_time": to_timestamp(name, at) for name, at in bounds.items() if at is not None}


def to_datetime(stamp: Timestamp) -> datetime:
    return _unix_datetime(stamp.seconds, stamp.nanos)


def optional_datetime(stamp: Timestamp) -> datetime | None:
    return to_datetime(stamp) if stamp.seconds or stamp.nanos else None


def from_nanoseconds(unix_time: int) -> datetime:
    return _unix_datetime(*divmod(unix_time, 10**9))


# The cache pays because the orders of a batch share a few times.
@lru_cache(64)
def _unix_datetime(seconds: int, nanos: int) -> datetime:
    return _EPOCH + timedelta(seconds=seconds, microseconds=nanos // 1000)


class Choice(Generic[Word]):
    """A Choice maps one of the API's enums to and from lower-case words."""

    def __init__(self, field: str, enum: Any, any_case: bool = True) -> None:
        prefix = enum.Name(0).removesuffix("UNSPECIFIED")
        self._field, self._any_case = field, any_case
        self.words: dict[int, Word] = {
            number: name.removeprefix(prefix).lower() for name, number in enum.items() if number
        }
        self._numbers: dict[str, int] = {word: number for number, word in self.words.items()}

    def number(self, word: Word | None) -> Any:
        """Return the word's number. None maps to 0, which leaves the choice to the exchange."""
        if word is None:
            return 0
        number = self._numbers.get(str(word).lower() if self._any_case else word)
        if number is None:
            raise InvalidInput(f"{self._field} {word!a} is not one of {', '.join(self._numbers)}")
        return number


SIDE = Choice[records.Side]("side", types_pb2.Side)
TIME_IN_FORCE = Choice[records.TimeInForce]("time_in_force", types_pb2.TimeInForce)
SELF_TRADE = Choice[records.SelfTrade]("self_trade", types_pb2.SelfTrade)
STATUS = Choice[records.Status]("status", types_pb2.OrderStatus)
FEATURE = Choice[records.Feature]("feature", admin_pb2.Feature)
TICK_ROUNDING = Choice[records.TickRounding]("price_tick_rounding", admin_pb2.TickRounding)
SHORTFALL = Choice[records.Shortfall]("shortfall", types_pb2.Shortfall)
MARKET_STATE = Choice[records.MarketState]("state", admin_pb2.MarketState)
SCOPE = Choice[records.Scope]("scope", admin_pb2.KeyScope)
MOVEMENT_KIND = Choice[records.MovementKind]("kind", admin_pb2.MovementKind)
LINE_KIND = Choice[records.LineKind]("kind", history_pb2.LineKind)
# Intervals are case-sensitive, since other exchanges use 1M for a month.
INTERVAL = Choice[records.Interval]("interval", market_data_pb2.CandleInterval, any_case=False)

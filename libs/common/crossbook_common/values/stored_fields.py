"""The types that stored records declare their fields with, and what their generated code calls.

Records are written as JSON text with f-strings. That allocates less than a list for an encoder,
and one record's text can be a part of several others.
"""

from typing import Annotated, Any, Final, NamedTuple, TypeVar

_Record = TypeVar("_Record")

# An integer of any size. The second and third count atoms of an order's base or quote asset.
Amount = int
BaseAmount = int
QuoteAmount = int
# A string that needs no escaping, as `names.py` ensures of accounts, denoms, ids and references.
Name = str
# A price as the two amounts of a trade that was made at it.
Ratio = tuple[int, int]
# A record whose fields are stored in place, and not as a nested array.
Inline = Annotated[_Record, "inline"]

NULL: Final = "null"
_DIGITS: Final = [str(digit) for digit in range(10)]


class OptionalField(NamedTuple):
    name: str
    # This is the type as the declaration names it.
    type: str
    default: Any
    since: int


def numeral(number: int) -> str:
    """Return `str(number)`, without allocating for the small numbers that most fields hold."""
    return _DIGITS[number] if 0 <= number < 10 else str(number)


def boolean(value: bool) -> str:
    return "true" if value else "false"


def quoted_amount(amount: int | None) -> str:
    return NULL if amount is None else f'"{amount}"'


def join(values: list[str]) -> str:
    return ",".join(values)


def read_amount(text: str) -> int:
    return 0 if text == "0" else int(text)


def malformed(record: str, row: list[Any]) -> ValueError:
    return ValueError(f"no {record} has {len(row)} fields")

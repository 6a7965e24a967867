"""Parses and formats amounts and plain decimals, with no rounding."""

import re
from fractions import Fraction
from typing import Final

from crossbook_common.values.errors import invalid, quoted

MAX_AMOUNT: Final = 2**256 - 1
BASIS_POINTS: Final = 10_000
_MAX_AMOUNT_DIGITS: Final = 78
_PLAIN_DECIMAL: Final = re.compile(r"[0-9]{1,160}(\.[0-9]{1,160})?")


def parse_amount(field: str, text: str, minimum: int = 0) -> int:
    if not (text.isascii() and text.isdigit()):
        raise invalid(f"{field} {quoted(text)} is not a whole number; use the digits 0-9 only")
    if len(text) > _MAX_AMOUNT_DIGITS:
        text = text.lstrip("0") or "0"
    amount = int(text) if len(text) <= _MAX_AMOUNT_DIGITS else MAX_AMOUNT + 1
    if amount > MAX_AMOUNT:
        raise invalid(f"{field} {quoted(text)} is too large; the largest amount is 2^256-1")
    if amount < minimum:
        raise invalid(f"{field} is {amount}; it must be at least {minimum}")
    return amount


def check_decimal(field: str, text: str) -> None:
    if _PLAIN_DECIMAL.fullmatch(text) is None:
        raise invalid(
            f"{field} {quoted(text)} is not a plain decimal; "
            "write it like 3012.5, with no sign, exponent or separator"
        )


def parse_decimal(field: str, text: str) -> Fraction:
    check_decimal(field, text)
    return Fraction(text)


def parse_positive_parts(field: str, text: str) -> tuple[int, int]:
    """Return a decimal's digits and how many of them follow the point, without a Fraction."""
    check_decimal(field, text)
    whole, _, places = text.partition(".")
    digits = int(whole + places)
    if not digits:
        raise invalid(f"{field} is {text}; it must be above 0")
    return digits, len(places)


def parse_positive_decimal(field: str, text: str) -> Fraction:
    digits, places = parse_positive_parts(field, text)
    return Fraction(digits, 10**places)


def power_of_ten(exponent: int) -> Fraction:
    return Fraction(10) ** exponent


def floor_log10(value: Fraction) -> int:
    guess = len(str(value.numerator)) - len(str(value.denominator))
    return guess if value >= power_of_ten(guess) else guess - 1


def ceil_log10(value: Fraction) -> int:
    return -floor_log10(1 / value)


def decimal_parts(value: Fraction) -> tuple[int, int] | None:
    """Return a positive value as (digits, exponent), or None if it has no finite decimal form."""
    # A denominator 2^a x 5^b divides 10^max(a, b), and both are under its bit length.
    places = value.denominator.bit_length()
    scaled, left = divmod(value.numerator * 10**places, value.denominator)
    return None if left else without_zeros(scaled, -places)


def without_zeros(digits: int, exponent: int) -> tuple[int, int]:
    """Move the trailing zeros of positive `digits` into the exponent."""
    written = str(digits)
    kept = written.rstrip("0")
    return int(kept), exponent + len(written) - len(kept)


def plain(digits: int, exponent: int) -> str:
    """Format digits x 10^exponent as a plain decimal with no needless zero."""
    if exponent >= 0:
        return str(digits * 10**exponent)
    written = str(digits).rjust(1 - exponent, "0")
    return f"{written[:exponent]}.{written[exponent:]}".rstrip("0").removesuffix(".")

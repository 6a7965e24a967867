"""Prices, which are in quote atoms per base atom and are written `{digits}e{exponent}`."""

import re
from fractions import Fraction
from functools import lru_cache
from math import gcd
from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_common.values.errors import Refusal, invalid, quoted

MAX_DIGITS: Final = 19
MAX_EXPONENT: Final = 100
_NORMALIZED: Final = re.compile(r"([1-9](?:[0-9]{0,17}[1-9])?)(?:e(-?(?:100|[1-9][0-9]?)))?")
_ANY_NUMBER: Final = re.compile(r"\+?([0-9]{0,200})(?:\.([0-9]{0,200}))?(?:[eE]([+-]?[0-9]{1,9}))?")
_CACHE_SIZE: Final = 1 << 16


@final
@mypyc_attr(acyclic=True)
class Price:
    """An immutable price. Two prices are equal if their `text` is."""

    def __init__(self, digits: int, exponent: int) -> None:
        self.digits: Final = digits
        self.exponent: Final = exponent
        self.text: Final = format_price(digits, exponent) if digits else ""
        numerator: int = digits * 10 ** max(exponent, 0)
        denominator: int = 10 ** max(-exponent, 0)
        common = gcd(numerator, denominator)
        self.numerator: Final = numerator // common
        self.denominator: Final = denominator // common
        # (rank, fine_rank) sorts like the value, and each fits a machine word. `rank` holds the
        # order of magnitude and the first 10 digits, and `fine_rank` the other 9.
        length = len(str(digits))
        padded: int = digits * 10 ** (MAX_DIGITS - length)
        self.rank: Final = (MAX_EXPONENT + exponent + length) * 10**10 + padded // 10**9
        self.fine_rank: Final = padded % 10**9
        # `row_keys.best_first` caches its results here.
        self.bid_key = ""
        self.ask_key = ""

    def fraction(self) -> Fraction:
        return Fraction(self.numerator, self.denominator)

    def quote_for(self, base_atoms: int) -> int:
        """Return ceil(base_atoms x price), in quote atoms."""
        if self.denominator == 1:
            return base_atoms * self.numerator
        return (base_atoms * self.numerator + self.denominator - 1) // self.denominator

    def exceeds(self, other: "Price") -> bool:
        if self.rank != other.rank:
            return self.rank > other.rank
        return self.fine_rank > other.fine_rank


def format_price(digits: int, exponent: int) -> str:
    return f"{digits}e{exponent}" if exponent else str(digits)


# A market order with NO_PRICE has no protection price, and a modify with it keeps the price.
NO_PRICE: Final = Price(0, 0)


def parse_price(text: str, field: str = "price") -> Price:
    """Parse a normalized price, or return NO_PRICE for the empty string."""
    if not text:
        return NO_PRICE
    try:
        return _parse_normalized(text)
    except ValueError:
        raise _malformed(field, text) from None


@lru_cache(maxsize=_CACHE_SIZE)
def _parse_normalized(text: str) -> Price:
    match = _NORMALIZED.fullmatch(text)
    if match is None:
        # An exception is not cached, so invalid text of any length takes no room in the cache.
        raise ValueError(text)
    return Price(int(match[1]), int(match[2] or 0))


def out_of_range(field: str, shown: str, digits: int, exponent: int) -> Refusal | None:
    if len(str(digits)) > MAX_DIGITS:
        return invalid(f"{field} {shown} has too many significant digits; use at most {MAX_DIGITS}")
    if abs(exponent) > MAX_EXPONENT:
        message = f"{field} {shown} is out of range; in atoms its exponent must be -100 to 100"
        return invalid(message)
    return None


def _malformed(field: str, text: str) -> Refusal:
    """Return a refusal that says how to write the price instead."""
    match = _ANY_NUMBER.fullmatch(text)
    if match is None or not (match[1] or match[2]):
        return invalid(f"{field} {quoted(text)} is not a positive number; write it like 375e-3")
    decimals = match[2] or ""
    written = match[1] + decimals
    digits = written.rstrip("0")
    if not digits:
        return invalid(f"{field} is {text}; it must be above 0")
    exponent = int(match[3] or 0) - len(decimals) + len(written) - len(digits)
    return out_of_range(field, text, int(digits), exponent) or invalid(
        f"{field} {text} is not normalized; write {format_price(int(digits), exponent)}"
    )

"""Prices: quote atoms per base atom, spelled `{number}e{exponent}`."""

import re
from fractions import Fraction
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
    """Immutable. Two prices are equal when their `text` is."""

    def __init__(self, digits: int, exponent: int) -> None:
        self.digits: Final = digits
        self.exponent: Final = exponent
        self.text: Final = spell(digits, exponent) if digits else ""
        above: int = digits * 10 ** max(exponent, 0)
        below: int = 10 ** max(-exponent, 0)
        common = gcd(above, below)
        self.numerator: Final = above // common
        self.denominator: Final = below // common
        # (rank, fine_rank) sorts like the value, and each fits a machine word: the order of
        # magnitude with the first 10 digits, then the other 9.
        length = len(str(digits))
        padded: int = digits * 10 ** (MAX_DIGITS - length)
        self.rank: Final = (MAX_EXPONENT + exponent + length) * 10**10 + padded // 10**9
        self.fine_rank: Final = padded % 10**9
        # Kept for `keys.best_first`, once it has asked.
        self.bid_key = ""
        self.ask_key = ""

    def fraction(self) -> Fraction:
        return Fraction(self.numerator, self.denominator)

    def quote_for(self, base_atoms: int) -> int:
        """ceil(base_atoms x price), in quote atoms."""
        if self.denominator == 1:
            return base_atoms * self.numerator
        return (base_atoms * self.numerator + self.denominator - 1) // self.denominator

    def exceeds(self, other: "Price") -> bool:
        if self.rank != other.rank:
            return self.rank > other.rank
        return self.fine_rank > other.fine_rank


def spell(digits: int, exponent: int) -> str:
    return f"{digits}e{exponent}" if exponent else str(digits)


# On a market order: no protection price. On a modify: keep the price.
NO_PRICE: Final = Price(0, 0)
_parsed: Final[dict[str, Price]] = {"": NO_PRICE}


def parse_price(text: str, field: str = "price") -> Price:
    """The empty string gives NO_PRICE."""
    price = _parsed.get(text)
    if price is None:
        match = _NORMALIZED.fullmatch(text)
        if match is None:
            raise _misspelled(field, text)
        if len(_parsed) >= _CACHE_SIZE:
            _parsed.clear()
            _parsed[""] = NO_PRICE
        price = _parsed[text] = Price(int(match[1]), int(match[2] or 0))
    return price


def out_of_range(field: str, shown: str, digits: int, exponent: int) -> Refusal | None:
    if len(str(digits)) > MAX_DIGITS:
        return invalid(f"{field} {shown} has too many significant digits; use at most {MAX_DIGITS}")
    if abs(exponent) > MAX_EXPONENT:
        return invalid(
            f"{field} {shown} is out of range; in atoms its exponent must be -100 to 100"
        )
    return None


def _misspelled(field: str, text: str) -> Refusal:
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
        f"{field} {text} is not normalized; write {spell(int(digits), exponent)}"
    )

"""Parses the numbers of one file, whose decimal mark may be a point or a comma."""

import re
from decimal import Decimal
from functools import lru_cache
from typing import Literal

from crossbook.errors import InvalidInput
from crossbook_app import order_fields
from crossbook_common.values.errors import quoted

DecimalMark = Literal["point", "comma"]
# Each mark maps to its own character and to the thousands separator that goes with it.
_MARKS: dict[DecimalMark, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}
# Within a number, these characters can only be thousands separators.
GROUP_SEPARATORS = " '\u2019\u00a0\u202f\u2009"
# A spreadsheet writes a long number like this, after dropping its last digits.
SHORTENED = re.compile(r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+")
_UNGROUPED_THOUSANDS = re.compile("[1-9][0-9]{3}")
PRICE_COLUMNS = ("price", *order_fields.PRICES)


class WorkbookNumber(str):
    """A workbook's number. It has a decimal point, whatever the text cells beside it have."""


def _parse(text: str, mark: DecimalMark) -> Decimal | None:
    point, other = _MARKS[mark]
    separator = f"[{other}{GROUP_SEPARATORS}]"
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>{separator})[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    # Spreadsheets write small numbers as 1E-05. They write large ones as 1.23457E+11, having
    # dropped digits, so those are not read.
    fraction, power = f"(?:[{point}](?P<part>[0-9]*))?", "(?P<power>[eE]-[0-9]{1,2})?"
    match = re.fullmatch(rf"\+?(?P<whole>{grouped}|[0-9]*){fraction}{power}", text)
    if match is None or not (match["whole"] or match["part"]):
        return None
    digits = re.sub(r"[^0-9]", "", match["whole"])
    return Decimal(f"0{digits}.{match['part'] or ''}{match['power'] or ''}")


@lru_cache(maxsize=4096)
def possible_values(text: str) -> dict[DecimalMark, Decimal]:
    """Return the value of `text` under each decimal mark with which it is a number."""
    return {mark: value for mark in _MARKS if (value := _parse(text, mark)) is not None}


class NumberParser:
    """Infers a file's decimal mark from its numbers, and refuses a number that stays ambiguous.

    The caller passes every cell of the numeric columns to `observe` before it parses any. No other
    column is observed, so free text never decides how a number is read.
    """

    def __init__(self, delimiter: str, mark: DecimalMark | None) -> None:
        """`mark` is the decimal mark that the user gave, if any."""
        self._delimiter, self.given_mark = delimiter, mark
        # These are the marks of the numbers that are valid with one mark only.
        self.shown_marks = set[DecimalMark]()
        # This holds each column and mark for which a number also had a thousands separator.
        self._grouping = set[tuple[str, DecimalMark]]()
        self._has_ungrouped_prices = False

    def observe(self, column: str, text: str) -> None:
        if isinstance(text, WorkbookNumber):
            return
        if column in PRICE_COLUMNS and _UNGROUPED_THOUSANDS.match(text):
            self._has_ungrouped_prices = True
        if len(values := possible_values(text)) == 1:
            (mark,) = values
            self.shown_marks.add(mark)
            if _MARKS[mark][1] in text:
                self._grouping.add((column, mark))

    def parse(self, column: str, text: str) -> Decimal:
        if isinstance(text, WorkbookNumber):
            return Decimal(text)
        values = possible_values(text)
        if not values:
            advice = (
                "its exponent may hide dropped digits, so write it in full"
                if SHORTENED.fullmatch(text)
                else "write it like 3012.5, with a space before any unit"
            )
            raise InvalidInput(f"{column} {quoted(text)} is not a plain number; {advice}")
        if (given := self.given_mark) is not None:
            if given in values:
                return values[given]
            raise InvalidInput(f"{column} {quoted(text)} is not a number with a decimal {given}")
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        if "." in text and self._has_a_decimal_point(column, text):
            return values["point"]
        # A 60,000.50 in the same column settles 60,000, unless another number contradicts it.
        for mark in values:
            if self.shown_marks == {mark} and (column, mark) in self._grouping:
                return values[mark]
        small, large = (f"{value:f}" for value in sorted(values.values()))
        raise InvalidInput(
            f"{column} {quoted(text)} is ambiguous: {large} or {small.rstrip('0').rstrip('.')}? "
            "Write it without a thousands separator, or give --decimal-mark point or comma"
        )

    def _has_a_decimal_point(self, column: str, text: str) -> bool:
        """Return whether the point in a number such as 1.125 or 62.500 is its decimal mark."""
        if self.shown_marks:
            return self.shown_marks == {"point"}
        # A comma delimiter suggests a decimal point, but some spreadsheets use that delimiter in
        # every locale. A trailing 0, which a fraction does not need, suggests thousands. A sheet
        # with no thousands separators in its prices has none in its quantities either.
        is_ungrouped = self._has_ungrouped_prices and column not in PRICE_COLUMNS
        return self._delimiter == "," and (is_ungrouped or text[-1] != "0")

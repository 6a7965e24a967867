"""Reads the numbers of one file, whose decimal mark may be a point or a comma."""

import re
from decimal import Decimal
from functools import lru_cache
from typing import Literal

from crossbook.errors import InvalidInput
from crossbook_common.values.errors import quoted

DecimalMark = Literal["point", "comma"]
_MARKS: dict[DecimalMark, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}
# Within a number, these characters only ever divide thousands.
GAPS = " '\u2019\u00a0\u202f\u2009"
# How a spreadsheet writes a long number, after dropping its last digits.
SHORTENED = re.compile(r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+")
_UNGROUPED_THOUSANDS = re.compile("[1-9][0-9]{3}")
PRICES = ("price", "stop_price")


class Exact(str):
    """A workbook's number. It has a decimal point, whatever the text cells beside it have."""


def _reading(text: str, mark: DecimalMark) -> Decimal | None:
    point, other = _MARKS[mark]
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[{other}{GAPS}])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    # Spreadsheets write small numbers as 1E-05. They write large ones as 1.23457E+11, having
    # dropped digits, so those are not read.
    match = re.fullmatch(
        rf"\+?(?P<whole>{grouped}|[0-9]*)(?:[{point}](?P<part>[0-9]*))?(?P<power>[eE]-[0-9]{{1,2}})?",
        text,
    )
    if match is None or not (match["whole"] or match["part"]):
        return None
    digits = re.sub(r"[^0-9]", "", match["whole"])
    return Decimal(f"0{digits}.{match['part'] or ''}{match['power'] or ''}")


@lru_cache(maxsize=4096)
def readings(text: str) -> dict[DecimalMark, Decimal]:
    """Return the value of `text` under each decimal mark with which it is a number."""
    return {mark: value for mark in _MARKS if (value := _reading(text, mark)) is not None}


class Numbers:
    """The caller passes every cell of the columns of numbers to `notice`, and then reads them.

    No other column is noticed, so free text never decides how a number is read.
    """

    def __init__(self, delimiter: str, mark: DecimalMark | None) -> None:
        """`mark` is the decimal mark that the user gave, if any."""
        self._delimiter, self.given_mark = delimiter, mark
        # The marks of the numbers that can be read with one mark only.
        self.shown_marks = set[DecimalMark]()
        # By column: the marks of numbers that divide their thousands with the other one.
        self._grouping = set[tuple[str, DecimalMark]]()
        self._has_ungrouped_prices = False

    def notice(self, column: str, text: str) -> None:
        if isinstance(text, Exact):
            return
        if column in PRICES and _UNGROUPED_THOUSANDS.match(text):
            self._has_ungrouped_prices = True
        if len(found := readings(text)) == 1:
            (mark,) = found
            self.shown_marks.add(mark)
            if _MARKS[mark][1] in text:
                self._grouping.add((column, mark))

    def read(self, column: str, text: str) -> Decimal:
        if isinstance(text, Exact):
            return Decimal(text)
        found = readings(text)
        if not found:
            advice = (
                "its exponent may hide dropped digits, so write it in full"
                if SHORTENED.fullmatch(text)
                else "write it like 3012.5, with a space before any unit"
            )
            raise InvalidInput(f"{column} {quoted(text)} is not a plain number; {advice}")
        if self.given_mark is not None:
            if self.given_mark not in found:
                raise InvalidInput(
                    f"{column} {quoted(text)} is not a number with a decimal {self.given_mark}"
                )
            return found[self.given_mark]
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        if "." in text and self._has_a_decimal_point(column, text):
            return found["point"]
        # 60,000 is settled by a 60,000.50 in its column, if nothing in the file speaks against it.
        for mark in found:
            if self.shown_marks == {mark} and (column, mark) in self._grouping:
                return found[mark]
        small, large = (f"{value:f}" for value in sorted(found.values()))
        raise InvalidInput(
            f"{column} {quoted(text)} is ambiguous: {large} or {small.rstrip('0').rstrip('.')}? "
            "Write it without a thousands separator, or give --decimal-mark point or comma"
        )

    def _has_a_decimal_point(self, column: str, text: str) -> bool:
        """Return whether the point in a number such as 1.125 or 62.500 is its decimal mark."""
        if self.shown_marks:
            return self.shown_marks == {"point"}
        # Commas between cells go with a decimal point, except that some spreadsheets write commas
        # there in every locale. A last 0, which a fraction does not need, hints at thousands.
        # A sheet that leaves its prices' thousands undivided does so for quantities too.
        is_ungrouped = self._has_ungrouped_prices and column not in PRICES
        return self._delimiter == "," and (is_ungrouped or text[-1] != "0")

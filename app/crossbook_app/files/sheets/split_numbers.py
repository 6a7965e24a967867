"""Finds a number that an unquoted comma may have split over two cells.

Under `pair,side,quantity,price,note`, the row `BTC/USDT,sell,1,62,500` has the right number of
cells. It sells at 62 with the note 500, or at 62,500 with the note left off. To find such a row,
each run of cells that looks like one number is joined, and the cells after it move left. If the
result could be an order too, with other numbers, the row reads two ways.

What other rows hold in a column is no evidence: a figure in one note says nothing of the next.
"""

import csv
import re
from collections.abc import Callable, Collection, Mapping
from itertools import count

from crossbook_app.files.sheets.numbers import NumberParser, possible_values
from crossbook_app.files.sheets.units import split_unit

_QUOTED_CELL = re.compile(r'(?<![^,]) *"(?:[^"]|"")*+"')
# A number's first part may follow a sign or a symbol, and any text may follow its last part.
_PREFIX = r"(?:[^0-9\"]*|\S+ )"
_THOUSANDS = re.compile(rf"{_PREFIX}[1-9][0-9]{{0,2}}(?:,[0-9]{{2,3}})*,[0-9]{{3}}(?![0-9])[^,]*")
_UNIT = r"(?: ?[A-Z]{2}\w*| ?[^\w\s])?"
_DECIMALS = re.compile(rf"{_PREFIX}(?P<whole>[0-9][0-9.' ]*),(?P<part>0*[1-9][0-9]*){_UNIT}")
_MAX_PARTS = 6


class SplitNumberDetector:
    def __init__(
        self,
        columns: list[str],
        numeric: Collection[str],
        numbers: NumberParser,
        could_be_an_order: Callable[[Mapping[str, str]], bool],
    ) -> None:
        """`columns` names each cell's column, and has an empty name for one that is not read.

        `numeric` names the columns of numbers, all of which `numbers` must have observed.
        """
        self._columns, self._numbers, self._could_be_an_order = columns, numbers, could_be_an_order
        self._numeric = [index for index, column in enumerate(columns) if column in numeric]
        # A split after the last column of numbers changes none of them.
        starts = range(self._numeric[-1] + 1)
        self._starts = [index for index in starts if index in self._numeric or not columns[index]]

    def find(self, text: str) -> str | None:
        """Return the first number that the row may have split. `text` is the row as written."""
        if not (candidates := self._candidates(_bare_cells(text))):
            return None
        cells = [cell.strip() for cell in next(csv.reader([text], skipinitialspace=True))]
        for first, last, number in candidates:
            # Only the joined number's position matters here, and not its value.
            joined = [*cells[:first], "1", *cells[last + 1 :], *[""] * (last - first)]
            unchanged = (cells[index] == joined[index] for index in self._numeric)
            if first not in self._numeric and all(unchanged):
                continue
            if self._could_be_an_order(dict(zip(self._columns, joined, strict=False))):
                return number
        return None

    def _candidates(self, cells: list[str]) -> list[tuple[int, int, str]]:
        """Return each run of cells that looks like one number, with its first and last index.

        Numbers with thousands come first, since they are the likelier mistake.
        """
        thousands, decimals = [], []
        for first in self._starts:
            if not cells[first][-1:].isdigit():
                continue
            number = cells[first]
            for last in range(first + 1, min(len(cells), first + _MAX_PARTS)):
                if not cells[last][:1].isdigit():
                    break
                number += f",{cells[last]}"
                if _THOUSANDS.fullmatch(number):
                    thousands.append((first, last, number))
                elif self._may_be_decimal(number, first, cells):
                    decimals.append((first, last, number))
        return thousands + decimals

    def _may_be_decimal(self, number: str, first: int, cells: list[str]) -> bool:
        """Return whether `number`, which starts at cell `first`, may have a decimal comma.

        Any two whole numbers side by side look like one, and a file with commas between its cells
        seldom has decimal commas. So unless the file shows one, only the likely cases count.
        """
        numbers, columns = self._numbers, self._columns
        if numbers.given_mark == "point" or not (match := _DECIMALS.fullmatch(number)):
            return False
        if numbers.given_mark == "comma" or "comma" in numbers.shown_marks:
            return True
        whole, part = match["whole"], match["part"]
        if first not in self._numeric:
            return False
        readings = (possible_values(split_unit(cells[index])[0]) for index in self._numeric)
        if any([*values] == ["point"] for values in readings):
            return False
        after = next(index for index in count(first + 1) if index not in self._numeric)
        is_short = len(part) <= 2 or part[0] == "0" or whole == "0"
        if columns[after : after + 1] == [""] and any(cells[after : after + 1]):
            # As written, the row would have a number in a column that is not read.
            return is_short or not (numbers.shown_marks or part.endswith("0"))
        if numbers.shown_marks or not is_short:
            return False
        if "." in whole:
            return True
        # A short whole number is plausible in a column such as the id or the stop price. It is
        # suspect in place of the quantity or the price, if that cell seems to have moved right:
        # into free text, or into a numeric column where it is much the larger.
        moved = first + 2
        return (
            columns[first + 1] in ("quantity", "price")
            and moved < len(cells)
            and (moved not in self._numeric or len(split_unit(cells[moved])[0]) > len(part) + 1)
        )


def _bare_cells(text: str) -> list[str]:
    """Split a row at its commas, and put a lone quote in place of each cell that has quotes."""
    cells = _QUOTED_CELL.sub('"', text).split(",")
    # A space after every comma is the row's style, so it shows that each comma ends a cell.
    if all(cell[:1] in ("", " ", '"') for cell in cells[1:]):
        return [cell.rstrip() for cell in cells]
    return [cell.strip() for cell in cells]

"""Finds the table in a sheet: its header under any title, and its rows.

No line that could be a row is passed over without a word.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice, pairwise
from typing import NamedTuple

from crossbook.errors import InvalidInput
from crossbook_app.files.sheets.numbers import readings
from crossbook_app.files.sheets.sheet import Doubtful, Line, Sheet
from crossbook_app.files.sheets.units import without_unit
from crossbook_common.values.errors import quoted

_TITLE_LINES = 20
# Price (USDT), price [USDT], price in USDT, or price_usdt.
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[](?:in )?(.+)[)\]]|,? in (.+)|[ ,_]+([^ ,_]+))")
# A pair such as SUM/USDT is not the label of a totals row.
_TOTAL = re.compile(r"(?i)((grand|sub)[ -]?)?(totals?|sum)\b(?![-/:.|]\w)")
_THOUSANDS = re.compile(r"[^0-9]{0,5}[1-9][0-9]{0,2},[0-9]{3}(?![0-9]).*")
_ROW_OR_COMMENT = "is it a row or a comment? Drop the #, or delete the row"


@dataclass(frozen=True)
class Columns:
    """What a kind of table has."""

    # The column that each plain name stands for.
    names: Mapping[str, str]
    required: Collection[str]
    numbers: Collection[str]
    # Any text is valid in these.
    free: Collection[str]
    # In plain spelling. A line with a cell that is one of them is a row.
    row_words: Collection[str]
    # A number in one of these holds an order back, so it cannot be ignored.
    restraints: Collection[str]


@dataclass
class Findings:
    """By line. Problems stop the file; remarks do not."""

    problems: list[tuple[int, str]] = field(default_factory=list)
    remarks: list[tuple[int, str]] = field(default_factory=list)


class Row(NamedTuple):
    line: int
    # By column; an empty cell is left out.
    cells: dict[str, str]
    # The row as it is written, if the file is text.
    text: str


def plain_name(name: str) -> str:
    """Time in Force, timeInForce and TIME_IN_FORCE are one name."""
    return re.sub(r"[\W_]", "", name.lower())


def _is_figure(cell: str) -> bool:
    return bool(readings(without_unit(cell)[0]))


def _title(title: str) -> str:
    """In its own script, since the user may have to type it."""
    return repr(title) if title.isprintable() and len(title) < 90 else quoted(title)


class SheetTable:
    def __init__(
        self, sheets: Iterable[Sheet], kind: Columns, ignored: Collection[str], findings: Findings
    ) -> None:
        self._kind, self._findings = kind, findings
        # A title such as % has no plain name, and is matched as it is written.
        self._ignored = {plain_name(title) or title for title in ("", "#", *ignored)}
        self.sheet, self.header = self._find_header(sheets)
        # The unit that a column's title gives.
        self.units: dict[str, str] = {}
        # For each title; empty for one that is not read.
        self.columns = [self._column(title) for title in self.header.cells]
        for column in dict.fromkeys(filter(None, self.columns)):
            if self.columns.count(column) > 1:
                self._problem(
                    self.header, f"two columns give the {column}; keep one, or use --ignore-column"
                )
        self._width = max(at + 1 for at, title in enumerate(self.header.cells) if title)
        # A stop loss is the price of a later order, and not a term of this one.
        self._ignored_restraints = {
            at: column
            for at, (column, unit) in enumerate(map(self._named, self.header.cells))
            if column in kind.restraints and not self.columns[at] and unit.lower() != "loss"
        }

    def _find_header(self, sheets: Iterable[Sheet]) -> tuple[Sheet, Line]:
        best, found = 1, None
        for sheet in sheets:
            # Under a wrong delimiter, quotes can seem to be left open.
            with suppress(*[InvalidInput] if sheet.delimiter else []):
                uncommented = (line for line in sheet.lines() if not line.is_comment)
                for line in islice(uncommented, _TITLE_LINES):
                    known = len({self._named(title)[0] for title in line.cells} - {""})
                    if known > best:
                        best, found = known, (sheet, line)
        if found is None:
            raise InvalidInput(
                "no header was found; start with a line like pair,side,quantity,price"
            )
        return found

    def _named(self, title: str) -> tuple[str, str]:
        """The column, if the title names one, and its unit."""
        names = self._kind.names
        if plain_name(title) in names:
            # A sign is no part of a plain name.
            signs = (sign for sign in title if sign in "%‰" or unicodedata.category(sign) == "Sc")
            return names[plain_name(title)], "".join(signs)
        match = _WITH_UNIT.fullmatch(title[:200])
        if match and names.get(plain_name(match[1])) in self._kind.numbers:
            return names[plain_name(match[1])], (match[2] or match[3] or match[4]).strip()
        return "", ""

    def _column(self, title: str) -> str:
        """A misspelled column must not be dropped unseen."""
        column, unit = self._named(title)
        if (plain_name(title) or title) in self._ignored:
            return ""
        if unit and column in self._kind.numbers:
            self.units[column] = unit
        if not column:
            close = get_close_matches(plain_name(title)[:100], self._kind.names, 1, 0.7)
            guess = (
                f"did you mean {self._kind.names[close[0]]}? Rename it" if close else "remove it"
            )
            self._problem(
                self.header,
                f"unknown column {_title(title)}; {guess}, or name it with --ignore-column",
            )
        return column

    def rows(self) -> Iterator[Row]:
        """Yield the rows that have a cell for each column, and report every other line."""
        header = self.header
        for line in self.sheet.lines():
            if line.is_comment or line.number < header.number:
                self._pass_over(line)
            elif line.cells == header.cells:
                continue
            elif self._is_totals(line):
                self._findings.remarks.append((line.number, "this totals row is left out"))
            elif misfit := self._misfit(line):
                self._problem(line, misfit)
            else:
                cells = {
                    name: cell
                    for name, cell in zip(self.columns, line.cells, strict=False)
                    if name and cell
                }
                self._check_ignored(line, cells)
                yield Row(line.number, cells, line.text)

    def _check_ignored(self, line: Line, read: Collection[str]) -> None:
        """Report a row that would trade sooner, or show more, without an ignored cell."""
        for at, column in self._ignored_restraints.items():
            cell = line.cells[at] if at < len(line.cells) else ""
            is_set = isinstance(cell, Doubtful) or any(readings(without_unit(cell)[0]).values())
            if is_set and column not in read:
                self._problem(
                    line,
                    f"its {column} is in the ignored column {_title(self.header.cells[at])}; stop "
                    "ignoring that column, or empty the cell to place a plain order",
                )

    def _problem(self, line: Line, problem: str) -> None:
        self._findings.problems.append((line.number, problem))

    def _has_a_row_word(self, cells: list[str]) -> bool:
        return any(plain_name(cell) in self._kind.row_words for cell in cells)

    def _pass_over(self, line: Line) -> None:
        # It may have another delimiter than the table.
        cells = line.cells if len(line.cells) > 1 else re.split(" *[,;\t|] *", line.cells[0])
        filled = [cell for cell in cells if cell]
        if len(filled) < 3 or not any(map(_is_figure, filled[line.is_comment :])):
            return
        as_wide = len(cells) >= self._width and (line.is_comment or len(filled) > 3)
        if not as_wide and not self._has_a_row_word(cells):
            return
        if not line.is_comment:
            self._problem(
                line, f"it is above the header, on line {self.header.number}; move it below"
            )
        elif line.number > self.header.number and self._may_start_a_row(cells[0]):
            self._problem(
                line,
                f"it is a row, and # cannot be in its {self.columns[0]}; drop the #, or delete "
                "the row"
                if self.columns[0]
                else _ROW_OR_COMMENT,
            )
        else:
            self._findings.remarks.append((line.number, "this row is left out, as a # comment"))

    def _may_start_a_row(self, cell: str) -> bool:
        """Return whether a first cell that starts with # may be meant as the column's value."""
        if self.columns[0] in self._kind.free or not plain_name(self.header.cells[0]):
            return not cell.startswith("# ")
        return not self.columns[0]

    def _is_totals(self, line: Line) -> bool:
        label = next(filter(None, line.cells))
        if not _TOTAL.match(label) or self._has_a_row_word(line.cells):
            return False
        cells = dict(zip(self.columns, line.cells, strict=False))
        words = [cells.get(name) for name in self._kind.required if name not in self._kind.numbers]
        return all(word in (None, "", "-", label) for word in words)

    def _misfit(self, line: Line) -> str:
        cells, titles, width = line.cells, self.header.cells, self._width
        if self.sheet.delimiter == "," and (len(cells) > len(titles) or any(cells[width:])):
            joined = [f"{left},{right}" for left, right in pairwise(cells)]
            numbers = [one for one in joined if re.fullmatch(r"[0-9.]+,[0-9.]+", one)]
            if numbers:
                number = next(filter(_THOUSANDS.fullmatch, numbers), numbers[0])
                return f"it has too many cells; is {number} one number? Drop its comma"
        # A workbook stores no empty cells at a row's end.
        if (len(cells) < width and self.sheet.delimiter) or any(cells[width:]):
            return f"it has {len(cells)} cells, and the header has {width}"
        for at, (cell, title) in enumerate(zip(cells, titles, strict=False)):
            # The first column may be a data frame's index.
            if cell and not title and not (at == 0 and cell.isdigit()):
                return f"{quoted(cell)} is in a column with no name; give that column a title"
        if not self.columns[0] and line.text.lstrip().startswith("#"):
            return _ROW_OR_COMMENT
        return ""

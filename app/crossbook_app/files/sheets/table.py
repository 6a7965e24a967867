"""Finds the table in a sheet: its header, which may be below title lines, and its rows.

A line that could be a row is never skipped silently.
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
from crossbook_app.files.sheets.numbers import possible_values
from crossbook_app.files.sheets.sheet import Sheet, SheetLine, UnreadableCell, normalize_name
from crossbook_app.files.sheets.units import split_unit
from crossbook_common.values.errors import quoted

_MAX_TITLE_LINES = 20
# This matches titles such as Price (USDT), price [USDT], price in USDT and price_usdt.
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[](?:in )?(.+)[)\]]|,? in (.+)|[ ,_]+([^ ,_]+))")
# A pair such as SUM/USDT is not the label of a totals row.
_TOTAL = re.compile(r"(?i)((grand|sub)[ -]?)?(totals?|sum)\b(?![-/:.|]\w)")
_THOUSANDS = re.compile(r"[^0-9]{0,5}[1-9][0-9]{0,2},[0-9]{3}(?![0-9]).*")
_ROW_OR_COMMENT = "is it a row or a comment? Drop the #, or delete the row"


@dataclass(frozen=True)
class TableSchema:
    """The columns that a kind of table can have."""

    # Each normalized title maps to the column that it stands for.
    names: Mapping[str, str]
    required: Collection[str]
    numbers: Collection[str]
    # Any text is valid in these columns.
    free_text: Collection[str]
    # A line is a row if one of its cells, normalized, is one of these.
    row_keywords: Collection[str]
    # A number in one of these columns restricts an order, so it must not be ignored.
    protective: Collection[str]


@dataclass
class Diagnostics:
    """Messages by line number. A problem rejects the file, and a remark does not."""

    problems: list[tuple[int, str]] = field(default_factory=list)
    remarks: list[tuple[int, str]] = field(default_factory=list)

    def add_problem(self, line: int, text: str) -> None:
        self.problems.append((line, text))

    def add_remark(self, line: int, text: str) -> None:
        self.remarks.append((line, text))


class TableRow(NamedTuple):
    line: int
    # The cells are keyed by column, and empty ones are left out.
    cells: dict[str, str]
    # This is the row as written, if the file is text.
    text: str


def _is_number(cell: str) -> bool:
    return bool(possible_values(split_unit(cell)[0]))


def _quoted_title(title: str) -> str:
    """Quote a title without escaping its letters, since the user may have to type it."""
    return repr(title) if title.isprintable() and len(title) < 90 else quoted(title)


class SheetTable:
    def __init__(
        self,
        sheets: Iterable[Sheet],
        schema: TableSchema,
        ignored: Collection[str],
        diagnostics: Diagnostics,
    ) -> None:
        self._schema, self._diagnostics = schema, diagnostics
        # A title such as % normalizes to nothing, so it is matched as it is written.
        self._ignored = {normalize_name(title) or title for title in ("", "#", *ignored)}
        self.sheet, self.header = self._find_header(sheets)
        # Each column whose title gives a unit maps to that unit.
        self.units: dict[str, str] = {}
        # This names the column of each title, and is empty for one that is not read.
        self.columns = [self._column(title) for title in self.header.cells]
        for column in dict.fromkeys(filter(None, self.columns)):
            if self.columns.count(column) > 1:
                problem = f"two columns give the {column}; keep one, or use --ignore-column"
                self._problem(self.header, problem)
        self._width = max(index + 1 for index, title in enumerate(self.header.cells) if title)
        # A stop loss is the price of a later order, and not a term of this one.
        self._ignored_protective = {
            index: column
            for index, (column, unit) in enumerate(map(self._parse_title, self.header.cells))
            if column in schema.protective and not self.columns[index] and unit.lower() != "loss"
        }

    def _find_header(self, sheets: Iterable[Sheet]) -> tuple[Sheet, SheetLine]:
        """Return the line that names the most columns, at least two, and its sheet."""
        best, found = 1, None
        for sheet in sheets:
            # Under a wrong delimiter, quotes can seem to be left open.
            with suppress(*[InvalidInput] if sheet.delimiter else []):
                uncommented = (line for line in sheet.lines() if not line.is_comment)
                for line in islice(uncommented, _MAX_TITLE_LINES):
                    known = len({self._parse_title(title)[0] for title in line.cells} - {""})
                    if known > best:
                        best, found = known, (sheet, line)
        if found is None:
            example = "pair,side,quantity,price"
            raise InvalidInput(f"no header was found; start with a line like {example}")
        return found

    def _parse_title(self, title: str) -> tuple[str, str]:
        """Return the column that a title names and its unit, either of which may be empty."""
        names = self._schema.names
        if normalize_name(title) in names:
            # Normalizing drops a currency or percent sign, which is the title's unit.
            signs = (sign for sign in title if sign in "%‰" or unicodedata.category(sign) == "Sc")
            return names[normalize_name(title)], "".join(signs)
        match = _WITH_UNIT.fullmatch(title[:200])
        if match and names.get(normalize_name(match[1])) in self._schema.numbers:
            return names[normalize_name(match[1])], (match[2] or match[3] or match[4]).strip()
        return "", ""

    def _column(self, title: str) -> str:
        """Return the title's column. Report an unknown title, since it may be a misspelling."""
        column, unit = self._parse_title(title)
        if (normalize_name(title) or title) in self._ignored:
            return ""
        if unit and column in self._schema.numbers:
            self.units[column] = unit
        if not column:
            names = self._schema.names
            close = get_close_matches(normalize_name(title)[:100], names, 1, 0.7)
            guess = f"did you mean {names[close[0]]}? Rename it" if close else "remove it"
            advice = f"{guess}, or name it with --ignore-column"
            self._problem(self.header, f"unknown column {_quoted_title(title)}; {advice}")
        return column

    def rows(self) -> Iterator[TableRow]:
        """Yield the rows that have a cell for each column, and report every other line."""
        header = self.header
        for line in self.sheet.lines():
            if line.is_comment or line.number < header.number:
                self._skip(line)
            elif line.cells == header.cells:
                continue
            elif self._is_totals(line):
                self._diagnostics.add_remark(line.number, "this totals row is left out")
            elif problem := self._shape_problem(line):
                self._problem(line, problem)
            else:
                named = zip(self.columns, line.cells, strict=False)
                cells = {name: cell for name, cell in named if name and cell}
                self._check_ignored(line, cells)
                yield TableRow(line.number, cells, line.text)

    def _check_ignored(self, line: SheetLine, read: Collection[str]) -> None:
        """Report a row that would trade sooner, or show more, without an ignored cell."""
        for index, column in self._ignored_protective.items():
            cell = line.cells[index] if index < len(line.cells) else ""
            values = possible_values(split_unit(cell)[0]).values()
            if column not in read and (isinstance(cell, UnreadableCell) or any(values)):
                title = _quoted_title(self.header.cells[index])
                advice = "stop ignoring that column, or empty the cell to place a plain order"
                self._problem(line, f"its {column} is in the ignored column {title}; {advice}")

    def _problem(self, line: SheetLine, problem: str) -> None:
        self._diagnostics.add_problem(line.number, problem)

    def _has_row_keyword(self, cells: list[str]) -> bool:
        return any(normalize_name(cell) in self._schema.row_keywords for cell in cells)

    def _skip(self, line: SheetLine) -> None:
        """Skip a comment or a line above the header, and report it if it looks like a row."""
        # The line may use another delimiter than the table.
        cells = line.cells if len(line.cells) > 1 else re.split(" *[,;\t|] *", line.cells[0])
        filled = [cell for cell in cells if cell]
        if len(filled) < 3 or not any(map(_is_number, filled[line.is_comment :])):
            return
        as_wide = len(cells) >= self._width and (line.is_comment or len(filled) > 3)
        if not as_wide and not self._has_row_keyword(cells):
            return
        header_line, first = self.header.number, self.columns[0]
        if not line.is_comment:
            self._problem(line, f"it is above the header, on line {header_line}; move it below")
        elif line.number > header_line and self._may_start_a_row(cells[0]):
            problem = f"it is a row, and # cannot be in its {first}; drop the #, or delete the row"
            self._problem(line, problem if first else _ROW_OR_COMMENT)
        else:
            self._diagnostics.add_remark(line.number, "this row is left out, as a # comment")

    def _may_start_a_row(self, cell: str) -> bool:
        """Return whether a first cell that starts with # may be meant as the column's value."""
        if self.columns[0] in self._schema.free_text or not normalize_name(self.header.cells[0]):
            return not cell.startswith("# ")
        return not self.columns[0]

    def _is_totals(self, line: SheetLine) -> bool:
        label = next(filter(None, line.cells))
        if not _TOTAL.match(label) or self._has_row_keyword(line.cells):
            return False
        cells = dict(zip(self.columns, line.cells, strict=False))
        text_columns = (name for name in self._schema.required if name not in self._schema.numbers)
        return all(cells.get(name) in (None, "", "-", label) for name in text_columns)

    def _shape_problem(self, line: SheetLine) -> str:
        """Return why the line's cells do not fit the header, or an empty string if they do."""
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
        for index, (cell, title) in enumerate(zip(cells, titles, strict=False)):
            # The first column may be a data frame's index.
            if cell and not title and not (index == 0 and cell.isdigit()):
                return f"{quoted(cell)} is in a column with no name; give that column a title"
        if not self.columns[0] and line.text.lstrip().startswith("#"):
            return _ROW_OR_COMMENT
        return ""

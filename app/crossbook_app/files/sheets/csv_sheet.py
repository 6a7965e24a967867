"""Splits CSV text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from functools import partial

from crossbook.errors import InvalidInput
from crossbook_app.files.sheets.sheet import MAX_ROWS, Sheet, SheetLine

_DELIMITERS = ",;\t|"
# A spreadsheet's errors, such as #N/A and #REF!, are not comments.
_COMMENT = re.compile(r"#(?![,;\t|]|N/A|[A-Z/0]+[!?])")
# Excel's `sep=` line and a Markdown code fence are not part of the table.
_WRAPPING = re.compile(r"sep=.$|```\w*\s*$")
_INVISIBLE = "\u200b\u200e\u200f\u2060"


def candidate_sheets(text: str) -> list[Sheet]:
    """Return one sheet for each possible delimiter. The right one is the one with a header."""
    length = text.count("\n") + 1
    if length > MAX_ROWS:
        raise InvalidInput(f"it has {length} lines, and the most is {MAX_ROWS}; split it")
    lines = text.split("\n")
    return [Sheet(one, partial(_lines, lines, one), length) for one in _DELIMITERS]


def _lines(lines: list[str], delimiter: str) -> Iterator[SheetLine]:
    start = index = 0

    def feed() -> Iterator[str]:
        nonlocal index
        while index < len(lines):
            index += 1
            # Inside quotes, # starts no comment. In a comment, a quote opens nothing.
            yield (lines[index - 1].replace('"', "") if is_comment else lines[index - 1]) + "\n"

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
    while (start := index) < len(lines):
        if _WRAPPING.match(lines[start]):
            index += 1
            continue
        is_comment = _COMMENT.match(lines[start]) is not None
        try:
            cells = next(reader)
        except csv.Error as error:
            raise InvalidInput(f"line {start + 1}: {error}; is a quote left open?") from None
        if index > start + 1 and _swallows_rows(cells, delimiter):
            raise InvalidInput(f"line {start + 1}: a quote is opened and not closed on this line")
        if any(trimmed := [cell.strip().strip(_INVISIBLE) for cell in cells]):
            yield SheetLine(start + 1, trimmed, "\n".join(lines[start:index]), is_comment)


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Return whether a multi-line cell holds what looks like a row, as a stray quote causes."""
    lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= 2 for line in lines)

"""Cuts CSV text into cells."""

import csv
import re
from collections.abc import Iterator
from functools import partial

from crossbook.errors import InvalidInput
from crossbook_app.files.sheets.sheet import MAX_ROWS, Line, Sheet

_DELIMITERS = ",;\t|"
# A spreadsheet's errors, such as #N/A and #REF!, are no comments.
_COMMENT = re.compile(r"#(?![,;\t|]|N/A|[A-Z/0]+[!?])")
_WRAPPING = re.compile(r"sep=.$|```\w*\s*$")
_INVISIBLE = "\u200b\u200e\u200f\u2060"


def readings_of(text: str) -> list[Sheet]:
    """One for each delimiter. The right one is that under which a header shows."""
    length = text.count("\n") + 1
    if length > MAX_ROWS:
        raise InvalidInput(f"it has {length} lines, and the most is {MAX_ROWS}; split it")
    written = text.split("\n")
    return [Sheet(one, partial(_lines, written, one), length) for one in _DELIMITERS]


def _lines(written: list[str], delimiter: str) -> Iterator[Line]:
    start = at = 0

    def feed() -> Iterator[str]:
        nonlocal at
        while at < len(written):
            at += 1
            # Inside quotes, # starts no comment. In a comment, a quote opens nothing.
            yield (written[at - 1].replace('"', "") if is_comment else written[at - 1]) + "\n"

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True)
    while (start := at) < len(written):
        if _WRAPPING.match(written[start]):
            at += 1
            continue
        is_comment = _COMMENT.match(written[start]) is not None
        try:
            cells = next(reader)
        except csv.Error as error:
            raise InvalidInput(f"line {start + 1}: {error}; is a quote left open?") from None
        if at > start + 1 and _swallows_rows(cells, delimiter):
            raise InvalidInput(f"line {start + 1}: a quote is opened and not closed on this line")
        if any(trimmed := [cell.strip().strip(_INVISIBLE) for cell in cells]):
            yield Line(start + 1, trimmed, "\n".join(written[start:at]), is_comment)


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """A note may have several lines, but one that reads like a row is a stray quote's work."""
    lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= 2 for line in lines)

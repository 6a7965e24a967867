"""A file as numbered rows of cells, whatever its format."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

MAX_ROWS = 1_100_000


class UnreadableCell(str):
    """Stands in for a cell that cannot be read reliably. Its text says what is wrong."""


class SheetLine(NamedTuple):
    number: int
    # The cells are trimmed. A line whose cells are all empty is skipped.
    cells: list[str]
    # This is the row as written, on one line or several. It is empty for a workbook.
    text: str = ""
    is_comment: bool = False


@dataclass(frozen=True)
class Sheet:
    # The delimiter is empty for a workbook.
    delimiter: str
    # Each call reads the sheet from its start.
    lines: Callable[[], Iterator[SheetLine]]
    # This is an estimate of the number of lines, for a progress bar.
    length: int


def normalize_name(name: str) -> str:
    """Drop case and punctuation, so that Time in Force, timeInForce and TIME_IN_FORCE match."""
    return re.sub(r"[\W_]", "", name.lower())

"""A file as numbered rows of cells, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

MAX_ROWS = 1_100_000


class Doubtful(str):
    """In place of a cell that cannot be read: what is wrong with it."""


class Line(NamedTuple):
    number: int
    # Trimmed. A line with none filled is left out.
    cells: list[str]
    # The row as it is written, on one line or several. It is empty for a workbook.
    text: str = ""
    is_comment: bool = False


@dataclass(frozen=True)
class Sheet:
    # What divides its cells; empty for a workbook.
    delimiter: str
    # Each call reads the sheet from its start.
    lines: Callable[[], Iterator[Line]]
    # About how many there are, for a progress bar.
    length: int

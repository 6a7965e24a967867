"""Reads a sheet of an .xlsx workbook, and refuses a cell that does not hold what it shows."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import lru_cache
from itertools import islice, repeat
from typing import Any

import openpyxl

from crossbook.errors import InvalidInput
from crossbook_app.files.sheets.numbers import Exact
from crossbook_app.files.sheets.sheet import MAX_ROWS, Doubtful, Line, Sheet
from crossbook_common.values.errors import quoted

MAX_UNPACKED_BYTES = 1024**3
_MAX_CELLS = 30_000_000
# All that a spreadsheet keeps of a number, and shows.
_DIGITS = 15
# Arithmetic in binary leaves an error of this relative size at most, which nobody means.
_NOISE = Decimal("1e-9")
_WIDE = Context(prec=400)
# In a number format: text, an escaped or a padding character, and a currency or a colour.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[\$([^]-]*)[^]]*]|\[[A-Za-z][^]]*]')
_PLAIN_FORMAT = re.compile(r"([#0?,]*[#0?])(?:\.([#0?]*))?")
_HIDDEN = re.compile(
    rb'<(?:\w+:)?(?:row|col) [^>]*(?:hidden="(?:1|true)| (?:ht|width)="0(?:\.0*)?")'
)
# Of cells merged down, only the first has the value that all of them show.
_MERGED_DOWN = re.compile(rb'mergeCell ref="[A-Z]+([0-9]+):[A-Z]+(?!\1")[0-9]+"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def read_workbook(
    data: bytes,
    name: str | None,
    is_title: Callable[[str], bool],
    remark: Callable[[int, str], None],
) -> Sheet:
    """`is_title` tells a header's cells. `remark` is told of what is there and is not read."""
    with _as_input():
        archive = zipfile.ZipFile(io.BytesIO(data))
        if (size := sum(part.file_size for part in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise InvalidInput(f"it unpacks to {size} bytes, and the most is {MAX_UNPACKED_BYTES}")
        book = _open(data, values=True)
        values = _choose(book, name, is_title)
        if name is None and len(book.worksheets) > 1:
            remark(1, f"of the workbook's sheets, only {quoted(values.title)} is read")
        has_formulas, length = _survey(archive, values)
        formulas = _open(data, values=False)[values.title] if has_formulas else None

    def lines() -> Iterator[Line]:
        seen = 0
        with _as_input():
            sources = repeat(()) if formulas is None else _rows(formulas)
            for number, (row, source) in enumerate(zip(_rows(values), sources, strict=False), 1):
                seen += len(row)
                if number > MAX_ROWS or seen > _MAX_CELLS:
                    raise InvalidInput(f"it has over {MAX_ROWS} rows or {_MAX_CELLS} cells")
                cells = [_shown(cell) for cell in row]
                for at, cell in enumerate(source):
                    if cell.data_type == "f" and row[at].value is None and row[at].data_type == "n":
                        cells[at] = Doubtful(
                            "is a formula that was never worked out; open and save the file"
                        )
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield Line(number, cells)

    return Sheet("", lines, length)


@contextmanager
def _as_input() -> Iterator[None]:
    """A damaged workbook can make its reader raise anything."""
    try:
        yield
    except InvalidInput:
        raise
    except Exception as error:
        raise InvalidInput(
            f"it is not a sound .xlsx workbook ({quoted(str(error))}); save it again, or as CSV"
        ) from None


def _open(data: bytes, values: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=values, keep_links=False
        )


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs record a wrong size, and the rows past it would be dropped.
    sheet.reset_dimensions()
    rows: Iterator[tuple[Any, ...]] = sheet.iter_rows()
    return rows


def _choose(book: Any, name: str | None, is_title: Callable[[str], bool]) -> Any:
    titles = ", ".join(quoted(sheet.title) for sheet in book.worksheets)
    if name is not None:
        named = [sheet for sheet in book.worksheets if sheet.title.lower() == name.lower()]
        if not named:
            raise InvalidInput(f"it has no sheet {quoted(name)}, only {titles}")
        return named[0]
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    used = [
        sheet
        for sheet in visible
        if any(
            sum(is_title(str(cell.value)) for cell in row) > 1 for row in islice(_rows(sheet), 100)
        )
    ]
    if len(used) > 1:
        raise InvalidInput(f"several sheets have a header; choose one of {titles} with --sheet")
    return (used or visible)[0]


def _survey(archive: zipfile.ZipFile, sheet: Any) -> tuple[bool, int]:
    """Whether it has formulas, and about how many rows. Its reader does not say what is hidden."""
    has_formulas, rows, tail = False, 0, b""
    with archive.open(sheet._worksheet_path) as part:
        while chunk := part.read(1 << 22):
            if _HIDDEN.search(tail + chunk):
                raise InvalidInput("it has hidden or filtered rows or columns; show or delete them")
            if _MERGED_DOWN.search(tail + chunk):
                raise InvalidInput("it has cells that are merged across rows; give each its value")
            has_formulas = has_formulas or _FORMULA.search(tail + chunk) is not None
            rows, tail = rows + chunk.count(b"row>"), chunk[-1000:]
    if rows > MAX_ROWS:
        raise InvalidInput(f"it has {rows} rows, and the most is {MAX_ROWS}; split it")
    return has_formulas, rows


def _shown(cell: Any) -> str:
    value = cell.value
    if value is not None and cell.font.strike:
        return Doubtful("is struck through; delete the row, or clear that format")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return (
            value.isoformat()
            if isinstance(value, datetime)
            else str("" if value is None else value).strip()
        )
    held = Decimal(f"{value:.{_DIGITS}g}")
    if not held.is_finite() or held.adjusted() >= _DIGITS:
        return Doubtful(f"{held:E} is too long for a spreadsheet's numbers; write it as text")
    layout = _layout(cell.number_format)
    if layout is None:
        return Doubtful(f"{held:f} is in the format {quoted(cell.number_format)}; use a plain one")
    zeros, places, unit = layout
    shown = (
        held if places is None else held.quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP, _WIDE)
    )
    if abs(shown - held) > abs(held) * _NOISE:
        return Doubtful(
            f"in {cell.coordinate} holds {held:f} but shows {shown:f}; round it, or show all of it"
        )
    whole, point, part = f"{shown:f}".partition(".")
    text = f"{whole.zfill(zeros)}{point}{part} {unit}".strip()
    return text if held < 0 else Exact(text)


@lru_cache(maxsize=256)
def _layout(number_format: str) -> tuple[int, int | None, str] | None:
    """Its least digits, its places if fixed, and its unit. None for a percentage or such."""
    positive = number_format.partition(";")[0]
    unit = "".join("".join(filter(None, hit.groups())) for hit in _LITERAL.finditer(positive))
    bare = _LITERAL.sub("", positive)
    unit = (unit + "".join(re.findall("[$€£¥]", bare))).replace(" ", "").strip("()")
    bare = re.sub("[$€£¥ ]", "", bare)
    if bare.lower() in ("general", "@", ""):
        return 0, None, unit
    match = _PLAIN_FORMAT.fullmatch(bare)
    if match is None or unit.isdigit():
        return None
    return match[1].count("0"), len(match[2] or ""), unit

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
from crossbook_app.files.sheets.numbers import WorkbookNumber
from crossbook_app.files.sheets.sheet import MAX_ROWS, Sheet, SheetLine, UnreadableCell
from crossbook_common.values.errors import quoted

MAX_UNPACKED_BYTES = 1024**3
_MAX_CELLS = 30_000_000
# A spreadsheet keeps and shows this many significant digits.
_SIGNIFICANT_DIGITS = 15
# A relative difference up to this size is floating-point error, and not rounding.
_FLOAT_TOLERANCE = Decimal("1e-9")
_HIGH_PRECISION = Context(prec=400)
# This matches a number format's text, escaped or padding characters, currency and colour.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[\$([^]-]*)[^]]*]|\[[A-Za-z][^]]*]')
_PLAIN_FORMAT = re.compile(r"([#0?,]*[#0?])(?:\.([#0?]*))?")
_HIDDEN = re.compile(
    rb'<(?:\w+:)?(?:row|col) [^>]*(?:hidden="(?:1|true)| (?:ht|width)="0(?:\.0*)?")'
)
# Of cells merged across rows, only the first holds the value that all of them show.
_MERGED_DOWN = re.compile(rb'mergeCell ref="[A-Z]+([0-9]+):[A-Z]+(?!\1")[0-9]+"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NEVER_CALCULATED = UnreadableCell("is a formula that was never worked out; open and save the file")


def read_workbook(
    data: bytes,
    name: str | None,
    is_title: Callable[[str], bool],
    remark: Callable[[int, str], None],
) -> Sheet:
    """Return the sheet called `name`, or else the one visible sheet that has a header.

    `is_title` recognizes a header's cells. `remark` is called if other sheets are not read.
    """
    with _errors_as_invalid_input():
        archive = zipfile.ZipFile(io.BytesIO(data))
        if (size := sum(part.file_size for part in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise InvalidInput(f"it unpacks to {size} bytes, and the most is {MAX_UNPACKED_BYTES}")
        workbook = _open(data, values=True)
        values = _choose_sheet(workbook, name, is_title)
        if name is None and len(workbook.worksheets) > 1:
            remark(1, f"of the workbook's sheets, only {quoted(values.title)} is read")
        has_formulas, length = _scan_xml(archive, values)
        formulas = _open(data, values=False)[values.title] if has_formulas else None

    def lines() -> Iterator[SheetLine]:
        seen = 0
        with _errors_as_invalid_input():
            sources = repeat(()) if formulas is None else _rows(formulas)
            for number, (row, source) in enumerate(zip(_rows(values), sources, strict=False), 1):
                seen += len(row)
                if number > MAX_ROWS or seen > _MAX_CELLS:
                    raise InvalidInput(f"it has over {MAX_ROWS} rows or {_MAX_CELLS} cells")
                cells = [_cell_text(cell) for cell in row]
                for index, cell in enumerate(source):
                    stored = row[index] if cell.data_type == "f" else None
                    if stored is not None and stored.value is None and stored.data_type == "n":
                        cells[index] = _NEVER_CALCULATED
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield SheetLine(number, cells)

    return Sheet("", lines, length)


@contextmanager
def _errors_as_invalid_input() -> Iterator[None]:
    """Turn any exception into InvalidInput, since a damaged file can make openpyxl raise any."""
    try:
        yield
    except InvalidInput:
        raise
    except Exception as error:
        problem = f"it is not a sound .xlsx workbook ({quoted(str(error))})"
        raise InvalidInput(f"{problem}; save it again, or as CSV") from None


def _open(data: bytes, values: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):
        file = io.BytesIO(data)
        return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs record a wrong size, and the rows past it would be dropped.
    sheet.reset_dimensions()
    rows: Iterator[tuple[Any, ...]] = sheet.iter_rows()
    return rows


def _choose_sheet(workbook: Any, name: str | None, is_title: Callable[[str], bool]) -> Any:
    titles = ", ".join(quoted(sheet.title) for sheet in workbook.worksheets)
    if name is not None:
        named = [sheet for sheet in workbook.worksheets if sheet.title.lower() == name.lower()]
        if not named:
            raise InvalidInput(f"it has no sheet {quoted(name)}, only {titles}")
        return named[0]

    def has_header(sheet: Any) -> bool:
        top_rows = islice(_rows(sheet), 100)
        return any(sum(is_title(str(cell.value)) for cell in row) > 1 for row in top_rows)

    visible = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    used = list(filter(has_header, visible))
    if len(used) > 1:
        raise InvalidInput(f"several sheets have a header; choose one of {titles} with --sheet")
    return (used or visible)[0]


def _scan_xml(archive: zipfile.ZipFile, sheet: Any) -> tuple[bool, int]:
    """Return whether the sheet has formulas, and about how many rows. Refuse hidden content.

    This scans the XML, since openpyxl's read-only mode does not report hidden or merged cells.
    """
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


def _cell_text(cell: Any) -> str:
    """Return the cell's text as the sheet shows it, or an UnreadableCell."""
    value = cell.value
    if value is not None and cell.font.strike:
        return UnreadableCell("is struck through; delete the row, or clear that format")
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    stored = Decimal(f"{value:.{_SIGNIFICANT_DIGITS}g}")
    if not stored.is_finite() or stored.adjusted() >= _SIGNIFICANT_DIGITS:
        problem = f"{stored:E} is too long for a spreadsheet's numbers"
        return UnreadableCell(f"{problem}; write it as text")
    if (layout := _parse_number_format(cell.number_format)) is None:
        problem = f"{stored:f} is in the format {quoted(cell.number_format)}"
        return UnreadableCell(f"{problem}; use a plain one")
    zeros, places, unit = layout
    shown = stored
    if places is not None:
        shown = stored.quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP, _HIGH_PRECISION)
    if abs(shown - stored) > abs(stored) * _FLOAT_TOLERANCE:
        problem = f"in {cell.coordinate} holds {stored:f} but shows {shown:f}"
        return UnreadableCell(f"{problem}; round it, or show all of it")
    whole, point, part = f"{shown:f}".partition(".")
    text = f"{whole.zfill(zeros)}{point}{part} {unit}".strip()
    return text if stored < 0 else WorkbookNumber(text)


@lru_cache(maxsize=256)
def _parse_number_format(number_format: str) -> tuple[int, int | None, str] | None:
    """Return a format's minimum whole digits, its decimal places if fixed, and its unit.

    Return None for a format that changes the value, such as a percentage.
    """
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

"""Parses a CSV file or a workbook into orders, and reports every problem by its line."""

import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, get_args

from crossbook.errors import InvalidInput, as_client_errors
from crossbook.orders import Place
from crossbook.records import SelfTrade, Side, TimeInForce
from crossbook.transport.asset_directory import Pair
from crossbook.values import check_int, decimal_text, to_timestamp
from crossbook_app import order_fields
from crossbook_app.files import operator_input
from crossbook_app.files.sheets import csv_sheet
from crossbook_app.files.sheets.numbers import (
    SHORTENED,
    DecimalMark,
    NumberParser,
    WorkbookNumber,
    possible_values,
)
from crossbook_app.files.sheets.sheet import Sheet, UnreadableCell, normalize_name
from crossbook_app.files.sheets.split_numbers import SplitNumberDetector
from crossbook_app.files.sheets.table import Diagnostics, SheetTable, TableRow, TableSchema
from crossbook_app.files.sheets.units import SIGNS, UnitLabel, split_unit
from crossbook_app.files.text_file import decode_text, read_bytes
from crossbook_common.values import names
from crossbook_common.values.errors import quoted

# A Track wraps a long loop in a progress bar. It takes a label, the items and an estimated count.
Track = Callable[[str, Iterable[Any], int], Iterable[Any]]

# Each column maps to the other titles that it may have.
_ALIASES = {
    "account": "",
    "order_id": "id client_order_id cl_ord_id client_id order_no order_number",
    "pair": "symbol market instrument ticker product product_id trading_pair currency_pair",
    "base": "base_denom base_asset base_currency",
    "quote": "quote_denom quote_asset quote_currency",
    "side": "direction action buy_sell b_s order_side",
    "quantity": "qty size amount volume order_qty order_quantity order_size order_amount",
    "price": "limit_price order_price limit rate px",
    "stop_price": "stop stop_px stop_trigger stop_trigger_price trigger trigger_price trigger_px",
    # "iceberg" and "visible" alone are not aliases, since a 1 under them may mean yes.
    "display_quantity": "display_qty display_size display_amount displayed_quantity peak_size "
    "visible_quantity visible_qty visible_size visible_amount iceberg_quantity iceberg_qty "
    "iceberg_size show_quantity show_qty show_size max_show max_floor",
    "quote_quantity": "quote_qty quote_size quote_amount quote_order_qty cash_order_qty "
    "quantity_quote qty_quote size_quote amount_quote notional funds",
    "type": "order_type ord_type",
    "time_in_force": "tif",
    "self_trade": "",
    "good_til_height": "",
    "good_til_time": "",
}
_NOTE_TITLES = ("note", "notes", "comment", "comments", "remark", "remarks", "memo")
# Each column that holds a keyword maps to its choices and their synonyms.
_KEYWORDS: dict[str, tuple[tuple[str, ...], dict[str, str]]] = {
    "side": (
        get_args(Side),
        {"b": "buy", "bid": "buy", "s": "sell", "ask": "sell", "offer": "sell"},
    ),
    "type": (
        ("limit", "market", "stop_limit", "stop_market", "iceberg"),
        {"lmt": "limit", "mkt": "market", "stplmt": "stop_limit", "stpmkt": "stop_market"},
    ),
    "time_in_force": (get_args(TimeInForce), {"postonly": "alo"}),
    "self_trade": (get_args(SelfTrade), {}),
}
_KEYWORD_FORMS = {
    column: {normalize_name(choice): choice for choice in choices} | others
    for column, (choices, others) in _KEYWORDS.items()
}
_COLUMN_NEEDED_BY_TYPE = {
    "stop_limit": "stop_price",
    "stop_market": "stop_price",
    "iceberg": "display_quantity",
}
_NUMBER_COLUMNS = ("quantity", "price", *order_fields.NUMBERS)
_SCHEMA = TableSchema(
    names={
        normalize_name(name): column
        for column, more in _ALIASES.items()
        for name in (column, *more.split())
    },
    required=("pair", "base", "quote", "side", "quantity"),
    numbers=_NUMBER_COLUMNS,
    free_text=("account", "order_id"),
    row_keywords=_KEYWORD_FORMS["side"],
    protective=(*order_fields.PRICES, *order_fields.BASE_AMOUNTS),
)
# Spreadsheets and data frames write these for an empty cell, but they are valid as names.
_NULL_MARKERS = ("-", "na", "n/a", "nan", "null", "none")
_NAME_COLUMNS = ("account", "order_id", "base", "quote")
_PLAIN_DIGITS = re.compile("[0-9.,]+")


@dataclass(frozen=True)
class FileOptions:
    """The user's flags on how to read a file."""

    # This account is used for the rows that name none.
    account: str = ""
    decimal_mark: DecimalMark | None = None
    ignored: Collection[str] = ()
    sheet: str | None = None
    # Every comma outside quotes ends a cell, even one that looks like part of a number.
    split_at_commas: bool = False


class OrderRow(NamedTuple):
    """A parsed row. It is much smaller than a Place, since a file can have a million rows."""

    line: int
    account: str
    # The id is empty if the file gives none.
    order_id: str
    pair: Pair
    side: Side
    # Numbers are kept as plain decimal text.
    quantity: str | None
    price: str | None
    market: bool
    time_in_force: TimeInForce | None
    self_trade: SelfTrade
    good_til_height: int | None
    good_til_time: datetime | None
    # The row or the header gives these units, and `resolve_rows` checks them against the pair.
    units: tuple[UnitLabel, ...]
    # Each of `order_fields.OPTIONAL` needs a field here and an entry in `_ALIASES`.
    stop_price: str | None
    display_quantity: str | None
    quote_quantity: str | None

    def to_command(self, first_sent: datetime | None = None) -> Place:
        return Place(
            self.pair, self.side, self.quantity, self.price, market=self.market,
            time_in_force=self.time_in_force, self_trade=self.self_trade,
            good_til_height=self.good_til_height, good_til_time=self.good_til_time,
            order_id=self.order_id, account=self.account, first_sent=first_sent,
            **order_fields.values_of(self),
        )  # fmt: skip


def read_orders(
    path: Path, options: FileOptions, diagnostics: Diagnostics, track: Track
) -> list[OrderRow]:
    """Return the file's rows, and add its problems to `diagnostics`.

    A row with a problem is returned too, for further checks only. Raise InvalidInput if the file
    holds no table.
    """
    sheets = _sheets(path, options, diagnostics)
    table = SheetTable(sheets, _SCHEMA, [*_NOTE_TITLES, *options.ignored], diagnostics)
    if problems := _header_problems(table.columns):
        diagnostics.problems += [(table.header.number, f"the header {what}") for what in problems]
        return []
    numbers, raw = NumberParser(table.sheet.delimiter, options.decimal_mark), []
    for row in track("reading", table.rows(), table.sheet.length):
        raw.append(row)
        for column in _NUMBER_COLUMNS:
            if column in row.cells:
                numbers.observe(column, split_unit(row.cells[column])[0])
    if table.sheet.delimiter == "," and not options.split_at_commas:
        diagnostics.problems += _split_number_problems(raw, table.columns, numbers)
    # Popping frees each raw row as soon as it has been parsed.
    raw.reverse()
    rows = (_RowParser(raw.pop(), table, numbers, diagnostics) for _ in range(len(raw)))
    return [row.parse(options.account) for row in track("checking", rows, len(raw))]


def _split_number_problems(
    rows: Iterable[TableRow], columns: list[str], numbers: NumberParser
) -> Iterator[tuple[int, str]]:
    numeric = (*_NUMBER_COLUMNS, "good_til_height")
    detector = SplitNumberDetector(columns, numeric, numbers, _could_be_an_order)
    for row in rows:
        if number := detector.find(row.text):
            question = f"is {quoted(number)[1:-1]} one number? If so, write it without a comma."
            yield row.line, f"{question} If not, put one part in quotes, or give --split-at-commas"


def _could_be_an_order(raw: Mapping[str, str]) -> bool:
    """Return whether a person could mean these cells as an order, however a number is written."""
    cells = _filled(raw)
    words = {
        column: _KEYWORD_FORMS[column].get(normalize_name(cells[column]))
        for column in cells.keys() & _KEYWORDS
    }
    if None in words.values() or any(_presence_problems(cells, words.get("type", "limit"))):
        return False
    pair = " ".join(cells.get(column, "") for column in ("pair", "base", "quote")).lower()
    for column in cells.keys() & _NUMBER_COLUMNS:
        number, unit = split_unit(cells[column])
        # An id such as b1 is not a number with a unit, although b is in the pair.
        is_symbol = unit.lower() in pair and (len(unit) > 2 or " " in cells[column])
        if not possible_values(number) or not (not unit or unit in SIGNS or is_symbol):
            return False
    return True


def _filled(cells: Mapping[str, str]) -> dict[str, str]:
    return {
        column: cell
        for column, cell in cells.items()
        if cell and (column in _NAME_COLUMNS or cell.lower() not in _NULL_MARKERS)
    }


def _sheets(path: Path, options: FileOptions, diagnostics: Diagnostics) -> list[Sheet]:
    data = read_bytes(path)
    if not data.startswith(b"PK\x03\x04"):
        return csv_sheet.candidate_sheets(decode_text(data))
    # openpyxl is slow to import, so only a workbook loads it.
    from crossbook_app.files.sheets.workbook import read_workbook  # noqa: PLC0415

    return [read_workbook(data, options.sheet, _is_title, diagnostics.add_remark)]


def _is_title(text: str) -> bool:
    return normalize_name(text) in _SCHEMA.names


def _header_problems(columns: list[str]) -> list[str]:
    needed = ("side",) if "quote_quantity" in columns else ("side", "quantity")
    problems = [f"has no {column} column" for column in needed if column not in columns]
    if {"pair", "base", "quote"} & set(columns) not in ({"pair"}, {"base", "quote"}):
        problems.append("needs either a pair column, or base and quote")
    return problems


class _RowParser:
    """Parses one row, and records all of its problems rather than only the first."""

    def __init__(
        self, row: TableRow, table: SheetTable, numbers: NumberParser, diagnostics: Diagnostics
    ) -> None:
        self._line, self._numbers, self._diagnostics = row.line, numbers, diagnostics
        self._cells = _filled(row.cells)
        units = table.units.items()
        self._units = [UnitLabel(name, unit) for name, unit in units if name in self._cells]

    def parse(self, account: str) -> OrderRow:
        cells = self._cells
        order_type = self._cell("type", _keyword) if "type" in cells else "limit"
        for problem in _presence_problems(cells, order_type):
            self._diagnostics.add_problem(self._line, problem)
        optional = {column: self._cell(column, self._number) for column in order_fields.NUMBERS}
        return OrderRow(
            self._line,
            sys.intern(self._cell("account", _name) or account),
            self._cell("order_id", _name) or "",
            self._cell("pair", _text)
            or (self._cell("base", _text) or "", self._cell("quote", _text) or ""),
            self._cell("side", _keyword) or "buy",
            self._cell("quantity", self._number),
            self._cell("price", self._number),
            order_type in ("market", "stop_market"),
            self._cell("time_in_force", _keyword),
            self._cell("self_trade", _keyword) or "allow",
            self._cell("good_til_height", _height),
            self._cell("good_til_time", _timestamp),
            tuple(self._units),
            **optional,
        )

    def _cell(self, column: str, parse: Callable[[str, str], object]) -> Any:
        try:
            if isinstance(self._cells.get(column), UnreadableCell):
                raise InvalidInput(f"{column} {self._cells[column]}")
            return parse(column, self._cells[column]) if column in self._cells else None
        except InvalidInput as error:
            self._diagnostics.add_problem(self._line, str(error))
            return None

    def _number(self, column: str, text: str) -> str:
        number, unit = split_unit(text)
        value = self._numbers.parse(column, number)
        if isinstance(text, WorkbookNumber):
            # A workbook stores the number apart from its unit, so the two cannot be confused.
            self._units += [UnitLabel(column, unit)] if unit else []
        elif not _PLAIN_DIGITS.fullmatch(text):
            self._units.append(UnitLabel(column, unit, text))
        return decimal_text(column, value)


def _presence_problems(cells: Collection[str], order_type: str | None) -> Iterator[str]:
    """Yield each missing or conflicting cell. `order_type` is None if the type is invalid."""
    size = "quote_quantity" if "quote_quantity" in cells else "quantity"
    pair = ("base", "quote") if "base" in cells or "quote" in cells else ("pair",)
    for column in ("side", size, *pair):
        if column not in cells:
            yield f"the {column} is missing"
    if (needed := _COLUMN_NEEDED_BY_TYPE.get(order_type or "")) and needed not in cells:
        yield f"the {needed} is missing, which the type {order_type} needs"
    if size == "quote_quantity":
        if "quantity" in cells:
            yield "it has a quantity and a quote_quantity; keep one, or use --ignore-column"
        elif order_type not in ("market", None):
            yield "a quote_quantity needs the type market"
    elif "price" not in cells and order_type is not None:
        if "stop_price" in cells:
            yield "the price is missing; a stop needs one too: its limit, or the worst it accepts"
        elif order_type != "market":
            yield "the price is missing; a market order needs the type market"


def _keyword(column: str, text: str) -> str:
    word = _KEYWORD_FORMS[column].get(normalize_name(text))
    if word is None:
        choices, _ = _KEYWORDS[column]
        raise InvalidInput(f"{column} {quoted(text)} is not one of {', '.join(choices)}")
    return word


def _text(_: str, text: str) -> str:
    return sys.intern(str(text))


def _name(column: str, text: str) -> str:
    # Under a shortened id, a row that was placed before would be placed again.
    if SHORTENED.fullmatch(text):
        cell = f"{column} {quoted(text)}"
        raise InvalidInput(f"{cell} was shortened by a spreadsheet; save it as text")
    with as_client_errors():
        return (names.ACCOUNT if column == "account" else names.ORDER_ID).check(column, str(text))


def _height(column: str, text: str) -> int:
    return check_int(column, operator_input.integer(column, text), 1, 2**64 - 1)


def _timestamp(column: str, text: str) -> datetime:
    time = operator_input.timestamp(column, text)
    to_timestamp(column, time)
    return time

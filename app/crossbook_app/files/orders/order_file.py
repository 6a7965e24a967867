"""Turns a CSV file or a workbook into orders: all of its rows, or none."""

import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args

from crossbook.conversion.commands import Place
from crossbook.errors import InvalidInput, checking
from crossbook.records import SelfTrade, Side, TimeInForce
from crossbook.transport.asset_directory import Pair
from crossbook.values import spelled, to_timestamp, whole
from crossbook_app.files import operator_input
from crossbook_app.files.sheets import csv_sheet
from crossbook_app.files.sheets.numbers import SHORTENED, DecimalMark, Exact, Numbers, readings
from crossbook_app.files.sheets.sheet import Doubtful, Sheet
from crossbook_app.files.sheets.split_numbers import SplitNumbers
from crossbook_app.files.sheets.table import Columns, Findings, Row, SheetTable, plain_name
from crossbook_app.files.sheets.units import SIGNS, Unit, without_unit
from crossbook_app.files.text_file import decoded, read_bytes
from crossbook_common.values import names
from crossbook_common.values.errors import quoted

T = TypeVar("T")
# Wraps a long loop in a progress bar: what it does, the items, and about how many there are.
Track = Callable[[str, Iterable[T], int], Iterable[T]]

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
    # Not "iceberg" or "visible" alone, under which a 1 may mean yes.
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
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "memo")
# For each column of words: its choices, and what else they are called.
_WORDS: dict[str, tuple[tuple[str, ...], dict[str, str]]] = {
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
_SPELLINGS = {
    column: {plain_name(choice): choice for choice in choices} | others
    for column, (choices, others) in _WORDS.items()
}
# The columns that make a row more than a plain order, and the types that promise one of them.
KINDS = ("stop_price", "display_quantity", "quote_quantity")
_PROMISES = {"stop_limit": "stop_price", "stop_market": "stop_price", "iceberg": "display_quantity"}
_NUMBERS = ("quantity", "price", *KINDS)
_COLUMNS = Columns(
    names={
        plain_name(name): column
        for column, more in _ALIASES.items()
        for name in (column, *more.split())
    },
    required=("pair", "base", "quote", "side", "quantity"),
    numbers=_NUMBERS,
    free=("account", "order_id"),
    row_words=_SPELLINGS["side"],
    restraints=("stop_price", "display_quantity"),
)
# What spreadsheets and data frames write for an empty cell. An account or an id may be so named.
_NOTHING = ("-", "na", "n/a", "nan", "null", "none")
_NAMES = ("account", "order_id", "base", "quote")
_PLAIN_DIGITS = re.compile("[0-9.,]+")


@dataclass(frozen=True)
class FileOptions:
    """What the user says of a file."""

    # For the rows that name none.
    account: str = ""
    decimal_mark: DecimalMark | None = None
    ignored: Collection[str] = ()
    sheet: str | None = None
    # Every comma outside quotes ends a cell, even one that looks like part of a number.
    split_at_commas: bool = False


class OrderRow(NamedTuple):
    """Much smaller than the Place that it gives, as a file can have a million."""

    line: int
    account: str
    # Empty if the file gives none.
    order_id: str
    pair: Pair
    side: Side
    # Plain decimals.
    quantity: str | None
    price: str | None
    market: bool
    time_in_force: TimeInForce | None
    self_trade: SelfTrade
    good_til_height: int | None
    good_til_time: datetime | None
    # The units that the row or the header gives. Only the exchange's names can confirm them.
    units: tuple[Unit, ...]
    stop_price: str | None
    display_quantity: str | None
    quote_quantity: str | None

    def order(self, first_sent: datetime | None = None) -> Place:
        return Place(
            self.pair, self.side, self.quantity, self.price, market=self.market,
            time_in_force=self.time_in_force, self_trade=self.self_trade,
            good_til_height=self.good_til_height, good_til_time=self.good_til_time,
            order_id=self.order_id, account=self.account, first_sent=first_sent,
            stop_price=self.stop_price, display_quantity=self.display_quantity,
            quote_quantity=self.quote_quantity,
        )  # fmt: skip


def read_orders(
    path: Path, how: FileOptions, findings: Findings, track: Track[Any]
) -> list[OrderRow]:
    """Rows with problems are given too, for further checks only.

    Raises InvalidInput if there is no table at all."""
    table = SheetTable(_sheets(path, how, findings), _COLUMNS, [*_NOTES, *how.ignored], findings)
    if lacks := _lacks(table.columns):
        findings.problems += [(table.header.number, f"the header {what}") for what in lacks]
        return []
    numbers, written = Numbers(table.sheet.delimiter, how.decimal_mark), []
    for row in track("reading", table.rows(), table.sheet.length):
        written.append(row)
        for column in _NUMBERS:
            if column in row.cells:
                numbers.notice(column, without_unit(row.cells[column])[0])
    if table.sheet.delimiter == "," and not how.split_at_commas:
        findings.problems += _split_numbers(written, table.columns, numbers)
    # Each is let go as soon as it has been read.
    written.reverse()
    rows = (_RowReader(written.pop(), table.units, numbers, findings) for _ in range(len(written)))
    return [row.read(how.account) for row in track("checking", rows, len(written))]


def _split_numbers(
    rows: Iterable[Row], columns: list[str], numbers: Numbers
) -> Iterator[tuple[int, str]]:
    splits = SplitNumbers(columns, (*_NUMBERS, "good_til_height"), numbers, _could_be_an_order)
    for row in rows:
        if number := splits.find(row.text):
            yield (
                row.line,
                f"is {quoted(number)[1:-1]} one number? If so, write it without a comma. If not, "
                "put one part in quotes, or give --split-at-commas",
            )


def _could_be_an_order(written: Mapping[str, str]) -> bool:
    """Return whether a person could mean these cells as an order, however a number is spelled."""
    cells = _filled(written)
    words = {
        column: _SPELLINGS[column].get(plain_name(cells[column]))
        for column in cells.keys() & _WORDS
    }
    if None in words.values() or any(_gaps(cells, words.get("type", "limit"))):
        return False
    pair = " ".join(cells.get(column, "") for column in ("pair", "base", "quote")).lower()
    for column in cells.keys() & _NUMBERS:
        number, unit = without_unit(cells[column])
        # An id such as b1 is not a number with a unit, although b is in the pair.
        is_symbol = unit.lower() in pair and (len(unit) > 2 or " " in cells[column])
        if not readings(number) or not (not unit or unit in SIGNS or is_symbol):
            return False
    return True


def _filled(cells: Mapping[str, str]) -> dict[str, str]:
    return {k: v for k, v in cells.items() if v and (k in _NAMES or v.lower() not in _NOTHING)}


def _sheets(path: Path, how: FileOptions, findings: Findings) -> list[Sheet]:
    data = read_bytes(path)
    if not data.startswith(b"PK\x03\x04"):
        return csv_sheet.readings_of(decoded(data))
    # Its library takes a moment to load.
    from crossbook_app.files.sheets.workbook import read_workbook  # noqa: PLC0415

    return [
        read_workbook(data, how.sheet, _is_title, lambda *remark: findings.remarks.append(remark))
    ]


def _is_title(text: str) -> bool:
    return plain_name(text) in _COLUMNS.names


def _lacks(columns: list[str]) -> list[str]:
    needed = ("side",) if "quote_quantity" in columns else ("side", "quantity")
    lacks = [f"has no {column} column" for column in needed if column not in columns]
    if {"pair", "base", "quote"} & set(columns) not in ({"pair"}, {"base", "quote"}):
        lacks.append("needs either a pair column, or base and quote")
    return lacks


class _RowReader:
    """Names every problem of one row, not only the first."""

    def __init__(
        self, row: Row, units: Mapping[str, str], numbers: Numbers, findings: Findings
    ) -> None:
        self._line, self._numbers, self._problems = row.line, numbers, findings.problems
        self._cells = _filled(row.cells)
        self._units = [Unit(name, unit) for name, unit in units.items() if name in self._cells]

    def read(self, account: str) -> OrderRow:
        cells = self._cells
        kind = self._cell("type", _word) if "type" in cells else "limit"
        self._problems += [(self._line, problem) for problem in _gaps(cells, kind)]
        stop, shown, amount = (self._cell(column, self._number) for column in KINDS)
        return OrderRow(
            self._line,
            sys.intern(self._cell("account", _name) or account),
            self._cell("order_id", _name) or "",
            self._cell("pair", _text)
            or (self._cell("base", _text) or "", self._cell("quote", _text) or ""),
            self._cell("side", _word) or "buy",
            self._cell("quantity", self._number),
            self._cell("price", self._number),
            kind in ("market", "stop_market"),
            self._cell("time_in_force", _word),
            self._cell("self_trade", _word) or "allow",
            self._cell("good_til_height", _height),
            self._cell("good_til_time", _moment),
            tuple(self._units),
            stop,
            shown,
            amount,
        )

    def _cell(self, column: str, read: Callable[[str, str], object]) -> Any:
        try:
            if isinstance(self._cells.get(column), Doubtful):
                raise InvalidInput(f"{column} {self._cells[column]}")
            return read(column, self._cells[column]) if column in self._cells else None
        except InvalidInput as error:
            self._problems.append((self._line, str(error)))
            return None

    def _number(self, column: str, text: str) -> str:
        number, unit = without_unit(text)
        value = self._numbers.read(column, number)
        if isinstance(text, Exact):
            # A workbook stores the number apart from its unit, so the two cannot be confused.
            self._units += [Unit(column, unit)] if unit else []
        elif not _PLAIN_DIGITS.fullmatch(text):
            self._units.append(Unit(column, unit, text))
        return spelled(column, value)


def _gaps(cells: Collection[str], kind: str | None) -> Iterator[str]:
    """What a row's filled cells leave open. `kind` is None if its type could not be read."""
    size = "quote_quantity" if "quote_quantity" in cells else "quantity"
    pair = ("base", "quote") if "base" in cells or "quote" in cells else ("pair",)
    for column in ("side", size, *pair):
        if column not in cells:
            yield f"the {column} is missing"
    if kind in _PROMISES and _PROMISES[kind] not in cells:
        yield f"the {_PROMISES[kind]} is missing, which the type {kind} needs"
    if size == "quote_quantity":
        if "quantity" in cells:
            yield "it has a quantity and a quote_quantity; keep one, or use --ignore-column"
        elif kind not in ("market", None):
            yield "a quote_quantity needs the type market"
    elif "price" not in cells and kind is not None:
        if "stop_price" in cells:
            yield "the price is missing; a stop needs one too: its limit, or the worst it accepts"
        elif kind != "market":
            yield "the price is missing; a market order needs the type market"


def _word(column: str, text: str) -> str:
    word = _SPELLINGS[column].get(plain_name(text))
    if word is None:
        raise InvalidInput(f"{column} {quoted(text)} is not one of {', '.join(_WORDS[column][0])}")
    return word


def _text(_: str, text: str) -> str:
    return sys.intern(str(text))


def _name(column: str, text: str) -> str:
    # Under a shortened id, a row that was placed before would be placed again.
    if SHORTENED.fullmatch(text):
        raise InvalidInput(
            f"{column} {quoted(text)} was shortened by a spreadsheet; save it as text"
        )
    with checking():
        return (names.ACCOUNT if column == "account" else names.ORDER_ID).check(column, str(text))


def _height(column: str, text: str) -> int:
    return whole(column, operator_input.integer(column, text), 1, 2**64 - 1)


def _moment(column: str, text: str) -> datetime:
    moment = operator_input.moment(column, text)
    to_timestamp(column, moment)
    return moment

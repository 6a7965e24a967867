"""Prints records as tables or as JSON. Numbers are never truncated, and text is never markup."""

import dataclasses
import json
import shutil
import sys
import textwrap
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeVar

import typer
from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

T = TypeVar("T")
Cell = str | int | Decimal | datetime | Text | None
Rows = Iterable[Sequence[Cell]]
_UNWRAPPED_WIDTH = 2000


def console(**settings: Any) -> Console:
    return Console(markup=False, highlight=False, emoji=False, **settings)


def print_lines(*parts: RenderableType) -> None:
    screen = console(width=_UNWRAPPED_WIDTH, height=shutil.get_terminal_size().lines)
    for part in parts:
        screen.print(part)


def show(value: T, as_json: bool, draw: Callable[[T], RenderableType]) -> None:
    if as_json:
        print_json(value)
    else:
        print_lines(draw(value))


def print_json(value: object, indent: int | None = 2) -> None:
    """Print JSON with amounts as strings, since many JSON readers turn numbers into floats."""
    typer.echo(json.dumps(value, indent=indent, default=_for_json))


def print_json_list(values: Iterable[object]) -> None:
    """Print a list as `print_json` does, without holding it in memory."""
    opening = "[\n"
    for value in values:
        text = json.dumps(value, indent=2, default=_for_json)
        sys.stdout.write(opening + textwrap.indent(text, "  "))
        opening = ",\n"
    typer.echo("[]" if opening == "[\n" else "\n]")


def count_of(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _for_json(value: Any) -> object:
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Fraction):
        return str(value)
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    # These two fields describe a response and not the record, so they are printed only if true.
    for name in ("repeated", "cancelling"):
        if not fields.get(name):
            fields.pop(name, None)
    if "filled" in dir(value):
        fields["filled"] = value.filled
    return fields


def table(
    headers: Sequence[str], rows: Rows, empty: str = "", hide_if_empty: Collection[str] = ()
) -> Table | Text:
    """Build a table whose decimal points line up. Omit each empty column of `hide_if_empty`."""
    listed = list(rows)
    if not listed:
        return Text(empty, "dim")
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    columns = []
    for header, column in zip(headers, zip(*listed, strict=True), strict=True):
        if header in hide_if_empty and not any(column):
            continue
        columns.append(column)
        numeric = any(isinstance(cell, int | Decimal) for cell in column)
        drawn.add_column(Text(header), justify="right" if numeric else "left", no_wrap=True)
    for row in zip(*map(_column, columns), strict=True):
        drawn.add_row(*row)
    return drawn


def _column(cells: Sequence[Cell]) -> list[Text]:
    places = max_places(cell for cell in cells if isinstance(cell, Decimal))
    return [_text(cell, places) for cell in cells]


def _text(cell: Cell, places: int) -> Text:
    if isinstance(cell, Decimal):
        return padded(cell, places)
    if isinstance(cell, datetime):
        return Text(f"{cell:%Y-%m-%d %H:%M:%S}")
    if isinstance(cell, Text):
        return cell
    return Text("-", "dim") if cell is None or cell == "" else Text(str(cell))


def max_places(values: Iterable[Decimal]) -> int:
    return max((len(f"{value:f}".partition(".")[2]) for value in values), default=0)


def padded(value: Decimal, places: int, style: str = "") -> Text:
    """Pad a number with dim zeros to `places` decimal places."""
    written = f"{value:f}"
    return Text.assemble(written, (f"{value:.{places}f}"[len(written) :], "dim"), style=style)


def key_value_table(rows: Iterable[tuple[str, Cell]]) -> Table:
    grid = Table.grid(padding=(0, 2))
    for name, value in rows:
        grid.add_row(Text(name, "bold"), _text(value, 0))
    return grid

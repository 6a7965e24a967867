"""Writes a list of any length as it arrives: as CSV, as JSON or as a table."""

import csv
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from itertools import islice
from typing import Annotated, Any

from crossbook.blocking_client import BlockingListing
from crossbook_app.cli.flags.exchange import AsJson
from crossbook_app.cli.flags.options import fail, flag_only
from crossbook_app.cli.terminal.output import Cell, print_json_list, print_lines, table
from crossbook_app.cli.terminal.progress import track_time

_ROWS_PER_TABLE = 1000
_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")


@dataclass(frozen=True)
class OutputOptions:
    as_csv: Annotated[bool, flag_only("Print CSV.", name="csv")] = False
    as_json: AsJson = False

    def write(
        self, records: BlockingListing[Any], columns: str, empty: str, time_field: str = "time"
    ) -> None:
        """Write the fields that `columns` names, of each record.

        `empty` is printed in place of a table with no rows. If it is "", the default is CSV.
        """
        if self.as_csv and self.as_json:
            fail("give --csv or --json, not both", 2)
        try:
            self._write(track_time(records, time_field), columns.split(), empty)
            sys.stdout.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            # Otherwise Python would try to flush the rest again as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            fail(f"cannot write the output, which is incomplete: {error.strerror}", 2)

    def _write(self, entries: Iterator[Any], names: list[str], empty: str) -> None:
        if self.as_json:
            return print_json_list(entries)
        rows = ([getattr(entry, name) for name in names] for entry in entries)
        return _write_csv(names, rows) if self.as_csv or not empty else _draw(names, rows, empty)


def _write_csv(names: Sequence[str], rows: Iterator[list[Any]]) -> None:
    # The first row is fetched before the header is written, so that a refused query prints nothing
    # that looks like an empty list.
    first = list(islice(rows, 1))
    out = csv.writer(sys.stdout, lineterminator="\n")
    out.writerow(names)
    for part in (first, rows):
        out.writerows(map(csv_cell, row) for row in part)


def csv_cell(value: object) -> str:
    """Format a cell. Text that a spreadsheet would run as a formula gets a ' in front."""
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds").replace("+00:00", "Z")
    if isinstance(value, bool | dict):
        # Some spreadsheets split at a semicolon, which would let a label start a cell.
        return json.dumps(value).replace(";", "\\u003b")
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return "" if value is None else str(value)


def _draw(names: Sequence[str], rows: Iterable[list[Any]], empty: str) -> None:
    cells = ([_table_cell(value) for value in row] for row in rows)
    print_lines(table(names, islice(cells, _ROWS_PER_TABLE), empty))
    while chunk := list(islice(cells, _ROWS_PER_TABLE)):
        print_lines("", table(names, chunk))


def _table_cell(value: object) -> Cell:
    if isinstance(value, dict):
        # An empty list is shown, since a change may consist in emptying it.
        given = ((name, one) for name, one in value.items() if one != "")
        return " ".join(f"{name}={json.dumps(one, ensure_ascii=False)}" for name, one in given)
    return value if isinstance(value, str | int | Decimal | datetime) else str(value)

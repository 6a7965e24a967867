"""A workbook's cells are read as its sheet shows them, or refused."""

import re
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.styles import Font

from crossbook_app.files.sheets import workbook


@pytest.fixture
def spreadsheet():
    spreadsheet = openpyxl.Workbook()
    for row in (
        ["Orders"],
        [],
        ["Pair", "Side", "Quantity", "Price", "Note"],
        ["A/B", "Buy", 1, 5],
    ):
        spreadsheet.active.append(row)
    return spreadsheet


@pytest.fixture
def read(offline, spreadsheet):
    def run(*flags, edit=lambda xml: xml):
        spreadsheet.save("saved.xlsx")
        with zipfile.ZipFile("saved.xlsx") as saved, zipfile.ZipFile("orders.xlsx", "w") as edited:
            for name in saved.namelist():
                edited.writestr(name, edit(saved.read(name)))
        return offline("submit orders.xlsx --dry-run --json", *flags)

    return run


@pytest.mark.parametrize(
    ("value", "number_format", "price"),
    [
        (0.1 + 0.2, "General", "0.3"),
        (62500.1 - 62500, "0.00", "0.1"),
        (1e-7, "General", "0.0000001"),
        (1.005, "General", "1.005"),
        (62500, "#,##0.00", "62500"),
        (62500.5, '"$"#,##0.00_);[Red]("$"#,##0.00)', "62500.5"),
        (62500.5, "_-* #,##0.00\\ [$€-407]_-", "62500.5"),
        (5, '0 "100X"', "5"),
        ("1 234,5", "@", "1234.5"),
    ],
)
def test_a_number_is_read_as_it_shows(spreadsheet, read, value, number_format, price):
    spreadsheet.active["D4"], spreadsheet.active["D4"].number_format = value, number_format

    assert [(row["line"], row["price"]) for row in read().json] == [(4, price)]


@pytest.mark.parametrize(
    ("value", "number_format", "saying"),
    [
        (0.015, "0.00", "in D4 holds 0.015 but shows 0.02"),
        (62500.5, "#,##0", "in D4 holds 62500.5 but shows 62501"),
        (62, '0"000"', "in the format"),
        (0.05, "0%", "in the format '0%'"),
        (62500, "#,##0,", "in the format '#,##0,'"),
        (12345678901234567890, "0", "too long"),
        ("=C4*5", "General", "never worked out"),
        (True, "General", "is not a plain number"),
        (-5, "0", "is not a plain number"),
        (45000, "yyyy-mm-dd", "is not a plain number"),
    ],
)
def test_a_cell_that_cannot_be_read_reliably_is_refused(
    spreadsheet, read, value, number_format, saying
):
    spreadsheet.active["D4"], spreadsheet.active["D4"].number_format = value, number_format

    ran = read()

    assert (ran.status, ran.err.startswith("line 4: price"), saying in ran.err) == (2, True, True)


def test_a_rounded_cell_that_is_not_read_stops_nothing(spreadsheet, read):
    spreadsheet.active["E4"], spreadsheet.active["E4"].number_format = 0.015, "0.00"

    assert read().json[0]["price"] == "5"


@pytest.mark.parametrize(("cell", "column"), [("A4", "pair"), ("B4", "side"), ("D4", "price")])
def test_a_row_that_is_struck_through_is_not_placed(spreadsheet, read, cell, column):
    spreadsheet.active[cell].font = Font(strike=True)

    ran = read()

    assert (ran.status, ran.out) == (2, "")
    assert ran.err.startswith(f"line 4: {column} is struck through")


def test_a_hidden_sheet_is_read_only_by_its_name(spreadsheet, read):
    spreadsheet.active.sheet_state = "hidden"
    spreadsheet.active = spreadsheet.create_sheet("Today")

    assert read().failed(2, "no header was found")
    assert len(read("--sheet", "Sheet").json) == 1


def test_a_formula_gives_its_saved_result(spreadsheet, read):
    spreadsheet.active["D4"] = "=C4*5"

    ran = read(edit=lambda xml: re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>5</v>", xml))

    assert ran.json[0]["price"] == "5"


def test_no_row_is_lost_to_a_wrong_size_or_sent_while_hidden(spreadsheet, read):
    spreadsheet.active.append(["A/B", "sell", 2, 6])

    assert len(read(edit=lambda xml: xml.replace(b'ref="A1:E5"', b'ref="A1:E4"')).json) == 2
    spreadsheet.active.row_dimensions[5].hidden = True
    assert read().failed(2, "hidden or filtered rows")


def test_what_a_cell_only_seems_to_hold_is_shown_or_refused(spreadsheet, read):
    spreadsheet.active["E3"], spreadsheet.active["E4"], spreadsheet.active["E4"].number_format = (
        "Account",
        7,
        "000",
    )
    spreadsheet.active.merge_cells("A1:C1")
    assert read().json[0]["account"] == "007"

    spreadsheet.active.merge_cells("E4:E5")
    assert read().failed(2, "merged across rows")
    spreadsheet.active.column_dimensions["E"].hidden = True
    assert read().failed(2, "hidden or filtered")


def test_of_several_sheets_one_must_be_chosen(spreadsheet, read):
    spreadsheet.create_sheet("Read me", 0).append(["Fill in the next sheet."])
    ran = read()
    assert (len(ran.json), "only 'Sheet' is read" in ran.err) == (1, True)
    spreadsheet.copy_worksheet(spreadsheet["Sheet"]).append(["A/B", "sell", 2, 6])

    assert read().failed(2, "with --sheet")
    assert read("--sheet", "Monday").failed(2, "no sheet 'Monday'")
    assert len(read("--sheet", "sheet copy").json) == 2


@pytest.mark.parametrize("limit", ["MAX_UNPACKED_BYTES", "MAX_ROWS"])
def test_one_past_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(workbook, limit, 2)

    assert read().failed(2, "the most is 2")


def test_one_that_is_cut_short_is_refused(read, offline):
    assert read(edit=lambda xml: xml.partition(b"</sheetData>")[0]).failed(2, "not a sound .xlsx")
    Path("orders.xlsx").write_bytes(Path("saved.xlsx").read_bytes()[:-100])
    assert offline("submit orders.xlsx --dry-run").failed(2, "not a sound .xlsx")

"""These tests read CSV files in the forms in which people save them."""

from decimal import Decimal as D
from pathlib import Path

import pytest

from crossbook.errors import Refused
from crossbook.transport.asset_directory import AssetIndex
from crossbook_app import order_fields
from crossbook_app.files import text_file
from crossbook_app.files.orders.order_file import FileOptions, read_orders
from crossbook_app.files.orders.order_names import PairResolver, resolve_rows
from crossbook_app.files.sheets import csv_sheet
from crossbook_app.files.sheets.numbers import NumberParser
from crossbook_app.files.sheets.table import Diagnostics

CLEAN = "pair,side,quantity,price,time_in_force\nA/B,buy,0.5,1234.5,alo\nA/B,sell,2,70,\n"
ORDERS = [("A/B", "buy", "0.5", "1234.5", "alo"), ("A/B", "sell", "2", "70", None)]
SEMICOLONS = CLEAN.replace(",", ";")
SAVED = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-16 with no mark, and a Russian title": f"Заявки\n{CLEAN}".encode("utf-16-le"),
    "utf-16 with no mark, and a Chinese title": f"销售\n{CLEAN}".encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": f"Aufträge\n{CLEAN}".encode("cp1252"),
    "code page in a number": CLEAN.replace("1234.5", "€1\xa0234.5").encode("cp1252"),
    "another code page": f"Ђорђе\n{CLEAN}".encode("cp1251"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace("1234.5", "1.234.5").replace(".5", ",5"),
    "pasted": f"```csv\n{CLEAN}```\n",
    "notes first": "note," + CLEAN.replace("\nA", '\n"#urgent",A'),
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": f"sep=;\n{SEMICOLONS}",
    "headers": CLEAN.replace(
        "pair,side,quantity,price,time_in_force", "Pair,SIDE,Qty, Price ,Time in Force"
    ),
    "words": CLEAN.replace("buy", "Buy").replace("alo", "ALO"),
    "title": f"Orders, by side and price,,,\n\n{CLEAN}",
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n \n"),
    "comments": CLEAN.replace("\n", "\n# so\n"),
    "spaces and quotes": CLEAN.replace(",1234.5,", ', "1,234.50" , '),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "index column": "".join(f"{n or ''},{line}" for n, line in enumerate(CLEAN.splitlines(True))),
    "other names": CLEAN.replace(
        "pair,side,quantity,price", "Instrument,Buy/Sell,Amount,Limit Price"
    ),
    "other words": CLEAN.replace("buy", "BID").replace("sell", "S").replace("alo", "Post-Only"),
    "units": CLEAN.replace("price", "Price (B)").replace("0.5", "0.5 A").replace("70", "$70"),
    "totals": f"{CLEAN}Total:,,2.5\n",
    "a row commented out": CLEAN.replace("\nA/B,sell", "\n#A/B,buy,9,9,\nA/B,sell"),
    "a # in a note": CLEAN.replace("force\n", "force,Note\n")
    .replace("alo", 'alo,"a\n# b"')
    .replace("70,", "70,,"),
    "nulls": CLEAN.replace("70,", "70,NaN"),
    "small exponent": CLEAN.replace("0.5", "5E-01"),
    "notes": CLEAN.replace("force\n", "force,Note\n")
    .replace("alo", 'alo,"a, b\nc"')
    .replace("70,", "70,,"),
}


@pytest.fixture
def read(offline):
    def run(content, *flags):
        Path("orders.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return offline("submit orders.csv --dry-run --json", *flags)

    return run


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, form):
    fields = ("pair", "side", "quantity", "price", "time_in_force")
    assert [tuple(row[field] for field in fields) for row in read(SAVED[form]).json] == ORDERS


@pytest.mark.parametrize(
    ("title", "column"),
    [
        *((title, "stop_price") for title in ("Stop", "stopPrice", "Trigger Price (B)", "StopPx")),
        *((title, "display_quantity") for title in ("Display Qty", "icebergQty", "Visible Size")),
        *((title, "quote_quantity") for title in ("quoteOrderQty", "Amount (quote)", "Notional")),
    ],
)
def test_a_column_of_a_kind_goes_by_many_names(read, title, column):
    cells = "market;;" if column == "quote_quantity" else "limit;2;7"
    (row,) = read(f"pair;side;type;qty;price;{title}\nA/B;buy;{cells};1.234,5").json

    assert {name: row[name] for name in order_fields.OPTIONAL if row[name]} == {column: "1234.5"}


@pytest.mark.parametrize("field", order_fields.OPTIONAL)
def test_each_optional_field_has_a_column_and_a_flag(read, offline, field):
    assert read(f"pair,side,qty,price,{field}\nA/B,buy,1,1,").json[0][field] is None
    assert f"--{field.replace('_', '-')}" in offline("buy --help").out


def test_a_stop_market_row_is_a_market_order(read):
    (row,) = read("pair,side,type,qty,price,stop\nA/B,sell,Stop Market,1,8,9").json

    assert (row["type"], row["price"], row["stop_price"]) == ("market", "8", "9")


@pytest.mark.parametrize(
    ("title", "cell", "column"),
    [
        ("Stop", "9", "stop_price"),
        ("Trigger Price (B)", "$9.50", "stop_price"),
        ("stop_b", "9 B", "stop_price"),
        ("Iceberg Qty", "0.5", "display_quantity"),
    ],
)
def test_a_row_is_not_placed_without_its_stop_or_display_quantity(read, title, cell, column):
    text = f"pair,side,qty,price,{title}\nA/B,sell,1,8.5,\nA/B,sell,1,8.5,{cell}"

    ran = read(text, "--ignore-column", title)

    assert (ran.status, ran.out) == (2, "")
    assert ran.err.startswith(f"line 3: its {column} is in the ignored column '{title}'")


@pytest.mark.parametrize(
    ("title", "cell"),
    [("Stop", "0.00"), ("Stop", "-"), ("Stop Loss", "7"), ("Notional", "8.5"), ("%", "3")],
)
def test_a_column_that_changes_no_order_can_be_ignored(read, title, cell):
    text = f"pair,side,qty,price,{title}\nA/B,sell,1,8.5,{cell}"

    (row,) = read(text, "--ignore-column", title).json

    assert [
        row[name]
        for name in (
            "quantity",
            "price",
        )
    ] == ["1", "8.5"]
    assert {row[name] for name in order_fields.OPTIONAL} == {None}


def test_lines_are_counted_as_an_editor_does(read):
    assert [row["line"] for row in read(f"Title\n\n# so\n{SAVED['notes']}").json] == [5, 7]


BROKEN = {
    "line 3: quantity '1,000' is ambiguous: 1000 or 1?": CLEAN.replace(",2,", ',"1,000",'),
    "line 3: quantity '2,500' is ambiguous: 2500 or 2.5?": SEMICOLONS.replace(";2;", ";2,500;"),
    "line 3: quantity '1.000' is ambiguous": SAVED["decimal commas"].replace(";2;", ";1.000;"),
    "line 3: it has too many cells; is 1,500 one number?": CLEAN.replace(",2,", ",1,500,"),
    "line 3: it has 4 cells, and the header has 5": CLEAN[:-3],
    "line 3: price '1.23457E+11' is not a plain number": CLEAN.replace("70", "1.23457E+11"),
    "line 3: price '-70' is not a plain number": CLEAN.replace("70", "-70"),
    "line 3: the price is missing": CLEAN.replace("70", ""),
    "line 3: side '\\x1b[2J' is not one of buy, sell": CLEAN.replace("sell", "\x1b[2J"),
    "line 2: a quote is opened and not closed": CLEAN.replace("alo", '"alo'),
    "line 1: unknown column 'time_in_forse'; did you mean time_in_force?": CLEAN.replace(
        "force", "forse"
    ),
    "line 1: two columns give the quantity": CLEAN.replace("price", "size"),
    "line 1: the header has no side column": "pair,quantity,price\n",
    "line 3: order_id x is on line 2 too": "id,pair,side,qty,price\n" + "x,A/B,buy,1,1\n" * 2,
    "line 1: it is above the header": f"A/B,buy,1,1,\n{CLEAN}",
    "line 2: 'alo' is in a column with no name": "pair,side,,qty,price\nA/B,buy,alo,1,1\n",
    "line 2: side '#REF!' is not one of": "side,pair,qty,price\n#REF!,A/B,1,1\n",
    "no header was found": CLEAN.partition("\n")[2],
    "cut short": CLEAN.encode("utf-16")[:-1],
    "is not valid UTF-8": f"{CLEAN}# €".encode("utf-8-sig")[:-1],
    "not a sound .xlsx workbook": b"PK\x03\x04",
    "it is a workbook or an archive": b"\xd0\xcf\x11\xe0",
    "line 2: it is a row, and # cannot be in its order_id": (
        "id,pair,side,qty,price\n#1,A/B,buy,1,1\n"
    ),
    "line 2: is 62,500 one number?": "pair,side,qty,price,note\nA/B,sell,0.1,62,500\n",
    "line 2: is 62,500.50 one number?": "pair,side,qty,price,id\nA/B,sell,0.1,62,500.50\n",
    "line 2: is 1,500 one number?": "pair,side,qty,price,note\nA/B,sell,1,500,60000.5\n",
    "line 2: is 6000,5 one number?": "pair,side,qty,price,note\nA/B,sell,1,6000,5\n",
    "line 2: is 62,500 soon one": "pair,side,qty,price,note\nA/B,sell,0.1,62,500 soon\n",
    "line 2: is 63,500 one number?": "pair,side,qty,price,note\nA/B,sell,0.1,63, 500\n",
    "line 2: is 64,500 one number?": "pair,side,qty,price,id\nA/B,buy,1,64,500\nA/B,buy,1,9,a1",
    "line 2: is 2,500 one number?": "pair,side,type,qty,price\nA/B,sell,market,2,500\n",
    "too many cells; is 65,500 one": "pair,side,qty,price\nA/B,sell,0.1,65,500\n",
    "line 2: it is a row": "id,pair,side,qty,price\n#2,A/B,byu,1,1\n",
    "line 1: it is above the header, on line 3": "A/B;buy;1;5\n\n" + CLEAN,
    "unknown column 'Цена'": CLEAN.replace("time_in_force", "Цена"),
    "line 1: it is above the header, on line 2": "A/B,buy,1\n" + CLEAN,
    "line 2: price '60,000' is ambiguous": (
        'pair,side,qty,price\nA/B,buy,"0,5","60,000"\nA/B,buy,1,"1,000.5"'
    ),
    "line 2: the stop_price is missing": "pair,side,type,qty,price\nA/B,buy,Stop-Limit,1,5\n",
    "line 2: the display_quantity is missing": "pair,side,type,qty,price\nA/B,buy,iceberg,1,5\n",
    "line 2: type 'stop' is not one of": "pair,side,type,qty,price\nA/B,buy,stop,1,5\n",
    "line 2: the price is missing; a stop": "pair,side,type,qty,stop\nA/B,buy,market,1,5\n",
    "line 2: a quote_quantity needs the type market": "pair,side,quote_qty\nA/B,buy,5\n",
    "line 2: it has a quantity and a quote_quantity": (
        "pair,side,qty,price,notional\nA/B,buy,2,5,10\n"
    ),
    "unknown column 'Iceberg'; did you mean display_quantity?": (
        "pair,side,qty,price,Iceberg\nA/B,buy,2,5,1\n"
    ),
    "line 2: is 65,500 one number?": "pair,side,qty,price,stop\nA/B,sell,0.1,65,500\n",
    "line 2: is 66,500 one": "pair,side,qty,price,stop,tif,note\nA/B,sell,0.1,66,500,,gtc\n",
    "line 2: is 3,500 one number?": "pair,side,qty,price,display_qty\nA/B,sell,3,500,60\n",
    "line 3: the side is missing": "pair,side,qty,price\nA/B,buy,1,1\nSUM/B,,1,1\n",
    "line 2: is it a row or a comment?": "note,pair,side,qty,price\n#old,A/B,buy,1,1\n",
    "line 3: is it a row or a comment?": "note,pair,side,qty,price\n\n#,A/B,buy,1,1\n",
    "line 4: is it a row or a comment?": "note,pair,side,qty,price\n\n\n# x,A/B,buy,1,1\n",
    "line 3: it is a row, and #": "id,pair,side,qty,price\n\n#1,A/B,buy,5 1INCH,$ 5\n",
    "line 2: 'bob' is in a column with no name": ",pair,side,qty,price\nbob,A/B,buy,1,1\n",
    "order_id '1.23457E+11' was shortened": "id,pair,side,qty,price\n1.23457E+11,A/B,buy,1,1\n",
    "unknown column '%'": "pair,side,qty,price,%\nA/B,buy,1,1.5,50\n",
    "line 2: price '62.500' is ambiguous": "pair,side,qty,price\nA/B,sell,1,62.500\n",
    "line 2: the side is missing": "account,pair,side,qty,price\ntotal,A/B,,1,1\n",
}


@pytest.mark.parametrize("saying", BROKEN)
def test_what_cannot_be_read_for_sure_is_named(read, saying):
    ran = read(BROKEN[saying])
    assert (ran.status, ran.out) == (2, "")
    assert saying in ran.err


@pytest.mark.parametrize(
    ("text", "prices"),
    [
        ('pair,side,qty,price\nA/B,buy,1,"60,000"\nA/B,buy,1,"60,000.50"', ["60000", "60000.5"]),
        ("pair;side;qty;price\nA/B;buy;1;60.000\nA/B;buy;1;60.000,50", ["60000", "60000.5"]),
        ('pair,side,qty,price,note\nA/B,buy,0.1,62,"500"', ["62"]),
        ("pair,side,qty,price,note\nA/B,buy,0.01,60000,600\nA/B,buy,1,6.5,2", ["60000", "6.5"]),
        ("pair,side,qty,price\nA/B,buy,1.000,60000", ["60000"]),
        ("pair,side,qty,price\nA/B,buy,0.5,62.500", ["62.5"]),
        ("pair,side,qty,price\nA/B,buy,100,2.345", ["2.345"]),
        ("id,pair,side,qty,price\n# 3 rungs, buy, 60000 down\nx,A/B,buy,1,950", ["950"]),
        ("pair,side,type,qty,price,stop\nA/B,buy,stop_limit,1,105,100", ["105"]),
        ("side,qty,price,stop,pair,id\nbuy,1,105,100,A/B,", ["105"]),
    ],
)
def test_the_rest_of_the_file_can_settle_a_doubt(read, text, prices):
    assert [row["price"] for row in read(text).json] == prices


@pytest.mark.parametrize(
    ("form", "saying"),
    [("totals", "line 4: this totals"), ("a row commented out", "line 3: this row is left out")],
)
def test_a_row_that_is_left_out_is_mentioned(read, form, saying):
    assert saying in read(SAVED[form]).err


def test_all_of_a_files_problems_are_named_at_once(read):
    ran = read("Date,pair,side,qty,price,Status\nx,A/B,by,-1,2,NEW\nx,A/B,buy,1,,NEW\n")

    starts = [
        "line 1: unknown column 'Date'",
        "line 1: unknown column 'Status'",
        "line 2: side",
        "line 2: quantity",
        "line 3: the price",
        "error: orders.csv has 5 problems",
    ]
    assert [
        line[: len(start)] for line, start in zip(ran.err.splitlines(), starts, strict=True)
    ] == starts


@pytest.mark.parametrize(("module", "limit"), [(csv_sheet, "MAX_ROWS"), (text_file, "MAX_BYTES")])
def test_a_file_past_a_limit_is_refused_unread(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)

    assert read(f"{CLEAN}nonsense").failed(2, "split it")


ASSETS = AssetIndex(
    [(symbol.lower() * 2, symbol, 2) for symbol in ("BTC", "USD", "TUSD", "BTCT", "ETH", "EUR")]
)


@pytest.mark.parametrize(
    ("written", "tradable", "found"),
    [
        *((f"eth{mark}USD", [], "ETH/USD") for mark in ("/", "-", "_", ":", " ", " - ", "\\", "")),
        ("BTCTUSD", ["BTC/TUSD", "BTCT/USD"], "ambiguous; write BTC/TUSD or BTCT/USD"),
        ("BTCTUSD", ["BTC/TUSD"], "BTC/TUSD"),
        ("BTC-XYZ", [], "is not two known assets"),
        ("BTC/USD:USD", [], "no asset has"),
    ],
)
def test_a_pair_is_found_however_it_is_divided(written, tradable, found):
    book = PairResolver(ASSETS, lambda book: book.name in tradable).find(written)

    assert found in str(book) if isinstance(book, Refused) else found == book.name


def rows_of(tmp_path, text, names, account="ann"):
    diagnostics, file = Diagnostics(), tmp_path / "orders.csv"
    file.write_text(text)
    rows = read_orders(file, FileOptions(), diagnostics, lambda _, items, __: items)
    return list(
        resolve_rows(rows, PairResolver(names, bool), account, "", False, diagnostics)
    ), diagnostics.problems


@pytest.mark.parametrize(
    ("titles", "cells", "wrong"),
    [
        ("Qty (BTC),Price [usd]", "1 btc,$5", None),
        ("qty_btc,Price in USD/BTC", "₿1,5USD", None),
        (
            "Amount (USD),price",
            "1,5",
            "the quantity is given in 'USD', but on BTC/USD it counts BTC",
        ),
        ("qty,Price (BTC/USD)", "1,5", "the price is given in 'BTC/USD'"),
        ("qty,Price €", "1,5", "the price is given in '€'"),
        ("qty,price", "1 btcbtc,5", "the quantity is given in 'btcbtc'"),
        ("qty,price", "1,5k", "the price is given in 'k'"),
        ("qty,price,Stop (USD/BTC)", "1,5,$4", None),
        ("qty,price,Stop Loss", "1,5,4", "the stop_price is given in 'Loss'"),
        ("qty,price,display_qty", "10,5,4 USD", "the display_quantity is given in 'USD'"),
        ("type,Quote Amount (BTC)", "market,5", "the quote_quantity is given in 'BTC'"),
        ("qty,Price (₩)", "1,5", "the price is given in '\\u20a9'"),
        ("qty,price", "10%,5", "the quantity is given in '%'"),
    ],
)
def test_a_unit_must_be_the_pairs(tmp_path, titles, cells, wrong):
    _, problems = rows_of(tmp_path, f"pair,side,{titles}\nBTC/USD,buy,{cells}", ASSETS)

    assert [text[: len(wrong or "")] for _, text in problems] == [wrong] * bool(wrong)


def test_a_row_with_no_account_is_not_merged_with_an_equal_row_that_names_it(tmp_path):
    rows, _ = rows_of(
        tmp_path, "account,pair,side,qty,price\nann,BTC/USD,buy,1,1\n,BTC/USD,buy,1,1", ASSETS
    )

    assert len({row.order_id for row in rows}) == 2


def test_flags_settle_what_a_file_leaves_open(read):
    text = "pair;side;quantity;price;desk\nA/B;buy;1,000;2.500;x\n"
    for mark, figures in [("point", ["1000", "2.5"]), ("comma", ["1", "2500"])]:
        (row,) = read(text, "--decimal-mark", mark, "--ignore-column", "Desk").json
        assert [row["quantity"], row["price"]] == figures


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.125", "1.125"),
        ("0,125", "0.125"),
        ("1,000,000", "1000000"),
        ("1 000,5", "1000.5"),
        ("1'000.5", "1000.5"),
        (".5", "0.5"),
        (f"{10**40}.5", f"{10**40}.5"),
    ],
)
def test_a_number_with_one_meaning_is_read_exactly(text, value):
    assert NumberParser(",", None).parse("price", text) == D(value)


def test_the_ids_made_from_rows_never_change(tmp_path):
    """With other ids, a file sent before an upgrade would be placed again after it."""
    names = AssetIndex([("aa", "A", 0), ("bb", "B", 0)])
    rows, _ = rows_of(tmp_path, CLEAN, names)
    assert [row.order_id for row in rows] == [
        "csv-492075f30a17fc8fe86a57ff",
        "csv-83fc635fdccb1eab7cbfeddc",
    ]

"""These tests read numbers that a comma, or a symbol beside them, could make ambiguous."""

import random
from decimal import Decimal as D

import pytest

from crossbook.transport.asset_directory import AssetIndex
from crossbook_app.files.orders.order_file import FileOptions, read_orders
from crossbook_app.files.orders.order_names import PairResolver, resolve_rows
from crossbook_app.files.sheets.table import Diagnostics

SYMBOLS = [
    *("BTC", "USDT", "USDT0", "USD", "USD1", "USDC", "INCH", "1INCH", "SATS", "1000SATS", "3CRV"),
    *("1000PEPE", "0X", "X", "100X", "42", "420", "E", "E2", "1e5", "K", "M", "C", "C98", "BASE"),
]
ASSETS = AssetIndex((f"denom/{symbol}", symbol, 8) for symbol in SYMBOLS)


@pytest.fixture
def read(tmp_path):
    """Return each row's quantity and price, or else the file's problems as one text."""

    def run(text, **settings):
        diagnostics, file = Diagnostics(), tmp_path / "orders.csv"
        file.write_text(text)
        options = FileOptions(ignored=["total"], **settings)
        rows = read_orders(file, options, diagnostics, lambda _, items, __: items)
        rows = list(resolve_rows(rows, PairResolver(ASSETS, bool), "ann", "", False, diagnostics))
        problems = "\n".join(f"line {line}: {problem}" for line, problem in diagnostics.problems)
        return problems or [(row.quantity, row.price) for row in rows]

    return run


def sells(titles, *rows):
    return "\n".join([f"pair,side,{titles}", *(f"BTC/USDT,sell,{row}" for row in rows)])


@pytest.mark.parametrize("column", ["note", "total", "id", "account", "stop", "display_qty"])
@pytest.mark.parametrize("neighbour", ["", "2nd", "7", "500", "63000"])
@pytest.mark.parametrize(
    ("row", "number"), [("1,62,500", "62,500"), ("1,500,62000", "1,500"), ("1,5,62000", "1,5")]
)
def test_no_other_row_settles_where_a_number_ends(read, column, neighbour, row, number):
    problems = read(sells(f"qty,price,{column}", row, f"1,63000,{neighbour}"))

    assert f"line 2: is {number} one number?" in problems


@pytest.mark.parametrize(
    ("titles", "row", "number"),
    [
        ("qty,price,note", "1,500,$60000", "1,500"),
        ("qty,price,note", "1,500,60000 USDT", "1,500"),
        ("qty,price,note", "1,USDT 62,500", "USDT 62,500"),
        ("qty,price,note", "0.5,62,500.25 USDT", "62,500.25 USDT"),
        ("qty,price,note", "0,125,60000", "0,125"),
        ("qty,price,note", "1,2345,62500", "1,2345"),
        ("qty,price,note", "1,1000,0850", "1000,0850"),
        ("qty,price,id", "1,1.234,5", "1.234,5"),
        ("qty,price,id", '"0,5",62500,5', "62500,5"),
        ("qty,price,note,memo", "1,62500,5,see p.2", "62500,5"),
        ("qty,price,note,memo", '0.5,62, 500,"a, b"', "62,500"),
        ("qty,price,note,memo", "0.5,1,00,000", "1,00,000"),
        ("qty,price,note,tif", "0.5,62,500,gtc", "62,500"),
        ("memo,qty,price,note", '"two\nlines",0.5,62,500', "62,500"),
        ("total,qty,price,note", "31,250,0.5,62500", "31,250"),
        ("qty,price,good_til_height,note", "0.5,9.5,12,345", "12,345"),
    ],
)
def test_a_number_that_a_comma_may_have_split_is_refused(read, titles, row, number):
    assert f"line 2: is {number} one number?" in read(sells(titles, row))


@pytest.mark.parametrize(
    ("titles", "rows", "first"),
    [
        ("qty,price,id", ["1,60000,1", "2,61000,2"], ("1", "60000")),
        ("qty,price,id", ["1,950,b1"], ("1", "950")),
        ("qty,price,id", ["10,25,1", "0.5,25,2"], ("10", "25")),
        ("qty,price,note", ["1,950,2nd tranche"], ("1", "950")),
        ("qty,price,note", ["1,950,"], ("1", "950")),
        ("qty,price,note", ['1,"620","500"'], ("1", "620")),
        ("qty,price,total", ["2,60000,120000"], ("2", "60000")),
        ("qty,price,total,note", ["0.5,9.5,100,200"], ("0.5", "9.5")),
        ("qty,price,stop,tif", ["1,105,100,gtc"], ("1", "105")),
        ("qty,price,,", ["10,95"], ("10", "95")),
        ("qty,price,stop", ["10,95,96"], ("10", "95")),
        ("qty,price,type,tif", ["1,500,limit,"], ("1", "500")),
    ],
)
def test_a_row_that_is_an_order_in_one_way_only_is_read(read, titles, rows, first):
    assert read(sells(titles, *rows))[0] == first


@pytest.mark.parametrize("other", ["1,64000", "1000,3.100"])
def test_undivided_thousands_elsewhere_do_not_make_a_price_a_fraction(read, other):
    assert "price '62.500' is ambiguous" in read(sells("qty,price", "1,62.500", other))


def test_the_user_can_say_what_a_comma_is(read):
    assert read(sells("qty,price,id", "1,62,500"), split_at_commas=True) == [("1", "62")]
    assert read(sells("qty,price,id", "1,5,62000"), decimal_mark="point") == [("1", "5")]
    assert "is 62,500 one" in read(sells("qty,price,id", "1,62,500"), decimal_mark="point")


def test_a_row_with_unquoted_thousands_is_never_misread(read):
    rng, optional = random.Random(1), ["note", "total", "id", "account", "stop", "tif", "type"]
    texts = {"tif": ["gtc"], "type": ["limit"], "stop": ["70", "700", "7000"]}
    for _ in range(400):
        titles = [*rng.sample(["qty", "price"], 2), *rng.sample(optional, rng.randint(1, 4))]
        cells = [f"{rng.randrange(1, 10 ** rng.randint(1, 7)):,}" for _ in range(2)]
        meant = [cells[titles.index(title)].replace(",", "") for title in ("qty", "price")]
        cells += [rng.choice(["", *texts.get(title, ["7", "x", "500"])]) for title in titles[2:]]
        # The writer leaves off as many cells as the commas add, so the count looks right.
        row = ",".join(cells).split(",")
        if not any(row[len(titles) :]):
            found = read(sells(",".join(titles), ",".join(row[: len(titles)])))
            assert isinstance(found, str) or found == [tuple(meant)], (titles, row)


@pytest.mark.parametrize("symbol", [one for one in SYMBOLS if one != "BTC"])
def test_a_number_beside_any_symbol_is_read_right_or_refused(read, symbol):
    for number in ("1", "5", "21", "100", "0.5", "1000", "1 000", "10.25", "500"):
        value = f"{D(number.replace(' ', '')):f}"
        for cell in (f"{number} {symbol}", f"{symbol} {number}", number + symbol, symbol + number):
            # With nothing between them, a number and a symbol of digits are just another number.
            if symbol.isdigit() and cell in (number + symbol, symbol + number):
                continue
            for pair, cells, meant in [
                (f"{symbol}/BTC", f"{cell};7", (value, "7")),
                (f"BTC/{symbol}", f"7;{cell}", ("7", value)),
            ]:
                found = read(f"pair;side;qty;price\n{pair};buy;{cells}")
                assert isinstance(found, str) or found == [meant], cell


@pytest.mark.parametrize(
    ("base", "cell", "quantity"),
    [
        *((symbol, f"2.5 {symbol}", "2.5") for symbol in SYMBOLS if symbol != "USD"),
        ("1000SATS", "5 1000SATS", "5"),
        ("1000SATS", "1 000 1000sats", "1000"),
        ("1INCH", "1INCH 5", "5"),
        ("C98", "C98 500", "500"),
        ("C98", "5C98", "5"),
        ("USDT0", "USDT0 500", "500"),
        ("BTC", "1 000BTC", "1000"),
        ("E", "5E", "5"),
        ("42", "10 42", "10"),
        ("42", "1042", "1042"),
        ("BTC", "1 420", "1420"),
    ],
)
def test_a_symbol_that_is_set_apart_from_its_number_is_read(read, base, cell, quantity):
    assert read(f"pair;side;qty;price\n{base}/USD;buy;{cell};7") == [(quantity, "7")]


@pytest.mark.parametrize(
    ("pair", "cell", "saying"),
    [
        ("420/USD", "1 420", "is it 1 of 420?"),
        ("420/USD", "420 500", "is it 500 of 420?"),
        ("1INCH/USD", "1001INCH", "is it 100 of 1INCH?"),
        ("INCH/USD", "1001INCH", "is it 100 of 1INCH?"),
        ("SATS/USD", "21000SATS", "is it 2 of 1000SATS?"),
        ("1000SATS/USD", "21000SATS", "is it 2 of 1000SATS?"),
        ("X/USD", "5 100X", "is it 5 of 100X?"),
        ("C/USD", "C985", "is it 5 of C98?"),
        ("C/USD", "C98 500", "is given in 'C98'"),
        ("USD/BTC", "USD1 500", "is given in 'USD1'"),
        ("K/USD", "5K", "is K the asset or a multiplier?"),
        ("M/USD", "5 m", "is m the asset or a multiplier?"),
        ("E2/USD", "5E2", "is not a plain number"),
        ("1e5/USD", "21e5", "is not a plain number"),
        ("BTC/BASE", "5 BASE", "goes in a quote_quantity column"),
        ("USDC/USDT", "$100", "fits both of USDC/USDT"),
    ],
)
def test_a_symbol_that_runs_into_its_number_is_refused(read, pair, cell, saying):
    problems = read(f"pair;side;qty;price\n{pair};buy;{cell};7")

    assert problems.startswith("line 2: ") and saying in problems

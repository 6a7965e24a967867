"""Tests the commands `crossbook statement`, `export`, `report` and `command`."""

import csv
import io
import json
import subprocess
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pytest

import crossbook
from crossbook_app.cli.terminal.long_lists import csv_cell
from testbed.api import fresh
from tests.support.relay import Relay


def table(ran):
    assert ran.status == 0, ran.err
    return list(csv.DictReader(io.StringIO(ran.out)))


def pick(rows, names):
    return [" ".join(row[name] for name in names.split()) for row in rows]


@pytest.mark.slow
def test_a_statement_adds_up_in_symbols_and_whole_units(cli, api, instrument):
    (ann, key), (bob, _) = instrument.trader(), instrument.trader()
    api.SetFees(
        base_denom=instrument.base_denom, quote_denom=instrument.quote_denom, taker_fee_bps=10
    )
    cli(f"sell {instrument.pair} 2 --price 100.5 --account {bob}")
    cli(f"buy {instrument.pair} 0.5 --price 101 --account {ann} --order-id=+1-2")
    cli(f"withdraw {ann} 0.000001 {instrument.quote} --reference=-SUM")
    today = f"{datetime.now(UTC):%F}"

    rows = table(cli(f"statement {ann} --csv"))

    assert pick(rows[2:], "asset kind change balance reference") == [
        f"{instrument.quote} trade -50.25 999949.75 '+1-2",
        f"{instrument.base} trade 0.5 100.5 '+1-2",
        f"{instrument.base} fee -0.0005 100.4995 '+1-2",
        f"{instrument.quote} withdrawal -0.000001 999949.749999 '-SUM",
    ]
    assert table(cli(f"statement --csv --key {key} --to {today}")) == rows
    assert table(cli(f"statement {ann} --csv --from {rows[-1]['time']}")) == rows[-1:]
    assert cli(f"statement {ann} --json").json[-1]["reference"] == "-SUM"
    assert cli(f"statement {ann}").rows[2][2:5] == [instrument.quote, "trade", "-50.250000"]
    assert cli("statement nobody").out.strip() == "no movements"
    assert cli("statement nobody --csv").out == "time,asset,kind,change,balance,reference,event\n"
    assert cli(f"statement {bob} --csv --key {key}").failed(1, "acts for")
    assert cli("statement").failed(2, "needs an account")

    since = f"--from {rows[0]['time']}"
    trades = table(cli(f"export trades {since}"))
    assert pick(trades, "pair price quantity taker_account maker_account") == [
        f"{instrument.pair} 100.5 0.5 {ann} {bob}"
    ]
    assert pick(table(cli(f"export trades --key {key}")), "side fee") == ["buy 0.0005"]
    assert pick(table(cli(f"export orders {since}")), "account status filled") == [
        f"{bob} open 0.5",
        f"{ann} filled 0.5",
    ]
    days = [row for row in table(cli("report --csv")) if row["pair"] == instrument.pair]
    assert pick(days, "trades volume quote_volume base_fees quote_fees") == ["1 0.5 50.25 0.0005 0"]
    assert days[0]["day"] in [total["day"] for total in cli("report --json").json]
    assert cli(f"trail {since} --json").json[-1]["details"]["reference"] == "-SUM"
    assert "taker_bps=10" in cli(f"trail {since}").out
    assert len(cli(f"fills --account {ann} {since} --json").json) == 1
    assert cli(f"trades {instrument.pair} --to 2001-01-01 --json").json == []


def test_each_kind_of_action_is_in_symbols_and_whole_units(cli, exchange, api, instrument):
    denom, coin, ann = fresh("ubond"), fresh("BOND"), fresh("ann")
    pair, of_ann = f"{coin}/{instrument.quote}", {"account": ann, "asset": coin}
    features = ["whitelisting", "freezing", "clawback", "restrict_dex"]
    lots = "--base-lot-size 1000000 --quote-lot-size 10 --tick-size 50000"
    grid = {"base_lot_size": 1_000_000, "quote_lot_size": 10, "tick_size": "50000"}
    grid |= {"pair": pair, "price_tick": "0.5", "quantity_step": "0.01"}
    start = api.GetIdentity().time.ToJsonString()[:26].rstrip("Z")
    created = cli(
        f"assets create {denom} --symbol {coin} --decimals 8 --admin issuer",
        *(f"--feature={feature}" for feature in features),
    )
    assert created.status == 0
    steps = [
        (f"assets whitelist {ann} 50 {coin}", of_ann | {"amount": "50"}),
        (f"assets freeze {ann} 0 {coin}", of_ann | {"amount": "0"}),
        *(
            (
                f"{verb} {ann} {amount} {coin} --reference {reference}",
                of_ann | {"amount": amount, "reference": reference},
            )
            for verb, amount, reference in [
                ("deposit", "2.5", denom),
                ("withdraw", "0.00000001", "100000000"),
                ("assets clawback", "0.25", "6e2"),
            ]
        ),
        (
            f"transfer {ann} issuer 1 {coin} --reference rent",
            of_ann | {"amount": "1", "reference": "rent", "to_account": "issuer"},
        ),
        (f"assets cancel-orders {ann} {coin}", of_ann),
        (f"cancel --all --pair {pair} --account {ann}", {"account": ann, "pair": pair}),
        (f"cancel --all --account {ann}", {"account": ann}),
        (
            f"assets update {coin} --quote-min-quantity 0.1 --unified-ref-amount default "
            "--trade-with-any",
            {
                "asset": coin,
                "denoms_to_trade_with": [],
                "quote_min_quantity": "0.1",
                "unified_ref_amount": "default",
            },
        ),
        (f"markets open {pair} {lots}", grid),
        (
            f"markets update {pair} {lots} --reference-price 60000 --price-band-bps 500",
            grid | {"band_bps": 500, "reference_price": "60000"},
        ),
        (f"fees {pair} --taker-bps 7", {"maker_bps": 0, "pair": pair, "taker_bps": 7}),
    ]
    for line, _ in steps:
        assert cli(line).status == 0, line
    cli("params set price_tick_rounding=ceil", f"order_reserve=0.5 {coin}")
    api.lift_limits()
    cli(f"keys create {ann} --expire-time 2100-01-31T17:00Z --label", f"Büro 100 {denom}")

    command = f"trail --from {start}"
    details = [action["details"] for action in cli(f"{command} --json").json]
    asset, *changes, params, _, key = details

    assert (asset["denom"], asset["symbol"], asset["features"]) == (denom, coin, features)
    assert changes == [expected for _, expected in steps]
    assert params == {"order_reserve": f"0.5 {coin}", "price_tick_rounding": "ceil"}
    assert (key["expire_time"], key["label"]) == ("2100-01-31T17:00:00+00:00", f"Büro 100 {denom}")
    assert [json.loads(row["details"]) for row in table(cli(f"{command} --csv"))] == details
    drawn = cli(command).out
    for shown in ('reference_price="60000"', 'amount="2.5"', "trade_with=[] quote_min", "Büro"):
        assert shown in drawn
    with crossbook.Client(exchange.target, exchange.key) as client:
        assert [action.details for action in client.actions()][-len(details) :] == details

    atoms = {one["name"]: one["details"] for one in cli(f"{command} --json --atoms").json}
    assert (atoms["Deposit"]["amount"], atoms["Deposit"]["denom"]) == ("250000000", denom)
    assert atoms["UpdateMarket"]["reference_price"] == "600"


async def test_a_long_list_comes_a_page_at_a_time(exchange, api, book, cli):
    ann, ioc = book.trader(), {"time_in_force": "TIME_IN_FORCE_IOC"}
    placed = api.submit([{"place": book.order(ann, "buy", 1, 3, **ioc)} for _ in range(2100)])

    async with crossbook.AsyncClient(exchange.target, exchange.key, account=ann) as client:
        numbers = [order.number async for order in client.export_orders()]

    assert numbers == [result.order.number for result in placed]
    assert [int(row["number"]) for row in table(cli(f"export orders --account {ann}"))] == numbers


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--from yesterday", "write it like 2030-01-31"),
        ("--from 01/02/2026", "write it like 2030-01-31"),
        ("--to 2026-02-03+05:30", "write it like 2030-01-31"),
        ("--to 2026-02-30", "day is out of range"),
        ("--to 2026-02-03Tnoon", "write its time like"),
        ("--to 2026-02-03T17.5", "only its seconds may have a fraction"),
        ("--to 2026-02-03T17:30,5Z", "only its seconds may have a fraction"),
        ("--to 2026-02-03T17:30:00.1234567Z", "at most six places"),
        ("--from 2026-02-03 --to 2026-02-02", "is not before --to"),
    ],
)
def test_a_bad_period_is_named(offline, line, message):
    assert offline(f"statement {fresh('ann')} {line}").failed(2, message)


def test_a_report_asks_for_exactly_its_period(cli, exchange):
    period = "--from 2026-02-03T00:00+01:00 --to 2026-02-03T17:30:00.123456000-05:30"
    with Relay(exchange.target) as relay:
        assert cli(f"report {period} --address {relay.address}").status == 0
    (request,) = relay.requests["ListDailyTotals"]

    assert request.start_time.ToJsonString() == "2026-02-02T23:00:00Z"
    assert request.end_time.ToJsonString() == "2026-02-03T23:00:00.123456Z"


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM", "\t=1", " =1", "\r1"])
def test_no_text_becomes_a_formula_and_every_number_stays_one(text):
    assert (csv_cell(text), csv_cell(Decimal("-1E-7"))) == (f"'{text}", "-0.0000001")


def test_no_label_starts_a_cell_where_semicolons_divide():
    cell = csv_cell(details := {"label": "x;=1+1;"})

    assert ";" not in cell and json.loads(cell) == details


def test_a_full_disk_is_named(exchange, api, book):
    command = [*exchange.program, "statement", book.trader(), "--csv", "--address", exchange.target]
    with Path("/dev/full").open("w") as full:
        ran = subprocess.run(
            command, env=exchange.env, stdout=full, stderr=subprocess.PIPE, text=True
        )

    assert (ran.returncode, ran.stderr.count("\n")) == (2, 1) and "No space left" in ran.stderr

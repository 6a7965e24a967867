import json
import os
import pty
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from crossbook_app.cli.flags.exchange import ExchangeOptions
from testbed.api import Book, fresh
from testbed.stack import CROSSBOOK, eventually
from tests.client.forgetting import forget_closed_orders
from tests.support.relay import Relay
from tests.support.streams import trade


@pytest.mark.both
def test_a_trading_session(cli, instrument, monkeypatch):
    (ann, key), (bob, _), pair = instrument.trader(), instrument.trader(), instrument.pair
    assert cli(f"fees {pair} --taker-bps 10").rows[0][-3:] == ["0", "10", "trading"]
    assert cli(f"fees {pair} --maker-bps 1 --json").json["taker_fee_bps"] == 10
    assert cli(f"sell {pair} 1.5 --price 100.25 --order-id a --key {key}").rows == [
        ["a", pair, "sell", "1.5", "100.25", "0", "open"]
    ]
    cli(f"buy {pair} 2 --price 99 --order-id b --time-in-force ALO --account {ann}")

    bought = cli(f"buy {pair} 0.5 --market --account {bob} --json").json

    assert (bought["filled"], bought["sent"], bought["fee"]) == ("0.5", "50.125", "0.0005")
    assert cli(f"fills --account {bob}").rows[0][4:] == [
        "buy",
        "0.5",
        "100.25",
        "taker",
        "0.0005",
        instrument.base,
    ]
    assert cli(f"balances --account {bob}").rows[0] == [
        instrument.base,
        "100.4995",
        "0",
        "100.4995",
    ]
    assert cli(f"balances --account {bob} --atoms --json").json[0]["total"] == "10049950000"
    assert cli(f"trades {pair}").rows[0][2:] == ["1", "buy", "0.5", "100.25", "50.125"]
    assert cli(f"trades {instrument.inverse} --json").json[0]["exact_price"] == "4/401"
    assert cli(f"candles {pair} --interval 1d").rows[0][2:] == [*["100.25"] * 4, "0.5", "1"]
    assert ["bid", "99"] in cli(f"ticker {pair}").rows
    assert [row[:5] for row in cli(f"book {pair}").rows[1:]] == [
        ["ask", "100.25", "1", "1", "1"],
        ["spread", "1.25"],
        ["bid", "99.00", "2", "2", "1"],
    ]
    assert "empty" in cli(f"book {instrument.inverse} --direct").out
    assert [pair, "derived"] in [row[:2] for row in cli("markets").rows]

    monkeypatch.setenv("CROSSBOOK_KEY", key)
    assert cli("modify b --quantity 3").rows[0][3] == "3"
    assert cli("cancel a").rows[0][-1] == cli("orders a").rows[0][-1] == "canceled"
    assert [row[0] for row in cli("orders").rows] == ["b"]
    assert cli("cancel --all --after 0 --json").json == {"trigger_time": None}
    assert cli(f"cancel --all --pair {pair}").out == "canceled 1\n"


def test_an_operators_session(cli, instrument):
    denom, symbol, holder = fresh("bond"), fresh("S"), fresh("holder")
    features = "--feature whitelisting --feature freezing --feature clawback"
    grid = "--price-decimals 2 --base-quantity-decimals 1 --max-price-sig-figs 5"
    created = cli(
        f"assets create {denom} --symbol {symbol} --decimals 2 --admin issuer {features} --json"
    )
    assert created.json in cli("assets --json").json
    for line in (
        f"assets whitelist {holder} 50 {symbol}",
        f"deposit {holder} 10.5 {symbol} --reference wire",
        f"deposit {holder} 10.5 {symbol} --reference wire",
        f"withdraw {holder} 1 {symbol}",
        f"assets clawback {holder} 0.5 {symbol}",
        f"assets freeze {holder} 2 {symbol}",
        f"assets update {instrument.quote} --quote-min-quantity 1",
        f"markets open {symbol}/{instrument.quote} {grid}",
        f"sell {symbol}/{instrument.quote} 3 --price 1 --account {holder}",
    ):
        assert cli(line).status == 0, line
    assert cli(f"balances --account {holder}").rows == [[symbol, "9", "3", "2", "4"]]
    assert cli(f"assets cancel-orders {holder} {symbol} --json").json == {"canceled": 1}
    assert "GLOBALLY FROZEN" in cli(f"assets update {symbol} --freeze").out
    assert cli(f"markets show {symbol}/{instrument.quote}").rows[0][1:4] == [
        "decimals",
        "0.01",
        "0.1",
    ]
    changed = cli("params set fill_history=99999", "order_reserve=0 core", "--json").json
    assert (changed["fill_history"], changed["order_reserve"]) == (99999, ["0", "CORE"])
    assert ["order_reserve", "0", "CORE"] in cli("params").rows

    Path("holder.key").write_text(cli(f"keys create {holder}").out)
    assert cli("balances --key-file holder.key").rows[0][0] == symbol
    ((key_id, _, state, *_),) = cli(f"keys list {holder}").rows
    assert (state, cli(f"keys revoke {key_id}").status) == ("active", 0)
    assert cli("balances --key-file holder.key").failed(1, "the key from holder.key was refused")


def test_an_error_is_one_line(cli, instrument):
    ann, _ = instrument.trader()
    buy = f"buy --account {ann} {instrument.pair}"
    for line, status, saying in [
        (f"{buy} 1 --price 1.00001", 1, "(PRICE_TICK)"),
        (f"{buy} 1 --price 2000000", 1, f"needs 2000000 {instrument.quote},"),
        (f"{buy} 1,000 --price 1", 2, "'1,000' is not a plain decimal"),
        (f"{buy} 1", 2, "give --price for a limit order, or --market"),
        (f"{buy} 1 --price 1 --good-til-time tomorrow", 2, "such as 2030-01-31T17:00Z"),
        (f"{buy} 1 --price 1 --good-til-time 2100-01-01", 2, "no time zone"),
        (f"{buy} 1 --price 1 --first-sent 2030-01-31T17:00Z", 2, "goes with the --order-id"),
        (f"{buy} 1 --pirce 1", 2, "--pirce"),
        ("book [red]x/\x1b[2J", 1, "'[red]x'"),
        ("keys create \udcff", 2, "is not valid"),
        ("balances", 2, "add --account NAME"),
        ("cancel", 2, "either an order's id or --all"),
        (f"cancel x --pair {instrument.pair}", 2, "go with --all"),
        ("params set fil_history=1", 2, "did you mean fill_history?"),
        ("params set fill_history=-1", 2, "out of range"),
        (f"markets open {instrument.pair} --tick-size 1", 2, "a grid needs all of"),
        ("assets --json create x --decimals 1", 2, "--decimals"),
        ("assets --address nowhere", 2, "is not HOST:PORT"),
        ("assets --tls-ca none.pem", 2, "cannot read the TLS roots"),
        ("blances", 2, "Did you mean 'balances'"),
    ]:
        assert cli(line).failed(status, saying), line


@pytest.mark.parametrize(
    "line", ["assets", "balances", "book A/B --watch", "deposit a 1 B --key k"]
)
def test_a_missing_exchange_is_one_line(offline, line):
    assert offline(line).failed(3, "nothing listens there")


def test_the_operators_key_is_found_in_the_data_folder(cli, exchange, monkeypatch):
    monkeypatch.delenv("CROSSBOOK_OPERATOR_KEY")
    assert cli("keys list ann").failed(2, "no key is set")
    Path("crossbook-data").mkdir()
    Path("crossbook-data/operator.key").write_text(f"{exchange.key}\n")
    # A demo that was killed leaves such a file behind.
    Path("crossbook-example").mkdir()
    Path(f"crossbook-example/{exchange.target.partition(':')[2]}.key").write_text("stale")

    assert cli("keys list ann").out == "no keys\n"
    assert ExchangeOptions(address="example.invalid:50051")._find_key() == (None, "")


def test_a_variable_cannot_change_what_an_order_means(cli, instrument, monkeypatch):
    settings = {
        "ACCOUNT": instrument.trader()[0],
        "JSON": "1",
        "MARKET": "1",
        "PRICE": "7",
        "ATOMS": "1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"CROSSBOOK_{name}", value)
    assert cli(f"buy {instrument.pair} 1").failed(2, "give --price")
    order = cli(f"buy {instrument.pair} 0.5 --price 2").json
    assert (order["market"], order["locked"]) == (False, "1")


@pytest.mark.parametrize(("command", "field"), [("book", "asks"), ("trades", "quantity")])
def test_watch_prints_json_lines_until_ctrl_c(cli, instrument, command, field):
    ann, _ = instrument.trader()
    cli(f"sell {instrument.pair} 5 --price 2 --account {ann}")
    cli(f"buy {instrument.pair} 1 --market --account {ann}")
    words = [*CROSSBOOK, command, instrument.pair, "--watch", "--json"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            seen = [json.loads(process.stdout.readline())[field]]
            cli(f"buy {instrument.pair} 3 --market --account {ann}")
            seen.append(json.loads(process.stdout.readline())[field])
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    asks = [[{"price": "2", "quantity": quantity, "orders": 1}] for quantity in "41"]
    assert seen == (asks if command == "book" else ["1", "3"])


def test_the_live_ladder_redraws_on_a_terminal(cli, instrument, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    words = [*CROSSBOOK, "book", instrument.pair, "--watch"]

    def await_text(text):
        drawn = b""
        while text not in drawn:
            drawn += os.read(screen, 4096)

    with subprocess.Popen(words, stdin=terminal, stdout=terminal) as process:
        try:
            os.close(terminal)
            await_text(b"the book is empty")
            cli(f"sell {instrument.pair} 5 --price 123.75 --account {instrument.trader()[0]}")
            await_text(b"123.75")
        finally:
            process.send_signal(signal.SIGINT)
        # This sequence leaves the alternate screen.
        await_text(b"\x1b[?1049l")
    os.close(screen)
    assert process.returncode == 0


def test_version(offline):
    assert offline("--version").out.split()[0] == "crossbook"


def test_a_client_command_loads_no_server(offline):
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    code += "import crossbook.__main__"
    result = subprocess.run([sys.executable, "-c", code, "assets"], capture_output=True, text=True)
    loaded = {name.partition(".")[0] for name in result.stdout.split()}
    assert (result.returncode, "crossbook" in loaded) == (3, True)
    assert not loaded & {"structlog", "prometheus_client", "uvloop", "redis", "crossbook_gateway"}


def test_a_repeat_says_that_it_is_one(cli, instrument):
    account, _ = instrument.trader()
    for verb, done in (("deposit", "deposited to"), ("withdraw", "withdrawn from")):
        line = f"{verb} {account} 2 {instrument.base} --reference {verb}"
        assert cli(line, "--json").json["repeated"] is False
        assert cli(line, "--json").json["repeated"] is True
        assert cli(line).out.startswith(f"2 {instrument.base} had already been {done} {account}")
    line = f"buy {instrument.pair} 1 --market --order-id x --account {account}"
    first, second = cli(line), cli(line)
    assert (first.err, "placed before" in second.err) == ("", True)
    assert "unfilled (no more orders to trade with)" in first.out


def test_the_advice_after_an_unknown_outcome_cannot_trade_twice(cli, exchange, instrument):
    (ann, _), (bob, _) = instrument.trader(), instrument.trader()
    cli(f"sell {instrument.pair} 5 --price 2 --account {bob}")
    buy = f"buy {instrument.pair} 1 --price 2 --account {ann}"
    with Relay(exchange.target) as relay:
        relay.lose("Submit", range(10**9))
        lost = cli(f"{buy} --address {relay.address} --timeout 2")
    assert lost.failed(3, "is unknown; repeat it with --order-id=")
    repeat = f"{buy} {lost.err.partition('repeat it with')[2]}"

    assert "placed before" in cli(repeat).err
    forget_closed_orders(instrument, ann)
    assert cli(repeat).failed(3, "look for it in `crossbook fills`")
    assert cli(f"balances --account {ann}").rows[0][:2] == [instrument.base, "101"]


@pytest.mark.parametrize(
    ("line", "method", "advice"),
    [
        ("buy {pair} 1 --price 1 --account {ann} --order-id a", "Submit", "=a --first-sent=2"),
        ("deposit {ann} 1 CORE --reference wire", "Deposit", "with the reference wire"),
    ],
)
def test_ctrl_c_says_how_to_repeat_a_change(cli, exchange, instrument, line, method, advice):
    words, released = (
        line.format(pair=instrument.pair, ann=instrument.trader()[0]).split(),
        threading.Event(),
    )
    with Relay(exchange.target) as relay:
        relay.tamper(method, lambda *_: released.wait(60))
        command = [*CROSSBOOK, *words, "--address", relay.address]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            eventually(lambda: relay.requests[method])
            process.send_signal(signal.SIGINT)
            said = process.stderr.read()
        released.set()
    assert process.returncode == 130 and "the outcome is unknown" in said and advice in said


@pytest.mark.both
def test_a_list_of_trades_pages_to_its_limit_or_says_that_it_stopped(forgets, cli, instrument, api):
    book, before = Book(api, instrument.base_denom, instrument.quote_denom), api.GetParams().params
    api.UpdateParams(params={"trade_history": 1100})
    trade(book, 1200, book.trader())
    api.UpdateParams(params=before)

    enough, more = (
        cli(f"trades {instrument.pair} --json --limit {limit}") for limit in (1050, 2000)
    )

    assert (len(enough.json), enough.err) == (1050, "")
    stopped = "no longer has 100 older trades" in more.err
    assert (len(more.json), stopped) == (1100 if forgets else 1200, forgets)

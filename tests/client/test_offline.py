"""These tests cover what the client decides without an exchange."""

import inspect
import subprocess
import sys
from datetime import datetime
from decimal import Decimal as D
from decimal import localcontext
from typing import get_args

import pytest

import crossbook
from crossbook import AsyncClient, Client, InvalidInput, Place, UnknownAsset, errors, values
from crossbook.transport.asset_directory import AssetIndex
from crossbook_common.v1 import types_pb2
from testbed.stack import free_port
from tests.support.docs import ROOT


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (100, "100"),
        (D("1E+3"), "1000"),
        (D("1E-18"), "0.000000000000000001"),
        (str(D("0.00000012")), "0.00000012"),
        (D("10.500"), "10.5"),
        ("20.0", "20"),
        (2**256 - 1, str(2**256 - 1)),
        (D(f"{10**40}.{1:018}"), f"{10**40}.{1:018}"),
    ],
)
def test_numbers_are_written_exactly_at_any_precision(value, text):
    with localcontext(prec=2):
        assert values.decimal_text("price", value) == text


@pytest.mark.parametrize("value", [0.1, 1.0, True, None, [1]])
def test_a_float_is_refused(value):
    with pytest.raises(TypeError, match=r"quantity is the .* give a Decimal"):
        Place("A/B", "buy", value, 1)


@pytest.mark.parametrize(
    "value", [-1, D("NaN"), D("Infinity"), D("1e999999999"), "1,000", "1e3", " 1", "1_0", "\u0661"]
)
def test_what_is_no_amount_is_refused(value):
    with pytest.raises(InvalidInput, match=r"price .* not a plain decimal"):
        Place("A/B", "buy", 1, value)


@pytest.mark.parametrize(
    ("fields", "saying"),
    [
        ({"price": None}, "needs a price"),
        ({"side": "long"}, "not one of buy, sell"),
        ({"time_in_force": "day"}, "not one of gtc, ioc, fok, alo"),
        ({"order_id": "x" * 2_000_000}, "use 1 to 40"),
        ({"account": "a b"}, "account 'a b' is not valid"),
        ({"good_til_time": datetime(2040, 1, 1)}, "no time zone"),
        ({"good_til_height": 0}, "out of range"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_an_order_is_checked_when_it_is_made(fields, saying):
    with pytest.raises(InvalidInput, match=saying):
        Place(**{"pair": "A/B", "side": "buy", "quantity": 1, "price": 1, **fields})


NAMES = AssetIndex(
    (denom, symbol, 6)
    for denom, symbol in [
        ("sat", "BTC"),
        ("ibc/27", "ATOM"),
        ("wrapped", "ETH"),
        ("ETH", "ETH"),
        ("aa", "aa"),
        ("AA", "AA"),
        ("aa/bb", "aa/bb"),
        ("bb/sat", "bb/sat"),
    ]
)


@pytest.mark.parametrize(
    ("pair", "denoms"),
    [
        ("BTC/ATOM", ("sat", "ibc/27")),
        ("btc/Atom", ("sat", "ibc/27")),
        ("ibc/27/BTC", ("ibc/27", "sat")),
        ("sat/ibc/27", ("sat", "ibc/27")),
        ("ETH/wrapped", ("ETH", "wrapped")),
        ("aa/AA", ("aa", "AA")),
        ("aa/bb / sat", ("aa/bb", "sat")),
        (("aa", "bb/sat"), ("aa", "bb/sat")),
    ],
)
def test_a_pair_is_named_by_symbols_or_denoms(pair, denoms):
    resolved = NAMES.resolve_pair(pair)
    assert (resolved.base.denom, resolved.quote.denom) == denoms


@pytest.mark.parametrize(
    ("pair", "error", "saying"),
    [
        ("aa/bb/sat", InvalidInput, "write 'aa / bb/sat' or 'aa/bb / sat'"),
        ("Aa/BTC", InvalidInput, "write aa or AA"),
        ("BTC-ATOM", InvalidInput, "not BASE/QUOTE"),
        ("BTC/sat", InvalidInput, "one asset twice"),
        ("ibc/27/BTX", UnknownAsset, "'BTX'; did you mean BTC"),
    ],
)
def test_a_pair_is_never_guessed(pair, error, saying):
    with pytest.raises(error, match=saying):
        NAMES.resolve_pair(pair)


def test_a_symbol_that_is_another_assets_denom_is_not_shown():
    assert NAMES.resolve_asset("wrapped").name == "wrapped"


# Forgotten is no refusal, but a kind of OutcomeUnknown.
@pytest.mark.parametrize("reason", sorted({*types_pb2.Reason.keys()[1:]} - {"REASON_FORGOTTEN"}))
def test_every_reason_has_an_exported_exception(reason):
    error = errors.refusal(reason, "why")
    assert type(error) is getattr(
        crossbook, reason.removeprefix("REASON_").title().replace("_", "")
    )
    assert f"REASON_{error.reason}" == reason


@pytest.mark.parametrize(
    "name", ["Side", "TimeInForce", "SelfTrade", "Status", "Interval", "Feature"]
)
def test_the_typed_words_are_the_apis(name):
    choices = {key.replace("_", ""): choice for key, choice in vars(values).items()}
    assert get_args(getattr(crossbook, name)) == tuple(choices[name.upper()].words.values())


def test_the_blocking_client_has_every_call():
    def calls(kind):
        return {
            name: (inspect.signature(method).parameters, method.__doc__)
            for name, method in inspect.getmembers(kind, callable)
            if not name.startswith("_")
        }

    assert calls(Client) == calls(AsyncClient)


@pytest.mark.slow
def test_both_clients_are_typed(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(
        "import crossbook\n"
        "client = crossbook.Client('127.0.0.1:1', timeout=5)\n"
        "order: crossbook.Order = client.buy('A/B', 1, 2, time_in_force='alo')\n"
        "trade: crossbook.Trade = next(client.stream_trades('A/B'))\n"
        "client.buy('A/B', 0.1, 2)\n"
        "client.sell('A/B', 1, 2, time_in_force='day')\n"
        "crossbook.Client(tls='yes')\n"
    )
    checked = ["app", "clients/python", "libs", "examples/market_maker.py", program]
    result = subprocess.run(
        [sys.executable, "-m", "mypy", *checked, "services"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    found = [line.split(":")[:2] for line in result.stdout.splitlines() if ": error:" in line]
    assert [(path.rpartition("/")[2], line) for path, line in found] == [
        ("program.py", line) for line in "567"
    ], result.stdout


def test_importing_it_loads_no_service():
    code = "import sys, crossbook; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = ("crossbook_gateway", "crossbook_matcher", "crossbook_settlement", "crossbook_expiry")
    heavy += ("crossbook_app", "crossbook_bus", "aiokafka", "redis", "typer", "wasmtime")
    assert "crossbook" in loaded
    assert [name for name in loaded if name.startswith(heavy)] == []


def test_a_missing_exchange_is_reported_without_waiting_for_the_timeout():
    with Client(f"127.0.0.1:{free_port()}", "key", timeout=10**6) as client:
        for call in (client.assets, lambda: client.cancel("one")):
            with pytest.raises(crossbook.Unavailable, match="nothing listens there") as caught:
                call()
            assert not isinstance(caught.value, crossbook.OutcomeUnknown)


def test_a_key_is_never_shown():
    assert "secret" not in repr(Client(key="secret")) + repr(crossbook.NewKey("1", "a", "secret"))


def test_a_client_in_a_forked_process_fails_instead_of_hanging():
    program = """
import os, crossbook
crossbook.Client().close()
if os.fork():
    os.wait()
else:
    crossbook.Client().close()
"""
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "CrossbookError: this process was forked" in ran.stderr

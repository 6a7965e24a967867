"""Follows docs/cli.md on a new exchange, and then docs/client.md and the example bot."""

import re
import signal
import subprocess
import sys
from decimal import Decimal as D

import pytest
import trustme

import crossbook
from testbed.stack import KINDS, Stack, eventually
from tests.support.docs import ROOT, code_blocks, is_shown, sessions

pytestmark = pytest.mark.slow

BOT = ROOT / "examples/market_maker.py"


@pytest.mark.parametrize("kind", KINDS)
def test_the_guides(kind, offline, monkeypatch, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    with Stack(kind, tmp_path, partitions=2) as stack:
        stack.start_all()
        monkeypatch.setenv("CROSSBOOK_ADDRESS", stack.target)
        monkeypatch.setenv("CROSSBOOK_OPERATOR_KEY", stack.key)
        follow_the_command_line_page(offline)
        offline("cancel --all --account alice")
        monkeypatch.setenv("ALICE_KEY", key := offline("keys create alice").out.strip())
        follow_the_client_page()
        monkeypatch.setenv("CROSSBOOK_KEY", key)
        with crossbook.Client(stack.target, stack.key, account="bob") as bob:
            trade_with_the_market_maker(bob)
        stack.audit()


def follow_the_command_line_page(cli):
    steps = list(sessions("cli.md"))
    assert len(steps) > 10
    for (_, *words), shown in steps:
        ran = cli("", *words)
        assert ran.status == 0, ran.err
        assert not shown or is_shown(ran.out, shown), ran.out


def follow_the_client_page():
    program = "\n".join(code_blocks("client.md", "python"))
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert "best bid 61000" in result.stdout


def trade_with_the_market_maker(bob):
    def quotes():
        book = bob.order_book("BTC/USDT")
        return [(level.price, level.quantity) for level in (*book.bids, *book.asks)]

    size = D("0.01")
    with subprocess.Popen([sys.executable, BOT, "BTC/USDT", "62450", "0.01"]) as bot:
        try:
            eventually(lambda: quotes() == [(D("62418.7"), size), (D("62481.3"), size)])
            assert bob.buy("BTC/USDT", size, 63_000).sent == D("624.813")
            eventually(lambda: quotes() == [(62450, size), (D("62512.6"), size)])
        finally:
            bot.send_signal(signal.SIGINT)
    assert (bot.returncode, quotes()) == (0, [])


def test_the_market_maker_quotes_again_after_an_outage_over_tls(offline, monkeypatch, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("server.pem")
    with Stack(
        "embedded", tmp_path, tls_cert="server.pem", tls_key="server.pem"
    ).start_all() as stack:
        settings = {
            "ADDRESS": stack.target,
            "TLS_CA": "ca.pem",
            "TIMEOUT": "2",
            "OPERATOR_KEY": stack.key,
        }
        for name, value in settings.items():
            monkeypatch.setenv(f"CROSSBOOK_{name}", value)
        offline("apply", ROOT / "examples/exchange.toml")
        offline("deposit alice 1 BTC"), offline("deposit alice 1000000 USDT")
        key = offline("keys create alice").out.strip()

        def quotes():
            return {
                order["price"]
                for order in offline("orders --json --account alice --timeout 60").json
            }

        # At this price the tick would give more figures than the market takes.
        variables = {
            f"CROSSBOOK_{name}": value for name, value in (settings | {"KEY": key}).items()
        }
        stack.spawn("bot", [sys.executable, BOT, "BTC/USDT", "1234567", "0.01"], variables)
        eventually(lambda: quotes() == {"1233949", "1235185"})
        stack.kill("up")
        eventually(lambda: "waiting" in stack.log("bot"))
        stack.await_ready(stack.start("up"))
        offline("cancel --all --account alice --timeout 60")

        eventually(lambda: quotes() == {"1233949", "1235185"})


def test_the_market_maker_is_short():
    assert len(BOT.read_text().splitlines()) < 100


def test_the_client_page_names_every_call():
    page = (ROOT / "docs/client.md").read_text()
    calls = [name for name, call in vars(crossbook.Client).items() if callable(call)]
    public = [name for name in calls if not name.startswith("_") and name != "close"]
    assert [name for name in public if not re.search(rf"`{name}[`(]", page)] == []

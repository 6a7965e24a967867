"""These tests run unmodified ccxt and python-binance. `make test-bots` installs and runs them."""

import subprocess

import pytest

from testbed.web import HttpMarket
from tests.bots.harness import PROGRAMS, ROOT, confined, documented

PYTHON = ROOT / ".venv/bots/bin/python"


@pytest.mark.parametrize("client", ["ccxt", "python-binance"])
def test_a_client_trades_and_follows_its_orders(api, exchange, tmp_path, client):
    market = HttpMarket(api, exchange.http_port())
    maker, bot = market.trader(), market.trader()
    market.sell(maker, "1", "100")
    market.sell(maker, "1", "101")
    (tmp_path / "settings.py").write_text(documented(client, market.port))

    program = PROGRAMS / f"with_{client.replace('-', '_')}.py"
    ran = subprocess.run(
        [PYTHON, program, f"{market.base}/{market.quote}"],
        env=confined(tmp_path, API_KEY=bot.key_id, API_SECRET=bot.secret),
        capture_output=True,
        text=True,
    )

    assert ran.returncode == 0 and "BEYOND LOOPBACK" not in ran.stderr, ran.stderr
    assert bot.get("myTrades", symbol=market.symbol) and bot.get("openOrders") == []


@pytest.mark.parametrize(
    "event", ["'socket.connect', None, ('192.0.2.1', 443)", "'socket.getaddrinfo', 'a.invalid'"]
)
def test_a_client_could_not_leave_loopback(tmp_path, event):
    """The program only raises the audit event, so nothing is sent even if this test fails."""
    command = [PYTHON, "-c", f"import sys; sys.audit({event})"]
    ran = subprocess.run(command, env=confined(tmp_path), capture_output=True, text=True)

    assert ran.returncode == 1 and "BEYOND LOOPBACK" in ran.stderr

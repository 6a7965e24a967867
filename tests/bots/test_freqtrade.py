"""This test runs unmodified freqtrade. `make soak` installs and runs it."""

import json
import sqlite3
from contextlib import closing

from testbed.api import Api
from testbed.stack import Stack, eventually
from testbed.web import HttpMarket
from tests.bots.harness import PROGRAMS, ROOT, confined, documented

CONFIGURATION = {
    "dry_run": False,
    "initial_state": "running",
    "max_open_trades": 1,
    "stake_amount": 202,
    "pairlists": [{"method": "StaticPairList"}],
    "entry_pricing": {"price_side": "other", "use_order_book": True, "order_book_top": 1},
    "exit_pricing": {"price_side": "other", "use_order_book": True, "order_book_top": 1},
    "internals": {"process_throttle_secs": 1},
    "db_url": "sqlite:///trades.db",
    "strategy": "InAndOut",
    "strategy_path": str(PROGRAMS),
}


def test_freqtrade_buys_and_sells(tmp_path):
    """Freqtrade acts on closed candles only, so this takes up to a minute."""
    with Stack("embedded", tmp_path) as stack:
        api = Api(stack.with_http().start_all().target, stack.key)
        api.lift_limits()
        market = HttpMarket(api, stack.http_port(), is_decimal=True)
        maker, bot = market.trader(), market.trader()
        market.sell(maker, "100", "101")
        market.buy(maker, "1", "101")
        market.buy(maker, "100", "100")
        settings = CONFIGURATION | json.loads(documented("freqtrade", market.port))
        settings["stake_currency"] = market.quote
        settings["exchange"]["pair_whitelist"] = [f"{market.base}/{market.quote}"]
        (tmp_path / "config.json").write_text(json.dumps(settings))
        (tmp_path / "user_data").mkdir()
        keys = {"FREQTRADE__EXCHANGE__KEY": bot.key_id, "FREQTRADE__EXCHANGE__SECRET": bot.secret}
        variables = [f"{name}={value}" for name, value in confined(tmp_path, **keys).items()]
        freqtrade = ROOT / ".venv/freqtrade/bin/freqtrade"
        stack.spawn("freqtrade", ["env", "-i", *variables, freqtrade, "trade"])

        def closed_trade():
            assert stack.processes["freqtrade"].poll() is None
            if len(bot.get("myTrades", symbol=market.symbol)) < 2:
                return None
            with closing(sqlite3.connect(tmp_path / "trades.db")) as database:
                query = "SELECT open_rate, close_rate FROM trades WHERE NOT is_open"
                return database.execute(query).fetchone()

        assert eventually(closed_trade, 200) == (101, 100)
        log = stack.log("freqtrade")
        assert "BEYOND LOOPBACK" not in log and " - ERROR - " not in log
        stack.audit()

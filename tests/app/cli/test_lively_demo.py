import json
import os
import re
import signal
import socket
import subprocess
import urllib.request
from contextlib import contextmanager

import pytest

from testbed.api import Api
from testbed.stack import CROSSBOOK, eventually, free_port

pytestmark = pytest.mark.slow

PAIRS = [{"base_denom": base, "quote_denom": "uusdt"} for base in ("sat", "wei", "lamport")]
open_url = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


@contextmanager
def serving(folder, http_listen):
    """Yield what the demo printed and an operator's API, and then check that Ctrl-C stops it."""
    port = free_port()
    flags = ["--serve", "--lively", "--listen", f"127.0.0.1:{port}", "--http-listen", http_listen]
    env = {name: value for name, value in os.environ.items() if "CROSSBOOK" not in name}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*CROSSBOOK, "demo", *flags], cwd=folder, env=env, **pipes) as process:
        try:
            out = ""
            while "cb_" not in out and (line := process.stdout.readline()):
                out += line
            key = (folder / f"crossbook-example/{port}.key").read_text().strip()
            yield out, Api(f"127.0.0.1:{port}", key)
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == ("", 0)


def await_trades(api):
    def last_trades():
        return [api.GetTicker(**pair).last_trade.trade_id for pair in PAIRS]

    before = last_trades()
    eventually(lambda: all(now > then for now, then in zip(last_trades(), before, strict=True)))


def test_its_markets_keep_moving_whatever_a_visitor_does(tmp_path):
    listen = f"127.0.0.1:{free_port()}"
    with serving(tmp_path, listen) as (out, api):
        assert f"http://{listen}/" in out
        assert api.CreateApiKey(account="bob").signing_secret
        await_trades(api)

        api.UpdateParams(params={"halted": True})
        api.CancelAll(account="eth-maker")
        api.UpdateParams(params={"halted": False})

        await_trades(api)
        eventually(lambda: len(api.GetOrderBook(**PAIRS[1]).bids) >= 15)


def test_it_prints_a_page_and_a_key_that_work_though_the_port_is_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        with serving(tmp_path, listen) as (out, _):
            assert f"{listen} is taken" in out
            url, key = re.search(r"(http://\S+)\s+(cb_\S+)", out).groups()
            headers = {"Content-Type": "application/json", "Authorization": f"Bearer {key}"}
            who = urllib.request.Request(f"{url}crossbook.v1.Trading/GetIdentity", b"{}", headers)

            with open_url(url) as page, open_url(who) as identity:
                assert b"<title>Crossbook</title>" in page.read()
                assert json.load(identity)["account"] == "bob"

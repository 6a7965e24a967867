"""These tests run `crossbook audit` on a busy exchange, and where there is none."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed.api import Api
from testbed.stack import KINDS, Stack, eventually, free_port
from testbed.steady import TRADERS, SteadyTrading

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_clean_while_trading_with_fees_goes_on_and_the_log_is_trimmed(kind, tmp_path):
    with Stack(kind, tmp_path, partitions=2, snapshot_bytes=65536) as stack:
        api = Api(stack.start_all().target, stack.key)
        trading = SteadyTrading(api, resting=100, history=50)
        with ThreadPoolExecutor(1) as pool:
            audits = [pool.submit(stack.run, "audit", "--json") for _ in range(3)]
            while not audits[-1].done():
                trading.run(200)

        supply = dict.fromkeys(trading.denoms, str(len(TRADERS) * 10**15))
        for result in (audit.result() for audit in audits):
            assert result.returncode == 0, result.stdout + result.stderr
            assert json.loads(result.stdout)["supply"] == supply
        assert api.balances("fees").keys() == supply.keys()
        eventually(lambda: stack.metric(stack.host_of("matcher"), "crossbook_snapshots_total"))


def only_error_line(result):
    assert (result.returncode, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    return line


def test_with_no_exchange_in_the_folder_it_says_so_in_one_line(tmp_path):
    assert "there is no exchange in" in only_error_line(Stack("embedded", tmp_path).run("audit"))
    assert not (tmp_path / "data").exists()


def test_with_a_server_missing_it_says_which_in_one_line(tmp_path):
    with Stack("kafka", tmp_path) as stack:
        nowhere = f"127.0.0.1:{free_port()}"
        assert f"Kafka at {nowhere}" in only_error_line(stack.run("audit", kafka=nowhere))

        stack.start_broker()
        assert "run `crossbook init`" in only_error_line(stack.run("audit"))

        stack.run("init").check_returncode()
        assert f"Redis at 127.0.0.1:{stack.redis_port}" in only_error_line(stack.run("audit"))

        stack.start_redis()
        stack.send_signal("redis", signal.SIGSTOP)
        assert "no answer in" in only_error_line(stack.run("audit"))

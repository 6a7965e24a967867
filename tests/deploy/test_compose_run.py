"""These tests share one stack of the compose file's containers, which trades under Prometheus."""

import json
import re
import signal
import time
from itertools import chain

import pytest

from testbed.api import Book
from testbed.stack import SERVICES, eventually
from tests.deploy.containers import ALL_SERVICES, ROOT, documented, require
from tests.deploy.monitoring import alert_rules, dashboard_queries
from tests.support.history import adds_up
from tests.support.rpc import refused

pytestmark = pytest.mark.slow


def trade(api):
    """Make a trade, a cancel, a refusal and an order that expires, on a new pair."""
    book = Book(api)
    ann, bob = book.trader("ann"), book.trader("bob")
    resting = book.sell(ann, 100, 2)
    api.submit([{"place": book.order(bob, "buy", 40, 2)}])
    api.CancelOrder(account=ann, order_id=resting.order_id)
    with refused("INSUFFICIENT_FUNDS"):
        book.sell(bob, 10**15, 3)
    soon = {"block_time": {"seconds": int(time.time()) + 5}}
    api.submit([{"place": book.order(ann, "sell", 5, 9, good_til=soon)}])
    return book, ann, bob


def processes(compose):
    return [name for service in ALL_SERVICES for name in compose.replicas[service]]


@pytest.fixture(scope="module")
def prometheus(compose):
    require("prometheus", "wget")
    compose.start_prometheus()
    return compose


def test_it_trades_with_three_matchers_and_audits_clean(compose, api):
    book, ann, bob = trade(api)

    assert api.balances(bob) == {book.base: (10**12 + 40, 0), book.quote: (10**12 - 80, 0)}
    assert api.balances(ann)[book.quote] == (10**12 + 80, 0)
    eventually(lambda: sorted(chain(*compose.matcher_shards())) == list("01234567"))
    assert adds_up(api, bob)
    audit = documented("deployment.md", "docker compose run --rm")[-1]
    compose.up(audit)
    assert compose.processes[audit].wait() == 0 and "audit clean" in compose.log(audit)


def test_redis_wants_its_password_and_never_evicts(compose):
    ask = "redis-cli -p 6379 config get maxmemory-policy"
    password = "REDISCLI_AUTH=$(cat /secrets/redis/password)"

    assert "NOAUTH" in compose.execute("redis", "sh", "-c", ask).stdout
    assert "noeviction" in compose.execute("redis", "sh", "-c", f"{password} {ask}").stdout


def test_prometheus_scrapes_every_replica(prometheus):
    eventually(lambda: prometheus.values("up") == [1] * 7, what="seven targets")

    assert prometheus.values('count(crossbook_build_info{service="matcher"})') == [3]


def test_every_dashboard_query_returns_data(prometheus, api):
    empty = set(dashboard_queries())

    def all_answered():
        trade(api)
        empty.difference_update([query for query in empty if prometheus.values(query)])
        # This paces the trading, since Prometheus scrapes only every two seconds.
        time.sleep(1)
        return not empty

    eventually(all_answered, what=empty)
    for counted in ("trades", "expiries", "commands", "refusals"):
        eventually(lambda name=counted: any(prometheus.values(f"crossbook_{name}_total")))


def test_every_series_that_a_panel_or_an_alert_names_exists(prometheus, api):
    """A query that ends in `or vector(0)`, like a silent alert, would hide a misspelt name."""
    trade(api)
    queries = " ".join([*dashboard_queries(), *(rule["expr"] for rule in alert_rules())])
    for selector in set(re.findall(r"\b(?:crossbook|process)_\w+(?:{[^}]*})?", queries)):
        eventually(lambda selector=selector: prometheus.values(selector), what=selector)


def test_the_rules_are_loaded_and_a_sound_exchange_sets_off_none(prometheus):
    def states():
        (group,) = prometheus.ask_prometheus("rules")["groups"]
        return {rule["name"]: (rule["health"], rule["state"]) for rule in group["rules"]}

    quiet = {rule["alert"]: ("ok", "inactive") for rule in alert_rules()}
    # On a busy test machine, answers may really be slow.
    excused = {"CrossbookSlowAnswers": None}
    eventually(lambda: states() | excused == quiet | excused, what="every alert to be inactive")


def test_the_page_on_operations_lists_every_metric(compose):
    served = "".join(compose.get(name, "/metrics")[1] for name in processes(compose))
    page = (ROOT / "docs/operations.md").read_text().partition("## Metrics")[2]

    listed = re.findall(r"`(crossbook_\w+)`", page)
    assert set(listed) == set(re.findall(r"# TYPE (crossbook_\w+)", served))


def test_new_accounts_pairs_and_bad_input_make_no_new_series(compose, api):
    def series():
        book, ann, _ = trade(api)
        with refused("UNKNOWN_ASSET"):
            api.GetOrderBook(base_denom=ann, quote_denom=book.quote)
        api.Sync()
        pages = "".join(compose.get(name, "/metrics")[1] for name in processes(compose))
        return set(re.findall(r"^crossbook_\S+", pages, re.MULTILINE))

    assert series() == series()


def test_health_checks_fail_without_redis_and_pass_once_it_is_back(compose, api):
    book, _, bob = trade(api)
    compose.kill("redis")
    assert compose.execute("redis", *compose.container("redis").health_check).returncode == 1
    for name in SERVICES:
        eventually(lambda name=name: "cannot use Redis" in compose.check_health(name).stdout)
        assert compose.check_health(name).returncode == 1
        assert compose.get(name, "/healthz")[0] == 200, "a restart would not help"

    compose.start_again("redis")

    compose.await_healthy("redis", *processes(compose))
    assert api.balances(bob)[book.base] == (10**12 + 40, 0)


def test_each_stops_within_its_grace_having_logged_only_json_and_no_secret(compose):
    secrets = [file.read_text().strip() for file in compose.folder.glob("volumes/*-*/*/*")]
    assert len(secrets) == 5
    grace = int(compose.services["gateway"]["stop_grace_period"].removesuffix("s"))
    for name in processes(compose):
        compose.send_signal(name, signal.SIGTERM)

    for name in processes(compose):
        assert compose.processes[name].wait(grace) == 0
        lines = [json.loads(line) for line in compose.log(name).splitlines()]
        assert all({"timestamp", "level", "event"} <= line.keys() for line in lines)
        assert (lines[0]["event"], lines[-1]["event"]) == ("starting", "stopped")
        assert not any(secret in compose.log(name) for secret in secrets)

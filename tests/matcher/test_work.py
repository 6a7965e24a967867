"""A walk stops as early as it can, and one that changes nothing is paid for."""

import pytest

from crossbook_common.domain.catalog import Feature
from crossbook_common.values.times import NANOSECONDS as SECOND
from crossbook_matcher.work_meter import VISITS_PER_COMMAND
from crossbook_settlement.orders.order_entry import MAX_EXTENSION_PENDING
from tests.support import wasm
from tests.support.funded_cluster import FundedCluster

MAKERS = 100 * VISITS_PER_COMMAND
SHORT_FOK = {"text": f"bob buy {MAKERS + 1} aaa/bbb 1", "time_in_force": "FOK"}


def deep_book(**fields):
    cluster = FundedCluster(funds=10**6)
    cluster.open_block(1)
    for _ in range(MAKERS):
        cluster.order("ann sell 1 aaa/bbb 1", **fields)
    cluster.settle()
    cluster.context["rate"] = 1000
    return cluster


def visits(cluster, call):
    """Return the makers visited, rounded down to a multiple of VISITS_PER_COMMAND."""
    cluster.settle()
    return cluster.charged[call] * VISITS_PER_COMMAND


@pytest.mark.parametrize("funds", [0, 10 * VISITS_PER_COMMAND])
def test_a_walk_ends_where_the_funds_do(funds):
    cluster = deep_book()
    cluster.answer(cluster.withdraw("bob", "bbb", 10**6 - funds, "out"))

    call = cluster.order(f"bob buy {MAKERS} aaa/bbb 1")

    assert (cluster.outcome(call), visits(cluster, call)) == ("INSUFFICIENT_FUNDS", funds)
    message = cluster.replies[call].message
    assert f"needs at least «{funds + 1} bbb», and «{funds} bbb» is available" in message


def test_a_walk_ends_where_the_whitelist_limit_does():
    cluster = FundedCluster()
    cluster.create_asset("www", admin="ann", features=[Feature.WHITELISTING])
    cluster.deposit("ann", "www", 1000, "www")
    cluster.settle()
    for _ in range(1000):
        cluster.order("ann sell 1 www/bbb 1")
    cluster.settle()
    cluster.context["rate"] = 1000

    call = cluster.order("bob buy 1000 www/bbb 1")

    assert (cluster.outcome(call), visits(cluster, call)) == ("WHITELIST_LIMIT", 0)


def test_a_batch_of_walks_that_fall_short_is_stopped_until_the_first_is_paid_for():
    cluster = deep_book()

    calls = [cluster.order(**SHORT_FOK) for _ in range(50)]

    assert [cluster.outcome(call) for call in calls] == [("unfilled", 0, 0)] + ["OVERLOADED"] * 49
    assert [visits(cluster, call) for call in calls] == [MAKERS] + [VISITS_PER_COMMAND] * 49
    cluster.restore_all()
    assert cluster.trade("bob buy 10 aaa/bbb 1") == ("filled", 10, 10)
    assert cluster.trade("cat buy 500 aaa/bbb 1") == ("filled", 500, 500)
    cluster.now += SECOND
    assert cluster.trade(**SHORT_FOK) == ("unfilled", 0, 0)


@pytest.mark.parametrize("step", [SECOND, -SECOND])
def test_a_debt_is_forgotten_once_paid_whichever_way_the_clock_goes(step):
    cluster = deep_book()
    cluster.now = 100 * SECOND
    cluster.trade(**SHORT_FOK)
    in_debt = cluster.rows()

    cluster.open_block(cluster.now + step)
    cluster.settle()

    assert [key for _, key in in_debt - cluster.rows()] == ["b bob "]


def test_a_sweep_is_paid_for_by_its_trades_and_the_operator_is_not_charged():
    cluster = deep_book()
    swept = cluster.order("bob buy 3000 aaa/bbb 1")
    cluster.context["rate"] = 0
    unlimited = [cluster.order(**SHORT_FOK) for _ in range(3)]

    assert [visits(cluster, call) for call in (swept, *unlimited)] == [0] * 4
    assert [cluster.outcome(call) for call in unlimited] == [("unfilled", 0, 0)] * 3


@pytest.mark.parametrize("force", ["ALO", "FOK"])
def test_overdue_makers_are_walked_over_once(force):
    cluster = deep_book(good_til_time=SECOND)
    cluster.trade("cat sell 1 aaa/bbb 2")
    cluster.now = SECOND

    outcome = cluster.trade("bob buy 2 aaa/bbb 2", time_in_force=force)
    assert outcome in ("WOULD_TAKE", ("unfilled", 0, 0))
    assert cluster.audit().open_orders == 1


def with_extension(code):
    cluster = FundedCluster(funds=10**6)
    cluster.create_asset("ext", extension=code)
    cluster.settle()
    cluster.context["rate"] = 5000
    return cluster


def test_a_cheap_extension_takes_a_whole_batch_a_few_orders_at_a_time():
    cluster = with_extension(wasm.module(wasm.ACCEPT))

    calls = [cluster.order("bob buy 1 ext/bbb 1") for _ in range(1000)]
    cluster.settle(down="matcher")

    assert cluster.traffic["Enter"] == MAX_EXTENSION_PENDING
    assert {cluster.outcome(call) for call in calls} == {("open", 0, 0)}
    assert min(cluster.charged[call] for call in calls) > 1


def test_an_expensive_extension_runs_for_two_seconds_of_the_rate_and_no_more():
    cluster = with_extension(wasm.module("(loop $for_ever (br $for_ever)) (i32.const 0)"))

    calls = [cluster.order("bob buy 1 ext/bbb 1") for _ in range(200)]

    assert {cluster.outcome(call) for call in calls} == {"EXTENSION", "OVERLOADED"}
    assert 0 < cluster.charged.total() - 2 * 5000 <= max(cluster.charged.values())

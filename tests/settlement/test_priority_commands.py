"""Priority commands overtake an account's queue, and do work only for the orders they cancel."""

import pytest

from crossbook_common.domain.catalog import Feature
from crossbook_settlement.commands.account_queue import MAX_WAITING
from crossbook_settlement.orders.order_entry import MAX_ACCOUNT_PENDING
from tests.support.funded_cluster import FundedCluster

OTHER_CALL = 0


@pytest.fixture
def cluster():
    cluster = FundedCluster(funds=10**6)
    cluster.create_asset("ccc", admin="mint", features=[Feature.CLAWBACK])
    cluster.deposit("ann", "ccc", 100, "opening-ccc")
    cluster.settle()
    return cluster


def queue_up(cluster, count, text="ann buy 1 aaa/bbb"):
    """Market buys run one at a time, so all but the first wait."""
    calls = [cluster.order(text) for _ in range(count)]
    cluster.settle(down="matcher")
    cluster.traffic.clear()
    return calls


def test_each_order_gets_one_remove_however_often_all_are_cancelled(cluster):
    for _ in range(200):
        cluster.order("ann sell 1 aaa/bbb 5")
    cluster.settle()

    calls = [cluster.cancel_all("ann", []) for _ in range(100)]
    cluster.settle(down="matcher")
    cluster.restore_all()

    assert not cluster.replies.keys() & calls
    # The others each wait on one fence.
    assert cluster.traffic["Remove"] == 200 + 99
    assert [cluster.answer(call) for call in calls] == [200] + [0] * 99
    assert cluster.holds("ann") == [(10**6, 0)] * 2


@pytest.mark.parametrize(
    ("denoms", "already_canceled"), [([], 49), (["aaa"], 49), (["bbb", "aaa"], 49), (["ccc"], 0)]
)
def test_cancel_all_passes_the_queue_and_takes_its_orders_with_it(
    cluster, denoms, already_canceled
):
    cluster.trade("ann sell 1 aaa/ccc 5")
    cluster.trade("bob sell 100 aaa/bbb 1")
    queued = queue_up(cluster, 50)
    cluster.restore_all()

    call = cluster.cancel_all("ann", denoms)
    cluster.settle(down="matcher")

    assert len(cluster.replies.keys() & queued) == already_canceled
    assert cluster.answer(call) == already_canceled + (denoms != ["bbb", "aaa"])
    outcomes = [cluster.outcome(call) for call in queued]
    filled = 50 - already_canceled
    assert outcomes == [("filled", 1, 1)] * filled + [("canceled", 0, 0)] * already_canceled
    cluster.audit()


def test_a_switch_passes_the_queue(cluster):
    cluster.trade("ann sell 1 aaa/ccc 5")
    cluster.answer(cluster.arm_switch("ann", 10))
    queue_up(cluster, 50)

    cluster.open_block(100)
    cluster.settle(down="matcher")

    assert cluster.traffic["Remove"] == 2
    assert cluster.audit().open_orders == 0
    assert cluster.traffic["Enter"] == 0


def test_a_cancelled_order_that_was_waiting_stays_cancelled_when_repeated(cluster):
    cluster.trade("bob sell 100 aaa/bbb 1")
    queue_up(cluster, 2)
    waiting = cluster.order("ann buy 5 aaa/bbb 1", order_id="x")
    own_stream = cluster.cancel("ann", "nothing")

    cancel = cluster.cancel("ann", "x", OTHER_CALL)
    cluster.settle(down="matcher")

    assert {waiting, cancel} <= cluster.replies.keys() and own_stream not in cluster.replies
    assert cluster.outcome(waiting) == cluster.outcome(cancel) == ("canceled", 0, 0)
    assert cluster.trade("ann buy 5 aaa/bbb 1", order_id="x") == ("canceled", 0, 0)


def test_a_waiting_repeat_does_not_outlive_a_cancel_all(cluster):
    """The first try is refused, which frees the id for the repeat."""
    calls = [cluster.order("ann buy 1 aaa/ccc 500", order_id="x") for _ in range(2)]
    cluster.cancel_all("ann", [])
    cluster.settle(down="matcher")
    cluster.deposit("ann", "ccc", 1000, "more")
    cluster.settle(down="matcher")

    assert [cluster.outcome(call) for call in calls] == ["INSUFFICIENT_FUNDS", "NOT_FOUND"]
    assert cluster.audit().open_orders == 0


def test_a_clawback_passes_the_queue(cluster):
    queue_up(cluster, 50)

    call = cluster.clawback("ann", "ccc", 100, "claw")
    cluster.settle(down="matcher")

    assert call in cluster.replies and cluster.traffic["Enter"] == 0
    assert cluster.balances()["mint", "ccc"][0] == 100


def test_a_clawback_gets_what_a_pending_request_holds_before_the_queue_does(cluster):
    cluster.trade("bob sell 100 aaa/ccc 1")
    queued = queue_up(cluster, 50, "ann buy 1 aaa/ccc")

    too_much, call = (cluster.clawback("ann", "ccc", amount, f"c{amount}") for amount in (101, 99))
    cluster.settle(down="matcher")
    cluster.restore_all()

    assert too_much in cluster.replies and call not in cluster.replies
    assert (cluster.answer(too_much), cluster.answer(call)) == ("INSUFFICIENT_FUNDS", None)
    assert [cluster.outcome(one)[2] for one in queued] == [1] + [0] * 49


def test_a_clawback_of_locked_funds_does_not_hold_up_other_assets(cluster):
    cluster.trade("ann sell 100 ccc/bbb 1")
    cluster.order("ann sell 1 aaa/bbb 9")

    call = cluster.clawback("ann", "ccc", 100, "claw")
    behind = cluster.withdraw("ann", "aaa", 1, "wire")
    cluster.settle(down="matcher")

    assert {call, behind} <= cluster.replies.keys()


def test_a_clawback_neither_reads_nor_takes_references_in_other_assets(cluster):
    assert cluster.answer(cluster.clawback("ann", "ccc", 1, "opening-aaa")) is None
    assert cluster.answer(cluster.clawback("ann", "ccc", 1, "wire")) is None
    assert cluster.answer(cluster.withdraw("ann", "aaa", 1, "wire"))[0] == "999999"
    assert cluster.answer(cluster.clawback("ann", "ccc", 1, "wire")) is True
    assert cluster.answer(cluster.clawback("ann", "ccc", 2, "wire")) == "ALREADY_EXISTS"
    assert cluster.audit() and cluster.balances()["mint", "ccc"][0] == 2


def test_while_a_matcher_is_down_an_accounts_pending_requests_are_bounded(cluster):
    for _ in range(MAX_ACCOUNT_PENDING + 5):
        cluster.order("ann sell 1 aaa/bbb 5")
    first, again = (cluster.cancel("ann", "o1", OTHER_CALL) for _ in range(2))
    cluster.settle(down="matcher")

    assert cluster.settlement("ann").metric_values() == {
        "requests_in_flight": MAX_ACCOUNT_PENDING + 1,
        "waiting_commands": 5,
        "transfers_total": 0,
    }
    assert (cluster.outcome(first), cluster.outcome(again)) == (("canceled", 0, 0), "OVERLOADED")
    assert cluster.audit().open_orders == MAX_ACCOUNT_PENDING + 4


@pytest.mark.slow
def test_a_full_shard_refuses_the_newest_of_the_longest_queue(cluster):
    neighbour = next(
        f"n{n}" for n in range(99) if cluster.settlement(f"n{n}") is cluster.settlement("ann")
    )
    hog = queue_up(cluster, MAX_WAITING + 1)

    modest = queue_up(cluster, 10, f"{neighbour} buy 1 aaa/bbb")

    assert cluster.replies.keys() & {*hog, *modest} == set(hog[-MAX_WAITING // 10 :])

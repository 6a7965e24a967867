"""Late commands are void, and a repeat that may have been forgotten is not placed."""

from fractions import Fraction

import pytest

from crossbook_common.values.times import NANOSECONDS as SECOND
from tests.support.funded_cluster import FundedCluster

REQUESTS = {
    "place": lambda cluster: cluster.order("ann sell 1 aaa/bbb 5"),
    "cancel": lambda cluster: cluster.cancel("ann", "rests"),
    "modify": lambda cluster: cluster.modify("ann", "rests", Fraction(7), 0),
    "cancel all": lambda cluster: cluster.cancel_all("ann", []),
    "deposit": lambda cluster: cluster.deposit("ann", "aaa", 1, "wire"),
    "withdraw": lambda cluster: cluster.withdraw("ann", "aaa", 1, "wire"),
    "freeze": lambda cluster: cluster.set_frozen("ann", "aaa", 1),
    "switch": lambda cluster: cluster.arm_switch("ann", 1),
    "fees": lambda cluster: cluster.set_fees("aaa", "bbb", 1, 1),
}


@pytest.fixture
def cluster():
    cluster = FundedCluster(closed_order_history=3)
    cluster.trade("ann sell 10 aaa/bbb 5", order_id="rests")
    cluster.now = 100 * SECOND
    return cluster


def state(cluster):
    return {at: {**shard.dump(), "#": ""} for at, shard in cluster.shards.items()}


@pytest.mark.parametrize("request_", REQUESTS)
def test_a_request_is_void_from_the_end_of_its_lifetime(cluster, request_):
    before = state(cluster)
    cluster.context["until"] = cluster.now - 1
    assert cluster.answer(REQUESTS[request_](cluster)) == "OVERLOADED"
    assert state(cluster) == before

    cluster.context["until"] = cluster.now
    assert cluster.answer(REQUESTS[request_](cluster)) != "OVERLOADED"
    assert state(cluster) != before


def test_a_deadline_holds_in_the_queue_and_at_the_matcher(cluster):
    cluster.context["deadline"] = cluster.now + SECOND
    calls = [cluster.order("bob buy 1 aaa/bbb") for _ in range(3)]
    calls.append(cluster.modify("ann", "rests", None, 5))
    cluster.settle(down="settlement")
    # The commands are in the log in time, but settlement sends the first on too late.
    cluster.now += 2 * SECOND
    cluster.settle(down="matcher")
    cluster.restore_all()

    assert [cluster.outcome(call) for call in calls] == ["DEADLINE_PASSED"] * 4
    assert cluster.holds("bob") == [(1000, 0)] * 2


def test_what_outlives_its_time_in_a_queue_is_void_and_leaves_its_id_free(cluster):
    cluster.context["until"] = cluster.now + SECOND
    cluster.order("bob buy 1 aaa/bbb"), cluster.order("bob buy 1 aaa/bbb", order_id="x")
    deposit = cluster.deposit("bob", "aaa", 1, "wire")
    cluster.settle(down="matcher")
    cluster.now += 2 * SECOND
    cluster.context["until"] = cluster.now

    assert cluster.answer(cluster.cancel_all("bob", [])) == 0
    assert cluster.answer(deposit) == "OVERLOADED"
    assert cluster.trade("bob buy 2 aaa/bbb", order_id="x") == ("filled", 10, 2)
    cluster.audit()


def test_a_repeat_after_its_deadline_is_told_what_the_first_try_did(cluster):
    cluster.context["deadline"] = cluster.now
    assert cluster.trade("bob buy 1 aaa/bbb 5", order_id="x") == ("filled", 5, 1)
    assert cluster.outcome(cluster.cancel("ann", "rests"))[0] == "canceled"

    cluster.now += 1

    assert cluster.trade("bob buy 1 aaa/bbb 5", order_id="x") == ("filled", 5, 1)
    assert cluster.outcome(cluster.cancel("ann", "rests"))[0] == "canceled"


def test_a_repeat_is_placed_only_if_its_first_try_cannot_have_been_forgotten(cluster):
    def churn(count):
        for _ in range(count):
            cluster.trade("bob buy 1 aaa/bbb 1", time_in_force="IOC")

    def repeat(order_id, first_sent):
        cluster.context["first_sent"] = first_sent
        outcome = cluster.trade("bob buy 1 aaa/bbb 5", order_id=order_id)
        del cluster.context["first_sent"]
        return outcome

    churn(10)
    sent = cluster.now = cluster.now + 10 * SECOND
    assert repeat("x", sent) == ("filled", 5, 1)
    churn(2)
    assert repeat("x", sent) == ("filled", 5, 1)
    churn(1)
    cluster.restore_all()

    assert repeat("x", sent) == repeat("x", sent + 3600 * SECOND) == "FORGOTTEN"
    assert cluster.holds("bob")[0] == (1001, 0)

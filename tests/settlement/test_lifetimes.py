"""Late commands are void, and a repeat that may have been forgotten is not placed."""

from fractions import Fraction

import pytest

from crossbook_common.values.times import NANOSECONDS as SECOND
from tests.support.pit import Pit

REQUESTS = {
    "place": lambda pit: pit.order("ann sell 1 aaa/bbb 5"),
    "cancel": lambda pit: pit.cancel("ann", "rests"),
    "modify": lambda pit: pit.modify("ann", "rests", Fraction(7), 0),
    "cancel all": lambda pit: pit.cancel_all("ann", []),
    "deposit": lambda pit: pit.deposit("ann", "aaa", 1, "wire"),
    "withdraw": lambda pit: pit.withdraw("ann", "aaa", 1, "wire"),
    "freeze": lambda pit: pit.set_frozen("ann", "aaa", 1),
    "switch": lambda pit: pit.arm_switch("ann", 1),
    "fees": lambda pit: pit.set_fees("aaa", "bbb", 1, 1),
}


@pytest.fixture
def pit():
    pit = Pit(closed_order_history=3)
    pit.trade("ann sell 10 aaa/bbb 5", order_id="rests")
    pit.now = 100 * SECOND
    return pit


def state(pit):
    return {at: {**shard.dump(), "#": ""} for at, shard in pit.shards.items()}


@pytest.mark.parametrize("request_", REQUESTS)
def test_a_request_is_void_from_the_end_of_its_lifetime(pit, request_):
    before = state(pit)
    pit.context["until"] = pit.now - 1
    assert pit.answer(REQUESTS[request_](pit)) == "OVERLOADED"
    assert state(pit) == before

    pit.context["until"] = pit.now
    assert pit.answer(REQUESTS[request_](pit)) != "OVERLOADED"
    assert state(pit) != before


def test_a_deadline_holds_in_the_queue_and_at_the_matcher(pit):
    pit.context["deadline"] = pit.now + SECOND
    calls = [pit.order("bob buy 1 aaa/bbb") for _ in range(3)]
    calls.append(pit.modify("ann", "rests", None, 5))
    pit.settle(down="settlement")
    # The commands are in the log in time, but settlement sends the first on too late.
    pit.now += 2 * SECOND
    pit.settle(down="matcher")
    pit.restore_all()

    assert [pit.outcome(call) for call in calls] == ["DEADLINE_PASSED"] * 4
    assert pit.holds("bob") == [(1000, 0)] * 2


def test_what_outlives_its_time_in_a_queue_is_void_and_leaves_its_id_free(pit):
    pit.context["until"] = pit.now + SECOND
    pit.order("bob buy 1 aaa/bbb"), pit.order("bob buy 1 aaa/bbb", order_id="x")
    deposit = pit.deposit("bob", "aaa", 1, "wire")
    pit.settle(down="matcher")
    pit.now += 2 * SECOND
    pit.context["until"] = pit.now

    assert pit.answer(pit.cancel_all("bob", [])) == 0
    assert pit.answer(deposit) == "OVERLOADED"
    assert pit.trade("bob buy 2 aaa/bbb", order_id="x") == ("filled", 10, 2)
    pit.audit()


def test_a_repeat_after_its_deadline_is_told_what_the_first_try_did(pit):
    pit.context["deadline"] = pit.now
    assert pit.trade("bob buy 1 aaa/bbb 5", order_id="x") == ("filled", 5, 1)
    assert pit.outcome(pit.cancel("ann", "rests"))[0] == "canceled"

    pit.now += 1

    assert pit.trade("bob buy 1 aaa/bbb 5", order_id="x") == ("filled", 5, 1)
    assert pit.outcome(pit.cancel("ann", "rests"))[0] == "canceled"


def test_a_repeat_is_placed_only_if_its_first_try_cannot_have_been_forgotten(pit):
    def churn(count):
        for _ in range(count):
            pit.trade("bob buy 1 aaa/bbb 1", time_in_force="IOC")

    def repeat(order_id, first_sent):
        pit.context["first_sent"] = first_sent
        outcome = pit.trade("bob buy 1 aaa/bbb 5", order_id=order_id)
        del pit.context["first_sent"]
        return outcome

    churn(10)
    sent = pit.now = pit.now + 10 * SECOND
    assert repeat("x", sent) == ("filled", 5, 1)
    churn(2)
    assert repeat("x", sent) == ("filled", 5, 1)
    churn(1)
    pit.restore_all()

    assert repeat("x", sent) == repeat("x", sent + 3600 * SECOND) == "FORGOTTEN"
    assert pit.holds("bob")[0] == (1001, 0)

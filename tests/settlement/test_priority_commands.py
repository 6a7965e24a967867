"""Priority commands overtake an account's queue, and do work only for the orders they cancel."""

import pytest

from crossbook_common.domain.catalog import Feature
from crossbook_settlement.commands.account_queue import MAX_WAITING
from crossbook_settlement.orders.order_entry import MAX_ACCOUNT_PENDING
from tests.support.pit import Pit

OTHER_CALL = 0


@pytest.fixture
def pit():
    pit = Pit(funds=10**6)
    pit.create_asset("ccc", admin="mint", features=[Feature.CLAWBACK])
    pit.deposit("ann", "ccc", 100, "opening-ccc")
    pit.settle()
    return pit


def queue_up(pit, count, text="ann buy 1 aaa/bbb"):
    """Market buys run one at a time, so all but the first wait."""
    calls = [pit.order(text) for _ in range(count)]
    pit.settle(down="matcher")
    pit.traffic.clear()
    return calls


def test_each_order_gets_one_remove_however_often_all_are_cancelled(pit):
    for _ in range(200):
        pit.order("ann sell 1 aaa/bbb 5")
    pit.settle()

    calls = [pit.cancel_all("ann", []) for _ in range(100)]
    pit.settle(down="matcher")
    pit.restore_all()

    assert not pit.replies.keys() & calls
    # The others each wait on one fence.
    assert pit.traffic["Remove"] == 200 + 99
    assert [pit.answer(call) for call in calls] == [200] + [0] * 99
    assert pit.holds("ann") == [(10**6, 0)] * 2


@pytest.mark.parametrize(
    ("denoms", "already_canceled"), [([], 49), (["aaa"], 49), (["bbb", "aaa"], 49), (["ccc"], 0)]
)
def test_cancel_all_passes_the_queue_and_takes_its_orders_with_it(pit, denoms, already_canceled):
    pit.trade("ann sell 1 aaa/ccc 5")
    pit.trade("bob sell 100 aaa/bbb 1")
    queued = queue_up(pit, 50)
    pit.restore_all()

    call = pit.cancel_all("ann", denoms)
    pit.settle(down="matcher")

    assert len(pit.replies.keys() & queued) == already_canceled
    assert pit.answer(call) == already_canceled + (denoms != ["bbb", "aaa"])
    outcomes = [pit.outcome(call) for call in queued]
    assert (
        outcomes
        == [("filled", 1, 1)] * (50 - already_canceled) + [("canceled", 0, 0)] * already_canceled
    )
    pit.audit()


def test_a_switch_passes_the_queue(pit):
    pit.trade("ann sell 1 aaa/ccc 5")
    pit.answer(pit.arm_switch("ann", 10))
    queue_up(pit, 50)

    pit.open_block(100)
    pit.settle(down="matcher")

    assert pit.traffic["Remove"] == 2
    assert pit.audit().open_orders == 0
    assert pit.traffic["Enter"] == 0


def test_a_cancelled_order_that_was_waiting_stays_cancelled_when_repeated(pit):
    pit.trade("bob sell 100 aaa/bbb 1")
    queue_up(pit, 2)
    waiting = pit.order("ann buy 5 aaa/bbb 1", order_id="x")
    own_stream = pit.cancel("ann", "nothing")

    cancel = pit.cancel("ann", "x", OTHER_CALL)
    pit.settle(down="matcher")

    assert {waiting, cancel} <= pit.replies.keys() and own_stream not in pit.replies
    assert pit.outcome(waiting) == pit.outcome(cancel) == ("canceled", 0, 0)
    assert pit.trade("ann buy 5 aaa/bbb 1", order_id="x") == ("canceled", 0, 0)


def test_a_waiting_repeat_does_not_outlive_a_cancel_all(pit):
    """The first try is refused, which frees the id for the repeat."""
    calls = [pit.order("ann buy 1 aaa/ccc 500", order_id="x") for _ in range(2)]
    pit.cancel_all("ann", [])
    pit.settle(down="matcher")
    pit.deposit("ann", "ccc", 1000, "more")
    pit.settle(down="matcher")

    assert [pit.outcome(call) for call in calls] == ["INSUFFICIENT_FUNDS", "NOT_FOUND"]
    assert pit.audit().open_orders == 0


def test_a_clawback_passes_the_queue(pit):
    queue_up(pit, 50)

    call = pit.clawback("ann", "ccc", 100, "claw")
    pit.settle(down="matcher")

    assert call in pit.replies and pit.traffic["Enter"] == 0
    assert pit.balances()["mint", "ccc"][0] == 100


def test_a_clawback_gets_what_a_pending_request_holds_before_the_queue_does(pit):
    pit.trade("bob sell 100 aaa/ccc 1")
    queued = queue_up(pit, 50, "ann buy 1 aaa/ccc")

    too_much, call = (pit.clawback("ann", "ccc", amount, f"c{amount}") for amount in (101, 99))
    pit.settle(down="matcher")
    pit.restore_all()

    assert too_much in pit.replies and call not in pit.replies
    assert (pit.answer(too_much), pit.answer(call)) == ("INSUFFICIENT_FUNDS", None)
    assert [pit.outcome(one)[2] for one in queued] == [1] + [0] * 49


def test_a_clawback_of_locked_funds_does_not_hold_up_other_assets(pit):
    pit.trade("ann sell 100 ccc/bbb 1")
    pit.order("ann sell 1 aaa/bbb 9")

    call, behind = pit.clawback("ann", "ccc", 100, "claw"), pit.withdraw("ann", "aaa", 1, "wire")
    pit.settle(down="matcher")

    assert {call, behind} <= pit.replies.keys()


def test_a_clawback_neither_reads_nor_takes_references_in_other_assets(pit):
    assert pit.answer(pit.clawback("ann", "ccc", 1, "opening-aaa")) is None
    assert pit.answer(pit.clawback("ann", "ccc", 1, "wire")) is None
    assert pit.answer(pit.withdraw("ann", "aaa", 1, "wire"))[0] == "999999"
    assert pit.answer(pit.clawback("ann", "ccc", 1, "wire")) is True
    assert pit.answer(pit.clawback("ann", "ccc", 2, "wire")) == "ALREADY_EXISTS"
    assert pit.audit() and pit.balances()["mint", "ccc"][0] == 2


def test_while_a_matcher_is_down_an_accounts_pending_requests_are_bounded(pit):
    for _ in range(MAX_ACCOUNT_PENDING + 5):
        pit.order("ann sell 1 aaa/bbb 5")
    first, again = (pit.cancel("ann", "o1", OTHER_CALL) for _ in range(2))
    pit.settle(down="matcher")

    assert pit.settlement("ann").figures() == {
        "requests_in_flight": MAX_ACCOUNT_PENDING + 1,
        "waiting_commands": 5,
        "transfers_total": 0,
    }
    assert (pit.outcome(first), pit.outcome(again)) == (("canceled", 0, 0), "OVERLOADED")
    assert pit.audit().open_orders == MAX_ACCOUNT_PENDING + 4


@pytest.mark.slow
def test_a_full_shard_refuses_the_newest_of_the_longest_queue(pit):
    neighbour = next(f"n{n}" for n in range(99) if pit.settlement(f"n{n}") is pit.settlement("ann"))
    hog = queue_up(pit, MAX_WAITING + 1)

    modest = queue_up(pit, 10, f"{neighbour} buy 1 aaa/bbb")

    assert pit.replies.keys() & {*hog, *modest} == set(hog[-MAX_WAITING // 10 :])

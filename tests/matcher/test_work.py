"""A walk stops as early as it can, and one that changes nothing is paid for."""

import pytest

from crossbook_common.domain.catalog import Feature
from crossbook_common.values.times import NANOSECONDS as SECOND
from crossbook_matcher.work_meter import VISITS_PER_COMMAND
from crossbook_settlement.orders.order_entry import MAX_EXTENSION_PENDING
from tests.support import wasm
from tests.support.pit import Pit

MAKERS = 100 * VISITS_PER_COMMAND
SHORT_FOK = {"text": f"bob buy {MAKERS + 1} aaa/bbb 1", "time_in_force": "FOK"}


def deep_book(**fields):
    pit = Pit(funds=10**6)
    pit.open_block(1)
    for _ in range(MAKERS):
        pit.order("ann sell 1 aaa/bbb 1", **fields)
    pit.settle()
    pit.context["rate"] = 1000
    return pit


def visits(pit, call):
    """Return the makers visited, rounded down to a multiple of VISITS_PER_COMMAND."""
    pit.settle()
    return pit.charged[call] * VISITS_PER_COMMAND


@pytest.mark.parametrize("funds", [0, 10 * VISITS_PER_COMMAND])
def test_a_walk_ends_where_the_funds_do(funds):
    pit = deep_book()
    pit.answer(pit.withdraw("bob", "bbb", 10**6 - funds, "out"))

    call = pit.order(f"bob buy {MAKERS} aaa/bbb 1")

    assert (pit.outcome(call), visits(pit, call)) == ("INSUFFICIENT_FUNDS", funds)
    assert (
        f"needs at least «{funds + 1} bbb», and «{funds} bbb» is available"
        in pit.replies[call].message
    )


def test_a_walk_ends_where_the_whitelist_limit_does():
    pit = Pit()
    pit.create_asset("www", admin="ann", features=[Feature.WHITELISTING])
    pit.deposit("ann", "www", 1000, "www")
    pit.settle()
    for _ in range(1000):
        pit.order("ann sell 1 www/bbb 1")
    pit.settle()
    pit.context["rate"] = 1000

    call = pit.order("bob buy 1000 www/bbb 1")

    assert (pit.outcome(call), visits(pit, call)) == ("WHITELIST_LIMIT", 0)


def test_a_batch_of_walks_that_fall_short_is_stopped_until_the_first_is_paid_for():
    pit = deep_book()

    calls = [pit.order(**SHORT_FOK) for _ in range(50)]

    assert [pit.outcome(call) for call in calls] == [("unfilled", 0, 0)] + ["OVERLOADED"] * 49
    assert [visits(pit, call) for call in calls] == [MAKERS] + [VISITS_PER_COMMAND] * 49
    pit.restore_all()
    assert pit.trade("bob buy 10 aaa/bbb 1") == ("filled", 10, 10)
    assert pit.trade("cat buy 500 aaa/bbb 1") == ("filled", 500, 500)
    pit.now += SECOND
    assert pit.trade(**SHORT_FOK) == ("unfilled", 0, 0)


@pytest.mark.parametrize("step", [SECOND, -SECOND])
def test_a_debt_is_forgotten_once_paid_whichever_way_the_clock_goes(step):
    pit = deep_book()
    pit.now = 100 * SECOND
    pit.trade(**SHORT_FOK)
    in_debt = pit.rows()

    pit.open_block(pit.now + step)
    pit.settle()

    assert [key for _, key in in_debt - pit.rows()] == ["b bob "]


def test_a_sweep_is_paid_for_by_its_trades_and_the_operator_is_not_charged():
    pit = deep_book()
    swept = pit.order("bob buy 3000 aaa/bbb 1")
    pit.context["rate"] = 0
    unlimited = [pit.order(**SHORT_FOK) for _ in range(3)]

    assert [visits(pit, call) for call in (swept, *unlimited)] == [0] * 4
    assert [pit.outcome(call) for call in unlimited] == [("unfilled", 0, 0)] * 3


@pytest.mark.parametrize("force", ["ALO", "FOK"])
def test_overdue_makers_are_walked_over_once(force):
    pit = deep_book(good_til_time=SECOND)
    pit.trade("cat sell 1 aaa/bbb 2")
    pit.now = SECOND

    assert pit.trade("bob buy 2 aaa/bbb 2", time_in_force=force) in (
        "WOULD_TAKE",
        ("unfilled", 0, 0),
    )
    assert pit.audit().open_orders == 1


def with_extension(code):
    pit = Pit(funds=10**6)
    pit.create_asset("ext", extension=code)
    pit.settle()
    pit.context["rate"] = 5000
    return pit


def test_a_cheap_extension_takes_a_whole_batch_a_few_orders_at_a_time():
    pit = with_extension(wasm.module(wasm.AGREE))

    calls = [pit.order("bob buy 1 ext/bbb 1") for _ in range(1000)]
    pit.settle(down="matcher")

    assert pit.traffic["Enter"] == MAX_EXTENSION_PENDING
    assert {pit.outcome(call) for call in calls} == {("open", 0, 0)}
    assert min(pit.charged[call] for call in calls) > 1


def test_an_expensive_extension_runs_for_two_seconds_of_the_rate_and_no_more():
    pit = with_extension(wasm.module("(loop $for_ever (br $for_ever)) (i32.const 0)"))

    calls = [pit.order("bob buy 1 ext/bbb 1") for _ in range(200)]

    assert {pit.outcome(call) for call in calls} == {"EXTENSION", "OVERLOADED"}
    assert 0 < pit.charged.total() - 2 * 5000 <= max(pit.charged.values())

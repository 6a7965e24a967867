from fractions import Fraction

import pytest

from tests.support.funded_cluster import FundedCluster


@pytest.mark.parametrize(
    ("price", "quantity", "first_in_line"),
    [(None, 5, "ann"), (None, 10, "ann"), (2, 5, "ann"), (None, 11, "bob")],
)
def test_only_a_quantity_that_does_not_grow_keeps_its_place(price, quantity, first_in_line):
    cluster = FundedCluster()
    cluster.trade("ann sell 10 aaa/bbb 2")
    cluster.trade("bob sell 10 aaa/bbb 2")
    cluster.answer(cluster.modify("ann", "o1", price and Fraction(price), quantity))

    cluster.trade("cat buy 1 aaa/bbb 2")

    assert cluster.holds(first_in_line)[1] == (1002, 0)


def test_a_quantity_can_shrink_and_grow_back_on_one_stream_at_a_price_under_one():
    cluster = FundedCluster()
    cluster.trade("ann buy 100 aaa/bbb 0.5")

    calls = [cluster.modify("ann", "o1", None, quantity) for quantity in (10, 60)]

    assert [cluster.outcome(call) for call in calls] == [("open", 0, 0)] * 2
    assert cluster.holds("ann") == [(1000, 0), (1000, 30)]


@pytest.mark.parametrize(
    ("away", "back", "reason"),
    [
        ((Fraction(2), 0), (Fraction("1.0000001"), 0), "PRICE_TICK"),
        ((None, 20_000_000), (None, 10_000_001), "QUANTITY_STEP"),
    ],
)
def test_an_order_that_has_left_an_old_grid_cannot_return_to_it(away, back, reason):
    cluster = FundedCluster(funds=10**8, price_tick_exponent=-7)
    cluster.trade("ann sell 10000001 aaa/bbb 1.0000001")
    cluster.answer(cluster.update_params({"price_tick_exponent": -6, "quantity_step_exponent": -1}))

    calls = [cluster.modify("ann", "o1", *change) for change in (away, back)]

    assert [cluster.outcome(call) for call in calls] == [("open", 0, 0), reason]


@pytest.mark.parametrize(
    ("offered", "outcome", "holds"),
    [(500, ("filled", 1000, 500), (0, 0)), (499, "INSUFFICIENT_FUNDS", (1000, 600))],
)
def test_an_order_entered_again_may_spend_its_reserve_unless_it_rests(offered, outcome, holds):
    cluster = FundedCluster(reserve_denom="bbb", reserve_amount="100")
    cluster.trade("ann buy 500 aaa/bbb 1")
    cluster.trade(f"bob sell {offered} aaa/bbb 2")

    assert cluster.outcome(cluster.modify("ann", "o1", Fraction(2), 0)) == outcome
    assert cluster.holds("ann")[1] == holds

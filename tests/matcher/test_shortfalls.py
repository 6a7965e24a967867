"""An order that closes short says why."""

import pytest

from tests.support.funded_cluster import FundedCluster

IOC, FOK = ({"time_in_force": force} for force in ("IOC", "FOK"))


@pytest.mark.parametrize(
    ("makers", "taker", "fields", "why"),
    [
        ([], "bob buy 5 aaa/bbb 1", IOC, "NO_LIQUIDITY"),
        (["ann sell 3 aaa/bbb 1"], "bob buy 5 aaa/bbb", {}, "NO_LIQUIDITY"),
        (["ann sell 3 aaa/bbb 1"], "bob buy 5 aaa/bbb 1", FOK, "NO_LIQUIDITY"),
        (["ann sell 3 aaa/bbb 1", "ann sell 3 aaa/bbb 2"], "bob buy 5 aaa/bbb 1", IOC, "PRICE"),
        (["ann buy 30 bbb/aaa 0.5"], "bob buy 5 aaa/bbb 1", FOK, "PRICE"),
        (["ann sell 900 aaa/bbb 2"], "bob buy 600 aaa/bbb", {}, "FUNDS"),
        (["ann sell 900 aaa/bbb 2"], "bob buy 600 aaa/bbb", FOK, "FUNDS"),
        (["ann sell 800 aaa/bbb 0.375"], "bob buy 7 aaa/bbb 1", IOC, "REMAINDER"),
        (["ann sell 800 aaa/bbb 0.375"], "bob buy 9 aaa/bbb 1", {}, "REMAINDER"),
        ([], "bob buy 7 aaa/bbb 0.375", {}, "REMAINDER"),
        (
            ["bob sell 9 aaa/bbb 1"],
            "bob buy 5 aaa/bbb 1",
            {**FOK, "self_trade": "CANCEL_TAKER"},
            "SELF_TRADE",
        ),
        (
            ["bob sell 9 aaa/bbb 1"],
            "bob buy 5 aaa/bbb 1",
            {**IOC, "self_trade": "CANCEL_TAKER"},
            "NONE",
        ),
        (["ann sell 9 aaa/bbb 1"], "bob buy 5 aaa/bbb 1", IOC, "NONE"),
    ],
)
def test_the_reason(makers, taker, fields, why):
    cluster = FundedCluster()
    for maker in makers:
        cluster.trade(maker)

    assert cluster.answer(cluster.order(taker, **fields)).why_short().name == why

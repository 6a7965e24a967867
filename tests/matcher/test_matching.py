"""Tests what the model tests are too small to reach: deep books, events and expiry's limit."""

from random import Random

import pytest

from crossbook_common.domain.catalog import LotMarket
from crossbook_common.sharding import EXPIRY_SHARD, matcher_of
from crossbook_expiry.core import MAX_OUTSTANDING_EXPIRIES
from tests.support.funded_cluster import FundedCluster
from tests.support.wasm import ORDER_CAP


def events_of(cluster, order, **fields):
    """Return an order's events, each as "kind id remaining" and then its status or its legs."""
    cluster.settle()
    cluster.events.clear()
    cluster.trade(order, **fields) if isinstance(order, str) else cluster.answer(order())
    rows = [row for rows in cluster.events.values() for row in rows]
    return [" ".join([row[0], row[2], *row[8:]]) for row in rows]


@pytest.mark.parametrize(("maker_side", "taker_side"), [("sell", "buy"), ("buy", "sell")])
def test_a_ladder_of_a_thousand_levels_trades_in_price_and_then_time_order(maker_side, taker_side):
    cluster, random = FundedCluster(funds=10**9), Random(1)
    prices = [*range(1, 1001), *random.choices(range(1, 1001), k=200)]
    random.shuffle(prices)
    resting = {f"o{number}": price for number, price in enumerate(prices, 1)}
    for price in prices:
        cluster.order(f"ann {maker_side} 1 aaa/bbb {price}")
    # Cancel a range wide enough to empty whole runs of levels, and random orders elsewhere.
    for order_id, price in list(resting.items()):
        if 300 < price < 620 or random.random() < 0.1:
            cluster.cancel("ann", order_id)
            del resting[order_id]
    cluster.settle()
    cluster.restore_twin(matcher_of(cluster.topology, "aaa", "bbb"))

    met = []
    while len(met) < len(resting):
        events = events_of(cluster, f"bob {taker_side} 300 aaa/bbb")
        met += [event.split()[1] for event in events if event.startswith("OrderClosed")]
        assert met, events

    assert met == sorted(resting, key=resting.get, reverse=maker_side == "buy")
    assert cluster.audit().open_orders == 0


def test_a_placements_events_cover_itself_then_its_makers_then_its_remainder():
    cluster = FundedCluster()
    assert events_of(cluster, "ann sell 10 aaa/bbb 2") == [
        "OrderPlaced o1 10",
        "OrderCreated o1 10",
    ]
    cluster.trade("cat buy 20 bbb/aaa 0.25")

    assert events_of(cluster, "bob buy 25 aaa/bbb 4") == [
        "OrderPlaced o3 25",
        "OrderClosed o1 0 filled",
        "OrderReduced o1 0 10 20",
        "OrderClosed o2 0 filled",
        "OrderReduced o2 0 5 20",
        "OrderReduced o3 10 40 15",
        "OrderCreated o3 10",
    ]
    assert events_of(cluster, "ann sell 4 aaa/bbb") == [
        "OrderPlaced o4 4",
        "OrderReduced o3 6 16 4",
        "OrderReduced o4 0 4 16",
    ]
    assert events_of(cluster, lambda: cluster.cancel("bob", "o3")) == ["OrderClosed o3 6 canceled"]


def test_a_refused_order_has_no_event_and_a_killed_one_touches_no_maker():
    cluster = FundedCluster()
    cluster.trade("ann sell 10 aaa/bbb 2")

    assert events_of(cluster, "bob buy 1000 aaa/bbb 2") == []
    assert events_of(cluster, "bob buy 11 aaa/bbb 2", time_in_force="FOK") == ["OrderPlaced o3 11"]


def test_an_order_trades_through_its_height_and_until_its_time():
    cluster = FundedCluster()
    cluster.trade("ann sell 10 aaa/bbb 1", good_til_height=1, good_til_time=10**6)
    cluster.trade("ann sell 10 aaa/bbb 2", good_til_height=10**6, good_til_time=100)

    cluster.open_block(50)
    cluster.settle()
    assert cluster.trade("bob buy 1 aaa/bbb") == ("filled", 1, 1)
    cluster.open_block(99)
    cluster.settle()
    assert cluster.trade("bob buy 1 aaa/bbb") == ("filled", 2, 1)
    cluster.now = 100
    assert events_of(cluster, "bob buy 1 aaa/bbb") == [
        "OrderPlaced o5 1",
        "OrderClosed o2 9 expired",
    ]
    assert cluster.holds("ann") == [(998, 0), (1003, 0)]


def test_a_matcher_is_never_more_than_a_few_hundred_expiries_behind():
    cluster, many = FundedCluster(funds=10**6), 2 * MAX_OUTSTANDING_EXPIRIES + 7
    for _ in range(many):
        cluster.order("ann sell 1 aaa/bbb 2", good_til_time=100)
    assert cluster.audit().open_orders == many
    link = (str(EXPIRY_SHARD), matcher_of(cluster.topology, "aaa", "bbb"))

    cluster.open_block(100)
    backlogs = []
    while cluster.links:
        # The matcher is the slowest: it runs only when no other shard has work.
        next_link = next((other for other in cluster.links if other != link), link)
        if next_link == link:
            backlogs.append(len(cluster.links[link]))
            if len(backlogs) == 10:
                cluster.restore_twin(EXPIRY_SHARD)
        cluster.deliver(next_link)

    # The extra message is the Block itself.
    assert max(backlogs) == MAX_OUTSTANDING_EXPIRIES + 1
    assert cluster.holds("ann") == [(10**6, 0), (10**6, 0)]


def test_an_open_order_keeps_its_fee_rate_and_its_reserve():
    cluster = FundedCluster(reserve_denom="aaa", reserve_amount="50")
    cluster.answer(cluster.set_fees("bbb", "aaa", 100, 0))
    cluster.trade("ann sell 100 aaa/bbb 2")
    cluster.answer(cluster.set_fees("aaa", "bbb", 5000, 1000))
    cluster.answer(cluster.update_params({"reserve_denom": "bbb", "reserve_amount": "1"}))
    assert cluster.holds("ann") == [(1000, 150), (1000, 0)]

    cluster.trade("bob buy 199 aaa/bbb")

    assert cluster.holds("ann") == [(900, 0), (1198, 0)]
    assert cluster.holds("bob") == [(1090, 0), (800, 0)]
    assert cluster.holds("fees") == [(10, 0), (2, 0)]


def test_a_restored_matcher_still_has_its_extensions():
    cluster = FundedCluster()
    cluster.create_asset("ext", extension=ORDER_CAP)
    cluster.answer(cluster.deposit("ann", "ext", 10**10, "in"))
    cluster.restore_twin(matcher_of(cluster.topology, "ext", "bbb"))

    assert cluster.trade(f"ann sell {10**9} ext/bbb 2") == ("open", 0, 0)
    assert cluster.trade(f"ann sell {10**9 + 1} ext/bbb 2") == "EXTENSION"


def test_a_market_order_short_of_funds_stops_at_a_whole_step_on_an_opened_market():
    cluster = FundedCluster()
    cluster.create_asset("lot", decimals=1)
    cluster.open_market(LotMarket("lot", "bbb", 10, 1, "1"))
    cluster.answer(cluster.deposit("ann", "lot", 1000, "in"))
    cluster.trade("ann sell 1000 lot/bbb 3")

    assert cluster.trade("bob buy 1000 lot/bbb") == ("unfilled", 990, 330)

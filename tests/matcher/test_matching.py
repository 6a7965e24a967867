"""Tests what the model tests are too small to reach: deep books, events and expiry's limit."""

from random import Random

import pytest

from crossbook_common.domain.catalog import LotMarket
from crossbook_common.sharding import EXPIRY_SHARD, matcher_of
from crossbook_expiry.core import PACE
from tests.support.pit import Pit
from tests.support.wasm import ORDER_CAP


def events_of(pit, order, **fields):
    """Return an order's events, each as "kind id remaining" and then its status or its legs."""
    pit.settle()
    pit.events.clear()
    pit.trade(order, **fields) if isinstance(order, str) else pit.answer(order())
    rows = [row for rows in pit.events.values() for row in rows]
    return [" ".join([row[0], row[2], *row[8:]]) for row in rows]


@pytest.mark.parametrize(("maker_side", "taker_side"), [("sell", "buy"), ("buy", "sell")])
def test_a_ladder_of_a_thousand_levels_trades_in_price_and_then_time_order(maker_side, taker_side):
    pit, random = Pit(funds=10**9), Random(1)
    prices = [*range(1, 1001), *random.choices(range(1, 1001), k=200)]
    random.shuffle(prices)
    resting = {f"o{number}": price for number, price in enumerate(prices, 1)}
    for price in prices:
        pit.order(f"ann {maker_side} 1 aaa/bbb {price}")
    # Cancel a range wide enough to empty whole runs of levels, and random orders elsewhere.
    for order_id, price in list(resting.items()):
        if 300 < price < 620 or random.random() < 0.1:
            pit.cancel("ann", order_id)
            del resting[order_id]
    pit.settle()
    pit.restore_twin(matcher_of(pit.topology, "aaa", "bbb"))

    met = []
    while len(met) < len(resting):
        events = events_of(pit, f"bob {taker_side} 300 aaa/bbb")
        met += [event.split()[1] for event in events if event.startswith("OrderClosed")]
        assert met, events

    assert met == sorted(resting, key=resting.get, reverse=maker_side == "buy")
    assert pit.audit().open_orders == 0


def test_a_placements_events_cover_itself_then_its_makers_then_its_remainder():
    pit = Pit()
    assert events_of(pit, "ann sell 10 aaa/bbb 2") == ["OrderPlaced o1 10", "OrderCreated o1 10"]
    pit.trade("cat buy 20 bbb/aaa 0.25")

    assert events_of(pit, "bob buy 25 aaa/bbb 4") == [
        "OrderPlaced o3 25",
        "OrderClosed o1 0 filled",
        "OrderReduced o1 0 10 20",
        "OrderClosed o2 0 filled",
        "OrderReduced o2 0 5 20",
        "OrderReduced o3 10 40 15",
        "OrderCreated o3 10",
    ]
    assert events_of(pit, "ann sell 4 aaa/bbb") == [
        "OrderPlaced o4 4",
        "OrderReduced o3 6 16 4",
        "OrderReduced o4 0 4 16",
    ]
    assert events_of(pit, lambda: pit.cancel("bob", "o3")) == ["OrderClosed o3 6 canceled"]


def test_a_refused_order_has_no_event_and_a_killed_one_touches_no_maker():
    pit = Pit()
    pit.trade("ann sell 10 aaa/bbb 2")

    assert events_of(pit, "bob buy 1000 aaa/bbb 2") == []
    assert events_of(pit, "bob buy 11 aaa/bbb 2", time_in_force="FOK") == ["OrderPlaced o3 11"]


def test_an_order_trades_through_its_height_and_until_its_time():
    pit = Pit()
    pit.trade("ann sell 10 aaa/bbb 1", good_til_height=1, good_til_time=10**6)
    pit.trade("ann sell 10 aaa/bbb 2", good_til_height=10**6, good_til_time=100)

    pit.open_block(50)
    pit.settle()
    assert pit.trade("bob buy 1 aaa/bbb") == ("filled", 1, 1)
    pit.open_block(99)
    pit.settle()
    assert pit.trade("bob buy 1 aaa/bbb") == ("filled", 2, 1)
    pit.now = 100
    assert events_of(pit, "bob buy 1 aaa/bbb") == ["OrderPlaced o5 1", "OrderClosed o2 9 expired"]
    assert pit.holds("ann") == [(998, 0), (1003, 0)]


def test_a_matcher_is_never_more_than_a_few_hundred_expiries_behind():
    pit, many = Pit(funds=10**6), 2 * PACE + 7
    for _ in range(many):
        pit.order("ann sell 1 aaa/bbb 2", good_til_time=100)
    assert pit.audit().open_orders == many
    link = (str(EXPIRY_SHARD), matcher_of(pit.topology, "aaa", "bbb"))

    pit.open_block(100)
    backlogs = []
    while pit.links:
        # The matcher is the slowest: it runs only when no other shard has work.
        next_link = next((other for other in pit.links if other != link), link)
        if next_link == link:
            backlogs.append(len(pit.links[link]))
            if len(backlogs) == 10:
                pit.restore_twin(EXPIRY_SHARD)
        pit.deliver(next_link)

    # The extra message is the Block itself.
    assert max(backlogs) == PACE + 1
    assert pit.holds("ann") == [(10**6, 0), (10**6, 0)]


def test_an_open_order_keeps_its_fee_rate_and_its_reserve():
    pit = Pit(reserve_denom="aaa", reserve_amount="50")
    pit.answer(pit.set_fees("bbb", "aaa", 100, 0))
    pit.trade("ann sell 100 aaa/bbb 2")
    pit.answer(pit.set_fees("aaa", "bbb", 5000, 1000))
    pit.answer(pit.update_params({"reserve_denom": "bbb", "reserve_amount": "1"}))
    assert pit.holds("ann") == [(1000, 150), (1000, 0)]

    pit.trade("bob buy 199 aaa/bbb")

    assert pit.holds("ann") == [(900, 0), (1198, 0)]
    assert pit.holds("bob") == [(1090, 0), (800, 0)]
    assert pit.holds("fees") == [(10, 0), (2, 0)]


def test_a_restored_matcher_still_has_its_extensions():
    pit = Pit()
    pit.create_asset("ext", extension=ORDER_CAP)
    pit.answer(pit.deposit("ann", "ext", 10**10, "in"))
    pit.restore_twin(matcher_of(pit.topology, "ext", "bbb"))

    assert pit.trade(f"ann sell {10**9} ext/bbb 2") == ("open", 0, 0)
    assert pit.trade(f"ann sell {10**9 + 1} ext/bbb 2") == "EXTENSION"


def test_a_market_order_short_of_funds_stops_at_a_whole_step_on_an_opened_market():
    pit = Pit()
    pit.create_asset("lot", decimals=1)
    pit.open_market(LotMarket("lot", "bbb", 10, 1, "1"))
    pit.answer(pit.deposit("ann", "lot", 1000, "in"))
    pit.trade("ann sell 1000 lot/bbb 3")

    assert pit.trade("bob buy 1000 lot/bbb") == ("unfilled", 990, 330)

"""Tests sweeps and cascades of stops, and everything that can happen between their slices."""

from collections import Counter
from fractions import Fraction

import pytest

from crossbook_bus.envelope import MAX_RECORD_BYTES, RecordHeader
from crossbook_bus.formats import NEWEST
from crossbook_bus.topology import Topology
from crossbook_common.records.messages import Enter, Entered, Grant, Resume
from crossbook_common.records.orders import Terms
from crossbook_common.sharding import ROLES, matcher_of
from crossbook_common.values.order_enums import GTC, IOC
from crossbook_common.values.price import NO_PRICE, parse_price
from crossbook_matcher.backlog import SLICE
from crossbook_matcher.core import Matcher
from tests.support.funded_cluster import FundedCluster, lots

MANY = 60
# A cancel on no stream is a priority command.
NO_STREAM = 0


def asks(**fields):
    """Return an exchange with one order per slice, where Ann's a1, a2... sell 1 at 1, 2..."""
    cluster = FundedCluster(funds=10**5, slice_of_work=1)
    cluster.open_lots()
    for n in range(1, MANY + 1):
        cluster.order(f"ann sell 1 aaa/bbb {n}", order_id=f"a{n}", **fields)
    cluster.settle()
    return cluster


def is_busy(cluster):
    return bool(cluster.matcher().metric_values()["busy_pairs"])


def begin(cluster, call):
    cluster.run_until(lambda: is_busy(cluster))
    return call


def cascading():
    """Return an exchange in mid-cascade: each of Bob's stops buys the ask that fires the next."""
    cluster = asks()
    for n in range(1, MANY):
        cluster.order(f"bob buy 1 aaa/bbb {n + 1}", order_id=f"s{n}", stop_price=n)
    cluster.settle()
    begin(cluster, cluster.order("cat buy 1 aaa/bbb 1"))
    return cluster


def trades(cluster):
    return cluster.matcher().metric_values()["trades_total"]


@pytest.mark.parametrize(
    ("stops", "chained"), [(3000, True), pytest.param(100_000, False, marks=pytest.mark.slow)]
)
def test_a_cascade_of_100_000_stops_neither_recurses_nor_outgrows_a_record(stops, chained):
    """A chain need only be longer than Python's stack."""
    core, tickets = Matcher(Topology("test", 1, ROLES, NEWEST, NEWEST), 0), iter(range(1, 10**6))

    def enter(buy, force, price, stop_price=0, quantity=1):
        ticket = next(tickets)
        terms = Terms("ann", f"o{ticket}", "aaa", "bbb", buy, False, force, odd(price), quantity)
        terms.stop_price = odd(stop_price) if stop_price else NO_PRICE
        core.handle(Enter(ticket, terms, Grant(10**12)), "settlement-0", 1)

    def odd(n):
        return parse_price(str(2 * n + 1))

    for n in range(1, stops + 2) if chained else ():
        enter(False, GTC, n)
    if not chained:
        enter(False, GTC, 1, quantity=stops + 1)
    for n in range(1, stops + 1):
        enter(True, IOC, n + 1, stop_price=n if chained else 1)
    for queue in core.outbox.queues.values():
        queue.clear()
    core.outbox.take_numbered("matcher-0", {}, RecordHeader(1, NEWEST))
    (settlement,), entered = core.outbox.to_each(core.topology, "settlement"), []

    enter(True, IOC, 1)
    while settlement:
        last = settlement[-1]
        entered.append(sum(isinstance(message, Entered) for message in settlement))
        records = core.outbox.take_numbered("matcher-0", {}, RecordHeader(1, NEWEST))
        assert max(len(record) for _, record in records) <= MAX_RECORD_BYTES
        if isinstance(last, Resume):
            core.handle(last, "settlement-0", 1)

    assert sum(entered) == stops and max(entered) < SLICE
    assert [core.metric_values()[name] for name in ("open_orders", "waiting_stops")] == [0, 0]


def test_closing_a_big_market_lets_the_shards_other_pairs_trade():
    cluster = FundedCluster(funds=10**4)
    here = matcher_of(cluster.topology, "aaa", "bbb")
    other = next(c for n in range(99) if matcher_of(cluster.topology, "aaa", c := f"cc{n}") == here)
    cluster.create_asset(other)
    cluster.answer(cluster.deposit("bob", other, 1, "in"))
    for _ in range(SLICE):
        cluster.order("ann sell 1 aaa/bbb 5")
    cluster.trade(f"cat sell 1 aaa/{other} 1")

    begin(cluster, cluster.update_market("aaa", "bbb", "CLOSED"))
    cluster.order(f"bob buy 1 aaa/{other} 1")
    cluster.run_until(lambda: trades(cluster))

    assert is_busy(cluster)
    assert cluster.holds("ann") == [(10**4, 0)] * 2


def test_cancels_and_expiries_may_take_the_order_that_a_sweep_has_come_to():
    cluster = asks(good_til_time=50)
    begin(cluster, cluster.update_market("aaa", "bbb", "CLOSED"))
    cancels = [cluster.cancel("ann", f"a{n}", NO_STREAM) for n in range(2, 20)]
    assert {cluster.early_outcome(call)[0] for call in cancels} == {"canceled"} and is_busy(cluster)
    cluster.restore_all()
    cluster.open_block(50)
    cluster.run_until(lambda: cluster.matcher().metric_values()["expiries_total"] > 3)
    cluster.restore_all()

    assert cluster.audit().open_orders == 0


def test_an_order_must_fit_every_grid_that_a_sweep_has_seen():
    cluster = asks()
    begin(cluster, cluster.update_market("aaa", "bbb", lots=lots(2)))
    cluster.update_market("aaa", "bbb", lots=lots(3))
    cluster.run_until(lambda: cluster.notices[cluster.matcher().index][-1][-2] == "3")
    cluster.restore_all()

    assert is_busy(cluster) and cluster.audit().open_orders == MANY // 6
    assert cluster.shown().keys() == {("ann", f"a{n}") for n in range(6, MANY + 1, 6)}


def test_a_market_that_reopens_in_mid_sweep_starts_empty_and_keeps_its_new_orders():
    cluster = asks()
    begin(cluster, cluster.update_market("aaa", "bbb", "CLOSED"))
    assert cluster.early_outcome(cluster.order("bob buy 1 aaa/bbb 99")) == "TRADING_RESTRICTED"
    cluster.early_outcome(cluster.update_market("aaa", "bbb", "TRADING"))
    call = cluster.order("bob buy 1 aaa/bbb 99")
    cluster.run_until(lambda: cluster.matcher().backlogs.held.rows)
    cluster.restore_all()

    assert (cluster.outcome(call), cluster.audit().open_orders) == (("open", 0, 0), 1)


def test_no_cancel_all_is_answered_before_the_orders_that_are_held_have_gone():
    cluster = cascading()
    cluster.order("cat buy 1 aaa/bbb 1", order_id="held")
    first, second = cluster.cancel_all("cat", []), cluster.cancel_all("cat", [])
    cluster.run_until(lambda: len(cluster.matcher().backlogs.held.rows) == 3)
    cluster.restore_all()

    assert (cluster.early_outcome(second), cluster.statuses("cat", "held")) == (0, ["canceled"])
    assert cluster.answer(first) == 1


@pytest.mark.parametrize(
    ("holds_an_order", "stream", "status"),
    [(False, 1, "canceled"), (True, NO_STREAM, "canceled"), (True, 1, "filled")],
)
def test_a_cancel_passes_a_cascade_unless_it_follows_an_order_on_its_stream(
    holds_an_order, stream, status
):
    cluster = cascading()
    if holds_an_order:
        cluster.order("ann sell 1 aaa/bbb 99")

    assert cluster.outcome(cluster.cancel("ann", f"a{MANY}", stream))[0] == status


def test_a_stream_finds_the_stops_that_it_has_fired_entered():
    cluster = asks()
    for n in range(5):
        cluster.order("bob buy 1 aaa/bbb 9", order_id=f"s{n}", stop_price=1)
    cluster.order("bob buy 1 aaa/bbb 1")

    assert cluster.outcome(cluster.cancel("bob", "s4")) == ("filled", 6, 1)


def test_a_pair_catches_up_however_many_orders_a_round_trip_brings():
    cluster = cascading()
    for _ in range(500):
        cluster.order("cat buy 1 aaa/bbb 1")
    cluster.settle()

    assert cluster.traffic["Resume"] < 2 * MANY


@pytest.mark.parametrize("by", ["halt", "CANCEL_ONLY", "POST_ONLY"])
def test_stops_that_have_fired_wait_while_trading_is_stopped_and_then_go_first(by):
    def set_stopped(stopped):
        if by == "halt":
            return cluster.update_params({"halted": stopped})
        return cluster.update_market("aaa", "bbb", by if stopped else "TRADING")

    cluster, notices = cascading(), ("ExchangeHalted", "MarketChanged")
    set_stopped(True)
    cluster.run_until(lambda: cluster.notices[cluster.matcher().index][-1][0] in notices)
    before = trades(cluster)
    assert cluster.trade("cat buy 1 aaa/bbb") == "TRADING_RESTRICTED"
    assert 0 < before == trades(cluster) < MANY and not is_busy(cluster)
    cluster.audit()
    cluster.restore_all()

    begin(cluster, set_stopped(False))

    assert cluster.trade("cat buy 1 aaa/bbb") == ("unfilled", 0, 0)
    assert (trades(cluster), cluster.audit().open_orders) == (MANY, 0)


@pytest.mark.parametrize("first", ["settlement", "matcher"])
@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 1)])
def test_an_order_that_races_a_change_of_grid_must_fit_both(first, before, after):
    cluster = FundedCluster()
    cluster.open_lots(before)
    cluster.update_market("aaa", "bbb", lots=lots(after))
    late = "matcher" if first == "settlement" else "settlement"
    cluster.settle(down=late)
    in_flight, cluster.links = cluster.links, {}

    outcomes = [cluster.trade(f"ann sell 1 aaa/bbb {price}") for price in (3, 4)]
    cluster.links = in_flight

    assert (outcomes, cluster.audit().open_orders) == (["PRICE_TICK", ("open", 0, 0)], 1)


def test_voiding_a_resume_drops_the_fired_stops_and_the_held_requests():
    cluster = cascading()
    held = [cluster.order("cat buy 1 aaa/bbb 99"), cluster.modify("ann", "a50", Fraction(70), 0)]
    cluster.run_until(lambda: len(cluster.matcher().backlogs.held.rows) == 2)
    cluster.restore_all()

    cluster.void("Resume", "matcher")

    assert [cluster.outcome(call) for call in held] == ["VOIDED"] * 2
    ends = Counter(cluster.statuses("bob", *(f"s{n}" for n in range(1, MANY))))
    assert ends == {
        "filled": trades(cluster) - 1,
        "canceled": 1,
        "waiting": MANY - 1 - trades(cluster),
    }
    assert cluster.trade("cat buy 1 aaa/bbb")[0] == "filled"
    cluster.audit()


def test_voiding_a_resume_spares_priority_cancels():
    cluster = cascading()
    cluster.modify("ann", "a50", Fraction(70), 0)
    priority = cluster.cancel("ann", "a50", NO_STREAM)
    cluster.run_until(lambda: len(cluster.matcher().backlogs.held.rows) == 2)

    cluster.void("Resume", "matcher")

    assert cluster.outcome(priority) == ("canceled", 0, 0)


def test_a_sweep_that_stops_its_shard_has_a_way_out():
    cluster = asks()
    cluster.update_market("aaa", "bbb", "CLOSED")

    cluster.void("UpdatePair", "matcher")
    cluster.restore_all()
    cluster.void("Resume", "matcher")

    assert cluster.trade("bob buy 1 aaa/bbb") == "TRADING_RESTRICTED"
    assert cluster.answer(cluster.cancel_all("ann", [])) == MANY
    cluster.audit()

"""A cold order, which is kept only as its row, behaves like any other."""

import random
import tracemalloc
from fractions import Fraction

import pytest

from crossbook_common.sharding import matcher_of, settlement_of
from crossbook_common.values import row_keys
from crossbook_settlement.orders.cold_orders import ColdOrders
from tests.support.funded_cluster import FundedCluster


def trade(max_hot, max_uncompressed=100):
    cluster = FundedCluster(reserve_amount="1", reserve_denom="bbb")
    orders = cluster.settlement("ann").orders
    orders.max_hot, orders.cold.max_uncompressed = max_hot, max_uncompressed
    shard, answers = settlement_of(cluster.topology, "ann"), []
    steps = [
        *(
            lambda price=price: cluster.order(f"ann sell 10 aaa/bbb {price}")
            for price in range(1, 6)
        ),
        lambda: cluster.order("bob buy 14 aaa/bbb 2"),
        lambda: cluster.order("ann sell 10 aaa/bbb 3", order_id="o3"),
        lambda: cluster.modify("ann", "o3", Fraction(6), 0),
        lambda: cluster.cancel("ann", "o4"),
        lambda: cluster.cancel_all("ann", []),
    ]
    for step in steps:
        answer = cluster.answer(step())
        answers.append(answer if isinstance(answer, int) else answer.json())
        cluster.settle()
        cluster.checkpoint(shard)
        answers.append(dict(cluster.stores[shard]))
    cluster.audit()
    return answers, cluster.statuses("ann", "o1", "o2", "o3", "o4", "o5")


@pytest.mark.parametrize("max_uncompressed", [0, 3, 100])
def test_a_cold_order_is_filled_repeated_modified_and_cancelled_alike(max_uncompressed):
    answers, statuses = trade(0, max_uncompressed)

    assert statuses == ["filled", *4 * ["canceled"]]
    assert answers == trade(max_hot=100)[0]


@pytest.mark.parametrize("is_saved_between", [False, True])
def test_a_checkpoint_deletes_a_closed_order_only_if_it_had_saved_it(is_saved_between):
    cluster = FundedCluster()
    homes = settlement_of(cluster.topology, "ann"), matcher_of(cluster.topology, "aaa", "bbb")
    shards = [cluster.shards[home] for home in homes]

    def dropped(take):
        cluster.settle()
        changes = [change for shard in shards for change in take(shard).items()]
        return {key[0] for key, row in changes if row is None} - {row_keys.BOOK}

    cluster.order("ann sell 10 aaa/bbb 2")
    dropped(lambda shard: shard.take_changes() if is_saved_between else shard.take_feed_changes())
    cluster.cancel("ann", "o1")

    tables = {row_keys.OPEN_ORDER, row_keys.RESTING, row_keys.LEVEL}
    assert dropped(lambda shard: shard.take_feed_changes()) == tables
    assert dropped(lambda shard: shard.take_changes()) == (tables if is_saved_between else set())


def row_of(ref, version=0):
    return f'[[{ref},["ann","o{ref}","aaa","bbb",true,false,1,"25e-1"],{version}],{40 * "0,"}0]'


def test_each_order_is_taken_out_as_it_was_last_put_in():
    draw, cold, expected = random.Random(1), ColdOrders(), {}
    cold.max_uncompressed = 40
    for version in range(5000):
        # Some refs begin with others.
        ref = draw.randrange(300)
        assert cold.has(ref) == (ref in expected)
        if ref in expected:
            assert cold.take(ref) == expected.pop(ref)
        if draw.random() < 0.7:
            expected[ref] = row_of(ref, version)
            cold.put(ref, expected[ref])

    assert {ref: cold.row(ref) for ref in cold.refs()} == expected


def test_old_rows_take_less_than_their_text_and_are_freed_when_taken_out():
    cold, refs = ColdOrders(), list(range(20_000))
    cold.max_uncompressed = 100
    tracemalloc.start()
    try:
        for ref in refs:
            cold.put(ref, row_of(ref))
        full, _ = tracemalloc.get_traced_memory()
        for ref in refs:
            cold.take(ref)
        emptied, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert full < len(refs) * len(row_of(0)) / 2
    assert full - emptied > len(refs) * 5

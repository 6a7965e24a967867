"""A cold order, which is kept only as its row, behaves like any other."""

import random
import tracemalloc
from fractions import Fraction

import pytest

from crossbook_common.sharding import matcher_of, settlement_of
from crossbook_common.values import row_keys
from crossbook_settlement.orders.cold_orders import ColdOrders
from tests.support.pit import Pit


def trade(max_hot, max_uncompressed=100):
    pit = Pit(reserve_amount="1", reserve_denom="bbb")
    orders = pit.settlement("ann").orders
    orders.most_awake, orders.asleep.most_loose = max_hot, max_uncompressed
    shard, answers = settlement_of(pit.topology, "ann"), []
    steps = [
        *(lambda price=price: pit.order(f"ann sell 10 aaa/bbb {price}") for price in range(1, 6)),
        lambda: pit.order("bob buy 14 aaa/bbb 2"),
        lambda: pit.order("ann sell 10 aaa/bbb 3", order_id="o3"),
        lambda: pit.modify("ann", "o3", Fraction(6), 0),
        lambda: pit.cancel("ann", "o4"),
        lambda: pit.cancel_all("ann", []),
    ]
    for step in steps:
        answer = pit.answer(step())
        answers.append(answer if isinstance(answer, int) else answer.json())
        pit.settle()
        pit.checkpoint(shard)
        answers.append(dict(pit.stores[shard]))
    pit.audit()
    return answers, pit.statuses("ann", "o1", "o2", "o3", "o4", "o5")


@pytest.mark.parametrize("max_uncompressed", [0, 3, 100])
def test_a_cold_order_is_filled_repeated_modified_and_cancelled_alike(max_uncompressed):
    answers, statuses = trade(0, max_uncompressed)

    assert statuses == ["filled", *4 * ["canceled"]]
    assert answers == trade(max_hot=100)[0]


@pytest.mark.parametrize("is_saved_between", [False, True])
def test_a_checkpoint_deletes_a_closed_order_only_if_it_had_saved_it(is_saved_between):
    pit = Pit()
    homes = settlement_of(pit.topology, "ann"), matcher_of(pit.topology, "aaa", "bbb")
    shards = [pit.shards[home] for home in homes]

    def dropped(take):
        pit.settle()
        changes = [change for shard in shards for change in take(shard).items()]
        return {key[0] for key, row in changes if row is None} - {row_keys.BOOK}

    pit.order("ann sell 10 aaa/bbb 2")
    dropped(lambda shard: shard.take_changes() if is_saved_between else shard.take_shown())
    pit.cancel("ann", "o1")

    tables = {row_keys.OPEN_ORDER, row_keys.RESTING, row_keys.LEVEL}
    assert dropped(lambda shard: shard.take_shown()) == tables
    assert dropped(lambda shard: shard.take_changes()) == (tables if is_saved_between else set())


def row_of(ref, version=0):
    return f'[[{ref},["ann","o{ref}","aaa","bbb",true,false,1,"25e-1"],{version}],{40 * "0,"}0]'


def test_each_order_is_taken_out_as_it_was_last_put_in():
    draw, cold, expected = random.Random(1), ColdOrders(), {}
    cold.most_loose = 40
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
    cold.most_loose = 100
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

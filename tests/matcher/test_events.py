"""Reads the events topic in the ways that docs/events.md shows."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from testbed.api import Book
from testbed.stack import KINDS, NEVER_SECONDS, eventually
from tests.support.docs import blocks
from tests.support.log import records
from tests.support.rpc import refused
from tests.support.streams import running

EXAMPLES = dict(blocks("events.md"))
CONSUMER = {"__name__": "consumer"}
exec(EXAMPLES["python"], CONSUMER)
unseen = CONSUMER["unseen"]


@pytest.fixture(params=KINDS)
def started(request, tmp_path):
    """An exchange whose matcher checkpoints only when queried, so a restart repeats events."""
    with running(request.param, tmp_path, partitions=1, checkpoint_interval=NEVER_SECONDS) as both:
        yield both
        # The audit reads checkpoints.
        both[1].Sync()


def consume(stack, count):
    if stack.kind == "embedded":
        uri, expected = f"file:{stack.folder / 'data' / 'crossbook.db'}?mode=ro", {}
        with closing(sqlite3.connect(uri, uri=True)) as db:
            rows = db.execute(EXAMPLES["sql"], {"partition": 0, "offset": 0}).fetchall()
        return [event for _, record in rows for event in unseen(record, expected)]
    arguments = [stack.env["CROSSBOOK_KAFKA"], f"{stack.namespace}.events"]
    command = [sys.executable, "-c", EXAMPLES["python"], *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as consumer:
        try:
            return [json.loads(consumer.stdout.readline()) for _ in range(count)]
        finally:
            consumer.kill()


@pytest.mark.slow
def test_every_event_comes_in_order_and_once_through_a_matcher_restart(started):
    stack, api = started
    for denom in ("gold", "cash"):
        api.CreateAsset(denom=denom, unified_ref_amount="100")
        for account in ("ann", "bob"):
            api.deposit(account, denom, 10**6)
    book = Book(api, "gold", "cash")

    def published():
        return [json.loads(record) for record in records(stack, "events", 1)[0]]

    book.sell("ann", 100, 5, order_id="a1")
    book.inverse().buy("ann", 80, "25e-2", order_id="a2")
    book.buy("bob", 50, 5, order_id="b1")
    stack.restart(stack.host_of("matcher"))
    api.ModifyOrder(account="ann", order_id="a1", quantity="90")
    book.buy("bob", 10, 3, order_id="b2")
    api.ModifyOrder(account="ann", order_id="a1", price="3")
    with refused("WOULD_TAKE"):
        book.buy("bob", 1, 3, time_in_force="TIME_IN_FORCE_ALO")
    book.buy(
        "ann", 5, order_id="a3", type="ORDER_TYPE_MARKET", self_trade="SELF_TRADE_CANCEL_MAKER"
    )
    book.buy("bob", 7, 2, order_id="b3")
    api.CancelOrder(account="bob", order_id="b3")
    book.buy("bob", 8, 2, order_id="b4", good_til={"block_height": api.GetBlock().height + 15})
    eventually(lambda: not api.ListOrders(account="bob").orders)

    sell, buy = ("gold", "cash", "sell"), ("gold", "cash", "buy")
    inverse_buy = ("cash", "gold", "buy")
    expected = [
        ["OrderPlaced", "ann", "a1", *sell, "5", 1, "100"],
        ["OrderCreated", "ann", "a1", *sell, "5", 1, "100"],
        ["OrderPlaced", "ann", "a2", *inverse_buy, "25e-2", 2, "80"],
        ["OrderCreated", "ann", "a2", *inverse_buy, "25e-2", 2, "80"],
        ["OrderPlaced", "bob", "b1", *buy, "5", 3, "50"],
        ["OrderClosed", "ann", "a2", *inverse_buy, "25e-2", 2, "0", "filled"],
        ["OrderReduced", "ann", "a2", *inverse_buy, "25e-2", 2, "0", "20", "80"],
        ["OrderReduced", "ann", "a1", *sell, "5", 1, "70", "30", "150"],
        ["OrderReduced", "bob", "b1", *buy, "5", 3, "0", "230", "50"],
        ["OrderResized", "ann", "a1", *sell, "5", 1, "60"],
        ["OrderPlaced", "bob", "b2", *buy, "3", 4, "10"],
        ["OrderCreated", "bob", "b2", *buy, "3", 4, "10"],
        ["OrderClosed", "ann", "a1", *sell, "5", 1, "60", "replaced"],
        ["OrderPlaced", "ann", "a1", *sell, "3", 5, "60"],
        ["OrderClosed", "bob", "b2", *buy, "3", 4, "0", "filled"],
        ["OrderReduced", "bob", "b2", *buy, "3", 4, "0", "30", "10"],
        ["OrderReduced", "ann", "a1", *sell, "3", 5, "50", "10", "30"],
        ["OrderCreated", "ann", "a1", *sell, "3", 5, "50"],
        ["OrderPlaced", "ann", "a3", *buy, "", 6, "5"],
        ["OrderClosed", "ann", "a1", *sell, "3", 5, "50", "canceled"],
        ["OrderPlaced", "bob", "b3", *buy, "2", 7, "7"],
        ["OrderCreated", "bob", "b3", *buy, "2", 7, "7"],
        ["OrderClosed", "bob", "b3", *buy, "2", 7, "7", "canceled"],
        ["OrderPlaced", "bob", "b4", *buy, "2", 8, "8"],
        ["OrderCreated", "bob", "b4", *buy, "2", 8, "8"],
        ["OrderClosed", "bob", "b4", *buy, "2", 8, "8", "expired"],
    ]
    eventually(lambda: expected[-1] in published()[-1]["messages"])
    assert consume(stack, len(expected)) == expected
    assert sum(len(record["messages"]) for record in published()) > len(expected), "no repeats"
    assert published()[0] | {"time": 0} == json.loads(EXAMPLES["json"]) | {"time": 0}


def test_the_consumer_drops_a_partial_repeat_and_stops_at_a_gap():
    expected = {}

    def read(number, events, partition="events-0", version=1):
        record = {"format": version, "to": partition, "number": number, "messages": [*events]}
        return "".join(unseen(json.dumps(record), expected))

    seen = [read(5, "fg"), read(4, "e"), read(6, "ghi"), read(0, "a", "events-1")]
    assert seen == ["fg", "", "hi", "a"]
    with pytest.raises(ValueError, match="2 events of events-0 were deleted"):
        read(11, "l")
    with pytest.raises(ValueError, match="unknown format 2"):
        read(9, "j", version=2)

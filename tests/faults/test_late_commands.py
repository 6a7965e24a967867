"""Tests commands that are delayed between a gateway and the log, or behind each other."""

import signal

import pytest

from crossbook_common.v1 import types_pb2 as types
from testbed.api import Api, Book
from testbed.stack import eventually, free_port
from tests.support.load import PARTITIONS
from tests.support.log import records
from tests.support.rpc import refused
from tests.support.streams import SubmitStream

pytestmark = pytest.mark.slow


def test_a_command_that_timed_out_does_not_land_over_a_newer_one(cluster, put_in_front):
    api = Api(cluster.start_all().target, cluster.key)
    api.lift_limits()
    book, proxy, address = Book(api), put_in_front(), f"127.0.0.1:{free_port()}"
    cluster.await_ready(cluster.start("gateway", "cut off", listen=address, answer_seconds=2))
    ann, cut_off = book.trader(funds=1000), Api(address, cluster.key)
    cut_off.PlaceOrder(**book.order(ann, "sell", 10, 9, order_id="quote"))

    with proxy.cut():
        with refused("UNAVAILABLE"):
            cut_off.ModifyOrder(account=ann, order_id="quote", price="5")
        with refused("UNAVAILABLE"):
            cut_off.Withdraw(
                account=ann, coin={"denom": book.quote, "amount": "7"}, reference="late"
            )
        api.ModifyOrder(account=ann, order_id="quote", price="8")
    eventually(lambda: "late" in str(records(cluster, "settlement", PARTITIONS)))

    assert api.balances(ann)[book.quote] == (1000, 0)
    assert api.GetOrder(account=ann, order_id="quote").order.price == "8"
    cluster.audit()


def test_a_modify_in_display_units_waits_for_its_streams_earlier_batches(cluster):
    api = Api(cluster.start_all().target, cluster.key)
    api.lift_limits()
    book = Book(api)
    ann, display = book.trader(), {"units": "UNITS_DISPLAY"}
    cluster.send_signal("matcher", signal.SIGSTOP)
    with SubmitStream(api) as pipe:
        pipe.send({"place": book.order(ann, "sell", 10, 5, order_id="a")})
        pipe.send(
            {"place": book.order(ann, "sell", 10, 5, base_denom="typo", **display)},
            {"modify": {"account": ann, "order_id": "a", "price": "6", **display}},
        )
        with pytest.raises(TimeoutError):
            eventually(lambda: cluster.metric("gateway", "crossbook_unanswered_commands") > 1, 1)
        cluster.send_signal("matcher", signal.SIGCONT)
        pipe.receive()
        typo, modified = pipe.receive()

    assert (typo.rejection.reason, modified.order.price) == (types.REASON_UNKNOWN_ASSET, "6")

"""Tests of the order of a Submit stream's answers, and of each way in which the stream ends."""

import signal
import subprocess
import sys

import grpc
import pytest

from crossbook_common.v1 import trading_pb2
from crossbook_common.v1 import types_pb2 as types
from crossbook_common.v1.trading_pb2 import SubmitRequest
from testbed.api import fresh
from testbed.stack import eventually
from tests.support.rpc import refused
from tests.support.streams import SubmitStream, await_no_streams, gateway_metric, logged_errors

VANISHING_CLIENT = """
import itertools, sys, grpc
target, key, batch = sys.argv[1:]
channel = grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)])
submit = channel.stream_stream("/crossbook.v1.Trading/Submit")
batches = itertools.repeat(bytes.fromhex(batch))
for _ in submit(batches, 60, [("authorization", f"Bearer {key}")]):
    print("answered", flush=True)
"""


@pytest.fixture(autouse=True)
def _nothing_is_left(exchange):
    yield
    await_no_streams(exchange)
    assert logged_errors(exchange) == []


def outcomes(results):
    return [one.order.order_id or types.Reason.Name(one.rejection.reason) for one in results]


def test_results_come_in_the_order_sent_whichever_shard_answers_first(api, book):
    traders = [book.trader() for _ in range(6)]
    batches, expected = [], []
    for size in (300, 1, 0, 1000, 2, 0, 50):
        orders = [book.order(traders[n % 6], "sell", 1, 5) for n in range(size)]
        for order in orders[::7]:
            order["price"] = "0.5"
        batches.append([{"place": order} for order in orders])
        expected.append(
            [one["order_id"] if one["price"] == "5" else "REASON_INVALID_INPUT" for one in orders]
        )

    with SubmitStream(api) as pipe:
        for batch in batches:
            pipe.send(*batch)
        assert [outcomes(pipe.receive()) for _ in batches] == expected


@pytest.mark.both
def test_pipelined_commands_act_as_if_each_had_waited(api, book):
    ann = book.trader(funds=1_000_000)
    first, second = ({"account": ann, "order_id": name} for name in ("first", "second"))
    with SubmitStream(api) as pipe:
        pipe.send({"place": book.order(ann, "sell", 1_000_000, 5, order_id="first")})
        pipe.send({"modify": {**first, "quantity": "0.5", "units": "UNITS_DISPLAY"}}, {})
        pipe.send({"cancel": first})
        pipe.send({"place": book.order(ann, "sell", 1_000_000, 6, order_id="second")})
        pipe.send({"cancel": second}, {"modify": {**second, "quantity": "1"}})

        assert [outcomes(pipe.receive()) for _ in range(5)] == [
            ["first"],
            ["first", "REASON_INVALID_INPUT"],
            ["first"],
            ["second"],
            ["second", "REASON_NOT_FOUND"],
        ]


def test_a_half_closed_stream_answers_all_and_ends_well(api, book):
    ann = book.trader()
    with SubmitStream(api) as pipe, SubmitStream(api) as unused:
        for _ in range(20):
            pipe.send(*({"place": book.order(ann, "sell", 1, 5)} for _ in range(10)))
        pipe.half_close()
        unused.half_close()

        assert [len(response.results) for response in pipe.call] == [10] * 20
        assert list(unused.call) == []
        assert pipe.call.code() == unused.call.code() == grpc.StatusCode.OK


def test_an_oversized_batch_ends_the_stream_once_those_before_it_are_answered(api, book):
    ann = book.trader()
    before, after = (book.order(ann, "sell", 1, 5) for _ in range(2))
    with SubmitStream(api) as pipe:
        pipe.send({"place": before})
        pipe.send(*({"place": book.order(ann, "sell", 1, 5)} for _ in range(1001)))
        pipe.send({"place": after})

        assert outcomes(pipe.receive()) == [before["order_id"]]
        with refused("INVALID_INPUT", "1001 commands is too long; the most is 1000"):
            pipe.receive()
    assert [order.order_id for order in api.ListOrders(account=ann).orders] == [before["order_id"]]


def test_a_batch_that_is_no_request_ends_the_stream(api):
    submit = api.channel.stream_stream("/crossbook.v1.Trading/Submit")
    responses = submit(iter([b"", b"\xff"]), 60, [("authorization", f"Bearer {api.key}")])

    assert not trading_pb2.SubmitResponse.FromString(next(responses)).results
    with refused("INVALID_INPUT", "not a valid SubmitRequest"):
        next(responses)


def test_a_cancelled_stream_may_be_sent_again_whole(api, book):
    ann = book.trader()
    commands = [{"place": book.order(ann, "sell", 1, 5)} for _ in range(2000)]
    for _ in range(5):
        with SubmitStream(api) as pipe:
            for at in range(0, 2000, 100):
                pipe.send(*commands[at : at + 100])
            pipe.receive()

    assert {one.order.status for one in api.submit(commands)} == {types.ORDER_STATUS_OPEN}
    assert api.balances(ann)[book.base] == (10**12, 2000)


def test_a_client_that_vanishes_leaves_nothing_behind(exchange, api, book):
    ann = book.trader()
    batch = SubmitRequest(commands=({"place": book.order(ann, "sell", 1, 5)} for _ in range(100)))
    arguments = [exchange.target, exchange.key, batch.SerializeToString().hex()]
    command = [sys.executable, "-c", VANISHING_CLIENT, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as client:
        assert client.stdout.readline() == "answered\n"
        client.kill()

    eventually(lambda: not gateway_metric(exchange, "crossbook_unanswered_commands"))
    assert api.balances(ann)[book.base] == (10**12, 100)


@pytest.mark.slow
@pytest.mark.both
def test_a_stopping_gateway_answers_what_it_has_read_and_ends_every_stream(exchange, api, book):
    ann, gateway = book.trader(), exchange.host_of("gateway")
    idle = [api.StreamTrades(**book.names), api.StreamAccount(account=fresh("idle"))]
    for stream in idle:
        next(stream)
    with SubmitStream(api) as pipe:
        for _ in range(100):
            pipe.send(*({"place": book.order(ann, "sell", 1, 5)} for _ in range(100)))
        answered = len(pipe.receive())

        exchange.send_signal(gateway, signal.SIGTERM)

        with refused("UNAVAILABLE", "stopping"):
            while True:
                answered += len(pipe.receive())
    for stream in idle:
        with refused("UNAVAILABLE", "stopping"):
            next(stream)
    assert exchange.processes[gateway].wait(60) == 0
    exchange.restart(gateway)
    assert api.balances(ann)[book.base] == (10**12, answered)

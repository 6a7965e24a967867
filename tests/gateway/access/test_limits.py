"""These tests reach each limit, on a gateway where the limits are small."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from types import SimpleNamespace

import grpc
import pytest

from crossbook_common.v1 import types_pb2 as types
from crossbook_common.values.errors import Refusal
from crossbook_gateway.access import rate_limit
from testbed.api import reason_of
from testbed.stack import KINDS, eventually
from tests.support.log import records
from tests.support.rpc import refused
from tests.support.streams import SubmitStream, await_no_streams, gateway_metric, running, signed_in

LIMITS = {
    "rate_limit": 5,
    "max_message_bytes": 200_000,
    "max_streams": 4,
    "max_streams_per_account": 2,
    "max_calls": 3,
    "max_unanswered": 1000,
    "answer_seconds": 60,
}


@pytest.fixture(scope="module", params=KINDS)
def limited(request, tmp_path_factory):
    with running(request.param, tmp_path_factory.mktemp(request.param), **LIMITS) as started:
        yield started


@pytest.fixture
def exchange(limited):
    yield limited[0]
    await_no_streams(limited[0])


@pytest.fixture
def api(limited, exchange):
    return limited[1]


def was_published(stack, order):
    inboxes = records(stack, "settlement", 2)
    return any(order["order_id"].encode() in record for inbox in inboxes for record in inbox)


def sells(book, account, count):
    return [{"place": book.order(account, "sell", 1, 5)} for _ in range(count)]


def test_the_bucket_holds_two_seconds_and_refills_at_the_rate(monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(rate_limit, "time", SimpleNamespace(monotonic=lambda: clock.now))
    limit, ann = rate_limit.RateLimit(10, "send {}"), "ann"

    def passes(seconds, caller, cost):
        clock.now = seconds
        try:
            limit.charge(caller, cost)
        except Refusal:
            return False
        return True

    for seconds, caller, cost, passed in [
        (0, ann, 20, True),
        (0, ann, 1, False),
        (0, "bob", 20, True),
        (0.5, ann, 6, False),
        (0.5, ann, 5, True),
        (100, ann, 50, True),
        (103, ann, 1, False),
        (104, ann, 10, True),
    ]:
        assert passes(seconds, caller, cost) == passed, (seconds, caller, cost)


def test_an_account_past_its_rate_is_refused_on_every_key_and_slows_no_other(exchange, api, book):
    ann, bob = book.trader(), book.trader()
    first, second, other = signed_in(api, ann), signed_in(api, ann), signed_in(api, bob)
    (late,), (allowed,) = sells(book, ann, 1), sells(book, bob, 1)
    with SubmitStream(first) as pipe:
        # One batch larger than a full bucket passes, and leaves minutes of debt.
        batch = sells(book, ann, 1000)
        eventually(lambda: pipe.ask(*batch)[0].HasField("order"))

        assert [one.rejection.reason for one in pipe.ask(late)] == [types.REASON_OVERLOADED]
    with refused("OVERLOADED", "5 commands a second; try again in"):
        second.PlaceOrder(**late["place"])
    with refused("OVERLOADED"):
        next(second.StreamAccount())
    assert second.CancelAll(base_denom=book.base, quote_denom=book.quote).canceled == 1000
    assert other.PlaceOrder(**allowed["place"]).order.status == types.ORDER_STATUS_OPEN
    assert was_published(exchange, allowed["place"])
    assert not was_published(exchange, late["place"])


def test_an_account_trades_again_once_it_slows_down(api, book):
    ann = signed_in(api, book.trader())
    with refused("OVERLOADED"):
        for _ in range(10_000):
            ann.GetBalances()

    # The bucket must have one more token after exactly this long.
    time.sleep(1 / LIMITS["rate_limit"])

    assert ann.GetBalances().balances


def test_a_message_past_the_limit_is_refused_unread(api, book):
    ann = book.trader()
    with refused("INVALID_INPUT", "order_id"):
        book.sell(ann, 1, 5, order_id="x" * 190_000)
    with refused("RESOURCE_EXHAUSTED", "200000"):
        book.sell(ann, 1, 5, order_id="x" * 200_001)
    with refused("RESOURCE_EXHAUSTED", "200000"):
        api.submit([*sells(book, ann, 1), {"cancel": {"order_id": "x" * 200_001}}])
    assert not api.ListOrders(account=ann).orders


def opened(stream):
    next(stream)
    return stream


def test_open_streams_are_bounded_for_the_public_for_keys_and_for_an_account(exchange, api, book):
    ann, bob, cat = (signed_in(api, book.trader()) for _ in range(3))
    streams = [opened(api.StreamTrades(**book.names)) for _ in range(4)]
    with refused("OVERLOADED", "4 open streams"):
        next(api.StreamOrderBook(**book.names))

    streams += [opened(ann.StreamAccount()) for _ in range(2)]
    with refused("OVERLOADED", "2 open streams of one account"):
        ann.submit(sells(book, "", 1))
    streams += [opened(bob.StreamAccount()) for _ in range(2)]
    streams.append(opened(cat.StreamAccount()))
    with refused("UNAVAILABLE", "had the most"):
        next(streams[5])
    with refused("OVERLOADED", "4 open streams"):
        next(ann.StreamAccount())

    eventually(lambda: gateway_metric(exchange, "crossbook_open_streams") == 8)
    for stream in streams:
        stream.cancel()


@contextmanager
def matcher_stalled(stack):
    if stack.kind == "embedded":
        pytest.skip("one process cannot stall its matcher and keep its gateway")
    stack.send_signal("matcher", signal.SIGSTOP)
    try:
        yield
    finally:
        stack.send_signal("matcher", signal.SIGCONT)


def await_unanswered(stack, count):
    eventually(lambda: gateway_metric(stack, "crossbook_unanswered_commands") == count)


def test_open_calls_are_bounded_and_the_public_cannot_crowd_out_trading(exchange, api, book):
    ann = book.trader()
    with ThreadPoolExecutor(8) as threads:
        with matcher_stalled(exchange):
            queries = [threads.submit(api.ListBooks) for _ in range(4)]
            # The matchers' inboxes grow with every block, so these come to wait for them.
            while (error := next(as_completed(queries)).exception()) is None:
                queries = [one for one in queries if not one.done()]
                queries += [threads.submit(api.ListBooks) for _ in range(4 - len(queries))]
            assert reason_of(error) == "OVERLOADED"

            orders = [threads.submit(book.sell, ann, 1, 5) for _ in range(3)]
            await_unanswered(exchange, 3)
            with refused("OVERLOADED", "3 open calls"):
                book.sell(ann, 1, 5)
        assert {order.result().status for order in orders} == {types.ORDER_STATUS_OPEN}
    assert len(api.ListOrders(account=ann).orders) == 3


def test_overload_is_refused_before_anything_is_published(exchange, api, book):
    ann = book.trader()
    taken, (streamed, unary) = sells(book, ann, 1000), sells(book, ann, 2)
    with SubmitStream(api) as pipe:
        with matcher_stalled(exchange):
            pipe.send(*taken)
            await_unanswered(exchange, 1000)

            assert api.submit([streamed])[0].rejection.reason == types.REASON_OVERLOADED
            with refused("OVERLOADED", "nothing was done"):
                api.PlaceOrder(**unary["place"])
            with refused("OVERLOADED"):
                api.deposit(ann, book.base, 1)
        assert {one.order.status for one in pipe.receive()} == {types.ORDER_STATUS_OPEN}
    published = [was_published(exchange, one["place"]) for one in (taken[-1], streamed, unary)]
    assert published == [True, False, False]
    assert api.balances(ann)[book.base] == (10**12, 1000)


def test_the_caller_with_the_most_unanswered_gives_way(exchange, api, book):
    ann, bob = book.trader(), book.trader()
    with SubmitStream(signed_in(api, ann)) as hog, ThreadPoolExecutor() as threads:
        other = signed_in(api, bob)
        with matcher_stalled(exchange):
            # Opening the stream has cost one command, and a batch this large needs a full bucket.
            time.sleep(1)
            hog.send(*sells(book, ann, 1000))
            await_unanswered(exchange, 1000)

            order = threads.submit(other.PlaceOrder, **book.order(bob, "sell", 1, 5))
            with refused("UNAVAILABLE", "had the most"):
                hog.receive()
        assert order.result().order.status == types.ORDER_STATUS_OPEN


def test_a_flood_gets_each_batch_done_or_refused_whole(api, book):
    ann = book.trader()

    results = api.submit(sells(book, ann, 6000))

    done = [
        sum(one.HasField("order") for one in results[at : at + 1000]) for at in range(0, 6000, 1000)
    ]
    assert (done[0], set(done) - {0, 1000}) == (1000, set())
    assert {one.rejection.reason for one in results} <= {0, types.REASON_OVERLOADED}
    assert api.balances(ann)[book.base] == (10**12, sum(done))


def test_bytes_that_are_no_request_are_refused_by_name(api):
    get_asset = api.channel.unary_unary("/crossbook.v1.MarketData/GetAsset")
    for request in (b"\xff\xff\xff", b"\x0a\x02\xc3\x28"):
        with refused("INVALID_INPUT", "not a valid GetAssetRequest"):
            get_asset(request, 60)
    with pytest.raises(grpc.RpcError) as caught:
        api.channel.unary_unary("/crossbook.v1.Trading/Borrow")(b"", 60)
    assert caught.value.code() == grpc.StatusCode.UNIMPLEMENTED

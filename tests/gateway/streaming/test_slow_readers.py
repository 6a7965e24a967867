"""Tests of stream readers that are slow, or that disconnect at any moment."""

import asyncio
from itertools import count

import grpc
import pytest

from crossbook_common.v1 import market_data_pb2, market_data_pb2_grpc, trading_pb2, trading_pb2_grpc
from testbed.api import OPTIONS, Api
from testbed.stack import KINDS, eventually
from tests.support.rpc import refused
from tests.support.streams import (
    StreamedBook,
    SubmitStream,
    await_no_streams,
    gateway_metric,
    logged_errors,
    own_connection,
    running,
    trade,
)

pytestmark = pytest.mark.slow

# Without these options, gRPC would buffer megabytes on the slow reader's behalf.
SMALL_WINDOW = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 1024)]


@pytest.fixture(scope="module", params=KINDS)
def started(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    with running(request.param, folder, slow_reader_seconds=2) as started:
        yield started


@pytest.fixture
def exchange(started):
    yield started[0]
    await_no_streams(started[0])
    assert logged_errors(started[0]) == []


@pytest.fixture
def api(started, exchange):
    return started[1]


def cut_off(stack):
    return gateway_metric(stack, "crossbook_refusals_total", reason="SLOW_READER")


def read_until_cut_off(stream):
    responses = []
    with refused("SLOW_READER", "not read for 2 s"):
        for response in stream:
            responses.append(response)
    return responses


def test_a_slow_reader_is_cut_off_and_told_so_while_others_go_on(exchange, api, book):
    ann, slow, before = book.trader(), own_connection(api, *SMALL_WINDOW), cut_off(exchange)
    trades, updates = slow.StreamTrades(**book.names), slow.StreamAccount(account=ann)
    fast = api.StreamTrades(**book.names)
    for stream in (trades, updates, fast):
        next(stream)

    for rounds in count(1):
        trade(book, 200, ann)
        while next(fast).last_trade_id < 200 * rounds:
            pass
        if cut_off(exchange) == before + 2 or rounds == 15:
            break
    eventually(lambda: cut_off(exchange) == before + 2)

    assert gateway_metric(exchange, "crossbook_subscriptions") == 1
    assert slow.GetTicker(**book.names).last_trade.trade_id == 200 * rounds
    cursors = [one.cursor for response in read_until_cut_off(updates) for one in response.updates]
    ids = [one.trade_id for response in read_until_cut_off(trades) for one in response.trades]
    assert (cursors, ids) == ([*range(1, len(cursors) + 1)], [*range(1, len(ids) + 1)])
    trade(book, 1, ann)
    assert next(fast).last_trade_id == 200 * rounds + 1
    resumed = api.StreamTrades(**book.names, after_trade_id=len(ids))
    next(resumed)
    assert next(resumed).trades[0].trade_id == len(ids) + 1
    fast.cancel(), resumed.cancel()


def test_a_reader_that_never_takes_its_snapshot_is_cut_off(exchange, api, book):
    ann, slow, before = book.trader(), own_connection(api, *SMALL_WINDOW), cut_off(exchange)
    api.submit([{"place": book.order(ann, "sell", 1, 10 * n + 1)} for n in range(1000)])
    resumed, cancelled = (slow.StreamOrderBook(**book.names, depth=1000) for _ in range(2))
    fast = StreamedBook(api, **book.names, depth=1000)

    eventually(lambda: cut_off(exchange) == before + 2)

    # What they have not read is still held for them, so they still count against the limit.
    assert gateway_metric(exchange, "crossbook_open_streams") == 3
    cancelled.cancel()
    read_until_cut_off(resumed)
    book.buy(ann, 1, 1)
    assert len(fast.catch_up()[1]) == 999
    fast.stream.cancel()


def test_a_submitter_that_never_reads_is_cut_off(exchange, api, book):
    ann, before = book.trader(), cut_off(exchange)
    with SubmitStream(own_connection(api, *SMALL_WINDOW)) as pipe:
        for _ in range(3):
            pipe.send(*({"place": book.order(ann, "sell", 1, 5)} for _ in range(100)))

        eventually(lambda: cut_off(exchange) == before + 1)

        assert len(read_until_cut_off(pipe.call)) < 3


async def open_and_cancel(stack, book, account, streams):
    """Cancel most streams after their first response, and every fifth during its setup."""
    async with grpc.aio.insecure_channel(stack.target, OPTIONS) as channel:
        public = market_data_pb2_grpc.MarketDataStub(channel)
        trading = trading_pb2_grpc.TradingStub(channel)
        key = [("authorization", f"Bearer {stack.key}")]
        kinds = [
            lambda: public.StreamOrderBook(market_data_pb2.StreamOrderBookRequest(**book.names)),
            lambda: public.StreamTrades(market_data_pb2.StreamTradesRequest(**book.names)),
            lambda: trading.StreamAccount(
                trading_pb2.StreamAccountRequest(account=account), metadata=key
            ),
            lambda: trading.Submit(metadata=key),
        ]

        async def visit(numbers):
            for number in numbers:
                call = kinds[number % 4]()
                if number % 5 == 0:
                    await (call.initial_metadata() if number % 3 else asyncio.sleep(0.002))
                else:
                    if number % 4 == 3:
                        await call.write(trading_pb2.SubmitRequest())
                    assert await call.read() is not grpc.aio.EOF
                assert call.cancel()

        numbers = iter(range(streams))
        await asyncio.gather(*(visit(numbers) for _ in range(200)))


def test_10_000_streams_opened_and_cancelled_leave_no_subscriber(exchange, api, book):
    ann, stays = book.trader(), StreamedBook(Api(api.target, "", timeout=300), **book.names)

    def gauges():
        names = ("crossbook_open_streams", "crossbook_subscriptions")
        return [gateway_metric(exchange, name) for name in names]

    asyncio.run(open_and_cancel(exchange, book, ann, 10_000))

    eventually(lambda: gauges() == [1, 1])
    book.sell(ann, 1, 5)
    assert stays.catch_up() == [[], [("5", "1", 1)]]
    stays.stream.cancel()


async def test_calls_cancelled_at_any_moment_log_no_error(exchange, book):
    async with grpc.aio.insecure_channel(exchange.target, OPTIONS) as channel:
        public = market_data_pb2_grpc.MarketDataStub(channel)

        async def start_and_cancel(number):
            # Every other one is refused, so that statuses race with cancels as answers do.
            request = market_data_pb2.GetOrderBookRequest(**book.names, depth=number % 2 * 9999)
            call = public.GetOrderBook(request)
            await asyncio.sleep(number % 20 / 2000)
            return call.cancel()

        waves = [await asyncio.gather(*map(start_and_cancel, range(40))) for _ in range(25)]
        await public.GetOrderBook(market_data_pb2.GetOrderBookRequest(**book.names))

    assert any(map(any, waves))
    assert logged_errors(exchange) == []

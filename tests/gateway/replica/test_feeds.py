"""Tests of queries and streams that must rely on the feed, as shards checkpoint only on request."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from crossbook_common.v1 import types_pb2 as types
from testbed.api import Api, Book
from testbed.stack import KINDS, NEVER_SECONDS, OUTSIDE_KAFKA, eventually, free_port
from testbed.storage import query_storage
from tests.support.kafka_proxy import EVERYTHING, KafkaProxy
from tests.support.rpc import refused
from tests.support.streams import StreamedBook, all_pages, levels, running, trade


@pytest.fixture(scope="module", params=KINDS)
def started(request, tmp_path_factory):
    settings = {"checkpoint_interval": NEVER_SECONDS, "answer_seconds": 4}
    with running(request.param, tmp_path_factory.mktemp(request.param), **settings) as started:
        yield started
        # The audit reads checkpoints.
        started[1].Sync()


@pytest.fixture
def exchange(started):
    return started[0]


@pytest.fixture
def api(started):
    return started[1]


on_kafka = pytest.mark.parametrize("started", ["kafka"], indirect=True)


def checkpoint_offsets(stack):
    return query_storage(stack, lambda _, store, topology: store.offsets(topology.shards()))


@pytest.mark.slow
def test_queries_and_streams_write_nothing_and_wait_for_no_checkpoint(exchange, api, book):
    ann = book.trader(funds=100)
    seen, trades = StreamedBook(api, **book.names), api.StreamTrades(**book.names)
    updates = api.StreamAccount(account=ann)
    eventually(lambda: exchange.metric(exchange.host_of("expiry"), "crossbook_block_height") > 5)
    next(trades), next(updates), api.GetBlock(), api.Sync()
    before = checkpoint_offsets(exchange)

    order = book.sell(ann, 10, 5)
    book.buy(ann, 3, 5)

    assert seen.catch_up() == [[], [("5", "7", 1)]]
    assert next(trades).trades[0].quantity == "3" and next(updates).updates
    assert api.GetOrder(account=ann, order_id=order.order_id).order.remaining_quantity == "7"
    assert [one.order_id for one in api.ListOrders(account=ann).orders] == [order.order_id]
    assert {one.locked for one in api.GetBalances(account=ann).balances} == {"7", "0"}
    assert len(api.ListFills(account=ann).fills) == 2
    assert len(api.ListBookOrders(**book.names, side=types.SIDE_SELL).orders) == 1
    assert book.base in [one.base_denom for one in api.ListBooks().books]
    assert api.ListCandles(**book.names).candles[-1].volume == "3"
    assert api.GetTicker(**book.names).last_trade == api.ListTrades(**book.names).trades[0]
    # Wait long enough for idle shards to get clock records, which must cause no checkpoint either.
    later = api.GetBlock().time.seconds + 2
    eventually(lambda: api.GetBlock().time.seconds > later)
    assert checkpoint_offsets(exchange) == before
    seen.stream.cancel(), trades.cancel(), updates.cancel()


def test_a_page_is_whole_though_the_checkpoints_first_rows_have_gone(api, book):
    ann = book.trader()
    api.submit([{"place": book.order(ann, "sell", 1, 10 * n + 1)} for n in range(300)])
    api.Sync()

    book.buy(ann, 250, 9999)

    pages = all_pages(
        api.ListBookOrders, "orders", **book.names, side=types.SIDE_SELL, page_size=20
    )
    assert [[int(one.price) for one in page] for page in pages] == [
        [*range(2501, 2701, 10)],
        [*range(2701, 2901, 10)],
        [*range(2901, 3001, 10)],
    ]


def test_a_book_deeper_than_a_page_is_read_whole_while_it_changes(api, book):
    ann = book.trader()
    api.submit([{"place": book.order(ann, "sell", 1, 10 * n + 1)} for n in range(3500)])

    with ThreadPoolExecutor() as pool:
        sweeping = pool.submit(lambda: [book.buy(ann, 20, 99999) for _ in range(25)])
        seen = StreamedBook(api, **book.names, depth=5000)
        sweeping.result()

    assert seen.catch_up() == [[], [(str(10 * n + 1), "1", 1) for n in range(500, 3500)]]
    seen.stream.cancel()


@pytest.mark.slow
def test_the_book_sequence_is_the_same_everywhere_and_survives_restarts(exchange, api, book):
    ann, seen = book.trader(), StreamedBook(api, **book.names)
    book.sell(ann, 1, 5)
    first = seen.step().book_sequence
    book.sell(ann, 1, 6)
    second = seen.step().book_sequence

    assert 0 < first < second == api.GetOrderBook(**book.inverse().names).book_sequence
    seen.stream.cancel()
    for name in {exchange.host_of("matcher"), exchange.host_of("gateway")}:
        exchange.restart(name)
    again = api.StreamOrderBook(**book.names, depth=1)
    snapshot = next(again)
    assert (snapshot.sequence, snapshot.book_sequence) == (0, second)
    again.cancel()


@pytest.mark.parametrize("viewed", ["inverse", "direct"])
def test_the_folded_book_shows_what_a_sweep_gets(api, book, viewed):
    ann, bob = book.trader(), book.trader()
    for _ in range(3):
        book.buy(ann, 1_900_000, "1000001e-6")
    view = book.inverse() if viewed == "inverse" else book

    shown = api.GetOrderBook(**view.names, include_inverse=True)
    (level,) = (*shown.bids, *shown.asks)
    sweep = (view.buy if shown.asks else view.sell)(
        bob, 10**8, level.price, time_in_force="TIME_IN_FORCE_IOC"
    )

    assert level.quantity == (sweep.received if shown.asks else sweep.sent)
    assert level.quantity == {"inverse": "3000003", "direct": "3000000"}[viewed]


def test_a_change_of_tick_shows_on_open_streams_at_once(api, book):
    book.inverse().sell(book.trader(), 100, 3)
    seen = StreamedBook(api, **book.names, include_inverse=True)
    tickers = api.StreamTickers(**book.names)
    assert next(tickers).tickers[0].best_bid.price == seen.book()[0][0][0] == "333333e-6"

    api.UpdateAsset(denom=book.quote, unified_ref_amount="10000")

    assert levels(seen.step().bids) == [("333333e-6", "0", 0), ("3333e-4", "300", 1)]
    assert next(tickers).tickers[0].best_bid.price == "3333e-4"
    assert seen.book() == seen.catch_up()
    seen.stream.cancel(), tickers.cancel()


def test_tickers_and_candles_are_streamed_as_queries_give_them(api):
    books = sorted(
        (Book(api, api.new_asset(decimals=0)) for _ in range(3)), key=lambda book: book.base
    )
    for book in books:
        api.OpenMarket(
            **book.names, lots={"base_lot_size": "1", "quote_lot_size": "1", "tick_size": "1"}
        )
    ann, names = book.trader(), {book.base for book in books}
    one, every = api.StreamTickers(**book.names), api.StreamTickers()
    candles = api.StreamCandles(**book.inverse().names, interval="CANDLE_INTERVAL_1D")
    assert not next(candles).candles and not next(one).tickers[0].HasField("day")
    assert {ticker.base_denom for ticker in next(every).tickers} == names

    trade(book, 30, ann)

    last = [
        next(r.tickers for r in stream if r.tickers[0].day.trades == 30) for stream in (one, every)
    ]
    listed = [
        ticker for page in all_pages(api.ListTickers, "tickers", page_size=2) for ticker in page
    ]
    asked = api.GetTicker(**book.names)
    for ticker in (*last[0], *last[1], listed[2], asked):
        # The day's start moves on every minute, which may happen between two of these answers.
        assert 0 <= asked.day.start_time.seconds - ticker.day.start_time.seconds <= 60
        ticker.day.ClearField("start_time")
    assert [*last[0]] == [*last[1]] == listed[2:] and len(listed) == 3
    assert listed[2].day == asked.day
    daily = api.ListCandles(**book.inverse().names, interval="CANDLE_INTERVAL_1D").candles
    assert (
        next(r.candles[-1] for r in candles if r.candles[-1].trades == daily[-1].trades)
        == daily[-1]
    )
    late = api.StreamCandles(**book.inverse().names, interval="CANDLE_INTERVAL_1D")
    assert [*next(late).candles] == daily[-1:]
    for stream in (one, every, candles, late):
        stream.cancel()


@pytest.mark.slow
@on_kafka
def test_a_gateway_that_finds_the_feed_trimmed_starts_again_by_itself(exchange, api, book):
    ann, address = book.trader(), f"127.0.0.1:{free_port()}"
    exchange.await_ready(late := exchange.start("gateway", "late", listen=address))
    other = Api(address, api.key)
    seen, trades = StreamedBook(other, **book.names), other.StreamTrades(**book.names)
    next(trades)
    restarts = exchange.metric(late, "crossbook_feed_restarts_total")
    exchange.send_signal(late, signal.SIGSTOP)

    async def trim(log, _, topology):
        for feed, end in (await log.ends([*map(topology.feed, topology.shards())])).items():
            await log.trim(feed, end)

    for price in range(11, 19):
        book.sell(ann, 2, price)
    book.buy(ann, 1, 11)
    query_storage(exchange, trim)
    exchange.send_signal(late, signal.SIGCONT)

    assert other.GetOrderBook(**book.names) == api.GetOrderBook(**book.names)
    assert len(seen.catch_up()[1]) == 8 and next(trades).last_trade_id == 1
    assert exchange.metric(late, "crossbook_feed_restarts_total") > restarts
    exchange.kill(late)


@pytest.mark.slow
@pytest.mark.skipif(
    bool(OUTSIDE_KAFKA), reason="the proxy stands only before the tests' own broker"
)
@on_kafka
def test_a_gateway_that_is_cut_off_ends_its_streams(exchange, api, book):
    ann, address = book.trader(), f"127.0.0.1:{free_port()}"
    with KafkaProxy(exchange.kafka_port) as proxy:
        name = exchange.start("gateway", "cut-off", listen=address, kafka=proxy.bootstrap)
        exchange.await_ready(name)
        other = Api(address, api.key)
        streams = [other.StreamOrderBook(**book.names), other.StreamTickers(**book.names)]
        streams += [other.StreamTrades(**book.names), other.StreamCandles(**book.names)]
        list(map(next, streams))

        proxy.stalled = EVERYTHING
        book.sell(ann, 1, 5)

        for stream in streams:
            with refused("UNAVAILABLE"):
                list(stream)
        assert exchange.metric(name, "crossbook_feed_lag_seconds", role="matcher") > 4
        exchange.kill(name)


@on_kafka
def test_an_account_shows_with_no_checkpoint_while_its_order_waits_for_a_matcher(
    exchange, api, book
):
    ann = book.trader(funds=100)
    # A gateway that has missed part of a feed, as after a trim, needs one checkpoint to go on from.
    api.Sync()
    before = checkpoint_offsets(exchange)
    exchange.send_signal("matcher", signal.SIGSTOP)
    with ThreadPoolExecutor(1) as thread:
        try:
            order = thread.submit(book.sell, ann, 10, 5)
            eventually(
                lambda: "10" in {one.locked for one in api.GetBalances(account=ann).balances}
            )
            after = checkpoint_offsets(exchange)
        finally:
            exchange.send_signal("matcher", signal.SIGCONT)
        assert order.result().status == types.ORDER_STATUS_OPEN
    assert all(after[shard] == before[shard] for shard in before if shard.topic == "settlement")

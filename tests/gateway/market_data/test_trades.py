"""Tests of trades, candles and the ticker through the API. test_candles.py controls the clock."""

from fractions import Fraction

import pytest

from crossbook_common.v1 import market_data_pb2
from crossbook_common.v1 import types_pb2 as types
from testbed.api import METHODS, Book
from tests.support.rpc import refused
from tests.support.streams import all_pages, levels, trade

BUY, SELL = types.SIDE_BUY, types.SIDE_SELL


def exact(price):
    return Fraction(int(price.numerator), int(price.denominator))


def shown(trades):
    return [
        (one.trade_id, one.taker_side, one.price.value, one.quantity, one.quote_quantity)
        for one in trades
    ]


def figures(candle):
    prices = (candle.open, candle.high, candle.low, candle.close)
    return (*map(exact, prices), candle.volume, candle.quote_volume, candle.trades)


def take(stream, count):
    trades = []
    while len(trades) < count:
        response = next(stream)
        trades += response.trades
        assert response.last_trade_id == trades[-1].trade_id
    return trades


@pytest.fixture
def traded(book):
    """Make trades at 3, 8, 2 and 4, with makers and takers on both books."""
    ann, bob, inverse = book.trader("ann"), book.trader("bob"), book.inverse()
    book.sell(ann, 10, 3), book.buy(bob, 10, 3)
    inverse.sell(ann, 160, "125e-3"), book.sell(bob, 20, 8)
    book.sell(ann, 30, 2), inverse.sell(bob, 60, "5e-1")
    book.buy(ann, 40, 4), inverse.buy(bob, 160, "25e-2")
    return book


def test_trades_are_exact_from_both_directions(api, traded):
    direct, inverse = (api.ListTrades(**one.names).trades for one in (traded, traded.inverse()))

    assert shown(direct) == [
        (4, SELL, "4", "40", "160"),
        (3, BUY, "2", "30", "60"),
        (2, SELL, "8", "20", "160"),
        (1, BUY, "3", "10", "30"),
    ]
    assert shown(inverse) == [
        (4, BUY, "25e-2", "160", "40"),
        (3, SELL, "5e-1", "60", "30"),
        (2, BUY, "125e-3", "160", "20"),
        (1, SELL, "3333333333333333333e-19", "30", "10"),
    ]
    assert [exact(one.price) for one in inverse] == [1 / exact(one.price) for one in direct]
    assert [one.time for one in inverse] == [one.time for one in direct]


def test_the_ticker_is_exact_from_both_directions(api, traded):
    cat, inverse = traded.trader(), traded.inverse()
    traded.buy(cat, 5, 2)
    inverse.buy(cat, 50, "2e-1")

    ticker, inverted = api.GetTicker(**traded.names), api.GetTicker(**inverse.names)

    assert figures(ticker.day) == (3, 8, 2, 4, "100", "410", 4)
    assert figures(inverted.day) == (*(Fraction(1, n) for n in (3, 2, 8, 4)), "410", "100", 4)
    assert shown([ticker.last_trade]) == [(4, SELL, "4", "40", "160")]
    assert levels([ticker.best_bid, ticker.best_ask]) == [("2", "5", 1), ("5", "10", 1)]
    assert levels([inverted.best_bid, inverted.best_ask]) == [("2e-1", "50", 1), ("5e-1", "10", 1)]


def test_candles_of_every_interval_add_up_to_the_trades(api, traded):
    for interval in market_data_pb2.CandleInterval.values():
        candles = api.ListCandles(**traded.names, interval=interval).candles
        # The trades may lie on both sides of a boundary.
        opens, highs, lows, closes, *sums = zip(*map(figures, candles), strict=True)
        assert (opens[0], max(highs), min(lows), closes[-1]) == (3, 8, 2, 4)
        assert [sum(map(int, column)) for column in sums] == [100, 410, 4]


def test_a_pair_that_never_traded_has_nothing_to_show(api, book):
    assert api.GetTicker(**book.names).ListFields() == []
    assert not api.ListTrades(**book.names).trades
    assert not api.ListCandles(**book.names).candles


def test_display_units_keep_every_digit_past_64_bits(api):
    book = Book(api, api.new_asset(decimals=18), api.new_asset(decimals=12))
    ann = book.trader(funds=10**30)
    for place in (book.sell, book.buy):
        place(ann, "123456789.000000000001", "3001", units="UNITS_DISPLAY")

    ticker = api.GetTicker(**book.names, units="UNITS_DISPLAY")

    amounts = ("123456789.000000000001", "370493823789.000000003001")
    assert shown([ticker.last_trade]) == [(1, BUY, "3001", *amounts)]
    assert figures(ticker.day) == (3001, 3001, 3001, 3001, *amounts, 1)


def test_trades_are_paged_newest_first_while_more_are_made(api, book):
    ann = book.trader()
    trade(book, 12, ann)
    first = api.ListTrades(**book.names, page_size=5)
    trade(book, 3, ann)

    second = api.ListTrades(**book.names, page_size=5, page_token=first.next_page_token)

    assert [one.trade_id for one in (*first.trades, *second.trades)] == [*range(12, 2, -1)]
    pages = all_pages(api.ListTrades, "trades", **book.names, page_size=5)
    assert [page[0].trade_id for page in pages] == [15, 10, 5]


def test_the_stream_starts_from_now_or_from_a_trade_with_no_gap_or_repeat(api, traded):
    views = (traded.names, traded.inverse().names)
    live = [api.StreamTrades(**view) for view in views]
    resumed = api.StreamTrades(**traded.names, after_trade_id=1)
    openings = [next(stream) for stream in (*live, resumed)]
    assert [(len(one.trades), one.last_trade_id) for one in openings] == [(0, 4), (0, 4), (0, 1)]

    trade(traded, 1200, traded.trader())

    for stream, view, after in zip((*live, resumed), (*views, views[0]), (4, 4, 1), strict=True):
        pages = all_pages(api.ListTrades, "trades", **view, page_size=1000)
        oldest_first = [one for page in pages for one in page][::-1]
        assert [one.trade_id for one in oldest_first] == [*range(1, 1205)]
        assert take(stream, 1204 - after) == oldest_first[after:]
        stream.cancel()


@pytest.mark.both
def test_a_pair_keeps_its_newest_trades_and_refuses_a_cursor_before_them(forgets, api, book):
    api.UpdateParams(params={"trade_history": 5})
    trade(book, 8, book.trader())
    api.UpdateParams(params={"trade_history": 10_000})

    listed = [one.trade_id for one in api.ListTrades(**book.names).trades]
    assert listed == [*range(8, 3 if forgets else 0, -1)]
    assert api.GetTicker(**book.names).day.trades == 8
    stream = api.StreamTrades(**book.names, after_trade_id=3)
    next(stream)
    assert [one.trade_id for one in take(stream, 5)] == [4, 5, 6, 7, 8]
    with refused("CURSOR_TOO_OLD", "now starts at 4"):
        next(api.StreamTrades(**book.names, after_trade_id=2))
    with refused("INVALID_INPUT", "after_trade_id 9 lies ahead; the newest is 8"):
        next(api.StreamTrades(**book.names, after_trade_id=9))


def test_no_public_answer_names_an_account_or_an_order(api, book):
    ann = book.trader()
    lots = {"base_lot_size": "1000000", "quote_lot_size": "1", "tick_size": "1"}
    api.OpenMarket(**book.names, lots=lots)
    orders = [book.sell(ann, 2 * 10**6, "5e-6"), book.buy(ann, 10**6, "5e-6")]
    fields = {**book.names, "denom": book.base, "side": SELL, "after_trade_id": 0}
    service = market_data_pb2.DESCRIPTOR.services_by_name["MarketData"]

    for name in service.methods_by_name:
        known = METHODS[name].input_type.fields_by_name
        answer = getattr(api, name)(**{key: fields[key] for key in fields.keys() & known.keys()})
        if name == "StreamTrades":
            next(answer)
        text = str(next(answer) if METHODS[name].server_streaming else answer)
        assert text, name
        assert not any(word in text for word in (ann, *(order.order_id for order in orders))), name

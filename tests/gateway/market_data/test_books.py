"""A book rebuilt from its stream equals GetOrderBook. A StreamedBook checks each checksum."""

import random
import zlib

import pytest

from crossbook_common.v1 import types_pb2 as types
from testbed.api import Api, Book
from testbed.stack import eventually
from tests.support.rpc import refused
from tests.support.streams import StreamedBook, all_pages, await_no_streams, levels, logged_errors


@pytest.fixture
def mirror(exchange, api):
    opened = []

    def open_mirror(book, **view):
        opened.append(
            StreamedBook(Api(api.target, "", api.channel, timeout=200), **book.names, **view)
        )
        return opened[-1]

    yield open_mirror
    for one in opened:
        one.stream.cancel()
    await_no_streams(exchange)
    assert logged_errors(exchange) == []


def test_a_snapshot_and_then_only_the_levels_that_changed(api, book, mirror):
    ann, bob = book.trader(), book.trader()
    book.buy(ann, 10, 4)
    book.sell(ann, 20, 6)
    far = book.sell(ann, 30, 7)
    seen = mirror(book, depth=2)
    assert seen.book() == [[("4", "10", 1)], [("6", "20", 1), ("7", "30", 1)]]

    def delta():
        response = seen.step()
        return sorted(levels(response.bids)), sorted(levels(response.asks))

    book.sell(bob, 5, 6)
    assert delta() == ([], [("6", "25", 2)])
    book.sell(bob, 1, 8)
    book.sell(bob, 4, 4)
    assert delta() == ([("4", "6", 1)], [])
    api.CancelOrder(account=ann, order_id=far.order_id)
    assert delta() == ([], [("7", "0", 0), ("8", "1", 1)])
    book.sell(bob, 2, 5)
    last = seen.step()
    assert sorted(levels(last.asks)) == [("5", "2", 1), ("8", "0", 0)]
    assert (last.sequence, last.checksum) == (4, zlib.crc32(b"4:6|5:2,6:25"))


@pytest.mark.slow
def test_through_modifies_self_trades_and_expiries(api, book, mirror):
    ann, seen = book.trader(), mirror(book)
    assert seen.book() == [[], []]
    own = {"account": ann, "order_id": book.sell(ann, 100, 6).order_id}
    assert seen.catch_up() == [[], [("6", "100", 1)]]

    api.ModifyOrder(**own, quantity="80")
    assert seen.catch_up() == [[], [("6", "80", 1)]]
    api.ModifyOrder(**own, price="5")
    assert seen.catch_up() == [[], [("5", "80", 1)]]
    book.buy(ann, 30, 5)
    assert seen.catch_up() == [[], [("5", "50", 1)]]
    book.buy(ann, 7, 5, self_trade="SELF_TRADE_CANCEL_MAKER")
    assert seen.catch_up() == [[("5", "7", 1)], []]

    book.sell(ann, 9, 8, good_til={"block_height": api.GetBlock().height + 15})
    seen.step()
    assert seen.book() == [[("5", "7", 1)], [("8", "9", 1)]]
    seen.step()
    assert seen.book() == seen.catch_up() == [[("5", "7", 1)], []]


def churn(rng, book, traders, placed, height):
    """Return random orders on both books near a price of 1, with modifies and cancels of them."""
    inverse, commands = book.inverse(), []
    for _ in range(150):
        kind = rng.choices(("place", "modify", "cancel"), (6, 2, 1))[0] if placed else "place"
        side, quantity = rng.choice(("buy", "sell")), rng.randrange(1000, 9000)
        away = rng.randrange(-3, 50) * 10 + 1
        price = f"{1000 - away if side == 'buy' else 1000 + away}e-3"
        if kind == "place":
            order = rng.choice((book, book, inverse)).order(
                rng.choice(traders), side, quantity, price, self_trade=rng.randrange(4)
            )
            if rng.random() < 0.1:
                order["good_til"] = {"block_height": height + 5}
            placed.append({"account": order["account"], "order_id": order["order_id"]})
            commands.append({"place": order})
        elif kind == "modify":
            change = rng.choice(({"price": price}, {"quantity": str(quantity)}))
            commands.append({"modify": {**rng.choice(placed), **change}})
        else:
            commands.append({"cancel": rng.choice(placed)})
    return commands


@pytest.mark.slow
@pytest.mark.both
def test_every_view_through_seeded_trading_and_a_matcher_restart(exchange, api, book, mirror):
    rng, placed, traders = random.Random(5), [], [book.trader() for _ in range(3)]
    views = [
        (book, {}),
        (book, {"depth": 3}),
        (book, {"depth": 5000, "units": "UNITS_DISPLAY"}),
        (book, {"depth": 30, "include_inverse": True}),
        (book.inverse(), {"include_inverse": True, "units": "UNITS_DISPLAY"}),
    ]
    mirrors = [mirror(one, **view) for one, view in views]

    def trade_and_compare():
        height = api.GetBlock().height
        for _ in range(2):
            api.submit(churn(rng, book, traders, placed, height))

        def nothing_is_due():
            orders = (api.ListOrders(account=one, page_size=1000).orders for one in traders)
            return not any(order.HasField("good_til") for some in orders for order in some)

        eventually(nothing_is_due)
        return [one.catch_up() for one in mirrors]

    before = trade_and_compare()
    exchange.restart(exchange.host_of("matcher"))
    if exchange.kind == "embedded":
        # The embedded gateway restarted with the matcher.
        mirrors = [mirror(one, **view) for one, view in views]
    assert [one.book() for one in mirrors] == before

    assert trade_and_compare() != before
    assert min(map(len, mirrors[0].book())) > 25
    assert api.ListTrades(**book.names).trades


def test_the_inverse_book_is_folded_in_rounded_against_the_viewer(api, book, mirror):
    ann, seen = book.trader(), mirror(book, include_inverse=True)
    book.sell(ann, 10, "5e-1")
    book.inverse().buy(ann, 100, 2)
    book.inverse().buy(ann, 1000, "15e-1")
    book.inverse().sell(ann, 100, 3)

    assert seen.catch_up() == [
        [("333333e-6", "300", 1)],
        [("5e-1", "210", 2), ("666667e-6", "1500", 1)],
    ]
    assert mirror(book).book() == [[], [("5e-1", "10", 1)]]


def test_many_inverse_levels_that_fold_into_one_tick_are_all_counted(api, book):
    ann, inverse = book.trader(), book.inverse()
    api.submit([{"place": inverse.order(ann, "buy", 1, 2_000_001 + 10 * n)} for n in range(40)])

    asks = api.GetOrderBook(**book.names, depth=1, include_inverse=True).asks

    assert levels(asks) == [("1e-6", str(sum(2_000_001 + 10 * n for n in range(40))), 40)]


def test_a_market_streams_in_its_lots(api, mirror):
    book = Book(api)
    lots = {"base_lot_size": "1000", "quote_lot_size": "10", "tick_size": "1000"}
    api.OpenMarket(**book.names, lots=lots)
    seen = mirror(book, units="UNITS_LOTS", include_inverse=True)

    book.sell(book.trader(), 7, 250, units="UNITS_LOTS")

    assert seen.catch_up() == [[], [("250", "7", 1)]]


def test_single_orders_are_paged_in_matching_order(api, book):
    ann = book.trader()
    for quantity, price in [(1, 5), (2, 7), (3, 5), (4, 6), (5, 7)]:
        book.buy(ann, quantity, price)

    pages = all_pages(api.ListBookOrders, "orders", **book.names, side=types.SIDE_BUY, page_size=2)

    assert [[(one.price, one.remaining_quantity) for one in page] for page in pages] == [
        [("7", "2"), ("7", "5")],
        [("6", "4"), ("5", "1")],
        [("5", "3")],
    ]


def test_assets_markets_and_books_are_paged_with_no_gap_or_repeat(api):
    books = [Book(api) for _ in range(4)]
    api.new_asset("zinc")
    for book in books:
        lots = {"base_lot_size": "1000000", "quote_lot_size": "1", "tick_size": "1"}
        api.OpenMarket(**book.names, lots=lots)
        book.sell(book.trader(), 1, 5, units="UNITS_LOTS")

    def pair(market):
        return f"{market.base_denom} {market.quote_denom}"

    for call, field, name in [
        (api.ListAssets, "assets", lambda asset: asset.denom),
        (api.ListMarkets, "markets", pair),
        (api.ListBooks, "books", pair),
    ]:
        (whole,) = ([name(one) for one in page] for page in all_pages(call, field, page_size=1000))
        assert {book.base for book in books} <= {one.split()[0] for one in whole}
        assert whole == sorted(set(whole))
        assert ("ucore" in whole) == (field == "assets")
        for size in (1, 3):
            pages = all_pages(call, field, page_size=size)
            assert [name(one) for page in pages for one in page] == whole
            assert {len(page) for page in pages[:-1]} == {size}


def test_a_bad_request_is_refused_by_name(api, book):
    for reason, message, change in [
        ("UNKNOWN_ASSET", "no asset nosuch", {"base_denom": "nosuch"}),
        ("INVALID_INPUT", "base_denom", {"base_denom": ""}),
        ("INVALID_INPUT", "", {"base_denom": book.quote}),
        ("INVALID_INPUT", "has no lots", {"units": "UNITS_LOTS"}),
        ("INVALID_INPUT", "units 9", {"units": 9}),
    ]:
        for name in ("GetOrderBook", "ListTrades", "ListCandles", "GetTicker"):
            with refused(reason, message):
                getattr(api, name)(**book.names | change)
        for name in ("StreamOrderBook", "StreamTrades", "StreamTickers", "StreamCandles"):
            with refused(reason, message):
                next(getattr(api, name)(**book.names | change))
    for name, change, message in [
        ("GetOrderBook", {"depth": 5001}, "the most is 5000"),
        ("ListTrades", {"page_size": 1001}, "the most is 1000"),
        ("ListTrades", {"page_token": "é"}, "not a next_page_token"),
        ("ListCandles", {"limit": 1001}, "the most is 1000"),
        ("ListCandles", {"interval": 8}, "interval 8"),
        ("ListCandles", {"end_time": {"seconds": 2**62}}, "end_time"),
    ]:
        with refused("INVALID_INPUT", message):
            getattr(api, name)(**book.names, **change)

"""These tests cover opened markets, units, and the queries that list what there is to trade."""

import pytest

from crossbook_common.v1 import types_pb2 as types
from testbed.api import Book, fresh
from tests.support.rpc import refused

DISPLAY, LOTS = {"units": "UNITS_DISPLAY"}, {"units": "UNITS_LOTS"}
# A lot is 0.001 and a tick 0.01.
LOT_GRID = {"base_lot_size": "1000000", "quote_lot_size": "10", "tick_size": "1000"}
DECIMAL_GRID = {"price_decimals": 3, "base_quantity_decimals": 2, "max_price_sig_figs": 5}


@pytest.fixture
def pair(api):
    """Return a pair with a base of 9 decimals, and a quote of 6 whose minimum notional is 10."""
    book = Book(api, api.new_asset("sol", decimals=9), api.new_asset("usd"))
    api.UpdateAsset(denom=book.quote, quote_min_quantity="10")
    return book


@pytest.fixture
def lots(api, pair):
    api.OpenMarket(**pair.names, lots=LOT_GRID)
    return pair


def figures(message, names):
    return " ".join(str(getattr(message, name)) for name in names.split())


def levels(side):
    return [figures(level, "price quantity orders") for level in side]


def every_page(call, field, **request):
    found, token = [], ""
    while True:
        page = call(**request, page_size=2, page_token=token)
        assert len(getattr(page, field)) in ((2,) if page.next_page_token else (1, 2))
        found += getattr(page, field)
        if not (token := page.next_page_token):
            return found


def test_a_market_opens_once_and_only_on_a_grid_of_whole_atoms(api, pair):
    for grid, advice in (
        ({}, "set lots or decimals"),
        ({"lots": LOT_GRID | {"base_lot_size": "3"}}, "must divide 1000000000"),
        ({"lots": LOT_GRID | {"base_lot_size": "0"}}, "use 1 to"),
        ({"lots": LOT_GRID | {"quote_lot_size": "10000000"}}, "must divide 1000000,"),
        ({"lots": LOT_GRID | {"tick_size": "1500"}}, "multiple of 1000"),
        ({"lots": LOT_GRID | {"tick_size": "0"}}, "at least 1"),
        ({"decimals": DECIMAL_GRID | {"base_quantity_decimals": 10}}, "at most 9"),
        ({"decimals": DECIMAL_GRID | {"price_decimals": 5}}, f"at most {pair.quote}'s 6"),
        ({"decimals": DECIMAL_GRID | {"max_price_sig_figs": 0}}, "1 to 18"),
        ({"decimals": DECIMAL_GRID | {"max_price_sig_figs": 19}}, "1 to 18"),
    ):
        with refused("INVALID_INPUT", advice):
            api.OpenMarket(**pair.names, **grid)
    with refused("INVALID_INPUT", "quote_min_quantity"):
        api.OpenMarket(**pair.inverse().names, decimals=DECIMAL_GRID)
    with refused("UNKNOWN_ASSET"):
        api.OpenMarket(base_denom=pair.base, quote_denom="nothing", lots=LOT_GRID)

    api.OpenMarket(**pair.names, lots=LOT_GRID)

    for view in (pair, pair.inverse()):
        with refused("ALREADY_EXISTS", "only once"):
            api.OpenMarket(**view.names, lots=LOT_GRID)
    with refused("TRADING_RESTRICTED", f"{pair.base}/{pair.quote} only"):
        pair.inverse().sell(pair.trader(), 1, 1)
    market = api.GetMarket(**pair.names).market
    grid = "price_tick quantity_step display_price_tick display_quantity_step"
    assert figures(market, f"base_decimals quote_decimals {grid}") == "9 6 1e-5 1000000 0.01 0.001"
    assert market.lots.tick_size == "1000"


def test_a_decimal_market_checks_orders_and_modifies(api, pair):
    api.OpenMarket(**pair.names, decimals=DECIMAL_GRID)
    ann = pair.trader()
    order = pair.sell(ann, "0.1", "123.45", **DISPLAY)

    for quantity, price, reason in (
        ("0.1", "1.2345", "PRICE_TICK"),
        ("0.101", "123.45", "QUANTITY_STEP"),
        ("0.1", "123.456", "SIGNIFICANT_FIGURES"),
        ("0.08", "123.45", "NOTIONAL"),
        ("1", "18446744073710", "NOTIONAL"),
    ):
        with refused(reason):
            pair.sell(ann, quantity, price, **DISPLAY)
        with refused(reason):
            change = {"price": price, "quantity": quantity, **DISPLAY}
            api.ModifyOrder(account=ann, order_id=order.order_id, **change)
    with refused("INVALID_INPUT", "needs a price"):
        pair.buy(ann, "0.1", type="ORDER_TYPE_MARKET", **DISPLAY)
    assert pair.buy(ann, "0.1", "130", type="ORDER_TYPE_MARKET", **DISPLAY).sent == "12345000"


def test_a_market_order_short_of_funds_still_trades_whole_lots(api, lots):
    lots.sell(lots.trader(), 1000, 2000, **LOTS)
    bob = fresh("bob")
    api.deposit(bob, lots.quote, 59_999)

    taker = lots.buy(bob, 1000, type="ORDER_TYPE_MARKET", **LOTS)

    assert (taker.sent, taker.received) == ("40000", "2000000")


def test_an_order_is_the_same_in_all_three_units(api, lots):
    ann = lots.trader()
    order = lots.sell(ann, 1_500_000_000, "2005e-5", order_id="one")

    assert lots.sell(ann, "1.5", "20.05", order_id="one", **DISPLAY) == order
    assert lots.sell(ann, 1500, 2005, order_id="one", **LOTS) == order


@pytest.mark.parametrize(
    ("units", "price", "placed", "left", "traded", "locked", "sent", "cost", "fee"),
    [
        [
            "ATOMS",
            "2005e-5",
            "1500000000",
            "1100000000",
            "400000000",
            "1100000000",
            "400000000",
            "8020000",
            "8020",
        ],
        ["DISPLAY", "20.05", "1.5", "1.1", "0.4", "1.1", "0.4", "8.02", "0.00802"],
        ["LOTS", "2005", "1500", "1100", "400", "1100000000", "400000000", "8020000", "8020"],
    ],
)
def test_every_query_answers_in_the_units_asked_for(
    api, lots, units, price, placed, left, traded, locked, sent, cost, fee
):
    api.SetFees(**lots.names, maker_fee_bps=10)
    ann, asked = lots.trader(), {"units": f"UNITS_{units}"}
    lots.sell(ann, "1.5", "20.05", order_id="one", **DISPLAY)
    lots.buy(lots.trader(), "0.4", "21", **DISPLAY)
    api.Sync()

    order = api.GetOrder(account=ann, order_id="one", **asked).order
    assert figures(order, "price quantity remaining_quantity") == f"{price} {placed} {left}"
    assert figures(order, "locked sent received fee") == f"{locked} {sent} {cost} {fee}"
    assert list(api.ListOrders(account=ann, **asked).orders) == [order]
    assert levels(api.GetOrderBook(**lots.names, **asked).asks) == [f"{price} {left} 1"]
    (resting,) = api.ListBookOrders(**lots.names, side="SIDE_SELL", **asked).orders
    assert figures(resting, "price remaining_quantity") == f"{price} {left}"
    (fill,) = api.ListFills(account=ann, **asked).fills
    (trade,) = api.ListTrades(**lots.names, **asked).trades
    for each in (fill, trade):
        assert (each.price.value, each.quantity, each.quote_quantity) == (price, traded, cost)
    assert fill.fee == fee
    (candle,) = api.ListCandles(**lots.names, **asked).candles
    assert (candle.close.value, candle.volume, candle.quote_volume) == (price, traded, cost)
    ticker = api.GetTicker(**lots.names, **asked)
    assert (ticker.last_trade, ticker.best_ask.price) == (trade, price)


def test_balances_have_display_units_but_no_lots(api, pair):
    ann = pair.trader(funds=2_500_000_001)
    pair.sell(ann, "1.5", "20", **DISPLAY)

    balances = api.GetBalances(account=ann, **DISPLAY).balances

    assert [figures(balance, "total locked available") for balance in balances] == [
        "2.500000001 1.5 1.000000001",
        "2500.000001 0 2500.000001",
    ]
    with refused("INVALID_INPUT", "ATOMS or DISPLAY"):
        api.GetBalances(account=ann, **LOTS)
    with refused("INVALID_INPUT", "no lots"):
        pair.sell(ann, 1, 1, **LOTS)


def test_a_modify_in_any_units_may_follow_its_place_in_one_batch(api, lots, book):
    ann = lots.trader()
    api.deposit(ann, book.base, 10**7)

    def modify(order_id, **change):
        return {"modify": {"account": ann, "order_id": order_id, **change}}

    results = api.submit([
        modify("one", price="1", **DISPLAY),
        {"place": lots.order(ann, "sell", "1.5", "20", order_id="one", **DISPLAY)},
        modify("one", price="21.5", **DISPLAY),
        {"place": book.order(ann, "sell", "1.5", "20", order_id="two", **DISPLAY)},
        modify("two", quantity="2", **DISPLAY),
        modify("one", quantity="700", **LOTS),
        modify("two", quantity="700", **LOTS),
        {"cancel": {"account": ann, "order_id": "one"}},
        modify("one", quantity="1", **DISPLAY),
    ])  # fmt: skip

    assert [
        figures(result.order, "price locked")
        if result.HasField("order")
        else types.Reason.Name(result.rejection.reason)
        for result in results
    ] == [
        "REASON_NOT_FOUND",
        "2e-2 1500000000",
        "215e-4 1500000000",
        "2e1 1500000",
        "2e1 2000000",
        "215e-4 700000000",
        "REASON_INVALID_INPUT",
        "215e-4 0",
        "REASON_NOT_FOUND",
    ]


def test_an_asset_is_shown_as_it_was_made_and_its_names_stay_taken(api):
    denom, symbol = fresh("ibc/Coin"), fresh("cbX")
    api.CreateAsset(denom=denom, symbol=symbol, decimals=18, unified_ref_amount="0.5", admin="ann")
    api.UpdateAsset(denom=denom, quote_min_quantity="0.01")

    asset = api.GetAsset(denom=denom).asset
    shown = figures(asset, "symbol decimals unified_ref_amount admin quote_min_quantity")
    assert shown == f"{symbol} 18 0.5 ann 0.01"
    for taken in (
        {"denom": denom},
        {"denom": "ucore"},
        {"symbol": symbol.swapcase()},
        {"symbol": "core"},
    ):
        with refused("ALREADY_EXISTS"):
            api.CreateAsset(**{"denom": fresh("coin"), **taken})
    api.CreateAsset(denom=denom.lower())
    assert api.GetAsset(denom=denom.lower()).asset.symbol == denom.lower()


def test_a_parameter_changes_alone_and_moves_the_grid(api, book):
    before = api.GetParams().params
    try:
        after = api.UpdateParams(params={"price_tick_exponent": 0}).params
        assert api.GetParams().params == after
        after.price_tick_exponent = -6
        assert after == before
        with refused("PRICE_TICK", "use a multiple of 1"):
            book.sell(book.trader(), 10, "15e-1")
        with refused("UNKNOWN_ASSET"):
            api.UpdateParams(params={"order_reserve": {"denom": "nothing", "amount": "1"}})
    finally:
        api.UpdateParams(params=before)


def test_assets_markets_and_books_come_in_sorted_pages(api):
    # Each of these is a prefix of the next, and they lie on both sides of ucore.
    denoms = [stem + tail for stem in (fresh("a"), fresh("z")) for tail in ("", "-", "-/x")]
    for denom in denoms:
        api.CreateAsset(denom=denom, unified_ref_amount="100")
    books = [Book(api, base, denoms[0]) for base in denoms[1:]]
    for book in books[:3]:
        api.OpenMarket(**book.names, lots=dict.fromkeys(LOT_GRID, "1"))
    ann = books[0].trader()
    orders = [book.buy(ann, 1, 1) for book in books]
    api.CancelOrder(account=ann, order_id=orders[0].order_id)

    assets = [asset.denom for asset in every_page(api.ListAssets, "assets")]
    assert assets == sorted(set(assets))
    assert {"ucore", *denoms} <= set(assets)
    for call, field, bases in (
        (api.ListMarkets, "markets", denoms[1:4]),
        (api.ListBooks, "books", denoms[2:]),
    ):
        found = [(each.base_denom, each.quote_denom) for each in every_page(call, field)]
        assert found == sorted(set(found))
        assert [base for base, quote in found if quote == denoms[0]] == bases


def test_a_books_orders_come_in_matching_order_and_an_accounts_by_id(api, book):
    ann, prices = book.trader(), ["9", "1e1", "95e-1", "1e1", "11", "9"]
    for number, price in enumerate(prices):
        book.buy(ann, 10 + number, price, order_id=f"b{9 - number}")
        book.sell(ann, 1, f"{number + 1}e{2 + number % 2}", order_id=f"a{number}")

    bids, asks = (
        every_page(api.ListBookOrders, "orders", **book.names, side=side)
        for side in ("SIDE_BUY", "SIDE_SELL")
    )

    assert [int(order.remaining_quantity) for order in bids] == [14, 11, 13, 12, 10, 15]
    assert [order.price for order in asks] == ["1e2", "3e2", "5e2", "2e3", "4e3", "6e3"]
    ids = [order.order_id for order in every_page(api.ListOrders, "orders", account=ann)]
    assert ids == [f"a{n}" for n in range(6)] + [f"b{n}" for n in range(4, 10)]


def test_the_inverse_book_is_folded_in_against_the_viewer(api, book):
    ann, inverse = book.trader(), book.inverse()
    book.sell(ann, 8, "5e-1")
    inverse.buy(ann, 10, 2)
    inverse.buy(ann, 101, "15e-1")
    inverse.sell(ann, 10, 3)
    inverse.sell(ann, 10, 4)

    folded = api.GetOrderBook(**book.names, include_inverse=True)

    assert levels(api.GetOrderBook(**book.names).asks) == ["5e-1 8 1"]
    assert levels(folded.asks) == ["5e-1 28 2", "666667e-6 150 1"]
    assert levels(folded.bids) == ["333333e-6 30 1", "25e-2 40 1"]
    top = api.GetOrderBook(**book.names, include_inverse=True, depth=1)
    assert (top.bids[:], top.asks[:]) == (folded.bids[:1], folded.asks[:1])
    # What was shown can be had, at the price shown.
    taker = book.buy(book.trader(), 178, "666667e-6", time_in_force="TIME_IN_FORCE_FOK")
    assert taker.status == types.ORDER_STATUS_FILLED


def test_inverse_levels_that_round_to_one_tick_are_all_counted(api, book):
    ann = book.trader()
    for price in range(2001, 2010):
        book.inverse().sell(ann, 1, f"{price}e2")

    top = api.GetOrderBook(**book.names, include_inverse=True, depth=1)

    assert levels(top.bids) == [f"4e-6 {sum(range(2001, 2010)) * 100} 9"]

"""These tests cover stops, icebergs and amounts through the API, and orders' numbers and times."""

import pytest

from crossbook_common.v1 import types_pb2 as types
from testbed.api import Book
from tests.support.rpc import refused
from tests.support.streams import all_pages

MARKET = {"type": "ORDER_TYPE_MARKET"}
IOC, FOK, ALO = ({"time_in_force": f"TIME_IN_FORCE_{name}"} for name in ("IOC", "FOK", "ALO"))


@pytest.fixture
def market(api):
    """Return a market with a step of 5 atoms and a tick of 2. A whole unit is 100 atoms."""
    book = Book(api, api.new_asset(decimals=2), api.new_asset(decimals=2))
    lots = {"base_lot_size": "5", "quote_lot_size": "1", "tick_size": "200"}
    api.OpenMarket(**book.names, lots=lots)
    return book


def test_what_does_not_go_together_is_refused_by_name_and_changes_nothing(api, market):
    ann, invalid = market.trader(), "INVALID_INPUT"
    stop, shown, amount = {"stop_price": "4"}, {"display_quantity": "5"}, {"quote_quantity": "50"}
    cases = [
        (10, 4, stop | shown, invalid, "stop_price does not go with display_quantity"),
        ("", 4, stop | amount | MARKET, invalid, "stop_price does not go with quote_quantity"),
        (10, 4, stop | ALO, invalid, "does not go with ALO"),
        (10, "", stop | MARKET, invalid, "with a stop_price needs a price"),
        (10, 4, {"stop_price": "40"}, invalid, "stop_price 40 is not normalized"),
        (10, 4, {"stop_price": "3"}, "PRICE_TICK", "stop_price 3 is off the tick"),
        (10, 4, shown | FOK, invalid, "GTC or ALO"),
        (10, "", shown | MARKET, invalid, "GTC or ALO"),
        (10, 4, {"display_quantity": "15"}, invalid, "is above the quantity"),
        (505, 4, shown, invalid, "under a hundredth"),
        (10, 4, {"display_quantity": "0"}, invalid, "display_quantity is 0"),
        (10, 4, {"display_quantity": "7"}, "QUANTITY_STEP", "display_quantity 7"),
        (10, "", amount | MARKET, invalid, "set only one"),
        ("", 4, amount | IOC, invalid, "needs a market order"),
        ("", "", amount | MARKET | FOK, invalid, "is IOC"),
        ("", "", {"quote_quantity": "1.5"} | MARKET, invalid, "quote_quantity '1.5'"),
        ("", "", {"quote_quantity": "0.001", "units": "UNITS_DISPLAY"} | MARKET, invalid, "finer"),
    ]
    for quantity, price, fields, reason, saying in cases:
        with refused(reason, saying):
            market.buy(ann, quantity, price, **fields)
    with refused(invalid, "needs an opened market"):
        derived = Book(api)
        derived.buy(derived.trader(), 10, 4, **shown)
    assert not api.ListClosedOrders(account=ann).orders
    assert {locked for _, locked in api.balances(ann).values()} == {0}


@pytest.mark.parametrize(
    ("units", "ten", "four", "six", "amount"),
    [
        ("UNITS_ATOMS", "10", "4", "6", "45"),
        ("UNITS_DISPLAY", "0.1", "4", "6", "0.45"),
        ("UNITS_LOTS", "2", "2", "3", "45"),
    ],
)
def test_each_kind_is_written_and_read_in_any_units(api, market, units, ten, four, six, amount):
    ann = market.trader()
    placed = [
        market.buy(ann, ten, four, stop_price=six, units=units),
        market.sell(ann, ten, four, display_quantity=ten, units=units),
        market.buy(ann, "", quote_quantity=amount, units=units, **MARKET),
    ]

    def kinds(orders):
        return [one.stop_price or one.display_quantity or one.quote_quantity for one in orders]

    asked = [api.GetOrder(account=ann, order_id=one.order_id, units=units).order for one in placed]
    assert (kinds(placed), kinds(asked)) == (["6", "10", "45"], [six, ten, amount])
    assert (placed[2].status, placed[2].quantity) == (types.ORDER_STATUS_FILLED, "10")


def test_a_decimal_markets_least_notional_holds_for_an_amount_which_needs_no_price(api, book):
    api.UpdateAsset(denom=book.quote, quote_min_quantity="0.00001")
    api.OpenMarket(**book.names, decimals={"base_quantity_decimals": 6, "max_price_sig_figs": 5})
    ann = book.trader()
    book.sell(ann, 100, 2)

    with refused("NOTIONAL", "quote_quantity is 9"):
        book.buy(ann, "", quote_quantity="9", **MARKET)
    assert book.buy(ann, "", quote_quantity="11", **MARKET).sent == "10"


def test_no_public_view_shows_a_stop_or_a_hidden_quantity(api, market):
    ann = market.trader()

    def public():
        sides = [api.ListBookOrders(**market.names, side=side) for side in (1, 2)]
        folded = api.GetOrderBook(**market.inverse().names, include_inverse=True)
        return api.GetOrderBook(**market.names), folded, api.GetTicker(**market.names), *sides

    iceberg = market.sell(ann, 500, 8, display_quantity="10")
    before = public()
    stop = market.buy(ann, 5, 2, stop_price="8")
    api.ModifyOrder(account=ann, order_id=iceberg.order_id, quantity="300")

    assert public() == before
    book, folded, ticker, _, asks = before
    shown = [book.asks[0].quantity, ticker.best_ask.quantity, asks.orders[0].remaining_quantity]
    assert (shown, folded.bids[0].quantity) == (["10"] * 3, "80")
    assert stop.status == types.ORDER_STATUS_WAITING and stop in api.ListOrders(account=ann).orders
    assert market.buy(ann, 5, 4).sequence == iceberg.sequence + 1


def test_an_account_is_streamed_its_stop_from_waiting_to_filled(api, market):
    ann, bob = market.trader(), market.trader()
    market.sell(bob, 20, 8)
    stream = api.StreamAccount(account=ann)
    next(stream)
    stop = market.buy(ann, 10, 8, stop_price="8")
    market.buy(bob, 5, 8)

    orders, fills = [], []
    while len(orders) < 2:
        updates = next(stream).updates
        orders += [one.order for one in updates if one.HasField("order")]
        fills += [(one.fill.maker, one.fill.quantity) for one in updates if one.HasField("fill")]

    assert orders == [stop, api.GetOrder(account=ann, order_id=stop.order_id).order]
    assert (orders[1].status, fills) == (types.ORDER_STATUS_FILLED, [(False, "10")])
    stream.cancel()


def test_sync_waits_for_a_long_cascade(api, market):
    ann, bob = market.trader(), market.trader()
    market.sell(bob, 10**6, 8)
    api.submit([{"place": market.order(ann, "buy", 5, 8, stop_price="8")} for _ in range(2000)])

    market.buy(bob, 5, 8)

    assert api.balances(ann)[market.base] == (10**12 + 5 * 2000, 0)


def test_an_orders_number_and_creation_never_change(api, book):
    ann = book.trader()
    first, other = book.sell(ann, 10, 5), book.sell(book.trader(), 10, 9)
    own = {"account": ann, "order_id": first.order_id}
    lives = [first, api.ModifyOrder(**own, price="6").order, api.CancelOrder(**own).order]

    assert {(one.number, one.create_time.ToNanoseconds()) for one in lives} == {
        (first.number, first.create_time.ToNanoseconds())
    }
    assert 0 < first.number < 2**53 and first.number != other.number
    times = [first.create_time, *(one.update_time for one in lives)]
    created, *updated = [time.ToNanoseconds() for time in times]
    assert 0 < created <= updated[0] < updated[1] < updated[2]


def test_closed_orders_are_paged_from_the_last_to_close(api, book):
    ann = book.trader()
    early = book.sell(ann, 1, 9)
    missed = api.submit([{"place": book.order(ann, "buy", 1, 1, **IOC)} for _ in range(40)])
    book.sell(ann, 1, 8)
    last = api.CancelOrder(account=ann, order_id=early.order_id).order
    expected = [last, *(result.order for result in missed[::-1])]

    for size in (1, 7, 16, 41, 100):
        pages = all_pages(api.ListClosedOrders, "orders", account=ann, page_size=size)
        assert pages == [expected[at : at + size] for at in range(0, 41, size)]
    with refused("INVALID_INPUT", "page_token"):
        api.ListClosedOrders(account=ann, page_token="²")

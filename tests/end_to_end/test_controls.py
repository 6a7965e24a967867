"""These tests cover states, halts, bands, changes of grid and transfers, through the API."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from crossbook_common.v1 import admin_pb2 as admin
from crossbook_common.v1 import types_pb2 as types
from testbed.api import Book, fresh
from testbed.stack import eventually
from tests.support.rpc import refused
from tests.support.streams import StreamedBook, levels

LOTS = {"units": "UNITS_LOTS"}


def grid(step, tick):
    return {
        "lots": {"base_lot_size": str(step), "quote_lot_size": "1", "tick_size": f"{tick}000000"}
    }


@contextmanager
def switched_on(api, name):
    api.UpdateParams(params={name: True})
    try:
        yield
    finally:
        api.UpdateParams(params={name: False})


def test_a_market_tells_its_state_and_why_it_takes_no_order(api, book):
    ann = book.trader()

    def shown():
        market = api.GetMarket(**book.inverse().names).market
        return admin.MarketState.Name(market.state)[13:], market.price_band_bps, market.restriction

    assert shown() == ("TRADING", 0, "")
    api.UpdateMarket(**book.names, price_band_bps=250)
    api.UpdateMarket(**book.names, state="MARKET_STATE_CLOSED")
    assert shown() == ("CLOSED", 250, f"{book.quote}/{book.base} is closed")
    api.UpdateMarket(**book.names, state="MARKET_STATE_POST_ONLY")
    assert shown() == ("POST_ONLY", 250, "")
    for switch, why in (("halted", "is halted"), ("opened_markets_only", "not an opened market")):
        with switched_on(api, switch), refused("TRADING_RESTRICTED", why):
            assert shown()[0] == "POST_ONLY" and why in shown()[2]
            book.sell(ann, 1, 5)
    assert book.sell(ann, 1, 5).locked == "1"


@pytest.mark.parametrize(
    ("change", "reason", "saying"),
    [
        ({"state": 5}, "INVALID_INPUT", "state 5"),
        ({"reference_price": "10"}, "INVALID_INPUT", "reference_price 10 is not normalized"),
        ({"reference_price": ""}, "INVALID_INPUT", "reference_price is empty"),
        ({"quote_denom": "nothing"}, "UNKNOWN_ASSET", "nothing"),
        (grid(1, 1), "NOT_FOUND", "not an opened market"),
    ],
)
def test_a_change_that_is_refused_changes_nothing(api, book, change, reason, saying):
    with refused(reason, saying):
        api.UpdateMarket(**book.names | {"price_band_bps": 5} | change)
    assert api.GetMarket(**book.names).market.price_band_bps == 0


@pytest.mark.both
def test_nothing_trades_once_a_halt_has_answered(api, book):
    ann, bob = book.trader(), book.trader()
    book.sell(ann, 10**6, 5)
    # These wait in bob's queue, and go one at a time.
    buys = [{"place": book.order(bob, "buy", 1, type="ORDER_TYPE_MARKET")} for _ in range(300)]

    def last_trade():
        return max((one.trade_id for one in api.ListTrades(**book.names).trades), default=0)

    with ThreadPoolExecutor() as pool:
        results = pool.submit(api.submit, buys)
        eventually(last_trade)
        with switched_on(api, "halted"):
            traded = last_trade()
            reasons = [result.rejection.reason for result in results.result()]

    assert reasons == [0] * traded + [types.REASON_TRADING_RESTRICTED] * (300 - traded)
    assert last_trade() == traded


@pytest.mark.slow
@pytest.mark.parametrize("shared_stack", ["kafka"], indirect=True)
@pytest.mark.both
def test_a_halt_does_not_answer_for_a_matcher_that_has_not_heard_it(exchange, api):
    impatient = api.with_key(api.key)
    impatient.timeout = 1.5
    exchange.send_signal("matcher", signal.SIGSTOP)
    try:
        with refused("DEADLINE_EXCEEDED"):
            impatient.UpdateParams(params={"halted": True})
    finally:
        exchange.send_signal("matcher", signal.SIGCONT)
        api.UpdateParams(params={"halted": False})


def test_closing_a_market_empties_its_streams_and_frees_its_funds(api, book):
    ann = book.trader()
    api.submit([{"place": book.order(ann, "sell", 1, 10 * n + 1)} for n in range(1200)])
    book.buy(ann, 1, 7, stop_price="6")
    seen = StreamedBook(api, **book.names)

    if api.UpdateMarket(**book.names, state="MARKET_STATE_CLOSED").cancelling:
        api.Sync()

    assert {one.locked for one in api.GetBalances(account=ann).balances} == {"0"}
    assert seen.catch_up() == [[], []] and not api.ListOrders(account=ann).orders
    seen.stream.cancel()


def test_lots_mean_the_new_grid_once_its_change_has_answered(api, book):
    ann = book.trader()
    api.OpenMarket(**book.names, **grid(1, 1))
    stays, goes = book.sell(ann, 20, 6, **LOTS), book.sell(ann, 20, 7, **LOTS)
    asked = {**book.names, **LOTS}
    calls = (api.StreamOrderBook, api.StreamTrades, api.StreamTickers, api.StreamCandles)
    streams, in_atoms = [call(**asked) for call in calls], StreamedBook(api, **book.names)
    list(map(next, streams))

    api.UpdateMarket(**book.names, **grid(10, 2))

    placed = book.sell(ann, 3, 4, **LOTS)
    assert (placed.quantity, placed.price) == ("30", "8")
    for stream in streams:
        with refused("UNAVAILABLE", "grid has changed"):
            list(stream)
    again = api.StreamOrderBook(**asked)
    assert levels(next(again).asks) == [("3", "2", 1), ("4", "3", 1)]
    assert in_atoms.catch_up()[1] == [("6", "20", 1), ("8", "30", 1)]
    statuses = [
        api.GetOrder(account=ann, order_id=one.order_id).order.status for one in (stays, goes)
    ]
    assert statuses == [types.ORDER_STATUS_OPEN, types.ORDER_STATUS_CANCELED]
    again.cancel(), in_atoms.stream.cancel()


@pytest.mark.both
def test_a_transfer_moves_once_however_many_repeats_race(api):
    denom, ann, bob = api.new_asset(), fresh("ann"), fresh("bob")
    api.deposit(ann, denom, 100), api.deposit(bob, denom, 100)

    def pay(payer, payee, amount):
        coin = {"denom": denom, "amount": str(amount)}
        return api.Transfer(account=payer, to_account=payee, coin=coin, reference="r").repeated

    with ThreadPoolExecutor(12) as pool:
        repeats = list(pool.map(lambda fields: pay(*fields), [(ann, bob, 30), (bob, ann, 4)] * 6))

    assert repeats[::2].count(False) == repeats[1::2].count(False) == 1
    assert [api.GetBalances(account=one).balances[0].total for one in (ann, bob)] == ["74", "126"]


def test_what_became_of_each_kind_of_reference(api):
    ann, bob, mint = map(fresh, ("ann", "bob", "mint"))
    denom = api.new_asset(admin=mint, features=["FEATURE_CLAWBACK"])

    def moving(amount, reference):
        coin = {"denom": denom, "amount": str(amount)}
        return {"account": ann, "coin": coin, "reference": reference}

    def became(reference, **more):
        found = api.GetReference(account=ann, reference=reference, **more)
        return admin.MovementKind.Name(found.kind)[14:], found.coin.amount, found.to_account

    assert api.GetSupply(denom=denom).supply.amount == "0"
    api.Deposit(**moving(100, "in")), api.Clawback(**moving(1, "in"))
    api.Transfer(**moving(20, "pay"), to_account=bob), api.Withdraw(**moving(3, "out"))
    assert api.GetSupply(denom=denom).supply.amount == "97"
    with refused("INSUFFICIENT_FUNDS"):
        api.Transfer(**moving(77, "much"), to_account=bob)

    assert [became("in"), became("out"), became("pay"), became("in", clawback_denom=denom)] == [
        ("DEPOSIT", "100", ""),
        ("WITHDRAWAL", "3", ""),
        ("TRANSFER", "20", bob),
        ("CLAWBACK", "1", ""),
    ]
    with refused("NOT_FOUND", "nothing has moved"):
        became("much")


def test_a_band_names_itself_as_what_stopped_an_order(api):
    book = Book(api)
    ann = book.trader()
    book.sell(ann, 1, 11), book.sell(ann, 1, 12)
    api.UpdateMarket(**book.inverse().names, price_band_bps=1000, reference_price="1e-1")

    order = book.buy(ann, 5, 99)

    assert (order.received, order.locked, order.shortfall) == ("1", "0", types.SHORTFALL_BAND)

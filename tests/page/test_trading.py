"""These tests use the page with a key."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.page.helpers import BALANCES, FILLS, ORDERS, PHONE, Market, rpc

pytestmark = pytest.mark.slow
MARKUP = "<img src=x onerror=alert(1)>"
RENAME = """(name, to) => {
  Response.prototype.json = async function () {
    return JSON.parse(await this.text(), (_, value) => (value === name ? to : value));
  };
}"""


def expect_balance(tab, asset, available, locked):
    expect(tab(BALANCES).filter(has_text=asset).locator("td")).to_have_text(
        [asset, available, locked]
    )


def test_an_order_is_placed_filled_and_cancelled(tab, api, market):
    api.SetFees(**market.pair, maker_fee_bps=10, taker_fee_bps=20)
    account = tab.open_as_trader(market)
    name = market.name

    tab.order("Buy", price="99.5", quantity="2")

    expect(tab("#outcome")).to_have_text(f"2 {market.base} is on the book.")
    tab.shows(ORDERS, [[name, "buy", "limit", "99.50", "2.000", "0.000"]])
    tab.shows("#bids .own", [["99.50", "2.000"]])
    expect_balance(tab, market.quote, "9,801", "199")

    market.place("sell", "0.5", "99.5")

    tab.shows(ORDERS, [[name, "buy", "limit", "99.50", "2.000", "0.500"]])
    expect_balance(tab, market.base, "10.4995", "0")

    tab("#orders").get_by_role("button", name="Cancel").click()

    expect(tab("#orders")).to_have_text("No open orders")
    expect_balance(tab, market.quote, "9,950.25", "0")
    assert market.open_orders(account) == []
    tab.page.get_by_role("button", name="Fills").click()
    expect(tab("#fills")).to_be_visible()
    tab.shows(FILLS, [[name, "buy", "maker", "99.50", "0.500", "49.75", f"0.0005 {market.base}"]])


def test_market_and_stop_orders_and_the_forms_shortcuts(tab, market):
    market.trade("1", "100")
    market.place("buy", "1", "99")
    market.place("buy", "1", "98")
    market.place("sell", "100", "300")
    account = tab.open_as_trader(market)

    tab("#asks .row").click()
    tab.page.get_by_role("button", name="50%").click()
    expect(tab("#price")).to_have_value("300.00")
    expect(tab("#quantity")).to_have_value("16.666")
    expect(tab("#estimate")).to_contain_text(f"4,999.8 {market.quote}")

    tab.order("Sell", "Market", quantity="3")
    expect(tab("#outcome")).to_have_text(
        f"Sold 2 {market.base} for 197 {market.quote}. "
        f"1 {market.base} did not trade: the book had no more."
    )

    tab.order("Sell", "Stop-limit", stop="90", price="89", quantity="1")
    tab.shows(ORDERS, [[re.compile(market.base), "sell", "stop at 90.00", "89.00"]])

    tab("#cancel-all").click()
    tab.answer("Cancel all orders")
    expect(tab("#orders")).to_have_text("No open orders")
    assert market.open_orders(account) == []


def test_a_refusal_is_shown_and_markup_stays_text(tab, market):
    tab.expects_failed_requests = True
    tab.open_as_trader(market)

    tab.order("Buy", price="100", quantity="101")
    expect(tab("#outcome")).to_have_text(re.compile(rf"^Refused: .*10,100 {market.quote}"))

    tab.order("Buy", price=MARKUP, quantity="1")
    expect(tab("#outcome")).to_contain_text(MARKUP)

    # The exchange allows no such symbol, but the page does not count on that.
    tab.page.add_init_script(f"({RENAME})({json.dumps(market.base)}, {json.dumps(MARKUP)})")
    tab.page.reload()
    for place in ("#pair", "#markets", "#send", "#balances"):
        expect(tab(place)).to_contain_text(MARKUP)
    expect(tab("main img")).to_have_count(0)


def test_huge_and_tiny_amounts_are_exact(tab, api):
    lots = {"base_lot_size": str(10**9), "quote_lot_size": "1", "tick_size": str(10**9)}
    market = Market(api, (18, 18), lots=lots)
    account = tab.open_as_trader(market, "123456789012345678901.000000000000000001", 1)
    expect_balance(tab, market.base, "123,456,789,012,345,678,901.000000000000000001", "0")

    tab.order("Sell", price="9007199254.740993001", quantity="9007199254.740993001")
    tab.shows("#asks .row", [["9,007,199,254.740993001"] * 3])
    (order,) = market.open_orders(account)
    assert order.price == order.quantity == "9007199254.740993001"

    market.place("sell", "0.000000001", "0.000000001")
    tab.order("Buy", price="0.000000001", quantity="0.000000001")

    tiny = f"Bought 0.000000001 {market.base} for 0.000000000000000001 {market.quote}."
    expect(tab("#outcome")).to_have_text(tiny)
    tab.shows("#trades .row", [["0.000000001", "0.000000001"]])
    expect_balance(tab, market.quote, "0.999999999999999999", "0")
    tab.resize(360)
    assert tab.page.evaluate("document.documentElement.scrollWidth") <= 360


def test_an_order_whose_answer_is_lost_is_placed_once(tab, market):
    tab.expects_failed_requests = True
    account = tab.open_as_trader(market)
    overloaded = {
        "status": 429,
        "headers": {"crossbook-reason": "REASON_OVERLOADED"},
        "json": {"code": "resource_exhausted", "message": "slow down"},
    }

    tab.lose_next_answer("PlaceOrder")
    tab.order("Buy", price="99", quantity="1")
    expect(tab("#outcome")).to_contain_text("Outcome unknown")
    expect(tab("#send")).to_be_disabled()

    tab.page.route(rpc("PlaceOrder"), lambda route: route.fulfill(**overloaded), times=1)
    tab("#send-again").click()
    expect(tab("#outcome")).to_contain_text("Outcome unknown: the exchange is busy")

    tab("#send-again").click()
    expect(tab("#outcome")).to_have_text(f"1 {market.base} is on the book.")
    expect(tab("#send")).to_be_enabled()
    assert len(market.open_orders(account)) == 1


def test_a_halt_is_shown_until_trading_resumes(tab, api, market):
    account = tab.open_as_trader(market)
    market.place("buy", "1", "99", account)

    api.UpdateParams(params={"halted": True})
    try:
        expect(tab("#notices")).to_contain_text("Trading is halted: the exchange is halted")
        expect(tab("#send")).to_be_disabled()
        tab.pause_to_react()
        tab("#orders").get_by_role("button", name="Cancel").click()
        expect(tab("#orders")).to_have_text("No open orders")
        api.UpdateMarket(**market.pair, state="MARKET_STATE_POST_ONLY")
    finally:
        api.UpdateParams(params={"halted": False})

    expect(tab("#notices")).to_contain_text("Post only")
    api.UpdateMarket(**market.pair, state="MARKET_STATE_TRADING")
    expect(tab("#notices")).to_be_empty()
    tab.order("Buy", price="99", quantity="1")
    expect(tab(ORDERS)).to_have_count(1)


def test_a_key_lasts_until_it_is_forgotten_or_revoked(tab, api, market):
    tab.expects_failed_requests = True
    account = market.trader()
    made = api.CreateApiKey(account=account)
    tab.open(market)
    for key, why in [("clé", "not a key"), (api.key, "an operator's"), ("cb_none", "not known")]:
        tab.use_key(key)
        expect(tab("#key-problem")).to_contain_text(why)

    tab.use_key(made.key)
    expect(tab("#account")).to_have_text(account)
    tab.page.reload()
    expect(tab("#account")).to_have_text(account)

    tab("#sign-out").click()
    expect(tab("#balances")).to_have_text("Use a key to see your balances")
    assert tab.page.evaluate("sessionStorage.length + localStorage.length") == 0

    tab.use_key(made.key)
    expect(tab("#order-form")).to_be_visible()
    api.RevokeApiKey(key_id=made.key_id)
    expect(tab("#key-problem")).to_contain_text("Not signed in")
    expect(tab("#order-form")).to_be_hidden()


def test_going_back_does_not_bring_back_a_forgotten_key(tab, api, market):
    tab.expects_failed_requests = True
    tab.open_as_trader(market)
    tab.page.goto(f"http://{tab.origin}/?again#{market.symbol}")
    tab("#sign-out").click()
    bob = market.trader()
    tab.sign_in(api, bob)

    with tab.page.expect_request(lambda request: request.url == f"http://{tab.origin}/"):
        tab.page.evaluate("history.back()")

    expect(tab("#account")).to_have_text(bob)


def test_it_trades_on_a_phone_and_never_scrolls_sideways(tab, market):
    market.trade("1", "62500.25")
    market.place("sell", "1", "62501")
    tab.page.set_viewport_size(PHONE)
    tab.open_as_trader(market)

    tab.order("Sell", price="62600", quantity="1.5")

    expect(tab("#outcome")).to_contain_text("on the book")
    expect(tab("#outcome")).to_be_in_viewport()
    expect(tab(ORDERS)).to_have_count(1)
    for width in (320, 360, 720, 1200):
        tab.resize(width)
        too_wide = """() => [document.documentElement, ...document.querySelectorAll(".panel")]
          .filter((one) => one.scrollWidth > one.clientWidth).map((one) => one.id)"""
        assert tab.page.evaluate(too_wide) == [], width
        is_stacked = tab("#ladder-panel").bounding_box()["width"] > width / 2
        assert is_stacked == (width < 720)

"""The page is moved around by its address, a keyboard and a finger."""

import pytest
from playwright.sync_api import expect

from tests.page.helpers import PHONE, Market, rpc, short_name

pytestmark = pytest.mark.slow
INTERVAL = "#intervals [aria-pressed=true]"
# This finds and measures in one step. A locator takes two, and a chart can be redrawn between them.
COUNT_LINES = """(text) => [...document.querySelectorAll("main *")]
  .filter((one) => !one.children.length && one.textContent === text && one.checkVisibility())
  .map((element) => {
    const range = document.createRange();
    range.selectNodeContents(element);
    return new Set([...range.getClientRects()].map((box) => box.top)).size;
  })"""


def fill_book(market):
    sides = [("sell", 101 + n) for n in range(20)] + [("buy", 99 - n) for n in range(20)]
    market.api.submit([{"place": market.order(side, "1", str(price))} for side, price in sides])


def test_the_address_holds_the_market_and_the_interval(tab, api, market):
    first = Market(api, base=short_name("A"))
    tab.page.goto(f"http://{tab.origin}/")
    tab.is_live_on(first)

    tab.pick(market)
    tab.page.get_by_role("button", name="15m").click()
    expect(tab(INTERVAL)).to_have_text("15m")
    tab.page.reload()
    tab.is_live_on(market)
    expect(tab(INTERVAL)).to_have_text("15m")

    tab.page.evaluate("history.back()")
    tab.is_live_on(first)

    tab.page.goto(f"http://{tab.origin}/#{market.symbol.lower()}@constructor")
    tab.is_live_on(market)
    expect(tab("#notices")).to_be_empty()


@pytest.mark.parametrize("device", [{"viewport": {"width": 1366, "height": 650}}])
def test_another_market_loads_in_the_open_and_starts_at_its_best_prices(tab, api, market):
    other = Market(api)
    for one in (market, other):
        fill_book(one)
    market.trade("1", "100")
    tab.open_as_trader(market)
    for side in ("#asks", "#bids"):
        tab(f"{side} .row").last.scroll_into_view_if_needed()
    release = tab.hold("**/klines*")

    tab("#markets").get_by_role("link", name=other.name).click()

    expect(tab("#pair")).to_have_text(other.name)
    expect(tab("#link")).to_have_text("Loading")
    for place in ("#trades", "#candles", "#depth", "#asks", "#bids"):
        expect(tab(place)).to_have_text("Loading…")
    tab.fill("Buy", price="99", quantity="1")
    tab("#quantity").press("Enter")
    expect(tab("#outcome")).to_have_text("Not sent: the market was still loading.")

    release()

    for side in ("#asks", "#bids"):
        expect(tab(f"{side} .row").first).to_be_in_viewport()
    expect(tab("#trades")).to_have_text("No trades yet")
    expect(tab("#quantity")).to_have_value("1")
    assert tab.calls("PlaceOrder") == 0


def test_a_change_of_interval_holds_no_order_back(tab, market):
    market.trade("1", "100")
    tab.open_as_trader(market)
    release = tab.hold("**/klines*")

    tab.page.get_by_role("button", name="1h").click()
    expect(tab("#candles")).to_have_text("Loading…")
    tab.order("Buy", price="99", quantity="1")

    expect(tab("#outcome")).to_contain_text("is on the book")
    release()
    expect(tab("#candles-readout")).to_contain_text("C 100.00")


def test_a_key_entered_during_an_outage_is_dropped_and_a_kept_one_says_that_it_waits(tab, market):
    tab.expects_failed_requests = True
    account = tab.open_as_trader(market)
    tab.page.route(rpc("GetIdentity"), lambda route: route.abort())

    tab.page.reload()
    expect(tab("#key-problem")).to_contain_text("Still signing in: the exchange did not answer")
    expect(tab("#sign-out")).to_be_visible()
    tab.page.unroute(rpc("GetIdentity"))
    expect(tab("#account")).to_have_text(account)

    tab("#sign-out").click()
    tab.page.route(rpc("GetIdentity"), lambda route: route.abort())
    tab.use_key(tab.keys[0])
    expect(tab("#key-problem")).to_have_text("Not signed in: the exchange did not answer.")
    tab.page.unroute(rpc("GetIdentity"))

    # The market's terms are read as often as a key would be tried again.
    tries = tab.calls("GetIdentity")
    for _ in range(2):
        tab.page.wait_for_event("request", lambda request: request.url.endswith("GetMarket"))
    assert tab.calls("GetIdentity") == tries
    expect(tab("#order-form")).to_be_hidden()


def test_the_badges_change_with_the_banner(tab, api, market):
    Market(api)
    tab.open(market)
    unbadged = tab("#markets a").filter(has_not_text="halted")

    api.UpdateParams(params={"halted": True})
    try:
        expect(tab("#notices")).to_contain_text("Trading is halted")
        assert unbadged.count() == 0
    finally:
        api.UpdateParams(params={"halted": False})

    expect(tab("#notices")).to_be_empty()
    assert unbadged.count() == tab("#markets a").count()


def test_a_symbol_keeps_its_case_and_a_tiny_change_has_no_sign(tab, api):
    market = Market(api, base="stETH")
    market.trade("1", "3000")
    market.trade("1", "2999.99")

    tab.open_as_trader(market)

    tab.shows("#markets [aria-current=true]", [[market.name, "2,999.99", "0.00%"]])
    expect(tab("#send")).to_have_text("Buy stETH")


def test_a_long_price_stays_on_one_line(tab, api):
    places = {"price_decimals": 10, "base_quantity_decimals": 0, "max_price_sig_figs": 9}
    market = Market(api, (8, 10), decimals=places)
    market.trade("150000000", "0.0000123256")
    account = tab.open_as_trader(market)
    market.place("buy", "250000000", "0.0000123256", account)
    expect(tab("#orders")).to_contain_text("0.0000123256")

    for width in (1440, 1200, 720, 320):
        tab.resize(width)
        lines = tab.page.evaluate(COUNT_LINES, "0.0000123256")
        assert len(lines) >= 8 and set(lines) == {1}, width


def test_the_keyboard_reaches_the_ladder_and_the_charts(tab, market):
    market.trade("2", "100")
    fill_book(market)
    tab.open_as_trader(market)
    press = tab.page.keyboard.press
    tab.page.get_by_role("button", name="1d").focus()

    for key in ("Tab", "ArrowLeft"):
        press(key)
    expect(tab("#candles > .guide")).not_to_have_attribute("d", "")
    for key in ("Tab", "ArrowUp", "ArrowUp", "Enter"):
        press(key)
    expect(tab("#price")).to_have_value("103.00")
    for key in (*["ArrowDown"] * 4, "Space"):
        press(key)
    expect(tab("#price")).to_have_value("98.00")

    market.place("sell", "2", "98")
    expect(tab("#bids")).to_be_focused()

    tab("#depth").focus()
    for key in ("ArrowLeft", "ArrowLeft"):
        press(key)
    expect(tab("#depth-readout")).to_have_text("Price 119.00Total 19.000")


@pytest.mark.parametrize("device", [{"viewport": PHONE, "has_touch": True}])
def test_a_tap_reaches_the_ladder_and_the_charts(tab, market):
    fill_book(market)
    tab.open_as_trader(market)

    tab("#bids .row").first.tap()
    expect(tab("#price")).to_have_value("99.00")
    expect(tab("#price")).to_be_in_viewport()

    tab("#depth").tap(position={"x": 2, "y": 60})
    tab.draw()
    expect(tab("#depth-readout")).to_have_text("Price 80.00Total 20.000")

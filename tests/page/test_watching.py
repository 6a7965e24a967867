"""These tests use the page with no key."""

import re
import signal
from fractions import Fraction
from itertools import product

import pytest
from playwright.sync_api import expect

from tests.page.helpers import Market

pytestmark = pytest.mark.slow


def test_an_empty_exchange_says_so_until_a_market_opens(tab, api):
    """This test must come first, since the later tests open markets."""
    response = tab.page.goto(f"http://{tab.origin}/")
    assert "default-src 'none'" in response.headers["content-security-policy"]
    expect(tab("#notices")).to_contain_text("No markets yet")

    market = Market(api)

    expect(tab("#pair")).to_have_text(market.name)
    expect(tab("#notices")).to_be_empty()
    expect(tab("#candles")).to_have_text("No trades yet")


def test_market_data_shows_and_moves(tab, market):
    market.trade("1", "100")
    for order in [("sell", "2", "101"), ("sell", "3", "1102.5"), ("buy", "0.5", "99")]:
        market.place(*order)

    tab.open(market)

    expect(tab("#link")).to_have_text("Live")
    tab.shows("#asks .row", [["101.00", "2.000", "2.000"], ["1,102.50", "3.000", "5.000"]])
    tab.shows("#bids .row", [["99.00", "0.500", "0.500"]])
    tab.shows("#trades .row", [["100.00", "1.000"]])
    expect(tab("#spread")).to_contain_text("Spread 2.00 · 1.980%")
    tab("#depth").hover(position={"x": 450, "y": 50})
    expect(tab("#depth-readout")).to_have_text("Price 101.00Total 2.000")

    market.place("buy", "0.25", "101")

    tab.shows("#asks .row", [["101.00", "1.750", "1.750"], ["1,102.50", "3.000", "4.750"]])
    tab.shows("#trades .row", [["101.00", "0.250"], ["100.00", "1.000"]])
    tab.shows("#markets [aria-current=true]", [[re.compile(market.base), "101.00", "+1.00%"]])
    expect(tab("#summary")).to_contain_text(f"Volume, {market.quote}125.25")
    expect(tab("#candles-readout")).to_contain_text("C 101.00")

    tab.page.get_by_role("button", name="1d").click()
    expect(tab("#intervals [aria-pressed=true]")).to_have_text("1d")
    market.place("sell", "0.1", "99")

    expect(tab("#candles-readout")).to_contain_text("L 99.00C 99.00")
    expect(tab("#candles .candle.down")).to_have_attribute("d", re.compile(r"^M[\d.]+ [\d.]+V"))


def test_choosing_a_market_leaves_the_other_behind(tab, api, market):
    other = Market(api)
    market.trade("1", "100")
    other.trade("2", "7")
    tab.open(market)

    tab.page.get_by_role("link", name=other.base).click()
    tab.shows("#trades .row", [["7.00", "2.000"]])
    market.trade("1", "105")

    expect(tab.page.get_by_role("link", name=market.base)).to_contain_text("105.00")
    tab.shows("#trades .row", [["7.00", "2.000"]])
    tab.page.evaluate("history.back()")
    tab.shows("#trades .row", [["105.00"], ["100.00"]])


def test_it_recovers_from_a_killed_server_and_shows_what_it_missed(tab, exchange, market):
    tab.expects_failed_requests = True
    market.place("sell", "2", "101")
    tab.open(market)

    exchange.kill("up")
    expect(tab("#link")).to_have_text("Disconnected")
    expect(tab("#notices")).to_contain_text("out of date")
    tab.page.route("**/depth*", lambda route: route.abort())
    exchange.start_again("up")
    market.place("buy", "0.5", "101")
    tab.page.unroute("**/depth*")

    expect(tab("#link")).to_have_text("Live")
    expect(tab("#notices")).to_be_empty()
    tab.shows("#trades .row", [["101.00", "0.500"]])
    market.place("buy", "1", "101")
    tab.shows("#asks .row", [["101.00", "0.500"]])


def test_it_notices_a_server_that_only_goes_silent(tab, exchange, market):
    tab.expects_failed_requests = True
    tab.open(market)

    exchange.send_signal("up", signal.SIGSTOP)
    try:
        expect(tab("#notices")).to_contain_text("Disconnected: the exchange did not answer")
    finally:
        exchange.send_signal("up", signal.SIGCONT)

    expect(tab("#link")).to_have_text("Live")


def test_its_arithmetic_is_exact(tab, market):
    amounts = ["0.1", "0.20", "-3", "7", "0.000000000000000001", f"{2**256 - 1}.5", "100.00"]
    pairs = list(product(amounts, repeat=2))
    tab.open(market)

    results = tab.page.evaluate(
        """async (pairs) => {
          const { add, subtract, multiply, divide, less } = await import("/page/lib/decimal.js");
          return pairs.map(([a, b]) =>
            [add(a, b), subtract(a, b), multiply(a, b), divide(a, b, 4), less(a, b)]);
        }""",
        pairs,
    )

    for pair, result in zip(pairs, results, strict=True):
        a, b = map(Fraction, pair)
        cut = Fraction(int(a / b * 10**4), 10**4)
        assert [*map(Fraction, result)] == [a + b, a - b, a * b, cut, a < b], pair

"""These tests cover the charts and the tickers, and control the exchange's clock."""

import re
import time
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.support.altered import step_clock

pytestmark = pytest.mark.slow
READOUT, TIME_LABELS = "#candles-readout", "#candles text.middle"
MINUS = "\N{MINUS SIGN}"


@pytest.fixture
def set_clock(exchange):
    """Each test starts later than the one before, so the clock never goes back."""

    def set_clock(*moment):
        wanted = datetime(*moment, tzinfo=UTC).timestamp()
        step_clock(exchange, int(wanted - time.time()) + 1)

    return set_clock


def day_figures(tab):
    return tab("#summary dd")


@pytest.mark.parametrize("device", [{"timezone_id": "America/New_York"}])
def test_candles_and_tickers_across_days(tab, market, set_clock):
    set_clock(2041, 2, 27, 22, 0)
    market.trade("1", "100")
    set_clock(2041, 2, 27, 23, 58)
    market.trade("2", "120")
    tab.open(market)
    tab.page.get_by_role("button", name="1d").click()
    expect(tab(READOUT)).to_have_text("Feb 27 UTC O 100.00H 120.00L 100.00C 120.00V 3.000")

    set_clock(2041, 2, 28, 0, 1)
    market.trade("4", "90")

    expect(tab(READOUT)).to_have_text("Feb 28 UTC O 90.00H 90.00L 90.00C 90.00V 4.000")
    expect(day_figures(tab)).to_have_text([f"{MINUS}10.00%", "120.00", "90.00", "7", "700"])

    set_clock(2041, 2, 28, 23, 0)
    expect(day_figures(tab)).to_have_text([f"{MINUS}25.00%", "120.00", "90.00", "6", "600"])
    set_clock(2041, 3, 2, 12, 0)
    expect(day_figures(tab)).to_have_text(["0.00%", "90.00", "90.00", "0", "0"])

    market.trade("1", "99")
    days = [
        "Mar 2 UTC O 99.00H 99.00L 99.00C 99.00V 1.000",
        "Mar 1 UTC O 90.00H 90.00L 90.00C 90.00V 0.000",
        "Feb 28 UTC O 90.00H 90.00L 90.00C 90.00V 4.000",
        "Feb 27 UTC O 100.00H 120.00L 100.00C 120.00V 3.000",
    ]
    for _ in ("streamed", "read afresh"):
        expect(tab(READOUT)).to_have_text(days[0])
        for day in days:
            tab("#candles").press("ArrowLeft")
            expect(tab(READOUT)).to_have_text(day)
        tab.page.reload()

    tab.page.get_by_role("button", name="1h").click()
    expect(tab(READOUT)).to_contain_text("Mar 2 07:00:00")
    expect(tab(TIME_LABELS).first).to_have_text(re.compile(r"^Feb 2\d \d\d:00$"))


def test_a_burst_of_trades_leaves_the_shortest_candles_whole(tab, api, market, set_clock):
    market.place("sell", "5000", "100")
    api.submit([{"place": market.order("sell", "1", "99")} for _ in range(1100)])
    tab.open(market)
    set_clock(2042, 1, 1, 0, 0)

    market.place("buy", "1101", "100")

    expect(tab(READOUT)).to_contain_text("O 99.00H 100.00L 99.00C 100.00V 1,101.000")
    expect(tab(READOUT)).not_to_contain_text("missing")
    expect(tab(TIME_LABELS)).to_have_text([re.compile(r"^\d\d:00:\d\d$")])

    tab.page.reload()

    expect(tab(READOUT)).to_contain_text("C 100.00V 1,000.000(its earliest trades may be missing)")


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([1, 4999, 10_000, 10_001], ["0 5 7 5 7 2", "5000 7 7 7 7 0", "10000 6 6 4 4 2"]),
        # The clock was a day ahead for the second trade.
        ([1, 86_400_000, 5000, 5001], ["5000 6 6 4 4 2"]),
    ],
)
def test_short_candles_are_made_from_trades(tab, market, times, expected):
    trades = [
        {"id": at + 1, "time": moment, "price": price, "quantity": "1"}
        for at, (moment, price) in enumerate(zip(times, "5764", strict=True))
    ]
    tab.open(market)

    candles = tab.page.evaluate(
        """async (trades) => {
          const [{ addTrade }, candles] = [await import("/page/market/candles.js"), []];
          for (const trade of trades) addTrade(candles, trade);
          return candles;
        }""",
        trades,
    )

    assert ["{start} {open} {high} {low} {close} {volume}".format(**c) for c in candles] == expected


def test_a_far_order_does_not_flatten_the_depth_chart(tab, market):
    for step in range(1, 6):
        market.place("buy", "1", str(100 - step))
        market.place("sell", "1", str(100 + step))
    tab.open(market)
    bids = tab("#depth .line.up")
    expect(bids).to_be_visible()
    before = bids.get_attribute("d")

    market.place("sell", "5000", "1000000")

    expect(tab("#depth-readout")).to_have_text("1 far level not shown")
    assert bids.get_attribute("d") == before


def test_a_thin_side_stays_on_the_depth_chart(tab, market):
    market.place("buy", "5", "99")
    for cents in range(10):
        market.place("sell", "1", f"101.0{cents}")
    tab.open(market)

    expect(tab("#depth .line.up")).to_have_attribute("d", re.compile("^M"))
    expect(tab("#depth-readout")).to_have_text("")

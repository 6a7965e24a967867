"""A hurried trader places no order that was not meant."""

import re

import pytest
from playwright.sync_api import expect

from tests.page.helpers import ORDERS, PHONE, Market, rpc

pytestmark = pytest.mark.slow
GERMAN = {"locale": "de-DE"}
ADD_AN_ODD_LANGUAGE = """
Object.defineProperty(navigator, "languages", { value: [...navigator.languages, "en-US@posix"] });
"""
# Where Buy ends up depends on the window and its scrolling, so this puts it in the worst place.
MOVE_BUY_UNDER_THE_POINTER = """() => document.querySelector("#give-up").addEventListener(
  "click", ({ x, y }) => Object.assign(document.querySelector("#send").style,
    { position: "fixed", left: `${x - 10}px`, top: `${y - 10}px` }))"""
API_WORDS = re.compile(r"[a-z]_[a-z]|ALO|\de-?\d|(Get|List|Set|Create)[A-Z]")


@pytest.mark.parametrize(
    ("kind", "fields", "by_keyboard"),
    [("Market", {}, False), ("Limit", {"force": "IOC", "price": "100"}, True)],
)
@pytest.mark.both
def test_a_double_press_places_one_order(tab, market, kind, fields, by_keyboard):
    market.place("sell", "1", "100")
    account = tab.open_as_trader(market)
    tab.fill("Buy", kind, quantity="3", **fields)

    if by_keyboard:
        tab("#send").focus()
        tab.twice(tab.page.keyboard.press, "Enter")
    else:
        tab.twice(tab.page.mouse.click, *tab.centre_of("#send"))

    expect(tab("#outcome")).to_have_text(
        f"Bought 1 {market.base} for 100 {market.quote}. "
        f"2 {market.base} did not trade: the book had no more."
    )
    expect(tab("#send")).to_be_focused()
    expect(tab("#quantity")).to_have_value("")
    assert (tab.calls("PlaceOrder"), market.fills(account)) == (1, [("1", "100")])


def test_enter_on_a_choice_sends_nothing(tab, market):
    tab.open_as_trader(market)
    tab.fill("Buy", price="99", quantity="1")

    for choice in ("#buy", "#kind", "#time-in-force"):
        tab(choice).press("Enter")

    assert tab.calls("PlaceOrder") == 0
    tab("#price").press("Enter")
    expect(tab("#outcome")).to_contain_text("is on the book")


# Each text is read as an amount, or refused with these words.
READINGS = {
    "62,900.5": "62900.5",
    "1,234,567": "1234567",
    " 63000 ": "63000",
    ".01": "0.01",
    "5.": "5",
    "007.50": "7.5",
    "0.123": "0.123",
    "1234.567": "1234.567",
    "1.2340": "1.234",
    "": "enter the price",
    "0.0": "above zero",
    "1.0001": "multiple of 0.001",
    "9" * 59: "too many digits",
    **dict.fromkeys(
        ["1,5", "63,00", "0,001", "1.234,5", "1.234.567", "1234,567", ",5", "1,", "."], "a point"
    ),
    **dict.fromkeys(["-1", "+1", "1e3", "63 000", "1_000", "0x10", "٣", "Infinity"], "a point"),
}


@pytest.mark.parametrize(
    ("device", "own_readings"),
    [
        ({}, {"63,000": "63000", "1.234": "1.234"}),
        (GERMAN, {"63,000": "write 63000 or 63", "1.234": "write 1234 or 1.2340"}),
    ],
)
def test_amounts_are_read_as_they_are_printed(tab, market, own_readings):
    expected = READINGS | own_readings
    tab.page.add_init_script(ADD_AN_ODD_LANGUAGE)
    tab.open(market)

    readings = tab.page.evaluate(
        """async (texts) => {
          const { readAmount } = await import("/page/orders/amount_input.js");
          return texts.map((text) => readAmount(text, "price", "0.001"));
        }""",
        list(expected),
    )

    for (text, wanted), reading in zip(expected.items(), readings, strict=True):
        if wanted[0].isdigit():
            assert reading == {"amount": wanted}, text
        else:
            assert wanted in reading["problem"], text


@pytest.mark.parametrize("device", [GERMAN])
@pytest.mark.both
def test_a_price_that_reads_two_ways_is_refused(tab, market):
    market.place("buy", "1", "62900")
    account = tab.open_as_trader(market, "2.468")
    tab.fill("Sell", quantity="1")

    tab("#price").press_sequentially("63,000")
    tab("#send").click()

    expect(tab("#outcome")).to_have_text(
        "Not sent: the price 63,000 reads two ways; write 63000 or 63."
    )
    expect(tab("#price")).to_be_focused()
    assert tab.calls("PlaceOrder") == 0

    tab("#price").fill("63,000.0")
    tab.page.get_by_role("button", name="50%").click()
    tab("#send").click()

    expect(tab("#outcome")).to_contain_text("is on the book")
    assert [(one.price, one.quantity) for one in market.open_orders(account)] == [
        ("63000", "1.234")
    ]


@pytest.mark.parametrize(
    ("side", "quantity", "message"),
    [
        ("Buy", "100", "Not sent: the order needs at least 6,250,000 {quote}, and 32,500 {quote} "),
        ("Sell", "11", "Not sent: the order needs at least 11 {base}, and 10 {base} is available"),
        # The funds would cover this one at the best price, so only the exchange can tell.
        ("Buy", "0.52", "Refused: the order needs 33,130 {quote}, and 32,500 {quote} "),
    ],
)
@pytest.mark.both
def test_a_market_order_for_more_than_the_account_has_is_refused(
    tab, market, side, quantity, message
):
    tab.expects_failed_requests = True
    for order in [("sell", "0.1", "62500"), ("sell", "500", "64000"), ("buy", "1", "62400")]:
        market.place(*order)
    account = tab.open_as_trader(market, 10, 32_500)

    tab.order(side, "Market", quantity=quantity)

    expect(tab("#outcome")).to_contain_text(message.format(base=market.base, quote=market.quote))
    assert market.fills(account) == []


def test_a_market_order_stops_short_of_far_prices_unless_told(tab, market):
    for price in ("100", "104", "900"):
        market.place("sell", "1", price)
    account = tab.open_as_trader(market)

    tab.order("Sell", "Market", quantity="1")
    expect(tab("#outcome")).to_have_text("Not sent: nobody is buying, so enter the worst price.")
    expect(tab("#worst")).to_have_attribute("placeholder", "needed")

    tab.order("Buy", "Market", quantity="3")
    expect(tab("#outcome")).to_contain_text("did not trade: the book had no more at that price")

    tab.order("Buy", "Market", quantity="1")
    expect(tab("#question")).to_contain_text("765.3% above the last trade, 104.00")
    assert market.fills(account) == [("1", "100"), ("1", "104")]


@pytest.mark.both
def test_a_limit_far_through_the_market_asks_first(tab, market):
    market.place("buy", "1", "62900")
    market.place("buy", "1", "60000")
    account = tab.open_as_trader(market)
    base, quote = market.base, market.quote
    tab.fill("Sell", price="63", quantity="3")

    tab.twice(tab.page.keyboard.press, "Enter", apart=80)

    expect(tab("#question-text p")).to_have_text(
        [
            f"You are about to sell 3 {base} at 63 {quote} on {market.name}.",
            "That limit is 99.8% below the best bid, 62,900.00.",
            f"On the book as shown, 2 {base} would trade at once for 122,900 {quote}, at prices "
            f"down to 60,000.00, and 1 {base} would wait on the book for anyone to take.",
            "Deeper in the book, or if the book changes, it can trade at any price down to 63.00.",
        ]
    )
    expect(tab("#question")).to_be_visible()
    tab.answer("Go back")
    expect(tab("#quantity")).to_have_value("3")

    tab.order("Sell", "Stop-limit", stop="50000", price="50", quantity="1")
    expect(tab("#question")).to_contain_text("99.9% below the stop price, 50,000.00")
    tab.page.keyboard.press("Escape")
    assert tab.calls("PlaceOrder") == 0

    tab.order("Sell", price="63", quantity="1")
    tab.answer("Sell anyway")
    expect(tab("#outcome")).to_have_text(f"Sold 1 {base} for 62,900 {quote}.")
    assert market.fills(account) == [("1", "62900")]


@pytest.mark.parametrize("device", [{"viewport": PHONE}])
def test_a_run_of_clicks_never_answers_the_dialog(tab, market):
    market.place("buy", "1", "100")
    tab.open_as_trader(market)
    tab.order("Sell", price="1", quantity="1")
    x, y = tab.centre_of("#agree")
    tab.answer("Go back")
    # This scrolls the Sell button to where the dialog's own will appear.
    tab.page.evaluate("(by) => scrollBy(0, by)", tab.centre_of("#send")[1] - y)
    tab.pause_to_react()

    for miss in (0, 18, -18) * 4:
        tab.page.mouse.click(x + miss, y)
        tab.page.wait_for_timeout(80)

    expect(tab("#question-hint")).to_have_text("Pause for a moment, and then choose.")
    expect(tab("#question")).to_be_visible()
    assert tab.calls("PlaceOrder") == 0


def test_the_dialog_follows_the_book_and_yields_to_a_halt(tab, api, market):
    market.place("buy", "1", "10")
    market.place("sell", "1", "101")
    tab.open_as_trader(market)
    tab.order("Sell", "Market", quantity="1")
    expect(tab("#question")).to_contain_text("90.0% below the best ask, 101.00")

    market.place("buy", "1", "50")
    expect(tab("#question")).to_contain_text(f"at once for 50 {market.quote}")
    api.UpdateMarket(**market.pair, state="MARKET_STATE_CANCEL_ONLY")
    expect(tab("#notices")).to_contain_text("Trading is halted")
    tab.answer("Sell anyway")

    expect(tab("#outcome")).to_contain_text(f"Not sent: {market.name} is cancel-only")
    assert tab.calls("PlaceOrder") == 0


def test_sending_again_asks_if_the_market_has_moved_far(tab, market):
    tab.expects_failed_requests = True
    tab.open_as_trader(market)
    tab.page.route(rpc("PlaceOrder"), lambda route: route.abort(), times=1)
    tab.order("Sell", price="100", quantity="1")
    market.place("buy", "1", "200")
    tab.shows("#bids .row", [["200.00"]])

    tab("#send-again").click()

    expect(tab("#question")).to_contain_text("50.0% below the best bid")
    assert tab.calls("PlaceOrder") == 1


def test_balances_that_are_out_of_date_hold_no_order_back(tab, market):
    tab.expects_failed_requests = True
    market.place("sell", "5", "100")
    account = tab.open_as_trader(market, 1, 1)
    tab.page.route(rpc("GetBalances"), lambda route: route.abort())
    expect(tab("#notices")).to_contain_text("out of date")
    market.trader(account=account)

    tab.order("Buy", "Market", quantity="5")

    expect(tab("#outcome")).to_contain_text("Bought 5")


def test_funds_that_a_cancel_has_freed_can_be_used_at_once(tab, market):
    market.place("buy", "2", "100")
    account = market.trader()
    market.place("sell", "10", "101", account)
    tab.open(market)
    tab.sign_in(market.api, account)
    release = tab.hold(rpc("GetBalances"))
    tab.cancel_first_order()

    tab.order("Sell", "Market", quantity="2")

    expect(tab("#outcome")).to_contain_text("Sold 2")
    release()


@pytest.mark.parametrize("device", [{"viewport": PHONE}])
def test_a_late_answer_clears_its_own_quantity_and_scrolls_nobody_away(tab, market):
    tab.open_as_trader(market)
    release = tab.hold(rpc("PlaceOrder"))
    tab.order("Buy", price="99", quantity="1")
    tab("#price").fill("98")
    tab("#price").press("Enter")
    expect(tab("#outcome")).to_contain_text("Not sent: your last order was still on its way")
    tab.draw()
    tab.page.evaluate("scrollTo(0, 0)")

    release()

    expect(tab("#outcome")).to_contain_text("is on the book")
    expect(tab("#quantity")).to_have_value("")
    tab.draw()
    assert tab.page.evaluate("scrollY") == 0


def test_a_double_click_never_presses_what_its_answer_brought(tab, market):
    tab.open_as_trader(market)
    tab.lose_next_answer("PlaceOrder")
    tab.order("Buy", price="99", quantity="1")
    tab("#quantity").fill("2")
    tab.page.evaluate(MOVE_BUY_UNDER_THE_POINTER)

    tab.twice(tab.page.mouse.click, *tab.centre_of("#give-up"))

    expect(tab("#doubt")).to_be_hidden()
    assert tab.calls("PlaceOrder") == 1


def test_the_dialog_closes_when_the_market_changes(tab, api, market):
    other = Market(api)
    market.place("buy", "1", "100")
    tab.open_as_trader(other)
    tab.pick(market)
    tab.order("Sell", price="1", quantity="1")
    expect(tab("#question")).to_be_visible()

    tab.page.evaluate("history.back()")

    expect(tab("#question")).to_be_hidden()
    expect(tab("#price")).to_have_value("")
    assert tab.calls("PlaceOrder") == 0


@pytest.mark.both
def test_an_order_in_doubt_is_named_on_any_market_and_after_a_reload(tab, api, market):
    other = Market(api)
    account = tab.open_as_trader(market)
    named = f"Your order to buy 1.5 {market.base} at 99 {market.quote} on {market.name} may have"
    tab.lose_next_answer("PlaceOrder")
    tab.order("Buy", price="99", quantity="1.5")
    expect(tab("#outcome")).to_contain_text("Outcome unknown")
    expect(tab(ORDERS)).to_have_count(1)

    tab.pick(other)
    expect(tab("#outcome")).to_contain_text(named)
    tab.page.reload()
    expect(tab("#outcome")).to_contain_text(named)
    tab("#send-again").focus()
    tab.twice(tab.page.keyboard.press, "Enter")

    expect(tab("#outcome")).to_have_text(f"{market.name}: 1.5 {market.base} is on the book.")
    assert len(market.open_orders(account)) == 1
    assert tab.page.evaluate("Object.keys(sessionStorage)") == ["crossbook-key"]


def test_an_account_sees_only_its_own_outcomes(tab, api, market):
    ann = tab.open_as_trader(market)
    market.place("buy", "1", "90", ann)
    tab.cancel_first_order()
    tab.lose_next_answer("PlaceOrder")
    tab.order("Buy", price="99", quantity="1")
    expect(tab("#outcome")).to_contain_text("Outcome unknown")

    tab.fill("Sell", "Market")
    tab("#sign-out").click()
    tab.sign_in(api, market.trader())

    expect(tab("#buy")).to_be_checked()
    expect(tab("#kind")).to_have_value("limit")
    for place in ("#outcome", "#cancel-outcome"):
        expect(tab(place)).to_be_empty()
    expect(tab("#doubt")).to_be_hidden()

    release = tab.hold(rpc("PlaceOrder"))
    tab.order("Sell", price="200", quantity="2")
    tab("#sign-out").click()
    tab.sign_in(api, ann)
    release()

    tab.shows("#asks .row", [["200.00"]])
    expect(tab("#outcome")).to_contain_text(re.compile("^Outcome unknown.* buy 1 "))
    tab("#give-up").click()
    expect(tab("#outcome")).to_be_empty()


def test_a_late_answer_leaves_what_was_typed_since(tab, api, market):
    other = Market(api)
    tab.open_as_trader(market)
    release = tab.hold(rpc("PlaceOrder"))
    tab.order("Buy", price="99", quantity="1")

    tab.pick(other)
    tab.fill("Buy", price="7", quantity="42")
    tab("#quantity").press("Enter")
    release()

    expect(tab("#outcome p")).to_have_text(
        [
            "Not sent: your last order was still on its way.",
            f"Last order \N{EN DASH} {market.name}: 1 {market.base} is on the book.",
        ]
    )
    expect(tab("#quantity")).to_have_value("42")
    assert tab.calls("PlaceOrder") == 1


@pytest.mark.both
def test_stops_that_fire_and_trade_nothing_are_reported(tab, market):
    market.trade("1", "100")
    account = tab.open_as_trader(market)
    market.place("sell", "2", "94", account, stop_price="95", time_in_force="TIME_IN_FORCE_FOK")
    tab.order("Sell", "Stop-limit", "IOC", stop="95", price="94", quantity="1")
    expect(tab("#outcome")).to_have_text(f"1 {market.base} waits for the stop price.")
    expect(tab(ORDERS)).to_have_count(2)

    market.trade("1", "95")

    ending = f"{market.base} did not trade: the book had no more."
    expect(tab("#outcome")).to_have_text(f"The stop fired. 1 {ending}")
    expect(tab("#stop-outcomes")).to_have_text(f"The stop fired. 2 {ending}")


def test_a_stop_cannot_be_post_only_and_a_limit_order_stays_so(tab, market):
    tab.open_as_trader(market)
    tab.fill("Buy", force="Post only")

    tab.fill("Buy", "Stop-limit")
    expect(tab("#time-in-force")).to_have_value("GTC")
    expect(tab("#post-only")).to_have_attribute("disabled", "")

    tab.fill("Buy", "Limit")
    expect(tab("#time-in-force")).to_have_value("ALO")


def test_refusals_are_in_a_traders_words_and_a_fee_is_named(tab, api, market):
    tab.expects_failed_requests = True
    api.SetFees(**market.pair, maker_fee_bps=10, taker_fee_bps=20)
    market.trade("1", "100")
    market.place("buy", "1", "99")
    tab.open_as_trader(market)
    long_stop = {"stop": "1234567890123456789012"}
    refusals = [
        ("enter the price", ("Buy",), {"price": "", "quantity": "1"}),
        ("enter the stop price", ("Buy", "Stop-limit"), {"price": "90"}),
        ("at or above the stop price", ("Buy", "Stop-limit"), {"stop": "90"}),
        ("stop price 1,234,567,890,123,456,789,012 has too many", ("Buy", "Stop-limit"), long_stop),
        ("multiple of 0.01", ("Buy", "Stop-limit"), {"stop": "101.001"}),
        ("multiple of 0.001", ("Buy",), {"quantity": "0.0000000001"}),
        ("would trade at once", ("Sell", "Limit", "Post only"), {"price": "99", "quantity": "1"}),
        ("the order reserve", ("Sell", "Limit", "GTC"), {"price": "105"}),
    ]
    api.UpdateParams(params={"order_reserve": {"denom": "ucore", "amount": "5"}})
    try:
        for words, choices, fields in refusals:
            tab.order(*choices, **fields)
            expect(tab("#outcome > :first-child")).to_contain_text(words)
            assert not API_WORDS.search(tab("#outcome").inner_text())
    finally:
        api.lift_limits()

    api.UpdateMarket(**market.pair, state="MARKET_STATE_POST_ONLY")
    tab.order("Sell", "Market", quantity=".01")
    expect(tab("#outcome")).to_contain_text("it takes GTC and post-only orders")
    api.UpdateMarket(**market.pair, state="MARKET_STATE_TRADING")

    tab.order("Sell", "Market", quantity=".01")

    expect(tab("#outcome")).to_have_text(
        f"Sold 0.01 {market.base} for 0.99 {market.quote}, before a fee of 0.00198 {market.quote}."
    )

"""A hurried trader cancels no order that was not meant."""

import pytest
from playwright.sync_api import expect

from tests.page.helpers import ORDERS, PHONE, Market, rpc

pytestmark = pytest.mark.slow
CANCEL = "#orders button"
# This presses whatever is at a point in the very frame in which an element's children change.
PRESS_ON_A_CHANGE = """([selector, x, y]) => {
  const observer = new MutationObserver(() => {
    observer.disconnect();
    const click = new MouseEvent("click", { bubbles: true, detail: 1, clientX: x, clientY: y });
    const row = document.elementFromPoint(x, y).closest("tr");
    row.dispatchEvent(new PointerEvent("pointermove", click));
    row.querySelector("button").dispatchEvent(click);
  });
  observer.observe(document.querySelector(selector), { childList: true });
}"""


@pytest.fixture
def account(tab, market):
    """The account is signed in, and has bids at 93, 92 and 91, which are listed in that order."""
    account = market.trader()
    for price in ("91", "92", "93"):
        market.place("buy", "1", price, account, order_id=price)
    tab.open(market)
    tab.sign_in(market.api, account)
    expect(tab(f"{ORDERS} td:nth-child(4)")).to_have_text(["93.00", "92.00", "91.00"])
    tab.pause_to_react()
    return account


def left(market, account):
    return [order.order_id for order in market.open_orders(account)]


@pytest.mark.parametrize(
    ("device", "hand", "apart"),
    [
        ({}, "mouse", 250),
        ({}, "mouse", 1100),
        ({}, "keyboard", 250),
        ({"viewport": PHONE, "has_touch": True}, "finger", 250),
    ],
)
@pytest.mark.both
def test_a_double_press_cancels_one_order(tab, market, account, hand, apart):
    if hand == "keyboard":
        tab(CANCEL).first.focus()
        tab.twice(tab.page.keyboard.press, "Enter", apart=apart)
    else:
        press = tab.page.mouse.click if hand == "mouse" else tab.page.touchscreen.tap
        tab.twice(press, *tab.centre_of(CANCEL), apart=apart)

    expect(tab(CANCEL)).to_have_text(["Closed", "Cancel", "Cancel"])
    expect(tab("#cancel-outcome")).to_have_text(
        f"Cancelled your order to buy 1 {market.base} at 93 {market.quote} on {market.name}."
    )
    assert left(market, account) == ["91", "92"]


def test_a_closed_row_goes_and_leaves_the_focus_in_the_list(tab, account):
    tab.cancel_first_order()

    expect(tab(ORDERS)).to_have_count(2)
    expect(tab("#orders-pane")).to_be_focused()


@pytest.mark.parametrize("device", [{"viewport": {"width": 1366, "height": 650}}])
def test_several_orders_are_cancelled_in_a_row_while_the_list_is_slow(tab, market, account):
    places = [tab.centre_of(f"{ORDERS}:nth-child({row}) button") for row in (1, 2, 3)]
    release = tab.hold(rpc("ListOrders"))

    for count, place in enumerate(places, 1):
        tab.page.mouse.click(*place)
        expect(tab(CANCEL)).to_have_text(["Closed"] * count + ["Cancel"] * (3 - count))

    assert left(market, account) == []
    release()


def test_a_row_that_kept_its_place_is_cancelled_while_others_change(tab, api, market, account):
    tab.page.evaluate(
        PRESS_ON_A_CHANGE, ["#orders tbody", *tab.centre_of(f"{ORDERS}:nth-child(3)")]
    )

    release = tab.hold(rpc("ListOrders"))
    api.CancelOrder(account=account, order_id="93")
    market.place("buy", "1", "94", account, order_id="94")
    release()

    expect(tab("#cancel-outcome")).to_contain_text("Cancelled")
    assert left(market, account) == ["92", "94"]


def test_the_list_holds_still_under_a_moving_pointer(tab, market, account):
    x, y = tab.centre_of(f"{ORDERS}:nth-child(2) button")
    tab.page.mouse.move(x, y)
    market.place("sell", "1", "93")
    market.place("buy", "1", "80", account, order_id="80")
    market.place("buy", "1", "81", account, order_id="81")

    while tab(ORDERS).filter(has_text="81.00").count() == 0:
        tab.page.mouse.move(x + 2, y, steps=2)
        tab.page.mouse.move(x, y, steps=2)
    tab.page.mouse.click(x, y)

    expect(tab("#cancel-outcome")).to_contain_text("Cancelled")
    assert left(market, account) == ["80", "81", "91"]


@pytest.mark.parametrize("device", [{"viewport": {"width": 1100, "height": 1500}}])
@pytest.mark.parametrize("cause", ["#orders tbody", "#notices"])
def test_a_row_that_has_only_just_moved_takes_no_click(tab, api, market, account, cause):
    tab.page.evaluate(PRESS_ON_A_CHANGE, [cause, *tab.centre_of(f"{ORDERS}:nth-child(3)")])

    if cause == "#notices":
        api.UpdateMarket(**market.pair, state="MARKET_STATE_POST_ONLY")
    else:
        market.place("buy", "1", "80", account, order_id="80")

    expect(tab("#cancel-outcome")).to_contain_text("Not cancelled: the list moved")
    assert tab.calls("CancelOrder") == 0


@pytest.mark.parametrize("device", [{"viewport": {"width": 1100, "height": 1500}}])
def test_a_row_that_came_under_a_resting_pointer_takes_only_a_second_click(
    tab, api, market, account
):
    tab.page.mouse.move(*tab.centre_of(f"{ORDERS}:nth-child(3) button"))
    api.UpdateMarket(**market.pair, state="MARKET_STATE_POST_ONLY")
    expect(tab("#notices")).to_contain_text("Post only")
    tab.pause_to_react()

    # The banner's height depends on the fonts, so this presses the row that it has moved down.
    tab(CANCEL).nth(1).dispatch_event("click", {"detail": 1})
    expect(tab("#cancel-outcome")).to_contain_text("Not cancelled: the list moved")
    tab(CANCEL).nth(1).dispatch_event("click", {"detail": 1})

    expect(tab("#cancel-outcome")).to_contain_text("Cancelled your order")
    assert (tab.calls("CancelOrder"), left(market, account)) == (1, ["91", "93"])


def test_an_impatient_second_click_on_a_slow_link_cancels_no_more(tab, market, account):
    release, place = tab.hold(rpc("CancelOrder")), tab.centre_of(CANCEL)
    tab.page.mouse.click(*place)
    expect(tab(CANCEL).first).to_have_text("Sent…")
    tab.page.wait_for_timeout(5000)

    release()
    expect(tab("[data-tab=orders]")).to_have_text("Open orders (2)")
    tab.pause_to_react()
    tab.page.mouse.click(*place)

    assert (tab.calls("CancelOrder"), left(market, account)) == (1, ["91", "92"])


def test_a_failed_cancel_and_a_partial_fill_are_both_reported(tab, market, account):
    tab.expects_failed_requests = True
    market.place("sell", "0.9", "93")
    tab.page.route(rpc("CancelOrder"), lambda route: route.abort(), times=1)
    tab(CANCEL).last.click()
    expect(tab("#cancel-outcome")).to_contain_text("Outcome unknown")

    tab(CANCEL).first.click()

    base, quote, name = market.base, market.quote, market.name
    expect(tab("#cancel-outcome p")).to_have_text(
        [
            "Outcome unknown: the exchange did not answer. "
            f"Cancel your order to buy 1 {base} at 91 {quote} on {name} again if still listed.",
            f"Cancelled the rest of your order to buy 1 {base} at 93 {quote} on {name}. "
            f"Bought 0.9 {base} for 83.7 {quote}.",
        ]
    )


@pytest.mark.both
def test_cancel_all_asks_first_and_names_every_market(tab, api, market, account):
    other = Market(api)
    other.place("sell", "1", "5", other.trader(account=account))
    expect(tab(ORDERS)).to_have_count(4)

    tab("#cancel-all").focus()
    tab.twice(tab.page.keyboard.press, "Enter", apart=80)

    expect(tab("#question")).to_be_visible()
    expect(tab("#question")).to_contain_text(f"1 on {other.name}, 3 on {market.name}.")
    tab.answer("Go back")
    assert tab.calls("CancelAll") == 0

    release = tab.hold(rpc("CancelAll"))
    tab("#cancel-all").click()
    # This is too quick for a repeat of the first click, but it is somewhere else.
    tab("#agree").click(force=True)
    tab.fill("Buy", price="90", quantity="1")
    tab("#quantity").press("Enter")
    expect(tab("#outcome")).to_have_text("Not sent: “Cancel all” was still on its way.")
    release()
    expect(tab("#cancel-outcome")).to_have_text("Cancelled 4 orders.")
    assert left(market, account) == []


def test_of_many_orders_the_newest_come_first_and_all_can_be_reached(tab, api, market):
    account = market.trader(quote=10**6)
    old = [market.order("buy", "1", "10", account, order_id=f"a{n}") for n in range(1001)]
    api.submit([{"place": order} for order in old])
    market.place("buy", "1", "11", account, order_id="last-by-id")
    tab.open(market)
    tab.sign_in(api, account)

    expect(tab("[data-tab=orders]")).to_have_text("Open orders (1,002)")
    expect(tab(ORDERS).first).to_contain_text("11.00")
    for rows in (500, 1000):
        expect(tab(ORDERS)).to_have_count(rows)
        tab("#older-orders").press("Enter")
    expect(tab(ORDERS)).to_have_count(1002)
    expect(tab("#older-orders")).to_be_hidden()


@pytest.mark.parametrize("device", [{"viewport": {"width": 1366, "height": 650}}])
def test_a_laptops_window_shows_orders_beside_the_form(tab, account):
    tab.fill("Buy", "Stop-limit")

    for selector in (f"{ORDERS}:nth-child(3)", "#send", "#bids .row"):
        expect(tab(selector).first).to_be_in_viewport(ratio=1)

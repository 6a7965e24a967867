"""The page's tests share these helpers: a market to trade on, and a browser tab that shows it."""

import re
from decimal import Decimal
from itertools import count

from playwright.sync_api import expect

from testbed.api import fresh

# The browser logs every refusal and every failed connection by itself.
NETWORK_NOISE = re.compile(
    "Failed to load resource|WebSocket connection to|.*connection to .*ws://"
)
LOSE_NEXT_ANSWER = """(method) => {
  const real = fetch;
  fetch = async (path, options) => {
    const answer = await real(path, options);
    if (!path.endsWith(method)) return answer;
    fetch = real;
    throw new TypeError("lost");
  };
}"""
REPORT_VIOLATIONS = """
addEventListener("securitypolicyviolation", (event) => console.error(event.violatedDirective));
"""


ORDERS, FILLS, BALANCES = (f"#{name} tbody tr" for name in ("orders", "fills", "balances"))
PHONE = {"width": 360, "height": 740}
_numbers = count(100)


def rpc(method):
    return f"**/crossbook.v1.*/{method}"


def short_name(letter):
    return f"{letter}{next(_numbers)}"


class Market:
    """The market has a tick of 0.01 and a step of 0.001 by default. Amounts are in whole units."""

    def __init__(self, api, asset_decimals=(8, 6), base=None, **grid):
        self.api = api
        self.base, self.quote = base or short_name("B"), short_name("Q")
        self.symbol, self.name = (self.base + self.quote).upper(), f"{self.base}/{self.quote}"
        self.decimals = {
            api.new_asset(symbol=symbol, decimals=places): places
            for symbol, places in zip((self.base, self.quote), asset_decimals, strict=True)
        }
        self.pair = dict(zip(("base_denom", "quote_denom"), self.decimals, strict=True))
        api.UpdateAsset(denom=self.pair["quote_denom"], quote_min_quantity="0.000001")
        places = {"price_decimals": 2, "base_quantity_decimals": 3, "max_price_sig_figs": 9}
        api.OpenMarket(**self.pair, **(grid or {"decimals": places}))
        self.maker = self.trader(10**30, 10**40)

    def trader(self, base=10, quote=10_000, account=None):
        account = account or fresh("trader")
        for (denom, places), amount in zip(self.decimals.items(), (base, quote), strict=True):
            top, bottom = Decimal(amount).as_integer_ratio()
            self.api.deposit(account, denom, top * 10**places // bottom)
        return account

    def order(self, side, quantity, price, account=None, **more):
        terms = {"side": f"SIDE_{side.upper()}", "quantity": quantity, "price": price}
        names = {"account": account or self.maker, "order_id": fresh("o"), **self.pair}
        return {**names, **terms, "units": "UNITS_DISPLAY", **more}

    def place(self, *terms, **more):
        return self.api.PlaceOrder(**self.order(*terms, **more)).order

    def trade(self, quantity, price):
        self.place("sell", quantity, price)
        self.place("buy", quantity, price)

    def open_orders(self, account):
        return list(self.api.ListOrders(account=account, units="UNITS_DISPLAY").orders)

    def fills(self, account):
        """Return each fill's quantity and price, oldest first."""
        found = self.api.ListFills(account=account, units="UNITS_DISPLAY").fills
        return [(fill.quantity, fill.price.value) for fill in reversed(found)]


class Tab:
    """This drives the page, and records its requests and its console errors."""

    def __init__(self, page, origin):
        self.page, self.origin = page, origin
        self.urls, self.console_messages, self.keys = [], [], []
        self.expects_failed_requests = False
        page.add_init_script(REPORT_VIOLATIONS)
        page.on("request", lambda request: self.urls.append(request.url))
        page.on("websocket", lambda socket: self.urls.append(socket.url))
        page.on("pageerror", lambda error: self.console_messages.append(str(error)))
        page.on("console", lambda message: self.console_messages.append(message.text))

    def __call__(self, selector):
        return self.page.locator(selector)

    def open(self, market):
        self.page.goto(f"http://{self.origin}/#{market.symbol}")
        self.is_live_on(market)

    def pick(self, market):
        self("#markets").get_by_role("link", name=market.name).click()
        self.is_live_on(market)

    def is_live_on(self, market):
        expect(self("#pair")).to_have_text(market.name)
        expect(self("#link")).to_have_text("Live")

    def use_key(self, key):
        self.keys.append(key)
        self("#key").fill(key)
        self("#key").press("Enter")

    def open_as_trader(self, market, *funds):
        account = market.trader(*funds)
        self.open(market)
        self.sign_in(market.api, account)
        return account

    def sign_in(self, api, account):
        self.use_key(api.CreateApiKey(account=account).key)
        expect(self("#account")).to_have_text(account)
        expect(self(BALANCES).first).to_be_attached()

    def fill(self, side, kind="Limit", force=None, **fields):
        self.page.get_by_role("radio", name=side).check()
        self("#kind").select_option(label=kind)
        if force:
            self("#time-in-force").select_option(label=force)
        for name, value in fields.items():
            self(f"#{name}").fill(value)

    def order(self, *choices, **fields):
        self.fill(*choices, **fields)
        self("#send").click()

    def cancel_first_order(self):
        self("#orders button").first.press("Enter")
        expect(self("#cancel-outcome")).to_contain_text("Cancelled")

    def centre_of(self, selector):
        self(selector).first.scroll_into_view_if_needed()
        box = self(selector).first.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def pause_to_react(self):
        """Wait a person's reaction time, since the page ignores a click on what has just moved."""
        self.page.wait_for_timeout(1100)

    def twice(self, act, *arguments, apart=250):
        """Do something twice, as a double click or a double Enter does."""
        act(*arguments)
        self.page.wait_for_timeout(apart)
        act(*arguments)

    def answer(self, choice):
        self("#question").get_by_role("button", name=choice).click()

    def draw(self):
        """Wait until the page has drawn its latest state."""
        self.page.evaluate("new Promise(requestAnimationFrame)")

    def resize(self, width):
        """Resize the window. The charts learn their size in one frame and are drawn in the next."""
        self.page.set_viewport_size({"width": width, "height": PHONE["height"]})
        self.draw()
        self.draw()

    def calls(self, method):
        self.draw()
        return sum(url.endswith(f"/{method}") for url in self.urls)

    def hold(self, pattern):
        """Hold matching requests back, and return a function that releases them."""
        held = []
        self.page.route(pattern, lambda route: held.append(route))

        def release():
            while not held:
                self.page.wait_for_timeout(20)
            for route in held:
                route.continue_()
            self.page.unroute(pattern)

        return release

    def lose_next_answer(self, method):
        """Let the next such call reach the exchange, but drop its response."""
        self.page.evaluate(LOSE_NEXT_ANSWER, method)

    def shows(self, selector, rows):
        """Wait until the elements match these rows, each of which may omit its last cells."""
        found = self(selector)
        expect(found).to_have_count(len(rows))
        for at, cells in enumerate(rows):
            for column, text in enumerate(cells):
                expect(found.nth(at).locator("> *").nth(column)).to_have_text(text)

    def check_console_and_requests(self):
        for text in self.console_messages:
            assert self.expects_failed_requests and NETWORK_NOISE.match(text), text
        home = (f"http://{self.origin}/", f"ws://{self.origin}/")
        assert [url for url in self.urls if not url.startswith(home)] == []
        assert [url for url in (*self.urls, self.page.url) for key in self.keys if key in url] == []

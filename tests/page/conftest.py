"""Each module has an exchange and a browser. Playwright's event loop must not outlive it."""

import os

import pytest
from playwright.sync_api import expect, sync_playwright

from testbed.api import Api
from testbed.stack import Stack, free_port
from tests.deploy.containers import require
from tests.page.helpers import Market, Tab
from tests.support import altered

BROWSERS = os.environ.get("CROSSBOOK_TEST_BROWSERS", "chromium firefox").split()
# The browser itself, with its updates and the like, gets no further than loopback either.
LAUNCHES = {
    "chromium": {
        "executable_path": "/usr/bin/chromium",
        "ignore_default_args": ["--disable-back-forward-cache"],
        "args": ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
    },
    "firefox": {
        "executable_path": "/usr/bin/firefox-esr",
        "channel": "moz-firefox",
        "firefox_user_prefs": {"network.proxy.type": 0, "network.dns.forceResolve": "127.0.0.1"},
    },
}
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module", params=BROWSERS)
def browser(request):
    require(LAUNCHES[request.param]["executable_path"])
    with sync_playwright() as playwright:
        yield playwright[request.param].launch(**LAUNCHES[request.param])


@pytest.fixture(scope="module")
def stack_kind():
    return "embedded"


@pytest.fixture(scope="module")
def exchange(browser, stack_kind, tmp_path_factory):
    """A test can step this exchange's clock, or take one of its shards down."""
    settings = {"http_listen": f"127.0.0.1:{free_port()}", "partitions": 2, "answer_seconds": 4}
    with Stack(stack_kind, tmp_path_factory.mktemp("page"), **settings) as stack:
        stack.program = altered.PROGRAM
        Api(stack.start_all().target, stack.key).lift_limits()
        yield stack
        stack.check_logs()


@pytest.fixture
def market(api):
    return Market(api)


@pytest.fixture
def device():
    """A test can parametrize this with options for the browser's context, such as a locale."""
    return {}


@pytest.fixture
def tab(browser, exchange, device):
    """Every test also checks for console errors, requests elsewhere and keys in URLs."""
    if device.get("has_touch") and browser.browser_type.name == "firefox":
        pytest.skip("Playwright cannot tap in Debian's Firefox")
    options = {"viewport": {"width": 1440, "height": 900}, "locale": "en-US", **device}
    with browser.new_context(**options) as context:
        tab = Tab(context.new_page(), exchange.env["CROSSBOOK_HTTP_LISTEN"])
        yield tab
        tab.check_console_and_requests()

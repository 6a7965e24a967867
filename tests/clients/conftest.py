"""`make test-clients` builds the drivers and runs these. `-m go` picks one language."""

from contextlib import ExitStack

import pytest

from testbed.api import Api
from testbed.drivers import LANGUAGES, ROOT, Driver
from testbed.stack import Stack
from tests.support.instrument import Instrument
from tests.support.relay import Relay


@pytest.fixture(params=[pytest.param(one, marks=getattr(pytest.mark, one)) for one in LANGUAGES])
def drive(request):
    """Yield a function that starts a driver. The test runs once for each language."""
    with ExitStack() as drivers:
        yield lambda *given, **more: drivers.enter_context(Driver(request.param, *given, **more))


@pytest.fixture(scope="module")
def exchange(tmp_path_factory):
    """Run only the embedded stack, since a client cannot tell the stacks apart."""
    with Stack("embedded", tmp_path_factory.mktemp("exchange")) as stack:
        Api(stack.start_all().target, stack.key).lift_limits()
        yield stack
        stack.audit()


@pytest.fixture
def instrument(api):
    return Instrument(api)


@pytest.fixture
def relay(exchange):
    with Relay(exchange.target) as running:
        yield running


@pytest.fixture
def example_exchange(tmp_path_factory):
    """Run the example exchange, and yield the variables that a README's example needs."""
    with Stack("embedded", tmp_path_factory.mktemp("example")) as stack:
        api = Api(stack.start_all().target, stack.key)
        stack.run("apply", ROOT / "examples/exchange.toml", address=stack.target).check_returncode()
        api.deposit("alice", "sat", 10**8)
        api.deposit("alice", "uusdt", 10**11)
        api.deposit("bob", "uusdt", 5 * 10**10)
        quote = {
            "account": "alice",
            "base_denom": "sat",
            "quote_denom": "uusdt",
            "units": "UNITS_DISPLAY",
        }
        api.PlaceOrder(**quote, order_id="ask", side="SIDE_SELL", quantity="0.5", price="62500")
        api.PlaceOrder(**quote, order_id="bid", side="SIDE_BUY", quantity="0.2", price="62400")
        yield {
            "CROSSBOOK_ADDRESS": stack.target,
            "CROSSBOOK_KEY": api.CreateApiKey(account="bob").key,
        }

import pytest

from crossbook import AsyncClient
from tests.app.conftest import cli, offline  # noqa: F401
from tests.support.instrument import Instrument
from tests.support.relay import Relay


@pytest.fixture
def instrument(api):
    return Instrument(api)


@pytest.fixture
async def connect(exchange):
    """Yield a function that makes clients, by default with the operator's key."""
    made = []

    def make(key=exchange.key, address=exchange.target, **settings):
        made.append(AsyncClient(address, key, **{"timeout": 60, **settings}))
        return made[-1]

    yield make
    for client in made:
        await client.close()


@pytest.fixture
def operator(connect):
    return connect()


@pytest.fixture
def ann(connect, instrument):
    return connect(instrument.trader()[1])


@pytest.fixture
def bob(connect, instrument):
    return connect(instrument.trader()[1])


@pytest.fixture
def relay(exchange):
    with Relay(exchange.target) as running:
        yield running

import aiohttp
import pytest

from testbed.web import HttpMarket


@pytest.fixture
def market(api, exchange):
    return HttpMarket(api, exchange.http_port())


@pytest.fixture
async def session():
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as made:
        yield made

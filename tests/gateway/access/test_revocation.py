"""A key is checked when it acts, however long its request has taken to arrive or to be served."""

import asyncio
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from http.client import HTTPResponse

import pytest

from crossbook_bus.errors import Unavailable
from crossbook_common.domain.catalog import ApiKey
from crossbook_gateway.access import api_keys
from crossbook_gateway.settings import GatewaySettings, Limits
from testbed.api import METHODS, Api, Book
from testbed.stack import Stack, eventually
from testbed.web import HttpMarket
from tests.support.refusals import refusal
from tests.support.rpc import refused
from tests.support.web import refusal as binance_refusal

ROWS_A_SECOND = 100


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """Yield an exchange on which reading a few hundred rows delays the next read by seconds."""
    folder = tmp_path_factory.mktemp("slow")
    with Stack("embedded", folder, partitions=1, row_limit=ROWS_A_SECOND) as stack:
        api = Api(stack.with_http().start_all().target, stack.key)
        api.lift_limits()
        yield api, stack.http_port()


class LateBody:
    """The gateway has admitted this JSON call, and is waiting for its body."""

    def __init__(self, port, name, key, **fields):
        self._body, self._socket = json.dumps(fields), socket.create_connection(("127.0.0.1", port))
        self._socket.sendall(
            f"POST /{METHODS[name].containing_service.full_name}/{name} HTTP/1.1\r\nHost: x\r\n"
            f"Authorization: Bearer {key}\r\nContent-Type: application/json\r\n"
            f"Expect: 100-continue\r\nContent-Length: {len(self._body)}\r\n\r\n".encode()
        )
        assert self._socket.recv(100).startswith(b"HTTP/1.1 100")

    def finish(self):
        with closing(self._socket), HTTPResponse(self._socket) as response:
            self._socket.sendall(self._body.encode())
            response.begin()
            return response.status, json.load(response).get("message")


def test_a_body_that_arrives_after_the_revocation_does_nothing(slow):
    api, port = slow
    ann = (book := Book(api)).trader(funds=100)
    anns, staff = api.CreateApiKey(account=ann), api.CreateApiKey(operator=True)
    money = {"account": ann, "coin": {"denom": book.base, "amount": "9"}, "reference": "late"}
    calls = {
        anns.key_id: [
            LateBody(port, "PlaceOrder", anns.key, **book.order(ann, "sell", 1, 5)),
            LateBody(port, "GetBalances", anns.key),
            LateBody(port, "GetOrder", anns.key, orderId="none"),
        ],
        staff.key_id: [
            LateBody(port, "Withdraw", staff.key, **money),
            LateBody(port, "CreateApiKey", staff.key, operator=True),
        ],
    }
    keys_before = len(api.ListApiKeys(operator=True).keys)

    for key_id in calls:
        api.RevokeApiKey(key_id=key_id)

    for key_id, late in calls.items():
        assert {call.finish() for call in late} == {(401, f"key {key_id} has been revoked")}
    assert api.balances(ann)[book.base] == (100, 0)
    assert len(api.ListApiKeys(operator=True).keys) == keys_before


def test_a_body_that_arrives_after_the_key_expires_does_nothing(slow):
    api, port = slow
    ann, end = (book := Book(api)).trader(), int(time.time()) + 3
    key = api.CreateApiKey(account=ann, expire_time={"seconds": end})
    call = LateBody(port, "PlaceOrder", key.key, **book.order(ann, "sell", 1, 5))

    eventually(lambda: time.time() > end)

    assert call.finish() == (401, f"key {key.key_id} has expired")


@pytest.mark.slow
def test_a_query_that_waits_past_the_revocation_shows_nothing(slow):
    api, _ = slow
    ann = (book := Book(api)).trader()
    api.submit([{"place": book.order(ann, "sell", 1, 5)} for _ in range(2 * ROWS_A_SECOND)])
    made = api.CreateApiKey(account=ann)
    own = api.with_key(made.key)
    own.ListOrders(page_size=1000)

    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(own.GetBalances)
        api.RevokeApiKey(key_id=made.key_id)

    with refused("UNAUTHENTICATED", "revoked"):
        waiting.result()


@pytest.mark.slow
def test_a_signed_command_that_waits_past_the_revocation_does_nothing(slow):
    market = HttpMarket(*slow)
    bot, book = market.trader(), Book(market.api, *market.names.values())
    orders = [book.order(bot.account, "sell", 10**15, 1) for _ in range(2 * ROWS_A_SECOND)]
    number = market.api.submit([{"place": one} for one in orders])[0].order.number
    # A search for an unknown number reads every open order, so the next search has to wait.
    assert binance_refusal(bot.delete, "order", symbol=market.symbol, orderId=1)[1] == -2011
    newest = market.api.PlaceOrder(**book.order(bot.account, "sell", 10**15, 1)).order
    cancel = {"symbol": market.symbol, "orderId": newest.number, "recvWindow": 60_000}

    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(binance_refusal, bot.delete, "order", **cancel)
        market.api.RevokeApiKey(key_id=bot.key_id)

    assert number != 1 and waiting.result() == (401, -2015, f"key {bot.key_id} has been revoked")
    assert market.api.GetOrder(account=bot.account, order_id=newest.order_id).order == newest


def test_a_key_that_revokes_itself_gets_the_response(slow):
    api, _ = slow
    staff = api.CreateApiKey(operator=True)

    api.with_key(staff.key).RevokeApiKey(key_id=staff.key_id)

    with refused("UNAUTHENTICATED"):
        api.with_key(staff.key).Sync()


@pytest.fixture
def keys_that_read(monkeypatch):
    """Return a factory of authenticators whose first reads each outlast TRUST_SECONDS."""
    monkeypatch.setattr(api_keys, "TRUST_SECONDS", 0.2)

    def make(slow_reads, then):
        async def find(_):
            if slow_reads:
                await asyncio.sleep(0.21)
                return slow_reads.pop()
            return then

        settings = GatewaySettings("127.0.0.1", 0, "k" * 32, limits=Limits(answer_seconds=1))
        return api_keys.Authenticator(find, settings, time.time_ns)

    return make


async def test_a_read_that_outlasts_a_revocation_is_not_trusted(keys_that_read):
    good = ApiKey("1" * 16, "ann", "")

    with refusal("UNAUTHENTICATED", "revoked"):
        await keys_that_read([good], replace(good, revoked=True)).confirm(good.key_id)
    with pytest.raises(Unavailable, match="did not confirm this key"):
        await keys_that_read([good] * 100, good).confirm(good.key_id)


async def test_a_full_cache_evicts_only_its_oldest_key(monkeypatch):
    monkeypatch.setattr(api_keys, "TRUST_SECONDS", 600)
    monkeypatch.setattr(api_keys, "_CACHE_SIZE", 2)
    reads = []

    async def find(key_id):
        reads.append(key_id)
        return ApiKey(key_id, "ann", "")

    keys = api_keys.Authenticator(find, GatewaySettings("127.0.0.1", 0, "k" * 32), time.time_ns)
    for key_id in ("a", "b", "c", "b", "c", "a"):
        await keys.confirm(key_id)

    assert reads == ["a", "b", "c", "a"]

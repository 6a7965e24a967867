"""These tests cover the HTTP listener's limits, its TLS, and its answers in an outage."""

import asyncio
import http.client
import signal
import socket
import ssl
from contextlib import ExitStack, suppress

import aiohttp
import pytest
import trustme

from crossbook_gateway.http.read_throttle import ReadThrottle, parsing_budget
from testbed.api import Api
from testbed.stack import Stack, eventually, free_port
from testbed.web import HttpClient, HttpMarket
from tests.support.web import ask, closing, refusal

PING = b"GET /api/v3/ping HTTP/1.1\r\nHost: x\r\n\r\n"
ORDER = b"POST /api/v3/order HTTP/1.1\r\nHost: x\r\n"
RPC = b"POST /crossbook.v1.MarketData/GetBlock HTTP/1.1\r\nHost: x\r\n"
RPC += b"Content-Type: application/json\r\n"
STRICT = {
    "slow_sender_seconds": 0.5,
    "slow_reader_seconds": 0.5,
    "max_http_connections": 20,
    "max_streams_per_address": 4,
    "exempt_addresses": "none",
    "trusted_proxy": "127.0.0.1",
    "keyless_rate_limit": 20,
    "rate_limit": 20,
}


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    with Stack("embedded", tmp_path_factory.mktemp("strict"), **STRICT) as stack:
        yield stack.with_http().start_all()
        stack.check_logs()


def market_on(stack):
    api = Api(stack.target, stack.key)
    api.lift_limits()
    return HttpMarket(api, stack.http_port())


def dial(stack, source="127.0.0.1"):
    return socket.create_connection(("127.0.0.1", stack.http_port()), 30, (source, 0))


def read_to_end(connection):
    """Return all that the gateway sends until it closes the connection."""
    received = b""
    with suppress(ConnectionError):
        while part := connection.recv(1 << 16):
            received += part
    return received


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        (b"", b""),
        (PING[:-2], b""),
        (PING + PING[:-2], b"200 OK"),
        (ORDER + b"Content-Length: 9\r\n\r\na=1", b"did not arrive in 0.5 s"),
        (ORDER + b"Content-Length: 99999999\r\n\r\n", b"over 16384 bytes"),
        (ORDER + b"Transfer-Encoding: chunked\r\n\r\n5000\r\n" + b"a" * 0x5000, b"over 16384"),
        (RPC + b"Content-Length: 1048577\r\n\r\n", b"over 1048576 bytes"),
        (b"GET /" + b"a" * 20_000 + b" HTTP/1.1\r\n\r\n", b" 400 "),
        (b"\x00\xff\r\n\r\n", b" 400 "),
    ],
    ids=range(9),
)
def test_a_slow_or_oversized_request_is_cut_off(strict, sent, words):
    with dial(strict) as connection:
        connection.sendall(sent)
        if sent.startswith(PING):
            assert words in connection.recv(1000)
            connection.sendall(b"X")
            words = b""
        assert words in read_to_end(connection)


def test_a_client_that_never_reads_is_cut_off(strict):
    with dial(strict) as connection, pytest.raises(ConnectionError):
        while True:
            connection.sendall(b"GET /page/style.css HTTP/1.1\r\nHost: x\r\n\r\n" * 100)


@pytest.mark.slow
async def test_a_socket_that_falls_far_behind_is_closed(tmp_path, session):
    with Stack("embedded", tmp_path, database="none", slow_reader_seconds=600) as stack:
        market = market_on(stack.with_http().start_all())
        account, name = market.trader().account, market.symbol.lower()
        order = {"account": account, **market.names, "price": "1e-12", "quantity": str(10**15)}
        url = f"ws://127.0.0.1:{market.port}/stream?streams={name}@trade/{name}@aggTrade"

        def trade_until_the_socket_is_closed():
            for batch in range(200):
                sides = enumerate(["SIDE_BUY", "SIDE_SELL"] * 500)
                orders = [{**order, "side": side, "order_id": f"{batch}-{n}"} for n, side in sides]
                market.api.submit([{"place": one} for one in orders])
                if stack.metric("up", "crossbook_refusals_total", reason="SLOW_READER"):
                    return

        async with session.ws_connect(url) as subscriber:
            # This blocks the loop, so the socket is not read.
            trade_until_the_socket_is_closed()
            code, reason = await closing(subscriber)
        assert code == 1008 and "bytes behind" in reason


def test_when_connections_run_out_the_address_with_the_most_is_evicted(strict):
    def is_served(connection):
        with suppress(ConnectionError):
            connection.sendall(b"HEAD / HTTP/1.1\r\nHost: x\r\n\r\n")
            return b"200 OK" in connection.recv(10_000)
        return False

    with ExitStack() as held:
        greedy = [is_served(held.enter_context(dial(strict, "127.0.0.2"))) for _ in range(25)]
        assert greedy[0] and not greedy[-1]
        assert is_served(held.enter_context(dial(strict, "127.0.0.3")))
        assert strict.metric("up", "crossbook_http_connections") == 20
    eventually(lambda: strict.metric("up", "crossbook_http_connections") < 5)


def test_a_caller_past_its_rate_gets_retry_after(strict):
    market = market_on(strict)
    trader, web = market.trader(), market.public

    def first_refusal(call):
        return next(answer for _ in range(10_000) if (answer := call()).status != 200)

    for call in (
        lambda: web.send("GET", "/api/v3/ping", X_Forwarded_For="192.0.2.1"),
        lambda: trader.ask("GET", "openOrders", trader.form()),
    ):
        status, body, headers = first_refusal(call)
        assert (status, body["code"], headers["Retry-After"]) == (429, -1003, "1")
    assert web.send("GET", "/api/v3/ping", X_Forwarded_For="192.0.2.2").status == 200
    labels = {"method": "ping", "code": "RESOURCE_EXHAUSTED"}
    assert strict.metric("up", "crossbook_calls_total", **labels) == 1


async def test_a_sockets_limits(strict, session):
    name = market_on(strict).symbol.lower()

    def connect(address):
        url = f"ws://127.0.0.1:{strict.http_port()}/ws"
        return session.ws_connect(url, headers={"X-Forwarded-For": f"192.0.2.{address}"})

    async with connect(10) as greedy:
        names = [f"{name}@kline_{width}" for width in ("1m", "3m", "5m", "15m")]
        assert "4 open streams" in (await ask(greedy, "SUBSCRIBE", names))["error"]["msg"]
        assert "error" not in await ask(greedy, "SUBSCRIBE", names[:3])
        with pytest.raises(aiohttp.WSServerHandshakeError, match="429"):
            await connect(10)
    async with connect(11) as oversized:
        await oversized.send_str(" " * 70_000)
        assert (await closing(oversized))[0] == aiohttp.WSCloseCode.MESSAGE_TOO_BIG
    async with connect(12) as flooding:
        for _ in range(100):
            await flooding.pong()
        code, reason = await closing(flooding)
        assert code == 1008 and "20 calls with no key a second" in reason
    await asyncio.to_thread(eventually, lambda: not strict.metric("up", "crossbook_open_streams"))


def test_commands_do_not_wait_for_what_queries_have_read(tmp_path):
    with Stack("embedded", tmp_path, row_limit=1) as stack:
        market = market_on(stack.with_http().start_all())
        trader = market.trader()
        order = market.api.PlaceOrder(
            account=trader.account,
            order_id="a",
            **market.names,
            side="SIDE_BUY",
            price="1",
            quantity="1",
            units="UNITS_DISPLAY",
        ).order
        for denom in range(20):
            market.api.deposit(trader.account, market.api.new_asset(f"coin{denom}"), 1)
        key = market.api.CreateApiKey(account=trader.account).key
        market.api.with_key(key).GetBalances()

        assert refusal(trader.get, "openOrders")[0] == 429
        canceled = trader.delete("order", symbol=market.symbol, orderId=order.number)
        assert canceled["status"] == "CANCELED"


async def test_expensive_input_is_parsed_in_slices_within_the_budget_of_its_address():
    parsed, (ours, theirs) = [], socket.socketpair()

    def parse(part):
        parsed.append(len(part))
        budget.debit("greedy", 1000)

    with theirs:
        transport, _ = await asyncio.get_running_loop().create_connection(
            asyncio.Protocol, sock=ours
        )
        budget = parsing_budget()
        ReadThrottle(transport, parse, budget, "greedy").receive(bytes(100_000))
        for _ in range(10):
            await asyncio.sleep(0)
        assert parsed == [2048] and not transport.is_reading()
        ReadThrottle(transport, parse, budget, "modest").receive(bytes(5))
        assert parsed == [2048, 5]
        transport.close()


def test_the_page_is_served_under_a_strict_policy(strict):
    web = HttpClient(strict.http_port())
    status, page, headers = web.send("GET", "/")
    assert status == 200 and b"<title>" in page
    assert headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")
    assert web.send("GET", "/", If_None_Match=headers["ETag"]).status == 304
    assert web.send("GET", "/page/lib/api.js").status == 200
    assert web.send("GET", "/page/../server.py").status == 404


@pytest.mark.slow
async def test_secrets_outlast_a_restart_and_a_stop_closes_sockets(tmp_path, session):
    port = free_port()
    with Stack("embedded", tmp_path, http_listen=f"127.0.0.1:{port}") as stack:
        key = Api(stack.start_all().target, stack.key).CreateApiKey(account="ann")
        assert (tmp_path / "data/signing.key").stat().st_mode & 0o777 == 0o600
        async with session.ws_connect(f"ws://127.0.0.1:{port}/ws/!ticker@arr") as subscriber:
            await asyncio.to_thread(stack.terminate, "up")
            code, reason = await closing(subscriber)
            assert (code, reason) == (1013, "this gateway is stopping; open the stream again")
        stack.restart("up")
        assert HttpClient(port, key.key_id, key.signing_secret).get("openOrders") == []
        assert key.signing_secret not in stack.log("up")
        taken = stack.run("up", data_dir=tmp_path / "other", listen="127.0.0.1:0")
        assert taken.returncode == 1 and f"cannot listen on 127.0.0.1:{port}" in taken.stderr
        stack.check_logs()


@pytest.mark.slow
def test_with_a_certificate_it_speaks_tls_only(tmp_path):
    authority, pem = trustme.CA(), tmp_path / "both.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    trust = ssl.create_default_context()
    authority.configure_trust(trust)
    with Stack("embedded", tmp_path, tls_cert=pem, tls_key=pem, slow_sender_seconds=0.5) as stack:
        web = HttpClient(stack.with_http().start_all().http_port())
        with pytest.raises((ConnectionError, http.client.HTTPException)):
            web.get("ping")
        with dial(stack) as silent:
            assert read_to_end(silent) == b""
        web.connection = http.client.HTTPSConnection("127.0.0.1", web.port, context=trust)
        assert web.get("ping") == {}
        stack.terminate("up")
        stack.check_logs()


@pytest.mark.slow
async def test_an_unknown_outcome_is_called_unknown_and_gateways_agree(tmp_path, session):
    with Stack("kafka", tmp_path, answer_seconds=3) as stack:
        market = market_on(stack.with_http().start_all())
        trader = market.trader()
        stack.await_ready(stack.start("gateway", "second", listen=f"127.0.0.1:{free_port()}"))
        other = HttpClient(stack.http_port("second"), trader.key_id, trader.secret)
        market.sell(trader, "5", "100")

        url = f"ws://127.0.0.1:{other.port}/ws/{market.symbol.lower()}@depth@100ms"
        async with session.ws_connect(url) as subscriber:
            before = market.public.get("depth", symbol=market.symbol)["lastUpdateId"]
            stack.send_signal("matcher", signal.SIGSTOP)
            request = trader.form(**market.terms("BUY", "1", "100"), recvWindow=60_000)
            status, body, _ = trader.ask("POST", "order", request)
            assert (status, body["code"]) == (503, -1007) and "unknown" in body["msg"]
            assert refusal(market.public.get, "depth", symbol=market.symbol)[:2] == (503, -1001)
            stack.send_signal("matcher", signal.SIGCONT)
            repeat = eventually(lambda: other.ask("POST", "order", request).body.get("status"))
            assert repeat == "FILLED"
            event = await subscriber.receive_json()
        book = market.public.get("depth", symbol=market.symbol)
        assert (event["U"], event["u"]) == (before + 1, book["lastUpdateId"])
        assert book["asks"] == event["a"] == [["100.00000000", "4.00000000"]]

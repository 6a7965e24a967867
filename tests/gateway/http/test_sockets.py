"""These tests cover Binance's market streams and its request socket."""

import asyncio
import json
import random
from collections import defaultdict
from itertools import groupby
from unittest.mock import Mock

import aiohttp
import pytest
from aiohttp.http import WebSocketWriter

from crossbook_gateway.http.frames import framed
from testbed.api import Book
from tests.support.web import ask, closing, part, until

SUBSCRIBE = "userDataStream.subscribe.signature"


def connect(session, market, path):
    return session.ws_connect(f"ws://127.0.0.1:{market.port}{path}")


@pytest.mark.parametrize("size", [0, 125, 126, 65_535, 65_536])
async def test_frames_are_the_librarys(size):
    transport = Mock(is_closing=lambda: False)
    await WebSocketWriter(Mock(_paused=False), transport).send_frame(
        b"x" * size, aiohttp.WSMsgType.TEXT
    )
    written = b"".join(call.args[0] for call in transport.write.call_args_list)
    assert framed([b"x" * size]) == written


@pytest.mark.both
async def test_a_book_kept_by_binances_recipe_ends_as_the_exchanges(session, market):
    trader, draw = market.trader(), random.Random(16)

    def trade(count):
        for _ in range(count):
            side = draw.choice([market.buy, market.sell])
            order = side(trader, str(draw.randint(1, 5)), str(draw.randint(95, 105)))
            if order["status"] == "NEW" and draw.random() < 0.4:
                trader.delete("order", symbol=market.symbol, orderId=order["orderId"])

    trade(10)
    async with connect(session, market, f"/ws/{market.symbol.lower()}@depth@100ms") as socket:
        trading = asyncio.create_task(asyncio.to_thread(trade, 100))
        events = [await socket.receive_json()]
        book = market.public.get("depth", symbol=market.symbol)
        await trading
        market.buy(trader, "1", "1")
        last = market.public.get("depth", symbol=market.symbol)
        events += await until(socket, lambda event: event["u"] == last["lastUpdateId"])
    assert [one["U"] for one in events[1:]] == [one["u"] + 1 for one in events[:-1]]
    assert events[0]["U"] <= book["lastUpdateId"] + 1
    for side in ("bids", "asks"):
        levels = dict(book[side])
        for event in events:
            levels.update(event[side[0]] if event["u"] > book["lastUpdateId"] else ())
        left = {price: size for price, size in levels.items() if size != "0.00000000"}
        assert left == dict(last[side])


async def test_each_kind_of_stream_shows_a_trade(session, market):
    trader, name = market.trader(), market.symbol.lower()
    kinds = ["trade", "aggTrade", "kline_1M", "ticker", "miniTicker", "bookTicker", "depth5@100ms"]
    names = [*(f"{name}@{kind}" for kind in kinds), "!ticker@arr"]
    price, left = "100.00000000", "2.00000000"
    wanted = {
        "trade": lambda one: part(one, "t", "p", "q", "m") == (1, price, "1.00000000", False),
        "aggTrade": lambda one: part(one, "a", "f", "l", "p") == (1, 1, 1, price),
        "kline_1M": lambda one: part(one["k"], "c", "q", "n", "x") == (price, price, 1, False),
        "ticker": lambda one: part(one, "e", "c", "A") == ("24hrTicker", price, left),
        "miniTicker": lambda one: part(one, "e", "c") == ("24hrMiniTicker", price),
        "bookTicker": lambda one: part(one, "s", "a", "A") == (market.symbol, price, left),
        "depth5@100ms": lambda one: one["asks"] == [[price, left]],
        "arr": lambda many: any(part(one, "s", "c") == (market.symbol, price) for one in many),
    }

    def is_last(event):
        kind = event["stream"].partition("@")[2]
        if kind in wanted and wanted[kind](event["data"]):
            del wanted[kind]
        return not wanted

    async with connect(session, market, f"/stream?streams={'/'.join(names)}") as socket:
        market.sell(trader, "3", "100")
        market.buy(trader, "1", "100")
        await until(socket, is_last)
        async with connect(session, market, f"/ws/{name}@bookTicker") as late:
            assert (await late.receive_json())["A"] == left


async def test_subscribing_by_message(session, market):
    trader, trades = market.trader(), f"{market.symbol.lower()}@trade"

    def trade():
        market.sell(trader, "1", "100")
        market.buy(trader, "1", "100")

    async with connect(session, market, "/ws/0") as socket:
        for params, words in [
            ([trades, "nosuch@trade"], "Invalid symbol."),
            ([f"{market.symbol.lower()}@avgPrice"], "@avgPrice' is not supported"),
            ([f"s{number}@trade" for number in range(1025)], "1024 streams"),
            ([1], "not supported"),
        ]:
            assert words in (await ask(socket, "SUBSCRIBE", params))["error"]["msg"]
        await socket.send_str("[" * 50_000)
        assert (await socket.receive_json())["error"]["code"] == -1135
        assert await ask(socket, "LIST_SUBSCRIPTIONS") == {"id": 7, "result": []}
        assert await ask(socket, "SUBSCRIBE", [trades], "one") == {"id": "one", "result": None}
        trade()
        assert (await socket.receive_json())["t"] == 1
        await ask(socket, "UNSUBSCRIBE", [trades])
        trade()
        await ask(socket, "SET_PROPERTY", ["combined", True])
        await ask(socket, "SUBSCRIBE", [trades])
        trade()
        assert (await socket.receive_json())["data"]["t"] == 3
    with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
        await connect(session, market, "/ws/aListenKey")
    assert refused.value.status == 400
    assert market.public.send("GET", "/ws").status == 426


async def test_an_account_gets_an_event_for_each_step_of_its_orders(api, session, market):
    maker, taker = market.trader(), market.trader()
    async with connect(session, market, "/ws-api/v3") as socket:
        forged = {**maker.signed_params(), "apiKey": taker.key_id}
        assert (await ask(socket, SUBSCRIBE, forged))["error"]["code"] == -1022
        for number, trader in enumerate((maker, taker)):
            reply = await ask(socket, SUBSCRIBE, trader.signed_params())
            assert reply["result"] == {"subscriptionId": number}
        assert (await ask(socket, SUBSCRIBE, maker.signed_params()))["error"]["code"] == -2035
        market.sell(maker, "1", "100")
        market.sell(maker, "1", "101")
        market.buy(taker, "3", "101", timeInForce="IOC")
        last = market.sell(maker, "1", "200")
        api.ModifyOrder(account=maker.account, order_id=last["clientOrderId"], price="3e-10")
        maker.delete("order", symbol=market.symbol, orderId=last["orderId"])
        seen = await until(socket, lambda one: one["event"].get("x") == "CANCELED")
        if not any(one["event"].get("x") == "EXPIRED" for one in seen):
            seen += await until(socket, lambda one: one["event"].get("x") == "EXPIRED")

        def steps(number):
            events = [one["event"] for one in seen if one["subscriptionId"] == number]
            reports = [one for one in events if one["e"] == "executionReport"]
            return [
                f"{one['x']} {one['X']} {one['l'][:3]} {one['Z'][:3]} {one['n'][:5]}"
                for one in reports
            ]

        assert steps(0) == [
            *["NEW NEW 0.0 0.0 0"] * 2,
            "TRADE FILLED 1.0 100 0.100",
            "TRADE FILLED 1.0 101 0.101",
            "NEW NEW 0.0 0.0 0",
            "REPLACED NEW 0.0 0.0 0",
            "CANCELED CANCELED 0.0 0.0 0",
        ]
        assert steps(1) == [
            "NEW NEW 0.0 0.0 0",
            "TRADE PARTIALLY_FILLED 1.0 100 0.002",
            "TRADE PARTIALLY_FILLED 1.0 201 0.002",
            "EXPIRED EXPIRED 0.0 201 0",
        ]
        api.deposit(taker.account, market.names["base_denom"], 1)
        balance = {"a": market.base, "f": "1001.996000000000000001", "l": "0.00000000"}
        await until(socket, lambda one: balance in one["event"].get("B", ()))

        reply = await ask(socket, "userDataStream.unsubscribe", {"subscriptionId": 1})
        assert reply["status"] == 200
        api.RevokeApiKey(key_id=maker.key_id)
        ended = await until(socket, lambda one: one["event"]["e"] == "eventStreamTerminated")
        assert ended[-1]["subscriptionId"] == 0
        assert await closing(socket) == (1008, f"key {maker.key_id} has been revoked")


async def test_the_request_socket_takes_what_rest_does(session, market):
    trader = market.trader()
    async with connect(session, market, "/ws-api/v3?returnRateLimits=false") as socket:
        assert await ask(socket, "ping") == {"id": 7, "status": 200, "result": {}}
        order = trader.signed_params(**market.terms("BUY", 2, 100.1))
        placed = (await ask(socket, "order.place", order))["result"]
        assert part(placed, "origQty", "price") == ("2.00000000", "100.10000000")
        assert (await ask(socket, "order.place", order))["result"] == placed
        escaped = {
            **trader.signed_params(symbol=market.symbol, origClientOrderId="a%2Fb"),
            "origClientOrderId": "a/b",
        }
        assert (await ask(socket, "order.status", escaped))["error"]["code"] == -2013
        prices = await ask(socket, "ticker.book", {"symbols": [market.symbol]})
        assert prices["result"][0]["bidQty"] == "2.00000000"
        for method, params, code in [
            ("order.place", market.terms("BUY", 2, 100), -2014),
            ("orderList.place", {}, -1020),
            ("depth", {"symbol": "\ud800"}, -1100),
            ("ping", {"a": [0] * 2000}, -1135),
            ("depth", ["x"], -1135),
        ]:
            assert (await ask(socket, method, params))["error"]["code"] == code


async def test_a_stop_enters_twice_and_a_prevented_order_once(session, market):
    trader, other = market.trader(), market.trader()
    market.sell(other, "1", "100")
    async with connect(session, market, "/ws-api/v3") as socket:
        await ask(socket, SUBSCRIBE, trader.signed_params())
        market.buy(trader, "1", "99", type="STOP_LOSS_LIMIT", stopPrice="100")
        market.buy(other, "1", "100")
        market.api.Sync()
        market.sell(trader, "1", "99", selfTradePreventionMode="EXPIRE_TAKER")
        messages = await until(socket, lambda one: one["event"].get("x") == "CANCELED")
    seen = [one["event"] for one in messages]
    assert [part(one, "S", "x", "w") for one in seen if "x" in one] == [
        ("BUY", "NEW", False),
        ("BUY", "NEW", True),
        ("SELL", "NEW", True),
        ("SELL", "CANCELED", False),
    ]


@pytest.mark.parametrize("path", ["/ws-api/v3", "/ws"])
async def test_nesting_of_any_depth_is_refused_by_name(session, market, path):
    async with connect(session, market, path) as socket:
        for depth in (9, *range(900, 1010, 3)):
            nested = "[" * depth + "]" * depth
            await socket.send_str(f'{{"id":1,"method":"ping","params":{{"a":{nested}}}}}')
            error = (await socket.receive_json())["error"]
            assert error["code"] == -1135 and "nested over 8 deep" in error["msg"]


@pytest.mark.parametrize("value", [None, True, {"a": "b"}, [["a"]]])
async def test_a_parameter_that_is_not_text_is_not_taken_for_an_id(session, market, value):
    trader = market.trader()
    terms = market.terms("BUY", "1", "10", newClientOrderId=json.dumps(value))
    params = trader.signed_params(**terms) | {"newClientOrderId": value}
    async with connect(session, market, "/ws-api/v3") as socket:
        error = (await ask(socket, "order.place", params))["error"]

    assert error["code"] == -1135 and "newClientOrderId" in error["msg"]
    assert trader.get("openOrders") == []


async def test_a_burst_reaches_each_subscription_whole_and_a_little_at_a_time(api, session, market):
    """Each write ends with the balances, so those mark how much a subscription holds at once."""
    trader, book = market.trader(), Book(api, *market.names.values())
    orders = [book.order(trader.account, side, 10**15, "1e-9") for side in 300 * ["buy", "sell"]]
    sockets = [await connect(session, market, "/ws-api/v3") for _ in range(3)]
    for socket in sockets:
        assert (await ask(socket, SUBSCRIBE, trader.signed_params()))["status"] == 200

    await asyncio.to_thread(api.submit, [{"place": order} for order in orders])

    def is_last(message):
        return part(defaultdict(str, message["event"]), "c", "X") == (last, "FILLED")

    last = orders[-1]["order_id"]
    for socket in sockets:
        events = [message["event"] for message in await until(socket, is_last)]
        filled = [one["c"] for one in events if one.get("X") == "FILLED"]
        assert len(filled) == len(set(filled)) >= len(orders) - 1
        runs = [len(list(run)) for _, run in groupby(events, lambda one: one["e"])]
        assert max(runs) <= 200
        await socket.close()

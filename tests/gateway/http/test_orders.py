"""These tests place, cancel and query orders over Binance's REST API."""

import pytest

from testbed.web import HttpClient, HttpMarket, now
from tests.support.web import part, refusal

MARKET = {"type": "MARKET", "timeInForce": None, "price": None}
MAKER = {"type": "LIMIT_MAKER", "timeInForce": None}


def held(market, trader):
    balances = trader.get("account", omitZeroBalances="true")["balances"]
    found = {one["asset"]: part(one, "free", "locked") for one in balances}
    return found[market.base], found[market.quote]


@pytest.mark.both
def test_a_taker_is_answered_with_its_fills_and_both_accounts_add_up(market):
    maker, taker = market.trader(), market.trader()
    resting = market.sell(maker, "1.00000000", "100.50000000", newClientOrderId="first")
    market.sell(maker, "2", "101")
    assert part(resting, "status", "clientOrderId", "fills") == ("NEW", "first", [])

    order = market.buy(taker, "1.5", "102")
    assert part(order, "status", "price", "executedQty", "cummulativeQuoteQty") == (
        "FILLED", "102.00000000", "1.50000000", "151.00000000",
    )  # fmt: skip
    assert [tuple(fill.values()) for fill in order["fills"]] == [
        ("100.50000000", "1.00000000", "0.00200000", market.base, 1),
        ("101.00000000", "0.50000000", "0.00100000", market.base, 2),
    ]
    assert abs(order["transactTime"] - now()) < 60_000
    market.api.Sync()
    assert held(market, taker) == (
        ("1001.49700000", "0.00000000"),
        ("999849.00000000", "0.00000000"),
    )
    assert held(market, maker) == (
        ("997.00000000", "1.50000000"),
        ("1000150.84900000", "0.00000000"),
    )

    symbol = {"symbol": market.symbol}
    (left,) = maker.get("openOrders", **symbol)
    assert part(left, "status", "executedQty") == ("PARTIALLY_FILLED", "0.50000000")
    assert maker.get("openOrders") == [left]
    assert maker.get("order", **symbol, orderId=left["orderId"]) == left
    first = maker.get("order", **symbol, origClientOrderId="first")
    assert part(first, "orderId", "status") == (resting["orderId"], "FILLED")
    assert maker.get("allOrders", **symbol) == [first, left]
    assert maker.get("allOrders", **symbol, limit=1) == [left]
    assert maker.get("allOrders", **symbol, orderId=first["orderId"], limit=1) == [first]
    assert maker.get("allOrders", **symbol, endTime=first["time"] - 1) == []

    fills = maker.get("myTrades", **symbol)
    assert [part(one, "id", "orderId", "isMaker", "isBuyer", "commission") for one in fills] == [
        (1, first["orderId"], True, False, "0.10050000"),
        (2, left["orderId"], True, False, "0.05050000"),
    ]
    assert maker.get("myTrades", **symbol, fromId=2) == fills[1:]
    assert maker.get("myTrades", **symbol, orderId=first["orderId"]) == fills[:1]
    assert maker.get("myTrades", **symbol, startTime=fills[1]["time"] + 1) == []
    assert taker.get("myTrades", **symbol, orderId=first["orderId"]) == []
    assert refusal(taker.get, "order", **symbol, orderId=first["orderId"])[1] == -2013


@pytest.mark.parametrize(
    ("quantity", "more", "expected"),
    [
        ("3", {"timeInForce": "IOC"}, ("LIMIT", "EXPIRED", "2.00000000")),
        ("3", {"timeInForce": "FOK"}, ("LIMIT", "EXPIRED", "0.00000000")),
        ("1", MARKET, ("MARKET", "FILLED", "1.00000000")),
        (None, {**MARKET, "quoteOrderQty": "50.05"}, ("MARKET", "FILLED", "0.50000000")),
        ("1", {**MAKER, "price": "99"}, ("LIMIT_MAKER", "NEW", "0.00000000")),
        (
            "1",
            {"type": "STOP_LOSS_LIMIT", "stopPrice": "100"},
            ("STOP_LOSS_LIMIT", "NEW", "0.00000000"),
        ),
        ("9", {"icebergQty": "1"}, ("LIMIT", "PARTIALLY_FILLED", "2.00000000")),
    ],
)
def test_each_kind_of_order(market, quantity, more, expected):
    market.sell(market.trader(), "2", "100")
    terms = market.terms("BUY", quantity, more.get("price", "100"), newOrderRespType="FULL")
    terms = {name: value for name, value in (terms | more).items() if value is not None}
    order = market.trader().post("order", **terms)
    assert part(order, "type", "status", "executedQty") == expected
    if "icebergQty" in more:
        shown = market.public.get("depth", symbol=market.symbol)["bids"]
        assert shown == [["100.00000000", "1.00000000"]]


def test_a_market_order_on_a_decimal_market_goes_a_tenth_past_the_best_price(api, exchange):
    market = HttpMarket(api, exchange.http_port(), is_decimal=True)
    maker, taker = market.trader(), market.trader()
    terms = {"symbol": market.symbol, "type": "MARKET"}
    assert refusal(taker.post, "order", **terms, side="BUY", quantity="1")[1] == -1112
    for price in ("9999.99", "10999.9", "11000"):
        market.sell(maker, "1", price)
    request = taker.form(**terms, side="BUY", quantity="3")
    order = taker.ask("POST", "order", request).body
    assert part(order, "status", "executedQty", "price") == ("EXPIRED", "2.00000000", "0.00000000")
    assert taker.ask("POST", "order", request).body["orderId"] == order["orderId"]
    # A sell of 0.05 is worth exactly the minimum notional at this best price.
    market.buy(maker, "1", "100")
    assert taker.post("order", **terms, side="SELL", quantity="0.05")["status"] == "FILLED"
    assert "NOTIONAL" in refusal(taker.post, "order", **terms, side="SELL", quantity="0.049")[2]
    emptying = taker.form(**terms, side="SELL", quantity="1", newClientOrderId="last")
    assert taker.ask("POST", "order", emptying).status == 200
    assert taker.ask("POST", "order", emptying).body["msg"] == "Duplicate order sent."


def test_a_signed_request_sent_twice_trades_once(market):
    market.sell(market.trader(), "5", "100")
    taker = market.trader()
    request = taker.form(**market.terms("BUY", "1", "100"))
    first = taker.ask("POST", "order", request)
    assert taker.ask("POST", "order", request).body == first.body
    upper_case = request[:-64] + request[-64:].upper()
    again = taker.send("POST", f"/api/v3/order?{upper_case}", X_MBX_APIKEY=taker.key_id)
    assert again.body == first.body

    named = taker.form(**market.terms("BUY", "1", "100", newClientOrderId="mine"))
    assert taker.ask("POST", "order", named).status == 200
    duplicate = taker.ask("POST", "order", named).body
    assert part(duplicate, "code", "msg") == (-2010, "Duplicate order sent.")
    assert len(taker.get("myTrades", symbol=market.symbol)) == 2


def test_a_signature_covers_the_query_and_then_the_body(market):
    trader = market.trader()
    query = f"symbol={market.symbol}&side=BUY&type=LIMIT"
    body = f"timeInForce=GTC&quantity=1&price=5&timestamp={now() * 1000}&recvWindow=6000.5"
    signed = f"{body}&signature={trader.sign(query + body)}"
    answer = trader.send("POST", f"/api/v3/order?{query}", signed, X_MBX_APIKEY=trader.key_id)
    assert answer.body["status"] == "NEW"
    forged = signed.replace("price=5", "price=6")
    answer = trader.send("POST", f"/api/v3/order?{query}", forged, X_MBX_APIKEY=trader.key_id)
    assert answer.body["code"] == -1022


def test_each_refusal_has_its_code_and_names_its_cause(market):
    trader = market.trader()
    market.sell(trader, "2", "100")
    market.buy(market.trader(), "1", "100")
    for change, code, words in [
        ({"price": "99.001"}, -1013, "Filter failure: PRICE_FILTER price 99.001"),
        ({"quantity": "0.0001"}, -1013, "Filter failure: LOT_SIZE quantity 0.0001"),
        ({"quantity": "99999"}, -2010, "Account has insufficient balance for requested action."),
        ({**MAKER, "price": "100"}, -2010, "Order would immediately match and take."),
        ({"type": "STOP_LOSS_LIMIT", "stopPrice": "99"}, -2010, "Order would trigger immediately."),
        ({"type": "TAKE_PROFIT"}, -1116, "'TAKE_PROFIT' is not supported"),
        ({"timeInForce": "GTD"}, -1115, "'GTD'"),
        ({"side": "buy"}, -1117, "use BUY, SELL"),
        ({"symbol": "NOSUCH"}, -1121, "Invalid symbol. there is no opened market 'NOSUCH'"),
        ({"trailingDelta": "5"}, -1103, "'trailingDelta' is not supported"),
        ({"stopPrice": "5"}, -1106, "stopPrice does not go with the type LIMIT"),
        ({"price": None}, -1102, "price is missing"),
        ({"price": "1e2"}, -1100, "price '1e2'"),
        ({"quantity": "\u0661"}, -1100, "quantity"),
        ({"quantity": "0"}, -1130, "quantity is 0"),
        ({"newClientOrderId": "a b"}, -1130, "'a b'"),
        ({"timestamp": now() - 60_000}, -1021, "outside its recvWindow"),
        ({"timestamp": now() + 600_000}, -1021, "ahead"),
        ({"recvWindow": 60_001}, -1131, "at most 60000"),
    ]:
        terms = market.terms("BUY", "1", "99") | change
        terms = {name: value for name, value in terms.items() if value is not None}
        status, found, text = refusal(trader.post, "order", **terms)
        assert (status, found) == (400, code) and words in text, text
    twice = trader.ask("POST", "order", trader.form(**market.terms("BUY", "1", "99")) + "&price=1")
    assert twice.body["code"] == -1101
    assert refusal(trader.post, "order/oco")[:2] == (404, -1020)
    assert len(trader.get("allOrders", symbol=market.symbol)) == 1


def test_scopes_and_revocation_apply_to_signed_requests(api, market):
    reader, trader = market.trader(scopes=["KEY_SCOPE_READ"]), market.trader()
    assert reader.get("account")["canTrade"] is False
    assert refusal(market.buy, reader, "1", "5")[:2] == (401, -2015)
    assert refusal(reader.delete, "openOrders", symbol=market.symbol)[:2] == (401, -2015)
    assert refusal(HttpClient(market.port, reader.key_id, trader.secret).get, "account")[1] == -1022
    assert refusal(HttpClient(market.port, "cb_whole_key", "x").get, "account")[:2] == (401, -2014)
    operator = api.CreateApiKey(operator=True)
    as_operator = HttpClient(market.port, operator.key_id, operator.signing_secret)
    assert "an operator's key has none" in refusal(as_operator.get, "account")[2]
    api.RevokeApiKey(key_id=operator.key_id)
    assert trader.get("account")["commissionRates"]["taker"] >= "0.00200000"
    api.RevokeApiKey(key_id=trader.key_id)
    assert refusal(trader.get, "account")[:2] == (401, -2015)


def test_a_test_order_is_checked_and_not_placed(market):
    trader = market.trader()
    assert trader.post("order/test", **market.terms("BUY", "1", "5")) == {}
    assert refusal(trader.post, "order/test", **market.terms("BUY", "1", "5.001"))[1] == -1013
    assert trader.get("openOrders") == []


def test_cancels(api, exchange, market):
    trader, other = market.trader(), HttpMarket(api, exchange.http_port())
    symbol = {"symbol": market.symbol}
    orders = [market.buy(trader, "1", price) for price in ("1", "2", "3", "4")]
    number = orders[0]["orderId"]
    api.ModifyOrder(
        account=trader.account, order_id=orders[0]["clientOrderId"], quantity=str(2 * 10**18)
    )
    assert refusal(trader.delete, "order", symbol=other.symbol, orderId=number)[1] == -2011
    assert refusal(market.trader().delete, "order", **symbol, orderId=number)[1] == -2011
    gone = trader.delete("order", **symbol, orderId=number)
    assert part(gone, "orderId", "status", "origQty") == (number, "CANCELED", "2.00000000")
    assert "Unknown order sent." in refusal(trader.delete, "order", **symbol, orderId=number)[2]
    assert refusal(trader.delete, "order", **symbol, origClientOrderId="never")[1] == -2011
    assert refusal(trader.delete, "order", **symbol)[1] == -1102
    named = {"origClientOrderId": orders[1]["clientOrderId"]}
    assert refusal(trader.delete, "order", **symbol, **named, orderId=number)[1] == -2011
    assert trader.delete("order", **symbol, **named)["orderId"] == orders[1]["orderId"]
    rest = trader.delete("openOrders", **symbol)
    assert [part(one, "orderId", "status") for one in rest] == [
        (one["orderId"], "CANCELED") for one in orders[2:]
    ]
    assert refusal(trader.delete, "openOrders", **symbol)[1] == -2011


def test_a_replace_says_what_became_of_each_half(market):
    trader = market.trader()

    def replace(old, quantity, price, mode="STOP_ON_FAILURE"):
        terms = market.terms("BUY", quantity, price, cancelReplaceMode=mode, cancelOrderId=old)
        status, body, _ = trader.ask("POST", "order/cancelReplace", trader.form(**terms))
        outcome = body.get("data", body)
        return status, body.get("code"), outcome.get("cancelResult"), outcome.get("newOrderResult")

    def only_order():
        (order,) = trader.get("openOrders")
        return order["orderId"]

    first = market.buy(trader, "1", "5")["orderId"]
    assert replace(first, "1", "5.001") == (400, -1013, None, None)
    assert replace(first, "1", "6") == (200, None, "SUCCESS", "SUCCESS")
    assert replace(first, "1", "7") == (400, -2022, "FAILURE", "NOT_ATTEMPTED")
    assert replace(only_order(), "999999", "7") == (409, -2021, "SUCCESS", "FAILURE")
    assert replace(first, "1", "8", "ALLOW_FAILURE") == (409, -2021, "FAILURE", "SUCCESS")
    assert trader.get("order", symbol=market.symbol, orderId=only_order())["price"] == "8.00000000"


def test_a_halted_market_says_so(api, market):
    trader = market.trader()
    api.UpdateMarket(**market.names, state="MARKET_STATE_CANCEL_ONLY")
    (listed,) = market.public.get("exchangeInfo", symbol=market.symbol)["symbols"]
    assert listed["status"] == "HALT"
    assert refusal(market.buy, trader, "1", "5")[2].startswith("Market is closed. ")


@pytest.mark.parametrize("mode", ["STOP_ON_FAILURE", "ALLOW_FAILURE"])
def test_a_replace_sent_twice_is_answered_alike(market, mode):
    trader = market.trader()
    old, kept = (market.buy(trader, "1", price) for price in "54")
    terms = market.terms("BUY", "1", "6", cancelReplaceMode=mode, cancelOrderId=old["orderId"])
    request = trader.form(**terms)
    first = trader.ask("POST", "order/cancelReplace", request)
    assert first.status == 200
    assert trader.ask("POST", "order/cancelReplace", request).body == first.body

    taken = terms | {"cancelOrderId": kept["orderId"], "newClientOrderId": old["clientOrderId"]}
    assert "Duplicate order sent." in refusal(trader.post, "order/cancelReplace", **taken)[2]
    assert len(trader.get("openOrders")) == 2


def test_paging_fills_by_id_keeps_both_sides_of_a_self_trade(market):
    trader = market.trader()
    market.sell(trader, "2", "100")
    market.buy(trader, "1", "100")
    market.buy(market.trader(), "1", "100")
    market.api.Sync()
    for start, ids in [({"fromId": 0}, [1, 1]), ({"fromId": 2}, [2]), ({}, [2])]:
        fills = trader.get("myTrades", symbol=market.symbol, limit=1, **start)
        assert [one["id"] for one in fills] == ids

"""These tests call the gateway's own API as JSON, over the Connect protocol."""

import json

import pytest
from google.protobuf import json_format

from testbed.api import METHODS
from testbed.web import HttpClient
from tests.support.rpc import refused

JSON = {"Content_Type": "application/json"}
GET_MARKET = "/crossbook.v1.MarketData/GetMarket"


@pytest.fixture
def web(exchange):
    return HttpClient(exchange.http_port())


def test_answers_are_those_of_grpc(api, book, web):
    account = book.trader()
    key = web.rpc("CreateApiKey", api.key, account=account).body["key"]
    for price in range(1, 121):
        placed = web.rpc("PlaceOrder", key, **book.order("", "buy", 5, f"{price}1"))
    assert placed.body["order"]["status"] == "ORDER_STATUS_OPEN"
    listed = web.rpc("ListOrders", key, pageSize=110).body
    assert listed == json_format.MessageToDict(api.ListOrders(account=account, page_size=110))
    assert len(listed["orders"]) == 110 and listed["nextPageToken"]

    status, body, headers = web.rpc("PlaceOrder", key, **book.order("", "buy", 10**13, 1))
    assert (status, body["code"]) == (400, "failed_precondition")
    assert headers["crossbook-reason"] == "REASON_INSUFFICIENT_FUNDS"
    assert web.rpc("GetOrder", key, orderId="none").status == 404
    assert web.rpc("Deposit", key).status == 403


def test_a_large_body_arrives_whole(web):
    body = '{"baseDenom": "ucore",' + " " * 900_000 + '"quoteDenom": "nosuch"}'
    assert "no asset nosuch" in web.send("POST", GET_MARKET, body, **JSON).body["message"]


def test_every_unary_call_is_served_and_only_market_data_without_a_key(web):
    for name, method in METHODS.items():
        status = web.rpc(name).status
        if method.server_streaming:
            assert status == 404
        elif method.containing_service.name == "MarketData":
            assert status in (200, 400), name
        else:
            assert status == 401, name


@pytest.mark.parametrize(
    ("verb", "path", "body", "headers", "status", "words"),
    [
        ("POST", GET_MARKET, '{"nope": 1}', JSON, 400, "no field 'nope'"),
        ("POST", GET_MARKET, '{"baseDenom": 1}', JSON, 400, "baseDenom"),
        (
            "POST",
            GET_MARKET,
            '{"baseDenom": "a", "baseDenom": "b"}',
            JSON,
            400,
            "'baseDenom' is given twice",
        ),
        ("POST", GET_MARKET, '{"\\ud800": "\\ud800"}', JSON, 400, "GetMarketRequest"),
        ("POST", GET_MARKET, b"\xff", JSON, 400, "utf-8"),
        ("POST", GET_MARKET, "[]", JSON, 400, "not a JSON object"),
        ("POST", GET_MARKET, '{"a":' * 1500, JSON, 400, "nested over 8 deep"),
        ("POST", GET_MARKET, json.dumps({"a": [0] * 3000}), JSON, 400, "over 2000 values"),
        ("POST", GET_MARKET, "{}", {}, 415, "application/json"),
        ("POST", GET_MARKET, "{}", {**JSON, "Content_Encoding": "gzip"}, 415, "Content-Encoding"),
        ("POST", GET_MARKET, "{}", {**JSON, "Connect_Timeout_Ms": "soon"}, 400, "'soon'"),
        ("POST", f"{GET_MARKET}?baseDenom=a", "{}", JSON, 400, "in the body"),
        ("GET", GET_MARKET, None, {}, 405, "POST"),
        ("POST", "/crossbook.v1.Trading/Nope", "{}", JSON, 404, "Trading/Nope"),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_a_bad_request_is_refused_with_its_cause(web, verb, path, body, headers, status, words):
    answer = web.send(verb, path, body, **headers)
    assert answer.status == status and words in answer.body["message"], answer


def test_a_header_that_names_the_caller_is_taken_only_once(api, web):
    web.connection.putrequest("POST", "/crossbook.v1.Admin/Sync")
    for name, value in [("Content-Type", "application/json"), *2 * [("Authorization", "Bearer k")]]:
        web.connection.putheader(name, value)
    web.connection.endheaders()
    response = web.connection.getresponse()

    assert response.status == 400 and b"Authorization is given twice" in response.read()
    with refused("INVALID_INPUT", "given twice"):
        sync = api.channel.unary_unary("/crossbook.v1.Admin/Sync")
        sync(b"", 60, [("authorization", f"Bearer {key}") for key in ("other", api.key)])


def test_a_transfer_that_names_two_payees_pays_neither(api, book, web):
    ann, coin = book.trader(funds=9), {"denom": book.base, "amount": "7"}
    payees = {"toAccount": "bob", "to_account": "eve"}

    status, body, _ = web.rpc("Transfer", api.key, account=ann, coin=coin, reference="t", **payees)

    assert status == 400 and "toAccount and to_account are one field" in body["message"]
    assert api.balances(ann)[book.base] == (9, 0)


def test_the_reason_for_a_stop_that_the_page_shows_names_the_pair_by_its_symbols(api, market, web):
    api.UpdateMarket(**market.names, state="MARKET_STATE_CLOSED")

    shown = web.rpc("GetMarket", **market.names).body["market"]

    assert shown["restriction"] == f"{market.base}/{market.quote} is closed"

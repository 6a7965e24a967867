"""Every RPC is sent a good request with something wrong in it."""

import os
from random import Random

import grpc
import pytest
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message_factory import GetMessageClass

from crossbook_common.v1 import trading_pb2, types_pb2
from testbed.api import METHODS, Book, fresh, reason_of

# No field accepts any of these, except that a key's label accepts the first.
BAD_TEXT = ["a b~", "1\n", "\u0661\0", "\x1b[2J%s{0}", "9" * 5000]
ODD_TEXT = [
    *BAD_TEXT,
    *("", "0", "1", "-1", "1.5", "1e-100", "9999999999999999999e100", "ucore", "nobody", "x" * 128),
    *(str(2**64), str(2**256 - 1), str(2**256), "9" * 160, "0." + "0" * 159 + "1"),
]
ODD_NUMBERS = [0, 1, 2, 3, 4, 18, 19, 99, 100, -1, -100, 1001, 2**31 - 1, -(2**31), 2**32 - 1]
ODD_NUMBERS += [2**63 - 1, -(2**63), 2**64 - 1]
ACCEPTED = ("accepted", "")
ROUNDS = int(os.environ.get("CROSSBOOK_TEST_EXAMPLES", "4"))


class Scene:
    """A Scene has a market with an order on it, and builds a good request for every RPC."""

    def __init__(self, api):
        features = ["FEATURE_FREEZING", "FEATURE_CLAWBACK", "FEATURE_RESTRICT_DEX"]
        listed = api.new_asset(features=["FEATURE_WHITELISTING"])
        book = self.book = Book(api, api.new_asset(features=features, admin=fresh("admin")))
        self.api, self.ann = api, book.trader()
        book.sell(self.ann, 100, 2, order_id="resting")
        book.buy(self.ann, 10, 2)
        self._coin = {"denom": book.base, "amount": "1"}
        market = {
            "quote_denom": listed,
            "lots": {"base_lot_size": "1000", "quote_lot_size": "1", "tick_size": "1000"},
        }
        reference = fresh("r")
        api.Deposit(account=self.ann, coin=self._coin, reference=reference)
        self._special = {
            "Params": {"order_reserve": {"denom": "ucore", "amount": "0"}},
            "CancelOrderRequest": {"order_id": "resting"},
            "ModifyOrderRequest": {"order_id": "resting", "price": "3", "quantity": "50"},
            "GetOrderRequest": {"order_id": "resting"},
            "RevokeApiKeyRequest": {"key_id": api.CreateApiKey(account=self.ann).key_id},
            "SetWhitelistLimitRequest": {"coin": {"denom": listed, "amount": "1"}},
            "OpenMarketRequest": market,
            "UpdateMarketRequest": market,
            "TransferRequest": {"to_account": fresh("payee")},
            "GetReferenceRequest": {"reference": reference},
            "PlaceOrderRequest": {"price": "3"},
        }

    def good(self, method):
        kind = method.input_type
        if kind.name == "SubmitRequest":
            place = self.good(METHODS["PlaceOrder"])
            return trading_pb2.SubmitRequest(commands=[{"place": place}])
        usual = {
            **self.book.order(self.ann, "sell", 10),
            "denom": fresh("new") if kind.name == "CreateAssetRequest" else self.book.base,
            "coin": self._coin,
            "reference": fresh("r"),
            "params": self._special["Params"],
        }
        fields = {name: value for name, value in usual.items() if name in kind.fields_by_name}
        return GetMessageClass(kind)(**fields | self._special.get(kind.name, {}))

    def state(self):
        api = self.api
        return (
            api.balances(self.ann),
            api.GetBalances(account=self.ann),
            api.ListOrders(account=self.ann),
            api.ListApiKeys(account=self.ann),
            api.GetOrderBook(**self.book.names),
            api.GetMarket(**self.book.names),
            api.GetParams(),
            api.ListAssets(page_size=1000),
            api.ListMarkets(page_size=1000),
        )


def outcome(api, method, request):
    """Send a request or its bytes, and return (reason, message) from the first response."""
    data = request if isinstance(request, bytes) else request.SerializeToString()
    path = f"/{method.containing_service.full_name}/{method.name}"
    call = api.channel.stream_stream(path)(
        iter([data]), metadata=[("authorization", f"Bearer {api.key}")], timeout=api.timeout
    )
    try:
        response = next(call)
    except grpc.RpcError as error:
        reason, message = reason_of(error), error.details()
    else:
        results = (
            trading_pb2.SubmitResponse.FromString(response).results
            if method.name == "Submit"
            else []
        )
        rejection = next((each.rejection for each in results if each.HasField("rejection")), None)
        if rejection is None:
            return ACCEPTED
        reason, message = types_pb2.Reason.Name(rejection.reason)[7:], rejection.message
    finally:
        call.cancel()
    context = (method.name, str(request)[:600], reason, message)
    assert f"REASON_{reason}" in types_pb2.Reason.keys(), context  # noqa: SIM118
    assert message.isascii() and message.isprintable() and 10 < len(message) < 1500, context
    return reason, message


def leaves(descriptor, path=()):
    """Yield the path to every field that is not a message."""
    for field in descriptor.fields:
        if field.message_type:
            yield from leaves(field.message_type, (*path, field))
        else:
            yield (*path, field)


def put(message, path, value):
    *parents, leaf = path
    for parent in parents:
        message = getattr(message, parent.name)
        message = message[0] if parent.is_repeated else message
    if leaf.is_repeated:
        getattr(message, leaf.name).append(value)
    else:
        setattr(message, leaf.name, value)


@pytest.mark.slow
@pytest.mark.both
def test_a_bad_text_or_an_unknown_enum_number_in_any_field_is_refused_and_changes_nothing(
    forgets, api
):
    scene = Scene(api)
    before = scene.state()
    bad_values = {Field.TYPE_STRING: BAD_TEXT, Field.TYPE_ENUM: [99, -1]}
    wrong = []

    for method in METHODS.values():
        for path in leaves(method.input_type):
            for value in bad_values.get(path[-1].type, []):
                if path[-1].name == "label" and value == BAD_TEXT[0]:
                    continue
                request = scene.good(method)
                if path[0].name == "commands" and path[1].name != "place":
                    like = scene.good(METHODS[f"{path[1].name.title()}Order"])
                    getattr(request.commands[0], path[1].name).CopyFrom(like)
                put(request, path, value)
                reason, message = outcome(api, method, request)
                if reason != "INVALID_INPUT" or path[-1].name.removesuffix("s") not in message:
                    wrong.append((method.name, path[-1].name, value, reason, message))

    assert wrong == [], "\n".join(str(one)[:200] for one in wrong)
    assert scene.state() == before
    # The unaltered requests are accepted, so nothing else was wrong with them.
    last = ["CancelOrder", "CancelOrdersByDenom", "CancelAll"]
    for name in [name for name in METHODS if name not in last] + last:
        reason, _ = outcome(api, METHODS[name], scene.good(METHODS[name]))
        needs_history = METHODS[name].containing_service.name == "History"
        assert reason == ("NO_HISTORY" if needs_history and forgets else "accepted"), name


@pytest.mark.parametrize("data", [b"\xff", b"\x0a\x05ab", b"\x00", b"\x0b" * 5000], ids=len)
def test_bytes_that_are_no_request_are_refused(api, data):
    for method in METHODS.values():
        reason, message = outcome(api, method, data)
        assert (reason, method.input_type.name in message) == ("INVALID_INPUT", True), method.name


def test_text_that_is_not_utf_8_is_refused(api):
    reason, message = outcome(api, METHODS["GetBalances"], b"\x0a\x02\xc3\x28")
    assert (reason, "UTF-8" in message) == ("INVALID_INPUT", True)


def odd_value(field, random):
    if field.type == Field.TYPE_STRING:
        return random.choice(ODD_TEXT)
    if field.type == Field.TYPE_BYTES:
        return random.choice([b"", b"\0asm\1\0\0\0"]) + random.randbytes(random.randrange(9))
    return random.random() < 0.5 if field.type == Field.TYPE_BOOL else random.choice(ODD_NUMBERS)


@pytest.mark.slow
def test_odd_requests_get_an_answer_or_a_named_refusal_and_stop_no_shard(exchange, api):
    """Many are accepted, even extreme parameters, which then apply to the later requests."""
    random, params, met = Random(1), api.GetParams().params, set()
    methods = [method for method in METHODS.values() if method.input_type.fields]
    methods += [METHODS[name] for name in ("PlaceOrder", "ModifyOrder", "UpdateParams")] * 4
    for _ in range(ROUNDS):
        scene = Scene(api)
        for method in random.choices(methods, k=150):
            request, paths = scene.good(method), list(leaves(method.input_type))
            for path in random.choices(paths, k=random.choice([1, 1, 2, 3])):
                try:
                    put(request, path, odd_value(path[-1], random))
                except ValueError:
                    continue  # The value is out of the field's range on the wire.
            met.add(outcome(api, method, request)[0])
        api.UpdateParams(params=params)

    assert {"accepted", "INVALID_INPUT", "UNKNOWN_ASSET", "NOT_FOUND"} <= met
    assert_unharmed(exchange)


@pytest.mark.parametrize(
    ("exponent", "base_ref", "quote_ref"),
    [
        (-100, "1", "1"),
        (100, "9" * 160, "0." + "0" * 159 + "1"),
        (100, "0." + "0" * 159 + "1", "9" * 160),
    ],
    ids=["finest", "largest step", "largest tick"],
)
def test_extreme_grids_prices_and_amounts_can_be_traded_and_shown(
    exchange, api, book, exponent, base_ref, quote_ref
):
    params, ann = api.GetParams().params, book.trader(funds=2**256 - 1)
    orders = [
        view.order(ann, side, quantity, price)
        for price in ("1e-100", "1e-70", "9999999999999999999e100", "1e70", "3e-40", "7e30")
        for view in (book, book.inverse())
        for side in ("sell", "buy")
        for quantity in (1, 10**72, 2**256 - 1)
    ]
    try:
        api.UpdateParams(params={"price_tick_exponent": -100})
        api.submit([{"place": order} for order in orders])
        assert api.ListTrades(**book.names).trades and api.ListOrders(account=ann).orders
        api.UpdateParams(
            params=dict.fromkeys(("price_tick_exponent", "quantity_step_exponent"), exponent)
        )
        api.UpdateAsset(denom=book.base, unified_ref_amount=base_ref)
        api.UpdateAsset(denom=book.quote, unified_ref_amount=quote_ref)

        again = api.submit([{"place": order | {"order_id": fresh("o")}} for order in orders])

        assert all(result.order.status or result.rejection.message for result in again)
        for view in (book, book.inverse()):
            for units in ("UNITS_ATOMS", "UNITS_DISPLAY"):
                asked = {**view.names, "units": units}
                api.GetOrderBook(**asked, include_inverse=True)
                assert api.GetTicker(**asked).day.trades and api.ListCandles(**asked).candles
                assert api.ListFills(account=ann, units=units).fills
                assert api.ListOrders(account=ann, units=units).orders
            assert api.GetMarket(**view.names).market.display_price_tick
    finally:
        api.UpdateParams(params=params)
    assert_unharmed(exchange)


def assert_unharmed(exchange):
    for name in exchange.metrics_ports.keys() & exchange.processes.keys():
        assert exchange.get(name, "/readyz")[0] == 200
        assert "Traceback" not in exchange.log(name)

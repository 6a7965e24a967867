"""These tests call every RPC as every kind of caller."""

import grpc
import pytest

from crossbook_common.v1 import types_pb2 as types
from testbed.api import METHODS, Book, fresh, reason_of
from tests.support.rpc import refused
from tests.support.streams import logged_errors, signed_in

NO_KEY = {"nobody", "unknown key", "revoked"}
ANYONE = NO_KEY | {"account", "other account", "admin", "other admin", "operator"}
OWNER = {"account", "operator"}
ADMIN = {"admin", "operator"}
OPERATOR = {"operator"}
FEATURES = ["WHITELISTING", "FREEZING", "CLAWBACK", "DEX_ORDER_CANCELLATION"]


class Scene:
    """This sets up an account that holds an asset with an admin, and builds valid requests."""

    def __init__(self, api):
        self.api, self.account, admin, other_admin = api, *map(fresh, ("ann", "admin", "rival"))
        self.admin = admin
        features = [f"FEATURE_{name}" for name in FEATURES]
        self.book = Book(api, api.new_asset(admin=admin, features=features))
        api.new_asset(admin=other_admin, features=features)
        api.SetWhitelistLimit(**self.coin(10**15))
        for denom in self.book.names.values():
            api.deposit(self.account, denom, 10**12)
        revoked = api.CreateApiKey(account=self.account)
        api.with_key(revoked.key).GetBalances()
        api.RevokeApiKey(key_id=revoked.key_id)
        self.callers = {
            "nobody": api.with_key(""),
            "unknown key": api.with_key(f"cb_{'1' * 16}_{'2' * 48}"),
            "revoked": api.with_key(revoked.key),
            "account": signed_in(api, self.account),
            "other account": signed_in(api, fresh("bob")),
            "admin": signed_in(api, admin),
            "other admin": signed_in(api, other_admin),
            "operator": api,
        }

    def nothing(self):
        return {}

    def pair(self):
        return self.book.names

    def own(self):
        return {"account": self.account}

    def denom(self):
        return {"denom": self.book.base}

    def coin(self, amount=1):
        return {**self.own(), "coin": {**self.denom(), "amount": str(amount)}}

    def transfer(self):
        return {**self.coin(), "reference": fresh("wire")}

    def used_reference(self):
        self.api.Deposit(**(deposit := self.transfer()))
        return {**self.own(), "reference": deposit["reference"]}

    def new_order(self):
        return self.book.order(self.account, "sell", 10, 5)

    def open_order(self):
        return {**self.own(), "order_id": self.api.PlaceOrder(**self.new_order()).order.order_id}

    def new_market(self):
        lots = {"base_lot_size": "1000", "quote_lot_size": "1", "tick_size": "1000"}
        return {**Book(self.api).names, "lots": lots}


RPCS = {
    "PlaceOrder": (OWNER, Scene.new_order),
    "CancelOrder": (OWNER, Scene.open_order),
    "ModifyOrder": (OWNER, lambda scene: {**scene.open_order(), "quantity": "5"}),
    "Submit": (OWNER, lambda scene: {"place": scene.new_order()}),
    "GetOrder": (OWNER, Scene.open_order),
    "ListOrders": (OWNER, Scene.own),
    "ListClosedOrders": (OWNER, Scene.own),
    "GetBalances": (OWNER, Scene.own),
    "CancelAll": (OWNER, Scene.own),
    "CancelAllAfter": (OWNER, Scene.own),
    "ListFills": (OWNER, Scene.own),
    "StreamAccount": (OWNER, Scene.own),
    "GetIdentity": (ANYONE - NO_KEY, Scene.nothing),
    "GetMarket": (ANYONE, Scene.pair),
    "GetOrderBook": (ANYONE, Scene.pair),
    "GetBlock": (ANYONE, Scene.nothing),
    "GetParams": (ANYONE, Scene.nothing),
    "GetAsset": (ANYONE, Scene.denom),
    "ListAssets": (ANYONE, Scene.nothing),
    "ListMarkets": (ANYONE, Scene.nothing),
    "ListBooks": (ANYONE, Scene.nothing),
    "ListBookOrders": (ANYONE, lambda scene: {**scene.pair(), "side": "SIDE_SELL"}),
    "StreamOrderBook": (ANYONE, Scene.pair),
    "StreamTrades": (ANYONE, Scene.pair),
    "ListTrades": (ANYONE, Scene.pair),
    "ListCandles": (ANYONE, Scene.pair),
    "GetTicker": (ANYONE, Scene.pair),
    "ListTickers": (ANYONE, Scene.nothing),
    "StreamTickers": (ANYONE, Scene.pair),
    "StreamCandles": (ANYONE, Scene.pair),
    "CreateApiKey": (OPERATOR, Scene.own),
    "RevokeApiKey": (OPERATOR, lambda s: {"key_id": s.api.CreateApiKey(**s.own()).key_id}),
    "ListApiKeys": (OPERATOR, Scene.own),
    "UpdateParams": (OPERATOR, Scene.nothing),
    "CreateAsset": (OPERATOR, lambda _: {"denom": fresh("coin")}),
    "UpdateAsset": (ADMIN, lambda scene: {**scene.denom(), "unified_ref_amount": "100"}),
    "OpenMarket": (OPERATOR, Scene.new_market),
    "SetFees": (OPERATOR, Scene.pair),
    "Deposit": (OPERATOR, Scene.transfer),
    "Withdraw": (OPERATOR, Scene.transfer),
    "SetWhitelistLimit": (ADMIN, lambda scene: scene.coin(10**15)),
    "SetFrozen": (ADMIN, Scene.coin),
    "Clawback": (ADMIN, Scene.transfer),
    "CancelOrdersByDenom": (ADMIN, lambda scene: {**scene.own(), **scene.denom()}),
    "Sync": (OPERATOR, Scene.nothing),
    "UpdateMarket": (OPERATOR, Scene.pair),
    "Transfer": (OPERATOR, lambda scene: {**scene.transfer(), "to_account": scene.admin}),
    "ListAccounts": (OPERATOR, Scene.nothing),
    "ListHolders": (OPERATOR, Scene.denom),
    "GetSupply": (OPERATOR, Scene.denom),
    "GetReference": (OPERATOR, Scene.used_reference),
    **dict.fromkeys(("GetStatement", "ExportOrders", "ExportFills"), (OWNER, Scene.own)),
    **dict.fromkeys(("ExportTrades", "ListDailyTotals", "ListActions"), (OPERATOR, Scene.nothing)),
}


@pytest.fixture(scope="module")
def scene(api):
    return Scene(api)


def outcome(caller, name, request):
    try:
        if name == "Submit":
            (result,) = caller.submit([request])
            if result.HasField("rejection"):
                return types.Reason.Name(result.rejection.reason).removeprefix("REASON_")
        elif METHODS[name].server_streaming:
            stream = getattr(caller, name)(**request)
            next(stream)
            stream.cancel()
        else:
            getattr(caller, name)(**request)
    except grpc.RpcError as error:
        # NO_HISTORY comes after the permission check, so it counts as allowed.
        return reason_of(error).replace("NO_HISTORY", "OK")
    return "OK"


def test_every_rpc_with_every_kind_of_caller(exchange, scene):
    assert RPCS.keys() == METHODS.keys(), "say here who may make each call"
    assert scene.callers.keys() == ANYONE
    found, expected = {}, {}
    for name, (allowed, make_request) in RPCS.items():
        request = make_request(scene)
        for who, caller in scene.callers.items():
            found[name, who] = outcome(caller, name, request)
            refusal = "UNAUTHENTICATED" if who in NO_KEY else "PERMISSION_DENIED"
            expected[name, who] = "OK" if who in allowed else refusal
    assert found == expected
    assert logged_errors(exchange) == []


def test_each_command_of_a_batch_is_checked_for_its_account(api, book):
    ann, bob = book.trader(), book.trader()
    resting = book.sell(bob, 10, 5)
    bobs = {"account": bob, "order_id": resting.order_id}

    results = signed_in(api, ann).submit(
        [
            {"place": book.order("", "sell", 10, 6)},
            {"place": book.order(bob, "sell", 10, 6)},
            {"cancel": bobs},
            {"modify": {**bobs, "quantity": "1"}},
            {"modify": {**bobs, "price": "7", "units": "UNITS_DISPLAY"}},
            {"place": book.order(ann, "sell", 10, 6)},
        ]
    )

    denied = types.REASON_PERMISSION_DENIED
    assert [one.order.account or one.rejection.reason for one in results] == [
        *(ann, denied, denied, denied, denied, ann)
    ]
    assert list(api.ListOrders(account=bob).orders) == [resting]


def test_an_asset_without_an_admin_is_the_operators_alone(api, scene):
    with refused("PERMISSION_DENIED"):
        scene.callers["admin"].UpdateAsset(denom=scene.book.quote, unified_ref_amount="1")


def test_an_admin_may_not_set_the_least_notional(scene):
    with refused("PERMISSION_DENIED", "only the operator"):
        scene.callers["admin"].UpdateAsset(**scene.denom(), quote_min_quantity="1")


def test_the_operator_must_name_the_account(api):
    with refused("INVALID_INPUT", "account"):
        api.GetBalances()

"""This module calls the gRPC API without a client library: `api.PlaceOrder(account="ann", ...)`."""

import secrets
from collections.abc import Callable, Sequence
from typing import Any

import grpc
from google.protobuf.message_factory import GetMessageClass

from crossbook_common.v1 import admin_pb2, history_pb2, market_data_pb2, trading_pb2

METHODS = {
    method.name: method
    for module in (admin_pb2, history_pb2, market_data_pb2, trading_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
}
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 200)]
# gRPC itself cancels a call that arrives just as its server begins to stop.
UNKNOWN_OUTCOME = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.CANCELLED,
)


def fresh(name: str) -> str:
    """Return a name that no other test on a shared exchange has."""
    return f"{name}{secrets.token_hex(4)}"


def reason_of(error: grpc.RpcError) -> str:
    """Return the refusal's reason, such as "PRICE_TICK", or else the name of the status code."""
    metadata: Any = error.trailing_metadata() or ()
    trailers: dict[str, str] = dict(metadata)
    return trailers.get("crossbook-reason", error.code().name).removeprefix("REASON_")


class Api:
    def __init__(
        self, target: str, key: str, channel: grpc.Channel | None = None, timeout: float = 60
    ) -> None:
        self.target, self.key, self.timeout = target, key, timeout
        self.channel = channel or grpc.insecure_channel(target, OPTIONS)

    def with_key(self, key: str) -> "Api":
        return Api(self.target, key, self.channel, self.timeout)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """Return a function that calls this RPC with keywords as the request's fields.

        Submit takes an iterator of requests instead. A streaming RPC returns an iterator.
        """
        if name not in METHODS:
            raise AttributeError(name)
        method = METHODS[name]
        request_type = GetMessageClass(method.input_type)
        sides = (method.client_streaming, method.server_streaming)
        shape = "_".join("stream" if streams else "unary" for streams in sides)
        call = getattr(self.channel, shape)(
            f"/{method.containing_service.full_name}/{name}",
            request_type.SerializeToString,
            GetMessageClass(method.output_type).FromString,
        )

        def invoke(requests: object = None, **fields: object) -> Any:
            return call(
                request_type(**fields) if requests is None else requests,
                metadata=[("authorization", f"Bearer {self.key}")] if self.key else [],
                timeout=self.timeout,
                wait_for_ready=True,
            )

        return invoke

    def submit(self, commands: Sequence[Any]) -> list[trading_pb2.Result]:
        """Send commands such as {"cancel": {...}} on one stream, and return their results."""
        batches = [commands[at : at + 1000] for at in range(0, len(commands), 1000)]
        responses = self.Submit(trading_pb2.SubmitRequest(commands=batch) for batch in batches)
        return [result for response in responses for result in response.results]

    def new_asset(self, name: str = "coin", **fields: object) -> str:
        """Create an asset. By default its step is 1, and a pair of them has a tick of 1e-6."""
        denom = fresh(name)
        self.CreateAsset(denom=denom, **{"decimals": 6, "unified_ref_amount": "100", **fields})
        return denom

    def deposit(self, account: str, denom: str, amount: int) -> Any:
        coin = {"denom": denom, "amount": str(amount)}
        return self.Deposit(account=account, coin=coin, reference=fresh("wire")).balance

    def balances(self, account: str) -> dict[str, tuple[int, int]]:
        """Return (total, locked) by denom, once everything answered so far has settled."""
        self.Sync()
        found = self.GetBalances(account=account).balances
        return {balance.denom: (int(balance.total), int(balance.locked)) for balance in found}

    def lift_limits(self) -> None:
        """Remove the order reserve and the limit on open orders."""
        reserve = {"denom": "ucore", "amount": "0"}
        self.UpdateParams(params={"order_reserve": reserve, "max_orders_per_denom": 10**7})


class Book:
    """A Book places orders on base/quote. It creates those assets unless they are given."""

    def __init__(self, api: Api, base: str | None = None, quote: str | None = None) -> None:
        self.api = api
        self.base, self.quote = base or api.new_asset("base"), quote or api.new_asset("quote")
        self.names = {"base_denom": self.base, "quote_denom": self.quote}

    def inverse(self) -> "Book":
        return Book(self.api, self.quote, self.base)

    def trader(self, name: str = "trader", funds: int = 10**12) -> str:
        account = fresh(name)
        for denom in (self.base, self.quote):
            self.api.deposit(account, denom, funds)
        return account

    def order(
        self, account: str, side: str, quantity: int | str, price: int | str = "", **fields: object
    ) -> dict[str, Any]:
        """Return the fields of a PlaceOrderRequest."""
        terms = {"side": f"SIDE_{side.upper()}", "quantity": str(quantity), "price": str(price)}
        return {"account": account, "order_id": fresh("o"), **self.names, **terms, **fields}

    def buy(self, account: str, *terms: int | str, **fields: Any) -> Any:
        return self.api.PlaceOrder(**self.order(account, "buy", *terms, **fields)).order

    def sell(self, account: str, *terms: int | str, **fields: Any) -> Any:
        return self.api.PlaceOrder(**self.order(account, "sell", *terms, **fields)).order

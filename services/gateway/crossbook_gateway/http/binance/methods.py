"""This module lists and runs the methods that Binance's REST API and request socket share."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from crossbook_bus.errors import Unavailable
from crossbook_gateway import metrics
from crossbook_gateway.access.caller import Caller, denied
from crossbook_gateway.access.origin import Origin
from crossbook_gateway.http.binance import signing
from crossbook_gateway.http.binance.context import BinanceContext, Call
from crossbook_gateway.http.binance.endpoints import (
    account,
    exchange_info,
    klines,
    market_data,
    order_params,
    tickers,
    trading,
)
from crossbook_gateway.http.binance.errors import OutcomeUnknown
from crossbook_gateway.http.binance.params import RequestParams


class Method(NamedTuple):
    # The request socket and the metrics use this name.
    name: str
    # The route is the HTTP verb and the path under /api/v3.
    route: str
    # The request is admitted and charged as a call of this RPC.
    rpc: str
    serve: Callable[[Call], Awaitable[object]]
    parameters: tuple[str, ...]

    @property
    def is_signed(self) -> bool:
        return "signature" in self.parameters


def _public(
    name: str, path: str, serve: Callable[[Call], Awaitable[object]], *parameters: str
) -> Method:
    return Method(name, f"GET {path}", "GetMarket", serve, parameters)


def _signed(
    name: str, route: str, rpc: str, serve: Callable[[Call], Awaitable[object]], *parameters: str
) -> Method:
    return Method(name, route, rpc, serve, (*parameters, *signing.PARAMETERS))


_SYMBOLS, _PERIOD = ("symbol", "symbols"), ("symbol", "startTime", "endTime", "limit")
_ORDER, _NEW = ("symbol", "orderId", "origClientOrderId"), order_params.PARAMETERS
_INFO = (*_SYMBOLS, "permissions", "showPermissionSets", "symbolStatus")
_REPLACE = (
    "cancelReplaceMode",
    "cancelOrderId",
    "cancelOrigClientOrderId",
    "cancelNewClientOrderId",
)
_NO_WINDOW = signing.ReceiveWindow(0, 0)
METHODS = (
    _public("ping", "ping", exchange_info.ping),
    _public("time", "time", exchange_info.time),
    _public("exchangeInfo", "exchangeInfo", exchange_info.exchange_info, *_INFO),
    _public("depth", "depth", market_data.depth, "symbol", "limit"),
    _public("trades.recent", "trades", market_data.trades, "symbol", "limit"),
    _public(
        "trades.historical", "historicalTrades", market_data.trades, "symbol", "limit", "fromId"
    ),
    _public("trades.aggregate", "aggTrades", market_data.aggregate_trades, *_PERIOD, "fromId"),
    _public("klines", "klines", klines.klines, *_PERIOD, "interval", "timeZone"),
    _public("ticker.24hr", "ticker/24hr", tickers.daily_stats, *_SYMBOLS, "type"),
    _public("ticker.price", "ticker/price", tickers.prices, *_SYMBOLS),
    _public("ticker.book", "ticker/bookTicker", tickers.best_prices, *_SYMBOLS),
    _signed("account.status", "GET account", "GetBalances", account.account, "omitZeroBalances"),
    _signed(
        "account.commission", "GET account/commission", "GetBalances", account.commission, "symbol"
    ),
    _signed("order.status", "GET order", "GetOrder", account.order, *_ORDER),
    _signed("openOrders.status", "GET openOrders", "ListOrders", account.open_orders, "symbol"),
    _signed("allOrders", "GET allOrders", "ListOrders", account.all_orders, *_PERIOD, "orderId"),
    _signed("myTrades", "GET myTrades", "ListFills", account.fills, *_PERIOD, "orderId", "fromId"),
    _signed("order.place", "POST order", "PlaceOrder", trading.place, *_NEW),
    _signed("order.test", "POST order/test", "PlaceOrder", trading.test, *_NEW),
    _signed(
        "order.cancel", "DELETE order", "CancelOrder", trading.cancel, *_ORDER, "newClientOrderId"
    ),
    _signed(
        "order.cancelReplace",
        "POST order/cancelReplace",
        "PlaceOrder",
        trading.replace,
        *_NEW,
        *_REPLACE,
    ),
    _signed("openOrders.cancelAll", "DELETE openOrders", "CancelAll", trading.cancel_all, "symbol"),
)


async def perform(
    context: BinanceContext, method: Method, params: RequestParams, origin: Origin, size: int
) -> object:
    """Admit a request, run its handler and return the result."""
    caller = None
    try:
        with metrics.REQUEST_SECONDS.labels(method.name).time():
            async with context.api.admit(method.rpc, origin, size) as caller:
                params.allow_only(method.parameters)
                window = check_signer(context, caller, params) if method.is_signed else _NO_WINDOW
                result = await method.serve(Call(context, caller, params, window))
    except Unavailable as error:
        if caller is not None and caller.has_sent:
            raise OutcomeUnknown(f"{error}; query the order to learn what became of it") from None
        raise
    metrics.CALLS.labels(method.name, "OK").inc()
    return result


def check_signer(
    context: BinanceContext, caller: Caller, params: RequestParams
) -> signing.ReceiveWindow:
    """Refuse an operator's key or a stale timestamp, and return the request's window."""
    if caller.operator:
        raise denied("this API acts for the key's own account, and an operator's key has none")
    return signing.window_of(params, context.api.now())

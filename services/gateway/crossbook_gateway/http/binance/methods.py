"""The methods that Binance's REST API and request socket share."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from crossbook_bus.errors import Unavailable
from crossbook_gateway import metrics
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

Endpoint = Callable[[Call], Awaitable[object]]


class Method(NamedTuple):
    # The request socket and the metrics use this name.
    name: str
    # The route is the HTTP verb and the path under /api/v3.
    route: str
    # The request is admitted and charged as a call of this RPC.
    rpc: str
    serve: Endpoint
    parameters: tuple[str, ...]
    is_signed: bool = False


def _public(name: str, path: str, serve: Endpoint, *parameters: str) -> Method:
    return Method(name, f"GET {path}", "GetMarket", serve, parameters)


def _signed(name: str, route: str, rpc: str, serve: Endpoint, *parameters: str) -> Method:
    return Method(name, route, rpc, serve, (*parameters, *signing.PARAMETERS), is_signed=True)


_SYMBOLS, _PERIOD = ("symbol", "symbols"), ("symbol", "startTime", "endTime", "limit")
_PAGE, _ORDER = ("symbol", "limit"), ("symbol", "orderId", "origClientOrderId")
_NEW, _CANCEL = order_params.PARAMETERS, ("symbol", *trading.CANCEL_PARAMS)
_REPLACE = (*_NEW, "cancelReplaceMode", *trading.REPLACE_PARAMS)
_INFO = (*_SYMBOLS, "permissions", "showPermissionSets", "symbolStatus")
_NO_WINDOW = signing.ReceiveWindow(0, 0)
METHODS = (
    _public("ping", "ping", exchange_info.ping),
    _public("time", "time", exchange_info.time),
    _public("exchangeInfo", "exchangeInfo", exchange_info.exchange_info, *_INFO),
    _public("depth", "depth", market_data.depth, *_PAGE),
    _public("trades.recent", "trades", market_data.trades, *_PAGE),
    _public("trades.historical", "historicalTrades", market_data.trades, *_PAGE, "fromId"),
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
    _signed("order.cancel", "DELETE order", "CancelOrder", trading.cancel, *_CANCEL),
    _signed(
        "order.cancelReplace", "POST order/cancelReplace", "PlaceOrder", trading.replace, *_REPLACE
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
                window = _NO_WINDOW
                if method.is_signed:
                    window = signing.check_request(caller, params, context.api.now())
                result = await method.serve(Call(context, caller, params, window))
    except Unavailable as error:
        if caller is not None and caller.has_sent:
            raise OutcomeUnknown(f"{error}; query the order to learn what became of it") from None
        raise
    metrics.CALLS.labels(method.name, "OK").inc()
    return result

"""The parameters of a new order are converted to a PlaceOrderRequest."""

from fractions import Fraction
from hashlib import sha256
from math import ceil, floor

from crossbook_common.domain.catalog import DecimalMarket
from crossbook_common.domain.grid import as_plain
from crossbook_common.v1 import types_pb2 as types
from crossbook_common.v1.market_data_pb2 import GetOrderBookRequest
from crossbook_common.v1.trading_pb2 import PlaceOrderRequest
from crossbook_common.values.errors import Reason
from crossbook_common.values.money import floor_log10, power_of_ten
from crossbook_gateway.encoding.to_proto import timestamp
from crossbook_gateway.http.binance.context import Call
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode
from crossbook_gateway.http.binance.symbols import Symbol

PARAMETERS = (
    "symbol", "side", "type", "timeInForce", "quantity", "quoteOrderQty", "price", "stopPrice",
    "icebergQty", "newClientOrderId", "newOrderRespType", "selfTradePreventionMode",
)  # fmt: skip
SIDES = {"BUY": types.SIDE_BUY, "SELL": types.SIDE_SELL}
TIMES_IN_FORCE = {
    "GTC": types.TIME_IN_FORCE_GTC,
    "IOC": types.TIME_IN_FORCE_IOC,
    "FOK": types.TIME_IN_FORCE_FOK,
}
SELF_TRADES = {
    "NONE": types.SELF_TRADE_ALLOW,
    "EXPIRE_TAKER": types.SELF_TRADE_CANCEL_TAKER,
    "EXPIRE_MAKER": types.SELF_TRADE_CANCEL_MAKER,
}
# Each order type maps to the parameters that it does not accept.
TYPES = {
    "LIMIT": ("stopPrice", "quoteOrderQty"),
    "LIMIT_MAKER": ("timeInForce", "stopPrice", "quoteOrderQty"),
    "MARKET": ("timeInForce", "price", "stopPrice", "icebergQty"),
    "STOP_LOSS_LIMIT": ("quoteOrderQty",),
}
# A market order that needs a worst price may trade up to this fraction past the best price.
_SLIPPAGE = Fraction(1, 10)


def read_order(call: Call, symbol: Symbol) -> PlaceOrderRequest:
    """Build the request. An order with no client id gets one derived from its signature, so that
    sending the same signed request again does not place a second order."""
    params = call.params
    kind = params.text("type")
    params.forbid(f"the type {kind}", *params.choice("type", TYPES, code=ErrorCode.ORDER_TYPE))
    derived_id = sha256(params.text("signature").lower().encode()).hexdigest()[:32]
    order = PlaceOrderRequest(
        **symbol.denoms,
        order_id=params.text("newClientOrderId", derived_id),
        side=params.choice("side", SIDES, code=ErrorCode.SIDE),
        self_trade=params.choice("selfTradePreventionMode", SELF_TRADES, "NONE"),
        units=types.UNITS_DISPLAY,
        deadline=timestamp(call.window.closes),
        first_sent=timestamp(call.window.opens),
    )
    if "quoteOrderQty" in params:
        params.forbid("quoteOrderQty", "quantity")
        order.quote_quantity = params.decimal("quoteOrderQty")
    else:
        order.quantity = params.decimal("quantity")
    if kind == "MARKET":
        order.type = types.ORDER_TYPE_MARKET
        return order
    order.price = params.decimal("price")
    order.time_in_force = (
        types.TIME_IN_FORCE_ALO
        if kind == "LIMIT_MAKER"
        else params.choice("timeInForce", TIMES_IN_FORCE, code=ErrorCode.TIME_IN_FORCE)
    )
    if kind == "STOP_LOSS_LIMIT":
        order.stop_price = params.decimal("stopPrice")
    if (iceberg := params.decimal("icebergQty", "")).strip("0."):
        order.display_quantity = iceberg
    return order


async def set_worst_price(call: Call, symbol: Symbol, order: PlaceOrderRequest) -> None:
    """Set the worst price that a decimal market requires of a market order for a base quantity."""
    market = symbol.grid.market
    if order.price or order.quote_quantity or not isinstance(market, DecimalMarket):
        return
    request = GetOrderBookRequest(**symbol.denoms, depth=1, units=types.UNITS_DISPLAY)
    book = await call.api.invoke(request, call.command_payer)
    is_buy = order.side == types.SIDE_BUY
    if not (levels := book.asks if is_buy else book.bids):
        message = f"{symbol.name} has no {'asks' if is_buy else 'bids'} for a market order"
        raise BinanceRefusal(ErrorCode.NO_DEPTH, message, Reason.NOT_FOUND)
    best, quantity = Fraction(levels[0].price), Fraction(order.quantity)
    worst = best * (1 + _SLIPPAGE if is_buy else 1 - _SLIPPAGE)
    if not is_buy and quantity:
        # An order that meets the minimum notional at the best price must meet it at its worst too.
        min_notional = symbol.grid.min_notional * power_of_ten(-symbol.quote.decimals)
        worst = min(best, max(worst, min_notional / quantity))
    last_figure = min(0, floor_log10(worst) + 1 - market.max_price_sig_figs)
    unit = power_of_ten(max(-market.price_decimals, last_figure))
    order.price = as_plain(max(1, (floor if is_buy else ceil)(worst / unit)) * unit)

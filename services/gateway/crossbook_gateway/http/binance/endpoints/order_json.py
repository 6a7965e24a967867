"""Orders and fills, whose amounts are in atoms, are converted to Binance's JSON forms."""

from crossbook_common.v1 import types_pb2 as types
from crossbook_gateway.http.binance.context import Json, milliseconds
from crossbook_gateway.http.binance.endpoints.order_params import SELF_TRADES, TIMES_IN_FORCE
from crossbook_gateway.http.binance.symbols import ZERO, BinanceAsset, Symbol

_SELF_TRADES = {number: name for name, number in SELF_TRADES.items()}
_TIMES_IN_FORCE = {number: name for name, number in TIMES_IN_FORCE.items()}
_FINAL_STATUSES = {
    types.ORDER_STATUS_FILLED: "FILLED",
    types.ORDER_STATUS_UNFILLED: "EXPIRED",
    types.ORDER_STATUS_CANCELED: "CANCELED",
    types.ORDER_STATUS_EXPIRED: "EXPIRED",
}


def traded(order: types.Order) -> tuple[int, int]:
    """Return the base atoms and the quote atoms that the order has traded."""
    sent, received = int(order.sent), int(order.received)
    return (received, sent) if order.side == types.SIDE_BUY else (sent, received)


def is_open(order: types.Order) -> bool:
    return order.status not in _FINAL_STATUSES


def fee_asset(symbol: Symbol, fill: types.Fill) -> BinanceAsset:
    return symbol.base if fill.side == types.SIDE_BUY else symbol.quote


def _type(order: types.Order) -> str:
    is_market = order.type == types.ORDER_TYPE_MARKET
    if order.stop_price:
        return "STOP_LOSS" if is_market else "STOP_LOSS_LIMIT"
    if is_market:
        return "MARKET"
    return "LIMIT_MAKER" if order.time_in_force == types.TIME_IN_FORCE_ALO else "LIMIT"


def acknowledged(symbol: Symbol, order: types.Order) -> Json:
    return {
        "symbol": symbol.name,
        "orderId": order.number,
        "orderListId": -1,
        "clientOrderId": order.order_id,
    }


def _terms(symbol: Symbol, order: types.Order) -> Json:
    base_atoms, quote_atoms = traded(order)
    is_market = order.type == types.ORDER_TYPE_MARKET
    return acknowledged(symbol, order) | {
        "price": ZERO if is_market else symbol.price(order.price),
        "origQty": symbol.base.amount(order.quantity),
        "executedQty": symbol.base.amount(base_atoms),
        "origQuoteOrderQty": symbol.quote.amount(order.quote_quantity),
        "cummulativeQuoteQty": symbol.quote.amount(quote_atoms),
        "status": _FINAL_STATUSES.get(order.status, "PARTIALLY_FILLED" if base_atoms else "NEW"),
        "timeInForce": "GTC" if is_market else _TIMES_IN_FORCE.get(order.time_in_force, "GTC"),
        "type": _type(order),
        "side": "BUY" if order.side == types.SIDE_BUY else "SELL",
        "workingTime": milliseconds(order.create_time) if _is_working(order) else -1,
        "selfTradePreventionMode": _SELF_TRADES[order.self_trade],
    }


def _is_working(order: types.Order) -> bool:
    return not order.stop_price or order.sequence > 0


def changed(symbol: Symbol, order: types.Order) -> Json:
    """Return the order in the form that answers a command."""
    fields = _terms(symbol, order) | {"transactTime": milliseconds(order.update_time)}
    if order.stop_price:
        fields["stopPrice"] = symbol.price(order.stop_price)
    if order.display_quantity:
        fields["icebergQty"] = symbol.base.amount(order.display_quantity)
    return fields


def canceled(symbol: Symbol, order: types.Order, cancel_id: str = "") -> Json:
    names = {"origClientOrderId": order.order_id, "clientOrderId": cancel_id or order.order_id}
    return changed(symbol, order) | names


def queried(symbol: Symbol, order: types.Order) -> Json:
    return _terms(symbol, order) | {
        "stopPrice": symbol.price(order.stop_price),
        "icebergQty": symbol.base.amount(order.display_quantity),
        "time": milliseconds(order.create_time),
        "updateTime": milliseconds(order.update_time),
        "isWorking": _is_working(order),
    }


def _fill_fields(symbol: Symbol, fill: types.Fill) -> Json:
    asset = fee_asset(symbol, fill)
    return {
        "price": symbol.price(fill.price.value),
        "qty": symbol.base.amount(fill.quantity),
        "commission": asset.amount(fill.fee),
        "commissionAsset": asset.name,
    }


def fill_of_order(symbol: Symbol, fill: types.Fill) -> Json:
    return _fill_fields(symbol, fill) | {"tradeId": fill.trade_id}


def fill_of_account(symbol: Symbol, fill: types.Fill) -> Json:
    return _fill_fields(symbol, fill) | {
        "symbol": symbol.name,
        "id": fill.trade_id,
        "orderId": fill.order_number,
        "orderListId": -1,
        "quoteQty": symbol.quote.amount(fill.quote_quantity),
        "time": milliseconds(fill.time),
        "isBuyer": fill.side == types.SIDE_BUY,
        "isMaker": fill.maker,
        "isBestMatch": True,
    }

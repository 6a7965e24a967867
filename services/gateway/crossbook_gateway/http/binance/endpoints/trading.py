"""These endpoints place, cancel and replace orders."""

from collections.abc import Awaitable
from contextlib import aclosing, suppress

from crossbook_bus.errors import Unavailable
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import types_pb2 as types
from crossbook_common.values import names
from crossbook_common.values.errors import Reason, Refusal
from crossbook_common.values.order_enums import CANCELED, is_live
from crossbook_common.values.times import NANOSECONDS
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.http.binance.context import MAX_ROWS, Call, Json
from crossbook_gateway.http.binance.endpoints import order_json
from crossbook_gateway.http.binance.endpoints.account import find_order, pair_of
from crossbook_gateway.http.binance.endpoints.order_params import read_order, set_worst_price
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode, body_of
from crossbook_gateway.http.binance.symbols import Symbol
from crossbook_gateway.replica.slices import map_in_slices

# A shard's clock may be this far behind the gateway's.
_SKEW = 2 * NANOSECONDS
# These parameters hold the number and the client id of the order to cancel, and the cancel's id.
CANCEL_PARAMS = ("orderId", "origClientOrderId", "newClientOrderId")
REPLACE_PARAMS = ("cancelOrderId", "cancelOrigClientOrderId", "cancelNewClientOrderId")


async def place(call: Call) -> Json:
    symbol = await call.symbol()
    return await _place(call, symbol, read_order(call, symbol), _response_form(call))


async def test(call: Call) -> Json:
    symbol = await call.symbol()
    _response_form(call)
    await _validate(call, symbol, read_order(call, symbol))
    return {}


def _response_form(call: Call) -> str:
    default = "FULL" if call.params.text("type") in ("LIMIT", "MARKET") else "ACK"
    return call.params.word("newOrderRespType", default, "ACK", "RESULT", "FULL")


async def _validate(call: Call, symbol: Symbol, request: api.PlaceOrderRequest) -> None:
    await set_worst_price(call, symbol, request)
    await call.api.check_order(request, call.caller)


async def _place(call: Call, symbol: Symbol, request: api.PlaceOrderRequest, form: str) -> Json:
    try:
        await set_worst_price(call, symbol, request)
        response: api.PlaceOrderResponse = await call.rpc(request)
    except Refusal as refusal:
        # The first attempt may have moved the book, so a repeat can get a different worst price, or
        # find no price at all.
        may_be_repeat = refusal.reason in (Reason.ALREADY_EXISTS, Reason.NOT_FOUND)
        if not may_be_repeat or (order := await _placed_before(call, request)) is None:
            raise
    else:
        order = _repeated(call, response.order) if response.repeated else response.order
    return await _response(call, symbol, order, form)


async def _placed_before(call: Call, request: api.PlaceOrderRequest) -> types.Order | None:
    payer = call.command_payer
    existing = await call.api.orders.by_id(payer, payer.account, request.order_id)
    return None if existing is None else _repeated(call, to_proto.order(existing, None))


def _repeated(call: Call, order: types.Order) -> types.Order:
    """Return the order that a repeated request placed, or refuse if the client chose its id. A
    client's id may be used only once, whereas a derived id shows that the request is the same."""
    if "newClientOrderId" in call.params:
        message = f"{order.order_id} was placed before, as order {order.number}"
        raise Refusal(Reason.ALREADY_EXISTS, message)
    return order


async def _response(call: Call, symbol: Symbol, order: types.Order, form: str) -> Json:
    call.api.orders.remember_id(order.number, order.order_id)
    result = order_json.changed(symbol, order)
    if form == "ACK":
        return order_json.acknowledged(symbol, order) | {"transactTime": result["transactTime"]}
    if form == "FULL" and (fills := await _fills(call, symbol, order)) is not None:
        result["fills"] = fills
    return result


async def _fills(call: Call, symbol: Symbol, order: types.Order) -> list[Json] | None:
    """Return the fills that the order's executed quantity includes, or None if they cannot be read.
    The order has been placed, so a failed read must not turn its response into an error."""
    left, _ = order_json.traded(order)
    if not left:
        return []
    with suppress(Refusal, Unavailable):
        payer = call.command_payer
        rows = await call.api.trades.recent_fills_of(payer, order.number, order.order_id)
        if rows is not None:
            fills = await map_in_slices(lambda row: to_proto.fill(row, symbol.in_atoms), rows)
            counted = [one for one in fills if (left := left - int(one.quantity)) >= 0]
            return await map_in_slices(lambda one: order_json.fill_of_order(symbol, one), counted)
    return None


async def cancel(call: Call) -> Json:
    return await _cancel(call, await call.symbol(), CANCEL_PARAMS)


async def _cancel(call: Call, symbol: Symbol, param_names: tuple[str, str, str]) -> Json:
    params = call.params
    number_param, id_param, cancel_id_param = param_names
    if cancel_id := params.text(cancel_id_param, ""):
        names.ORDER_ID.check(cancel_id_param, cancel_id)
    found = await find_order(call, call.command_payer, number_param, id_param, only_open=True)
    message = f"{call.caller.account} has no such open order on {symbol.name}"
    unknown = BinanceRefusal(ErrorCode.CANCEL_REJECTED, message, Reason.NOT_FOUND)
    # An order that is named only by its client id may still be pending, so the cancel is sent even
    # if the order was not found.
    if found is None and number_param in params:
        raise unknown
    if found is not None and (pair_of(found) != symbol.pair or not is_live(found.status)):
        raise unknown
    request = api.CancelOrderRequest(
        order_id=params.text(id_param) if found is None else found.terms.order_id,
        deadline=to_proto.timestamp(call.window.closes),
    )
    try:
        order = (await call.rpc(request)).order
    except Refusal as refusal:
        raise unknown if refusal.reason is Reason.NOT_FOUND else refusal from None
    is_this_market = (order.base_denom, order.quote_denom) == symbol.pair
    if order.status != types.ORDER_STATUS_CANCELED or not is_this_market:
        raise unknown
    return order_json.canceled(symbol, order, cancel_id)


async def cancel_all(call: Call) -> list[Json]:
    """Cancel the market's orders, and only then read them, so that no row limit delays a cancel."""
    symbol, began = await call.symbol(), call.api.now() - _SKEW
    count = (await call.rpc(api.CancelAllRequest(**symbol.denoms))).canceled
    if not count:
        message = f"{call.caller.account} has no open order on {symbol.name}"
        raise BinanceRefusal(ErrorCode.CANCEL_REJECTED, message, Reason.NOT_FOUND)
    found = []
    try:
        async with aclosing(call.api.orders.closed(call.command_payer)) as newest_first:
            async for order in newest_first:
                if order.updated < began:
                    break
                if order.status is CANCELED and pair_of(order) == symbol.pair:
                    found.append(order)
                if len(found) == min(count, MAX_ROWS):
                    break
    except (Refusal, Unavailable) as error:
        raise Unavailable(f"{count} orders were cancelled, but cannot be listed: {error}") from None
    found.sort(key=lambda order: order.ref)
    return await map_in_slices(
        lambda one: order_json.canceled(symbol, to_proto.order(one, None)), found
    )


async def replace(call: Call) -> Json:
    """Cancel one order and place another.

    The new order is validated first, so that a mistake in it does not cost the old order its place.
    A repeat of a request that placed its order gets the same response.
    """
    params, symbol = call.params, await call.symbol()
    modes = {"STOP_ON_FAILURE": False, "ALLOW_FAILURE": True}
    allow_failure = params.choice("cancelReplaceMode", modes)
    request, form = read_order(call, symbol), _response_form(call)
    existing = await _placed_before(call, request)
    if existing is None:
        await _validate(call, symbol, request)
    call.api.budgets.debit(call.caller, 1)
    number_param, id_param, _ = REPLACE_PARAMS
    old = await find_order(call, call.command_payer, number_param, id_param) if existing else None
    if old is not None and old.status is CANCELED:
        cancelled = "SUCCESS"
        cancel_response = order_json.canceled(symbol, to_proto.order(old, None))
    else:
        cancelled, cancel_response = await _attempt(_cancel(call, symbol, REPLACE_PARAMS))
    placed, order_response = "NOT_ATTEMPTED", None
    if existing is not None:
        placed, order_response = "SUCCESS", await _response(call, symbol, existing, form)
    elif allow_failure or cancelled == "SUCCESS":
        placed, order_response = await _attempt(_place(call, symbol, request, form))
    outcome = {
        "cancelResult": cancelled,
        "newOrderResult": placed,
        "cancelResponse": cancel_response,
        "newOrderResponse": order_response,
    }
    if cancelled == placed == "SUCCESS":
        return outcome
    is_half_done = "SUCCESS" in (cancelled, placed)
    code = ErrorCode.REPLACE_HALF_FAILED if is_half_done else ErrorCode.REPLACE_FAILED
    raise BinanceRefusal(code, f"the cancel: {cancelled}; the new order: {placed}", data=outcome)


async def _attempt(half: Awaitable[Json]) -> tuple[str, Json]:
    try:
        return "SUCCESS", await half
    except Refusal as refusal:
        if refusal.reason is Reason.FORGOTTEN:
            raise
        return "FAILURE", body_of(refusal, refusal.message)

"""Places, cancels and replaces orders."""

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
from crossbook_gateway.http.binance.context import MOST_ROWS, Call, Json
from crossbook_gateway.http.binance.endpoints import order_json
from crossbook_gateway.http.binance.endpoints.account import find_order, pair_of
from crossbook_gateway.http.binance.endpoints.order_params import protect, read_order
from crossbook_gateway.http.binance.errors import Code, Rejected, body_of
from crossbook_gateway.http.binance.symbols import Symbol
from crossbook_gateway.replica.slices import mapped

# How far a shard's clock may be behind this gateway's.
_SKEW = 2 * NANOSECONDS


async def place(call: Call) -> Json:
    symbol = await call.symbol()
    return await _place(call, symbol, read_order(call, symbol), _form(call))


async def test(call: Call) -> Json:
    symbol = await call.symbol()
    _form(call)
    await _check(call, symbol, read_order(call, symbol))
    return {}


def _form(call: Call) -> str:
    usual = "FULL" if call.params.text("type") in ("LIMIT", "MARKET") else "ACK"
    return call.params.word("newOrderRespType", usual, "ACK", "RESULT", "FULL")


async def _check(call: Call, symbol: Symbol, request: api.PlaceOrderRequest) -> None:
    await protect(call, symbol, request)
    await call.api.check_order(request, call.caller)


async def _place(call: Call, symbol: Symbol, request: api.PlaceOrderRequest, form: str) -> Json:
    try:
        await protect(call, symbol, request)
        response: api.PlaceOrderResponse = await call.ask(request)
    except Refusal as refusal:
        # A first try may have moved the book, and with it the worst price of this one.
        may_be_repeat = refusal.reason in (Reason.ALREADY_EXISTS, Reason.NOT_FOUND)
        if not may_be_repeat or (order := await _placed_before(call, request)) is None:
            raise
    else:
        order = _repeated(call, response.order) if response.repeated else response.order
    return await _answer(call, symbol, order, form)


async def _placed_before(call: Call, request: api.PlaceOrderRequest) -> types.Order | None:
    first = await call.api.orders.by_id(call.trader, call.caller.account, request.order_id)
    return None if first is None else _repeated(call, to_proto.order(first, None))


def _repeated(call: Call, order: types.Order) -> types.Order:
    """An id that the client gave may be used once. One that was made up marks a repeat of the very
    request, which is answered with its order."""
    if "newClientOrderId" in call.params:
        message = f"{order.order_id} was placed before, as order {order.number}"
        raise Refusal(Reason.ALREADY_EXISTS, message)
    return order


async def _answer(call: Call, symbol: Symbol, order: types.Order, form: str) -> Json:
    call.api.orders.note(order.number, order.order_id)
    shown = order_json.changed(symbol, order)
    if form == "ACK":
        return order_json.acknowledged(symbol, order) | {"transactTime": shown["transactTime"]}
    if form == "FULL" and (fills := await _fills(call, symbol, order)) is not None:
        shown["fills"] = fills
    return shown


async def _fills(call: Call, symbol: Symbol, order: types.Order) -> list[Json] | None:
    """Those that the order's figures count. None if they cannot be read: the order stands, and its
    answer must not turn into an error."""
    left, _ = order_json.traded(order)
    if not left:
        return []
    with suppress(Refusal, Unavailable):
        rows = await call.api.trades.recent_fills_of(call.trader, order.number, order.order_id)
        if rows is not None:
            fills = await mapped(lambda row: to_proto.fill(row, symbol.in_atoms), rows)
            counted = [one for one in fills if (left := left - int(one.quantity)) >= 0]
            return await mapped(lambda one: order_json.fill_of_order(symbol, one), counted)
    return None


async def cancel(call: Call) -> Json:
    return await _cancel(
        call, await call.symbol(), "orderId", "origClientOrderId", "newClientOrderId"
    )


async def _cancel(call: Call, symbol: Symbol, by_number: str, by_id: str, own_id: str) -> Json:
    params = call.params
    if cancel_id := params.text(own_id, ""):
        names.ORDER_ID.check(own_id, cancel_id)
    found = await find_order(call, call.trader, by_number, by_id, only_open=True)
    unknown = Rejected(
        Code.CANCEL_REJECTED,
        f"{call.caller.account} has no such open order on {symbol.name}",
        Reason.NOT_FOUND,
    )
    # One that is not found by its id alone may be on its way in, and must still be stopped.
    if found is None and by_number in params:
        raise unknown
    if found is not None and (pair_of(found) != symbol.pair or not is_live(found.status)):
        raise unknown
    request = api.CancelOrderRequest(
        order_id=params.text(by_id) if found is None else found.terms.order_id,
        deadline=to_proto.timestamp(call.window.closes),
    )
    try:
        order = (await call.ask(request)).order
    except Refusal as refusal:
        raise unknown if refusal.reason is Reason.NOT_FOUND else refusal from None
    is_here = (order.base_denom, order.quote_denom) == symbol.pair
    if order.status != types.ORDER_STATUS_CANCELED or not is_here:
        raise unknown
    return order_json.canceled(symbol, order, cancel_id)


async def cancel_all(call: Call) -> list[Json]:
    """It cancels first and reads afterwards, so that no limit on reading can hold it up."""
    symbol, began = await call.symbol(), call.api.now() - _SKEW
    count = (await call.ask(api.CancelAllRequest(**symbol.denoms))).canceled
    if not count:
        message = f"{call.caller.account} has no open order on {symbol.name}"
        raise Rejected(Code.CANCEL_REJECTED, message, Reason.NOT_FOUND)
    found = []
    try:
        async with aclosing(call.api.orders.closed(call.trader)) as newest_first:
            async for order in newest_first:
                if order.updated < began:
                    break
                if order.status is CANCELED and pair_of(order) == symbol.pair:
                    found.append(order)
                if len(found) == min(count, MOST_ROWS):
                    break
    except (Refusal, Unavailable) as error:
        raise Unavailable(f"{count} orders were cancelled, but cannot be listed: {error}") from None
    found.sort(key=lambda order: order.ref)
    return await mapped(lambda one: order_json.canceled(symbol, to_proto.order(one, None)), found)


async def replace(call: Call) -> Json:
    """The new order is checked first, so that a misspelled one does not cost the old its place.
    A repeat of a request that placed it is answered as that was."""
    params, symbol = call.params, await call.symbol()
    goes_on = params.choice("cancelReplaceMode", {"STOP_ON_FAILURE": False, "ALLOW_FAILURE": True})
    request, form = read_order(call, symbol), _form(call)
    old_by = ("cancelOrderId", "cancelOrigClientOrderId")
    first = await _placed_before(call, request)
    if first is None:
        await _check(call, symbol, request)
    call.api.budgets.debit(call.caller, 1)
    old = await find_order(call, call.trader, *old_by) if first else None
    if old is not None and old.status is CANCELED:
        cancelled, cancel_response = (
            "SUCCESS",
            order_json.canceled(symbol, to_proto.order(old, None)),
        )
    else:
        cancelled, cancel_response = await _attempt(
            _cancel(call, symbol, *old_by, "cancelNewClientOrderId")
        )
    placed, order_response = "NOT_ATTEMPTED", None
    if first is not None:
        placed, order_response = "SUCCESS", await _answer(call, symbol, first, form)
    elif goes_on or cancelled == "SUCCESS":
        placed, order_response = await _attempt(_place(call, symbol, request, form))
    outcome = {
        "cancelResult": cancelled,
        "newOrderResult": placed,
        "cancelResponse": cancel_response,
        "newOrderResponse": order_response,
    }
    if cancelled == placed == "SUCCESS":
        return outcome
    code = Code.REPLACE_HALF_FAILED if "SUCCESS" in (cancelled, placed) else Code.REPLACE_FAILED
    raise Rejected(code, f"the cancel: {cancelled}; the new order: {placed}", data=outcome)


async def _attempt(half: Awaitable[Json]) -> tuple[str, Json]:
    try:
        return "SUCCESS", await half
    except Refusal as refusal:
        if refusal.reason is Reason.FORGOTTEN:
            raise
        return "FAILURE", body_of(refusal, refusal.message)

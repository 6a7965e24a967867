"""These endpoints report an account's balances, fee rates, orders and fills."""

from dataclasses import replace
from hashlib import sha256

from crossbook_common.domain.catalog import Fees, Scope
from crossbook_common.records.orders import Order
from crossbook_common.v1 import types_pb2
from crossbook_common.v1.trading_pb2 import GetBalancesRequest
from crossbook_common.values import names
from crossbook_common.values.errors import Reason
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.http.binance.context import Call, Json
from crossbook_gateway.http.binance.endpoints import order_json
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode
from crossbook_gateway.http.binance.symbols import ZERO, BinanceAsset, Symbol, scaled
from crossbook_gateway.replica.market_list import Pair
from crossbook_gateway.replica.slices import map_in_slices


async def account(call: Call) -> Json:
    """Return the account's balances. Fees are set per market, so this reports the highest rates."""
    caller, omits_zero = call.caller, call.params.flag("omitZeroBalances")
    balances = {one.denom: one for one in (await call.rpc(GetBalancesRequest())).balances}
    table, empty = await call.context.symbol_table.recent(), types_pb2.Balance()
    if not balances.keys() <= table.assets.keys():
        table = await call.context.symbol_table.latest()
    denoms = [one for one in balances if balances[one].total != "0"] if omits_zero else table.assets
    await call.charge_rows(len(denoms))

    def balance(denom: str) -> Json:
        asset = table.assets[denom]
        free, locked = free_and_locked(asset, balances.get(denom, empty))
        return {"asset": asset.name, "free": free, "locked": locked}

    fees = [Fees(), *(symbol.grid.fees for symbol in table.by_name.values())]
    highest = Fees(max(one.maker_bps for one in fees), max(one.taker_bps for one in fees))
    return {
        "makerCommission": highest.maker_bps,
        "takerCommission": highest.taker_bps,
        "buyerCommission": 0,
        "sellerCommission": 0,
        "commissionRates": _rates(highest),
        "canTrade": not caller.scopes or Scope.TRADE in caller.scopes,
        "canWithdraw": False,
        "canDeposit": False,
        "brokered": False,
        "requireSelfTradePrevention": False,
        "preventSor": False,
        "updateTime": call.context.now(),
        "accountType": "SPOT",
        "balances": await map_in_slices(balance, denoms),
        "permissions": ["SPOT"],
        "uid": int.from_bytes(sha256(caller.account.encode()).digest()[:6]),
    }


def free_and_locked(asset: BinanceAsset, balance: types_pb2.Balance) -> tuple[str, str]:
    """Split a balance into two parts that add up to its total. Frozen funds count as locked."""
    free = int(balance.available or 0)
    return asset.amount(free), asset.amount(int(balance.total or 0) - free)


async def commission(call: Call) -> Json:
    # Wait for the table to be current, since `symbol` alone may return stale fees.
    await call.context.symbol_table.latest()
    symbol = await call.symbol()
    return {
        "symbol": symbol.name,
        "standardCommission": _rates(symbol.grid.fees),
        "specialCommission": _rates(Fees()),
        "taxCommission": _rates(Fees()),
        "discount": {
            "enabledForAccount": False,
            "enabledForSymbol": False,
            "discountAsset": None,
            "discount": ZERO,
        },
    }


def _rates(fees: Fees) -> Json:
    maker, taker = scaled(fees.maker_bps, -4), scaled(fees.taker_bps, -4)
    return {"maker": maker, "taker": taker, "buyer": ZERO, "seller": ZERO}


def pair_of(order: Order) -> Pair:
    return order.terms.base, order.terms.quote


async def find_order(
    call: Call, payer: Caller, number_param: str, id_param: str, only_open: bool = False
) -> Order | None:
    """Return the order that either of two parameters names. If both are given, they must agree."""
    params, orders = call.params, call.api.orders
    if id_param in params:
        order_id = names.ORDER_ID.check(id_param, params.text(id_param))
        order = await orders.by_id(payer, payer.account, order_id, only_open)
        return order if order and params.integer(number_param, order.ref) == order.ref else None
    if number_param not in params:
        raise BinanceRefusal(ErrorCode.MISSING_PARAMETER, f"give {number_param} or {id_param}")
    return await orders.by_number(payer, params.integer(number_param), only_open)


async def order(call: Call) -> Json:
    symbol = await call.symbol()
    found = await find_order(call, call.caller, "orderId", "origClientOrderId")
    if found is None or pair_of(found) != symbol.pair:
        message = f"{call.caller.account} has no such order on {symbol.name}"
        raise BinanceRefusal(ErrorCode.NO_SUCH_ORDER, message, Reason.NOT_FOUND)
    return _queried(symbol, found)


async def open_orders(call: Call) -> list[Json]:
    named, table = await call.symbols(), call.context.symbol_table
    by_pair = {named[0].pair: named[0]} if named else (await table.latest()).by_pair
    found = [one for one in await call.api.orders.open(call.caller) if pair_of(one) in by_pair]
    return await map_in_slices(lambda one: _queried(by_pair[pair_of(one)], one), found)


async def all_orders(call: Call) -> list[Json]:
    symbol = await call.symbol()
    found = await call.api.orders.of_market(call.caller, symbol.pair, call.query_range("orderId"))
    return await map_in_slices(lambda one: _queried(symbol, one), found)


def _queried(symbol: Symbol, found: Order) -> Json:
    return order_json.queried(symbol, to_proto.order(found, None))


async def fills(call: Call) -> list[Json]:
    """List the account's fills. The two fills of a self-trade share a trade id, so one extra row is
    read, and kept if the page would otherwise end between them."""
    symbol, requested, trades = await call.symbol(), call.query_range("fromId"), call.api.trades
    forward = requested.forward or "orderId" in call.params
    extended = replace(requested, limit=requested.limit + 1, forward=forward)
    if "orderId" in call.params:
        call.params.forbid("orderId", "startTime", "endTime")
        number = call.params.integer("orderId")
        found = await trades.fills_of(call.caller, number, extended)
    else:
        found = await trades.fills(call.caller, symbol.pair, extended)
    extra, neighbour = (-1, -2) if forward else (0, 1)
    if len(found) > requested.limit and found[extra].trade_id != found[neighbour].trade_id:
        del found[extra]
    return await map_in_slices(
        lambda row: order_json.fill_of_account(symbol, to_proto.fill(row, symbol.in_atoms)),
        [row for row in found if (row.base, row.quote) == symbol.pair],
    )

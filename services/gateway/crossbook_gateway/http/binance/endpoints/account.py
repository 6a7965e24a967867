"""What an account has and has done."""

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
from crossbook_gateway.http.binance.errors import Code, Rejected
from crossbook_gateway.http.binance.symbols import ZERO, Coin, Symbol, scaled
from crossbook_gateway.replica.market_list import Pair
from crossbook_gateway.replica.slices import mapped


async def account(call: Call) -> Json:
    """Fees belong to a market, so it shows the highest."""
    caller, omits_zero = call.caller, call.params.flag("omitZeroBalances")
    held = {one.denom: one for one in (await call.ask(GetBalancesRequest())).balances}
    listed, nothing = await call.venue.listing.recent(), types_pb2.Balance()
    if not held.keys() <= listed.coins.keys():
        listed = await call.venue.listing.latest()
    denoms = [one for one in held if held[one].total != "0"] if omits_zero else list(listed.coins)
    await call.pay(len(denoms))

    def balance(denom: str) -> Json:
        coin = listed.coins[denom]
        free, locked = free_and_locked(coin, held.get(denom, nothing))
        return {"asset": coin.name, "free": free, "locked": locked}

    fees = [Fees(), *(symbol.grid.fees for symbol in listed.by_name.values())]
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
        "updateTime": call.venue.now(),
        "accountType": "SPOT",
        "balances": await mapped(balance, denoms),
        "permissions": ["SPOT"],
        "uid": int.from_bytes(sha256(caller.account.encode()).digest()[:6]),
    }


def free_and_locked(coin: Coin, balance: types_pb2.Balance) -> tuple[str, str]:
    """They add up to the total, so what is frozen counts as locked."""
    free = int(balance.available or 0)
    return coin.amount(free), coin.amount(int(balance.total or 0) - free)


async def commission(call: Call) -> Json:
    await call.venue.listing.latest()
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
    call: Call, payer: Caller, by_number: str, by_id: str, only_open: bool = False
) -> Order | None:
    """The one that either parameter names. Given both, they must agree."""
    params, orders = call.params, call.api.orders
    if by_id in params:
        order_id = names.ORDER_ID.check(by_id, params.text(by_id))
        order = await orders.by_id(payer, payer.account, order_id, only_open)
        return order if order and params.whole(by_number, order.ref) == order.ref else None
    if by_number not in params:
        raise Rejected(Code.MISSING_PARAMETER, f"give {by_number} or {by_id}")
    return await orders.by_number(payer, params.whole(by_number), only_open)


async def order(call: Call) -> Json:
    symbol = await call.symbol()
    found = await find_order(call, call.caller, "orderId", "origClientOrderId")
    if found is None or pair_of(found) != symbol.pair:
        message = f"{call.caller.account} has no such order on {symbol.name}"
        raise Rejected(Code.NO_SUCH_ORDER, message, Reason.NOT_FOUND)
    return _queried(symbol, found)


async def open_orders(call: Call) -> list[Json]:
    named = await call.symbols()
    shown = {named[0].pair: named[0]} if named else (await call.venue.listing.latest()).by_pair
    found = [one for one in await call.api.orders.open(call.caller) if pair_of(one) in shown]
    return await mapped(lambda one: _queried(shown[pair_of(one)], one), found)


async def all_orders(call: Call) -> list[Json]:
    symbol = await call.symbol()
    found = await call.api.orders.of_market(call.caller, symbol.pair, call.span("orderId"))
    return await mapped(lambda one: _queried(symbol, one), found)


def _queried(symbol: Symbol, found: Order) -> Json:
    return order_json.queried(symbol, to_proto.order(found, None))


async def fills(call: Call) -> list[Json]:
    """The two fills of a self-trade share an id, so a page never ends between them."""
    symbol, asked, trades = await call.symbol(), call.span("fromId"), call.api.trades
    span = replace(asked, limit=asked.limit + 1, forward=asked.forward or "orderId" in call.params)
    if "orderId" in call.params:
        call.params.forbid("orderId", "startTime", "endTime")
        number = call.params.whole("orderId")
        found = await trades.fills_of(call.caller, number, span)
    else:
        found = await trades.fills(call.caller, symbol.pair, span)
    spare, edge = (-1, -2) if span.forward else (0, 1)
    if len(found) > asked.limit and found[spare].trade_id != found[edge].trade_id:
        del found[spare]
    return await mapped(
        lambda row: order_json.fill_of_account(symbol, to_proto.fill(row, symbol.in_atoms)),
        [row for row in found if (row.base, row.quote) == symbol.pair],
    )

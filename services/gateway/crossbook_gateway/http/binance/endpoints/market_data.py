"""These endpoints report a market's order book and trades."""

from collections.abc import Callable
from functools import partial

from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.v1.types_pb2 import SIDE_SELL
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.http.binance.context import Call, Json, milliseconds
from crossbook_gateway.http.binance.symbols import Symbol
from crossbook_gateway.replica.slices import map_in_slices

_DEFAULT_LEVELS, _MAX_LEVELS = 100, 5000


async def depth(call: Call) -> Json:
    symbol, limit = await call.symbol(), call.params.limit(_DEFAULT_LEVELS, _MAX_LEVELS)
    book = await call.rpc(api.GetOrderBookRequest(**symbol.denoms, depth=limit))
    return {
        "lastUpdateId": book.book_sequence,
        "bids": await map_in_slices(partial(level, symbol), book.bids),
        "asks": await map_in_slices(partial(level, symbol), book.asks),
    }


def level(symbol: Symbol, price_level: api.Level) -> tuple[str, str]:
    return symbol.price(price_level.price), symbol.base.amount(price_level.quantity)


def _trade(symbol: Symbol, trade: api.Trade) -> Json:
    return {
        "id": trade.trade_id,
        "price": symbol.price(trade.price.value),
        "qty": symbol.base.amount(trade.quantity),
        "quoteQty": symbol.quote.amount(trade.quote_quantity),
        "time": milliseconds(trade.time),
        "isBuyerMaker": trade.taker_side == SIDE_SELL,
        "isBestMatch": True,
    }


async def trades(call: Call, to_json: Callable[[Symbol, api.Trade], Json] = _trade) -> list[Json]:
    symbol, query_range = await call.symbol(), call.query_range("fromId")
    found = await call.api.trades.trades(call.caller, symbol.pair, query_range)
    in_atoms = symbol.in_atoms
    return await map_in_slices(lambda one: to_json(symbol, to_proto.trade(*one, in_atoms)), found)


async def aggregate_trades(call: Call) -> list[Json]:
    return await trades(call, aggregate_trade)


def aggregate_trade(symbol: Symbol, trade: api.Trade) -> Json:
    """Return one trade as an aggregate of its own, so that trade and aggregate ids are equal."""
    return dict.fromkeys("afl", trade.trade_id) | trade_fields(symbol, trade)


def trade_fields(symbol: Symbol, trade: api.Trade) -> Json:
    return {
        "p": symbol.price(trade.price.value),
        "q": symbol.base.amount(trade.quantity),
        "T": milliseconds(trade.time),
        "m": trade.taker_side == SIDE_SELL,
        "M": True,
    }

"""These endpoints report the server's time, its rate limits and each market's trading rules."""

from fractions import Fraction
from functools import partial

from crossbook_common.domain.catalog import MarketState
from crossbook_common.domain.grid import NOTIONAL_LIMIT, as_plain
from crossbook_common.domain.order_rules import MAX_ICEBERG_PARTS
from crossbook_gateway.http.binance.context import Call, Json
from crossbook_gateway.http.binance.endpoints.order_params import SELF_TRADES, TYPES
from crossbook_gateway.http.binance.symbols import PLACES, Symbol, SymbolTable, padded
from crossbook_gateway.replica.slices import map_in_slices

# Clients need an upper bound, and some store it in 96 bits. The exchange accepts larger values.
_UPPER_BOUND = padded(str(10**18))
_ROWS_PER_SYMBOL = 4


async def ping(call: Call) -> Json:
    return {}


async def time(call: Call) -> Json:
    return {"serverTime": call.context.now()}


async def exchange_info(call: Call) -> Json:
    params, table = call.params, await call.context.symbol_table.latest()
    params.choice("permissions", {"SPOT": None, '["SPOT"]': None}, "SPOT")
    status = "symbolStatus" in params and params.word("symbolStatus", "TRADING", "HALT", "BREAK")
    describe = partial(_symbol_info, table, params.flag("showPermissionSets", default=True))
    symbols = await call.symbols() or list(table.by_name.values())
    await call.charge_rows(_ROWS_PER_SYMBOL * len(symbols))
    now, described = call.context.now(), await map_in_slices(describe, symbols)
    return {
        "timezone": "UTC",
        "serverTime": now,
        "rateLimits": _rate_limits(call),
        "exchangeFilters": [],
        "symbols": [one for one in described if status in (False, one["status"])],
    }


def _rate_limits(call: Call) -> list[Json]:
    limits = call.api.limits
    keyless, commands = limits.keyless_calls_per_second, limits.commands_per_second
    return [
        {"rateLimitType": kind, "interval": "SECOND", "intervalNum": 1, "limit": rate}
        for kind, rate in (("REQUEST_WEIGHT", keyless), ("ORDERS", commands))
        if rate
    ]


def _symbol_info(table: SymbolTable, with_permissions: bool, symbol: Symbol) -> Json:
    catalog, base, quote = table.catalog, symbol.base, symbol.quote
    state, params = catalog.market_status(*symbol.pair).state, catalog.params()
    is_halted = params.halted or state == MarketState.CANCEL_ONLY or symbol.grid.restriction
    base_places, quote_places = max(PLACES, base.decimals), max(PLACES, quote.decimals)
    return {
        "symbol": symbol.name,
        "status": "BREAK" if state == MarketState.CLOSED else "HALT" if is_halted else "TRADING",
        "baseAsset": base.name,
        "baseAssetPrecision": base_places,
        "baseCommissionPrecision": base_places,
        "baseDenom": symbol.pair[0],
        "quoteAsset": quote.name,
        # Clients round quoteOrderQty to these, and it must be whole atoms.
        "quotePrecision": quote.decimals,
        "quoteAssetPrecision": quote.decimals,
        "quoteCommissionPrecision": quote_places,
        "quoteDenom": symbol.pair[1],
        "orderTypes": list(TYPES),
        "icebergAllowed": True,
        "ocoAllowed": False,
        "otoAllowed": False,
        "opoAllowed": False,
        "quoteOrderQtyMarketAllowed": True,
        "allowTrailingStop": False,
        "cancelReplaceAllowed": True,
        "amendAllowed": False,
        "pegInstructionsAllowed": False,
        "isSpotTradingAllowed": True,
        "isMarginTradingAllowed": False,
        "filters": _filters(symbol, params.max_orders_per_denom),
        "permissions": ["SPOT"],
        "permissionSets": [["SPOT"]] if with_permissions else [],
        "defaultSelfTradePreventionMode": "NONE",
        "allowedSelfTradePreventionModes": list(SELF_TRADES),
    }


def _filters(symbol: Symbol, max_orders: int) -> list[Json]:
    grid, quote = symbol.grid, symbol.quote
    tick, step = padded(as_plain(grid.tick * grid.display_scale)), symbol.base.amount(grid.step)
    min_notional = Fraction(grid.min_notional) if grid.is_decimal else grid.tick * grid.step
    price = {"minPrice": tick, "maxPrice": _UPPER_BOUND, "tickSize": tick}
    lot = {"minQty": step, "maxQty": _UPPER_BOUND, "stepSize": step}
    return [
        {"filterType": "PRICE_FILTER", **price},
        {"filterType": "LOT_SIZE", **lot},
        {"filterType": "ICEBERG_PARTS", "limit": MAX_ICEBERG_PARTS},
        {"filterType": "MARKET_LOT_SIZE", **lot},
        {
            "filterType": "NOTIONAL",
            "minNotional": quote.amount(int(min_notional)),
            "applyMinToMarket": grid.is_decimal,
            "maxNotional": quote.amount(NOTIONAL_LIMIT - 1) if grid.is_decimal else _UPPER_BOUND,
            "applyMaxToMarket": grid.is_decimal,
            "avgPriceMins": 0,
        },
        {"filterType": "MAX_NUM_ORDERS", "maxNumOrders": max_orders},
    ]

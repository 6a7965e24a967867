"""What the exchange says of itself and of its markets' rules."""

from fractions import Fraction
from functools import partial

from crossbook_common.domain.catalog import MarketState
from crossbook_common.domain.grid import NOTIONAL_LIMIT, as_plain
from crossbook_common.domain.order_rules import MOST_PARTS
from crossbook_gateway.http.binance.context import Call, Json
from crossbook_gateway.http.binance.endpoints.order_params import SELF_TRADES, TYPES
from crossbook_gateway.http.binance.symbols import PLACES, Symbol, Symbols, padded
from crossbook_gateway.replica.slices import mapped

# Clients want an upper bound, and some hold it in 96 bits. The exchange takes more.
_MOST = padded(str(10**18))
_ROWS_A_SYMBOL = 4


async def ping(call: Call) -> Json:
    return {}


async def time(call: Call) -> Json:
    return {"serverTime": call.venue.now()}


async def exchange_info(call: Call) -> Json:
    params, listed = call.params, await call.venue.listing.latest()
    params.choice("permissions", {"SPOT": None, '["SPOT"]': None}, "SPOT")
    status = "symbolStatus" in params and params.word("symbolStatus", "TRADING", "HALT", "BREAK")
    describe = partial(_described, listed, params.flag("showPermissionSets", default=True))
    symbols = await call.symbols() or list(listed.by_name.values())
    await call.pay(_ROWS_A_SYMBOL * len(symbols))
    return {
        "timezone": "UTC",
        "serverTime": call.venue.now(),
        "rateLimits": _rate_limits(call),
        "exchangeFilters": [],
        "symbols": [
            one for one in await mapped(describe, symbols) if status in (False, one["status"])
        ],
    }


def _rate_limits(call: Call) -> list[Json]:
    limits = call.api.limits
    rates = {
        "REQUEST_WEIGHT": limits.keyless_calls_per_second,
        "ORDERS": limits.commands_per_second,
    }
    return [
        {"rateLimitType": kind, "interval": "SECOND", "intervalNum": 1, "limit": rate}
        for kind, rate in rates.items()
        if rate
    ]


def _described(listed: Symbols, with_permissions: bool, symbol: Symbol) -> Json:
    catalog, base, quote = listed.catalog, symbol.base, symbol.quote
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


def _filters(symbol: Symbol, most_orders: int) -> list[Json]:
    grid, quote = symbol.grid, symbol.quote
    tick, step = padded(as_plain(grid.tick * grid.display_scale)), symbol.base.amount(grid.step)
    least = Fraction(grid.least_notional) if grid.is_decimal else grid.tick * grid.step
    lot = {"minQty": step, "maxQty": _MOST, "stepSize": step}
    return [
        {"filterType": "PRICE_FILTER", "minPrice": tick, "maxPrice": _MOST, "tickSize": tick},
        {"filterType": "LOT_SIZE", **lot},
        {"filterType": "ICEBERG_PARTS", "limit": MOST_PARTS},
        {"filterType": "MARKET_LOT_SIZE", **lot},
        {
            "filterType": "NOTIONAL",
            "minNotional": quote.amount(int(least)),
            "applyMinToMarket": grid.is_decimal,
            "maxNotional": quote.amount(NOTIONAL_LIMIT - 1) if grid.is_decimal else _MOST,
            "applyMaxToMarket": grid.is_decimal,
            "avgPriceMins": 0,
        },
        {"filterType": "MAX_NUM_ORDERS", "maxNumOrders": most_orders},
    ]

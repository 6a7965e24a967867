"""Validates the parameters, assets and markets in an operator's requests."""

from hashlib import sha256
from typing import Any

from crossbook_common.domain import catalog
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.values import names
from crossbook_common.values.errors import invalid
from crossbook_common.values.money import parse_amount, parse_positive_decimal
from crossbook_common.values.price import MAX_EXPONENT, parse_price
from crossbook_gateway import fields
from crossbook_gateway.access.caller import denied

MAX_DECIMALS = 18
SWITCHES = ("halted", "opened_markets_only")
_MAX_TRADE_WITH = 1000
_EXPONENT = (-MAX_EXPONENT, MAX_EXPONENT)
_RECENT_ROWS = (1, 10_000_000)
_RANGES = {
    "price_tick_exponent": _EXPONENT,
    "quantity_step_exponent": _EXPONENT,
    "max_orders_per_denom": (0, 2**64 - 1),
    "closed_order_history": _RECENT_ROWS,
    "fill_history": _RECENT_ROWS,
    "account_update_history": _RECENT_ROWS,
    "trade_history": _RECENT_ROWS,
    # A ticker needs a day of minutes.
    "candle_history": (1440, _RECENT_ROWS[1]),
}


def require(asset: catalog.Asset, feature: catalog.Feature) -> None:
    if not asset.has(feature):
        raise denied(f"this needs FEATURE_{feature.name}, which {asset.denom} was created without")


def in_range(field: str, number: int, minimum: int, maximum: int) -> int:
    if not minimum <= number <= maximum:
        raise invalid(f"{field} is {number}; use {minimum} to {maximum}")
    return number


def param_changes(params: api.Params) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for field, value in params.ListFields():
        name = field.name
        if name in _RANGES:
            changes[name] = in_range(name, value, *_RANGES[name])
        elif name == "default_unified_ref_amount":
            changes[name] = ref_amount(name, value)
        elif name in SWITCHES:
            changes[name] = value
        elif name == "fee_account":
            changes[name] = names.ACCOUNT.check(name, value)
        elif name == "order_reserve":
            changes["reserve_denom"] = names.DENOM.check("order_reserve.denom", value.denom)
            changes["reserve_amount"] = str(parse_amount("order_reserve.amount", value.amount))
        elif fields.choice(name, value, api.TICK_ROUNDING_FLOOR, 0):
            changes["price_tick_rounds_up"] = value == api.TICK_ROUNDING_CEIL
    return changes


def ref_amount(field: str, text: str) -> str:
    parse_positive_decimal(field, text)
    return text


def trade_with(denoms: list[str]) -> list[str]:
    in_range("the length of denoms_to_trade_with", len(denoms), 0, _MAX_TRADE_WITH)
    return sorted({names.DENOM.check("denoms_to_trade_with", denom) for denom in denoms})


def new_asset(request: api.CreateAssetRequest) -> catalog.Asset:
    features = {in_range("a feature", one, 1, len(catalog.Feature)) for one in request.features}
    ref = request.unified_ref_amount
    asset = catalog.Asset(
        denom=names.DENOM.check("denom", request.denom),
        decimals=in_range("decimals", request.decimals, 0, MAX_DECIMALS),
        symbol=request.symbol and names.SYMBOL.check("symbol", request.symbol),
        unified_ref_amount=ref and ref_amount("unified_ref_amount", ref),
        admin=request.admin and names.ACCOUNT.check("admin", request.admin),
        features=sorted(features),
        denoms_to_trade_with=trade_with(list(request.denoms_to_trade_with)),
        extension_sha256=sha256(request.extension).hexdigest() if request.extension else "",
    )
    if asset.denoms_to_trade_with:
        require(asset, catalog.Feature.RESTRICT_DEX)
    if request.extension and not asset.has(catalog.Feature.EXTENSION):
        raise invalid("an extension needs FEATURE_EXTENSION among the asset's features")
    return asset


def status_changes(request: api.UpdateMarketRequest) -> dict[str, int]:
    changes: dict[str, int] = {}
    if state := fields.choice("state", request.state, catalog.MarketState.CLOSED, 0):
        changes["state"] = state
    if request.HasField("price_band_bps"):
        changes["band_bps"] = request.price_band_bps
    return changes


def reference(request: api.UpdateMarketRequest) -> str:
    if request.HasField("reference_price") and not request.reference_price:
        raise invalid("reference_price is empty; give a price in atoms, or leave it unset")
    return parse_price(request.reference_price, "reference_price").text


def new_market(request: api.OpenMarketRequest | api.UpdateMarketRequest) -> catalog.Market:
    base, quote = request.base_denom, request.quote_denom
    names.check_pair(base, quote)
    if request.HasField("decimals"):
        grid = request.decimals
        decimals = (grid.price_decimals, grid.base_quantity_decimals)
        return catalog.DecimalMarket(base, quote, *decimals, grid.max_price_sig_figs)
    if not request.HasField("lots"):
        raise invalid("a market needs a grid; set lots or decimals")
    base_lot = _lot_size("base_lot_size", request.lots.base_lot_size)
    quote_lot = _lot_size("quote_lot_size", request.lots.quote_lot_size)
    tick = parse_amount("tick_size", request.lots.tick_size, 1)
    return catalog.LotMarket(base, quote, base_lot, quote_lot, str(tick))


def _lot_size(field: str, text: str) -> int:
    return in_range(field, parse_amount(field, text), 1, 10**MAX_DECIMALS)

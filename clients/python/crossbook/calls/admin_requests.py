"""These functions build the requests that change parameters, assets and markets."""

from collections.abc import Iterable
from typing import Any, TypedDict

from crossbook.records import DecimalGrid, Feature, LotGrid, TickRounding
from crossbook.transport.asset_directory import ResolvedAsset, ResolvedPair
from crossbook.values import FEATURE, TICK_ROUNDING, Number, check_int, decimal_text
from crossbook_common.v1 import admin_pb2 as api

SWITCHES = ("halted", "opened_markets_only")
_RANGES = {
    "price_tick_exponent": (-100, 100),
    "quantity_step_exponent": (-100, 100),
    "max_orders_per_denom": (0, 2**64 - 1),
}


class ParamChanges(TypedDict, total=False):
    """These are the keywords of `update_params`."""

    default_unified_ref_amount: Number
    price_tick_exponent: int
    price_tick_rounding: TickRounding
    quantity_step_exponent: int
    max_orders_per_denom: int
    # The reserve is an amount and its asset.
    order_reserve: tuple[Number, str]
    fee_account: str
    closed_order_history: int
    fill_history: int
    account_update_history: int
    trade_history: int
    candle_history: int
    halted: bool
    opened_markets_only: bool


class AssetOptions(TypedDict, total=False):
    """These are the keywords of `create_asset`."""

    symbol: str
    # Ticks and steps are derived from this number of atoms, which is worth one US dollar.
    unified_ref_amount: Number | None
    admin: str
    features: Iterable[Feature]
    # These must be denoms and not symbols, since the assets need not exist yet.
    denoms_to_trade_with: Iterable[str]
    # The extension is a binary WebAssembly module.
    extension: bytes


def params(changes: ParamChanges, reserve: ResolvedAsset | None) -> api.Params:
    """Build the parameters. `reserve` is the asset that a new `order_reserve` names, if any."""
    fields: dict[str, Any] = dict(changes)
    for name, value in fields.items():
        if name not in ParamChanges.__annotations__:
            raise TypeError(f"there is no parameter {name!r}")
        if name == "default_unified_ref_amount":
            fields[name] = decimal_text(name, value)
        elif name == "price_tick_rounding":
            fields[name] = TICK_ROUNDING.number(value)
        elif name == "order_reserve" and reserve is not None:
            fields[name] = reserve.to_coin(value[0], name)
        elif name in SWITCHES:
            if not isinstance(value, bool):
                raise TypeError(f"{name} is the {type(value).__name__} {value!r}; give a bool")
        elif name != "fee_account":
            check_int(name, value, *_RANGES.get(name, ()))
    return api.Params(**fields)


def new_asset(denom: str, decimals: int, options: AssetOptions) -> api.CreateAssetRequest:
    if unknown := options.keys() - AssetOptions.__annotations__.keys():
        raise TypeError(f"an asset has no option {min(unknown)!r}")
    ref = options.get("unified_ref_amount")
    return api.CreateAssetRequest(
        denom=denom,
        decimals=check_int("decimals", decimals, 0, 18),
        symbol=options.get("symbol", ""),
        unified_ref_amount="" if ref is None else decimal_text("unified_ref_amount", ref),
        admin=options.get("admin", ""),
        features=sorted({FEATURE.number(feature) for feature in options.get("features", ())}),
        denoms_to_trade_with=denoms(options.get("denoms_to_trade_with", ())),
        extension=options.get("extension", b""),
    )


def denoms(listed: Iterable[str]) -> list[str]:
    if isinstance(listed, str):
        raise TypeError(f"denoms_to_trade_with is one string; give a list, such as [{listed!r}]")
    return sorted(set(listed))


def new_market(pair: ResolvedPair, grid: LotGrid | DecimalGrid) -> api.OpenMarketRequest:
    request = api.OpenMarketRequest(base_denom=pair.base.denom, quote_denom=pair.quote.denom)
    set_grid(request, grid)
    return request


def set_grid(
    request: api.OpenMarketRequest | api.UpdateMarketRequest, grid: LotGrid | DecimalGrid
) -> None:
    for name in grid.__match_args__:
        if isinstance(grid, LotGrid):
            setattr(request.lots, name, decimal_text(name, getattr(grid, name)))
        else:
            setattr(request.decimals, name, check_int(name, getattr(grid, name), 0, 18))

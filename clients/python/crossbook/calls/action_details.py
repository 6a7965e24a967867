"""These functions convert the details of an operator's action to the client's names and units.

The history stores them as the shards saw them, with denoms, atoms and nanoseconds. A field that is
not known here is passed on unchanged.
"""

from collections.abc import Callable
from typing import Any

from crossbook.conversion import from_proto
from crossbook.transport.asset_directory import AssetDirectory, ResolvedPair
from crossbook.values import from_nanoseconds
from crossbook_common.domain import catalog
from crossbook_common.domain.grid import normalized, tick_and_step

Details = dict[str, Any]


async def convert_details(name: str, stored: Details, assets: AssetDirectory) -> Details:
    """Convert the details. Amounts and prices stay strings, so that the result is valid JSON."""
    details = dict(stored)
    if assets.in_atoms:
        _convert_field(details, "reference_price", lambda price: f"{from_proto.number(price):f}")
        return details

    # CancelAll names no asset, one asset, or the two of a pair.
    denoms = details.pop("denoms", [])
    if len(denoms) == 1:
        details["denom"] = denoms[0]
    elif denoms:
        details["base"], details["quote"] = denoms
    if "base" in details:
        pair = await assets.resolve_pair((details.pop("base"), details.pop("quote")))
        _convert_pair(details, pair)
    if "denom" in details:
        await _convert_asset(name, details, assets)
    if "reserve_denom" in details:
        asset = await assets.resolve_asset(details.pop("reserve_denom"))
        details["order_reserve"] = f"{asset.amount(details.pop('reserve_amount')):f} {asset.name}"
    if "price_tick_rounds_up" in details:
        details["price_tick_rounding"] = "ceil" if details.pop("price_tick_rounds_up") else "floor"
    if "expires" in details:
        end = details.pop("expires")
        details["expire_time"] = from_nanoseconds(end).isoformat() if end else ""
    return dict(sorted(details.items()))


def _convert_field(details: Details, field: str, write: Callable[[str], str]) -> None:
    if details.get(field):
        details[field] = write(details[field])


def _convert_pair(details: Details, pair: ResolvedPair) -> None:
    details["pair"] = pair.name
    _convert_field(details, "reference_price", lambda price: f"{pair.price(price):f}")
    if "tick_size" in details:
        # A lot grid is given in atoms and lots, so the tick and step that it makes are added.
        base, quote = (catalog.Asset(one.denom, one.decimals) for one in (pair.base, pair.quote))
        sizes = (details[name] for name in ("base_lot_size", "quote_lot_size", "tick_size"))
        tick, step = tick_and_step(catalog.LotMarket(base.denom, quote.denom, *sizes), base, quote)
        details["price_tick"] = f"{pair.price(normalized(tick)):f}"
        details["quantity_step"] = f"{pair.base.amount(str(step)):f}"


async def _convert_asset(name: str, details: Details, assets: AssetDirectory) -> None:
    asset = await assets.resolve_asset(details["denom"])
    if name != "CreateAsset":
        del details["denom"]
        details["asset"] = asset.name
    if name == "UpdateAsset" and details.get("unified_ref_amount") == "":
        details["unified_ref_amount"] = "default"
    if "quote_min_atoms" in details:
        details["quote_min_quantity"] = details.pop("quote_min_atoms")
    for field in ("amount", "quote_min_quantity"):
        _convert_field(details, field, lambda atoms: f"{asset.amount(atoms):f}")

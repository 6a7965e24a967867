"""Presents the details of an operator's action in the client's names and units.

The history stores them as the shards saw them, with denoms, atoms and nanoseconds. A field that is
not known here is passed on unchanged.
"""

from collections.abc import Callable
from typing import Any

from crossbook.conversion import from_proto
from crossbook.transport.asset_directory import Book, Directory
from crossbook.values import from_nanoseconds
from crossbook_common.domain import catalog
from crossbook_common.domain.grid import normalized, tick_and_step

Details = dict[str, Any]


async def presented(name: str, stored: Details, directory: Directory) -> Details:
    """Amounts and prices stay strings, so that the details can be written as JSON again."""
    details = dict(stored)
    if directory.in_atoms:
        _convert(details, "reference_price", lambda price: f"{from_proto.number(price):f}")
        return details

    # CancelAll names no asset, one asset, or the two of a pair.
    denoms = details.pop("denoms", [])
    if len(denoms) == 1:
        details["denom"] = denoms[0]
    elif denoms:
        details["base"], details["quote"] = denoms
    if "base" in details:
        _present_pair(details, await directory.book((details.pop("base"), details.pop("quote"))))
    if "denom" in details:
        await _present_asset(name, details, directory)
    if "reserve_denom" in details:
        coin = await directory.coin(details.pop("reserve_denom"))
        details["order_reserve"] = f"{coin.amount(details.pop('reserve_amount')):f} {coin.name}"
    if "price_tick_rounds_up" in details:
        details["price_tick_rounding"] = "ceil" if details.pop("price_tick_rounds_up") else "floor"
    if "expires" in details:
        end = details.pop("expires")
        details["expire_time"] = from_nanoseconds(end).isoformat() if end else ""
    return dict(sorted(details.items()))


def _convert(details: Details, field: str, write: Callable[[str], str]) -> None:
    if details.get(field):
        details[field] = write(details[field])


def _present_pair(details: Details, book: Book) -> None:
    details["pair"] = book.name
    _convert(details, "reference_price", lambda price: f"{book.price(price):f}")
    if "tick_size" in details:
        # A lot grid is given in atoms and lots, so the tick and step that it makes are added.
        base, quote = (catalog.Asset(one.denom, one.decimals) for one in (book.base, book.quote))
        sizes = (details[name] for name in ("base_lot_size", "quote_lot_size", "tick_size"))
        tick, step = tick_and_step(catalog.LotMarket(base.denom, quote.denom, *sizes), base, quote)
        details["price_tick"] = f"{book.price(normalized(tick)):f}"
        details["quantity_step"] = f"{book.base.amount(str(step)):f}"


async def _present_asset(name: str, details: Details, directory: Directory) -> None:
    coin = await directory.coin(details["denom"])
    if name != "CreateAsset":
        del details["denom"]
        details["asset"] = coin.name
    if name == "UpdateAsset" and details.get("unified_ref_amount") == "":
        details["unified_ref_amount"] = "default"
    if "quote_min_atoms" in details:
        details["quote_min_quantity"] = details.pop("quote_min_atoms")
    for field in ("amount", "quote_min_quantity"):
        _convert(details, field, lambda atoms: f"{coin.amount(atoms):f}")

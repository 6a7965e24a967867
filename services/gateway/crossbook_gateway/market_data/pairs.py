"""Resolves the pair that a market data request names."""

from typing import Protocol

from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import Address
from crossbook_common.domain.units import Converter, Units
from crossbook_common.sharding import matcher_of
from crossbook_common.values import row_keys
from crossbook_gateway import fields
from crossbook_gateway.access.streams import ServerStream
from crossbook_gateway.replica.catalog_cache import CatalogCache


class PairRequest(Protocol):
    base_denom: str
    quote_denom: str

    @property
    def units(self) -> int: ...


async def find_pair(catalog: CatalogCache, request: PairRequest) -> tuple[Address, Converter]:
    """Return the pair's matcher, and a converter to the requested units."""
    base, quote = request.base_denom, request.quote_denom
    units = await catalog.converter(base, quote, fields.units(request.units))
    return matcher_of(catalog.topology, base, quote), units


async def follow_pair(
    catalog: CatalogCache, request: PairRequest, stream: ServerStream
) -> tuple[Address, Converter]:
    """Resolve the pair of a stream. A stream in lots ends when the lot sizes change, since
    everything that it has sent is in the old ones."""
    shard, units = await find_pair(catalog, request)

    async def until_lots_change() -> None:
        await catalog.until_lots_change(units)
        raise Unavailable("the market's grid has changed; open the stream again for the new lots")

    if units.units is Units.LOTS:
        stream.add_monitor(until_lots_change())
    return shard, units


def key_of(table: str, request: PairRequest) -> str:
    return row_keys.of_pair(table, request.base_denom, request.quote_denom)

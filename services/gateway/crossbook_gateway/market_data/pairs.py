"""The pair that a request for market data names."""

from typing import Protocol

from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import Address
from crossbook_common.domain.units import Converter, Units
from crossbook_common.sharding import matcher_of
from crossbook_common.values import row_keys
from crossbook_gateway import fields
from crossbook_gateway.access.streams import Stream
from crossbook_gateway.replica.catalog_cache import CatalogCache


class PairRequest(Protocol):
    @property
    def base_denom(self) -> str: ...
    @property
    def quote_denom(self) -> str: ...
    @property
    def units(self) -> int: ...


async def find_pair(directory: CatalogCache, request: PairRequest) -> tuple[Address, Converter]:
    """Its matcher, and how to spell its figures."""
    base, quote = request.base_denom, request.quote_denom
    units = await directory.converter(base, quote, fields.units(request.units))
    return matcher_of(directory.topology, base, quote), units


async def follow_pair(
    directory: CatalogCache, request: PairRequest, stream: Stream
) -> tuple[Address, Converter]:
    """A stream in lots ends when they change, since all that it has sent is in the old ones."""
    shard, units = await find_pair(directory, request)

    async def until_lots_change() -> None:
        await directory.until_lots_change(units)
        raise Unavailable("the market's grid has changed; open the stream again for the new lots")

    if units.units is Units.LOTS:
        stream.guard(until_lots_change())
    return shard, units


def key_of(table: str, request: PairRequest) -> str:
    return row_keys.of_pair(table, request.base_denom, request.quote_denom)

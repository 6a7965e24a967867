"""The catalog as a gateway needs it. What can never change is served from memory, and so are a
market's lots, for a moment."""

import time
from collections.abc import Iterable

from crossbook_common.domain.catalog import ApiKey, Asset, Catalog
from crossbook_common.domain.grid import Grid
from crossbook_common.domain.units import Converter, Units
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_common.values import names, row_keys
from crossbook_gateway.access.caller import Caller, denied
from crossbook_gateway.replica.state import State

_CACHE_SIZE = 10_000
# How long a gateway trusts what it has read of a market's lots. A change of grid waits this long.
LOTS_TRUST_SECONDS = 0.5


class CatalogCache:
    def __init__(self, state: State) -> None:
        self.topology, self._state = state.topology, state
        self._assets: dict[str, Asset] = {}
        self._converters: dict[tuple[str, str, Units], Converter] = {}
        self._lots_trusted_until: dict[tuple[str, str], float] = {}

    async def catalog(self, wanted: Iterable[str]) -> Catalog:
        """These rows as they stand now."""
        return Catalog((await self._state.read(REGISTRY_SHARD, sorted(set(wanted)))).rows)

    async def catalog_for(self, base: str, quote: str) -> Catalog:
        names.check_pair(base, quote)
        return await self.catalog(Catalog.keys_for(base, quote))

    async def grid(self, base: str, quote: str) -> Grid:
        """As it stands now."""
        return Grid(await self.catalog_for(base, quote), base, quote)

    async def asset(self, denom: str, field: str = "denom") -> Asset:
        """For its decimals, admin and features. Its other fields may be out of date."""
        if denom not in self._assets:
            names.DENOM.check(field, denom)
            self._keep((await self.catalog([row_keys.asset(denom)])).asset(denom))
        return self._assets[denom]

    def known_asset(self, denom: str) -> Asset | None:
        return self._assets.get(denom)

    def _keep(self, *assets: Asset) -> None:
        if len(self._assets) >= _CACHE_SIZE:
            self._assets.clear()
        self._assets.update({asset.denom: asset for asset in assets})

    async def administered(self, denom: str, caller: Caller) -> Asset:
        asset = await self.asset(denom)
        if not caller.operator and caller.account != asset.admin:
            raise denied(f"only the operator and the admin of {denom} may do this")
        return asset

    def known_converter(self, base: str, quote: str, units: Units) -> Converter | None:
        if (
            units is Units.LOTS
            and self._lots_trusted_until.get((base, quote), 0) < time.monotonic()
        ):
            return None
        return self._converters.get((base, quote, units))

    async def converter(self, base: str, quote: str, units: Units) -> Converter:
        """It is the same object for as long as it spells figures alike."""
        if (known := self.known_converter(base, quote, units)) is not None:
            return known
        asked_at = time.monotonic()
        converter = Converter(await self.grid(base, quote), units)
        self._keep(converter.grid.base, converter.grid.quote)
        if len(self._converters) >= _CACHE_SIZE:
            self._converters.clear()
            self._lots_trusted_until.clear()
        known = self._converters.get((base, quote, units))
        if known is None or known.form != converter.form:
            known = self._converters[base, quote, units] = converter
        if units is Units.LOTS:
            self._lots_trusted_until[base, quote] = asked_at + LOTS_TRUST_SECONDS
        return known

    async def until_lots_change(self, units: Converter) -> None:
        base, quote = units.grid.base.denom, units.grid.quote.denom
        while True:
            changed = self._state.feeds[REGISTRY_SHARD].next_change(row_keys.market(base, quote))
            if Converter(await self.grid(base, quote), Units.LOTS).form != units.form:
                self._lots_trusted_until.pop((base, quote), None)
                return
            await changed.wait()

    async def api_key(self, key_id: str) -> ApiKey | None:
        """As it stands now."""
        row = await self._state.row(REGISTRY_SHARD, row_keys.api_key(key_id))
        return None if row is None else ApiKey.parse(row)

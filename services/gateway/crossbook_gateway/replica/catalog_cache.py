"""Reads the registry's catalog. It caches what never changes, and lot sizes for a short time."""

import time
from collections.abc import Iterable

from cachetools import LRUCache

from crossbook_common.domain.catalog import ApiKey, Asset, Catalog
from crossbook_common.domain.grid import Grid
from crossbook_common.domain.units import Converter, Units
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_common.values import names, row_keys
from crossbook_gateway.access.caller import Caller, denied
from crossbook_gateway.replica.state import StateReader

_CACHE_SIZE = 10_000
# A gateway caches a market's lot sizes for this long, so a change of grid waits as long.
LOTS_CACHE_SECONDS = 0.5


class CatalogCache:
    def __init__(self, state: StateReader) -> None:
        self.topology, self._state = state.topology, state
        self._assets = LRUCache[str, Asset](_CACHE_SIZE)
        self._converters = LRUCache[tuple[str, str, Units], Converter](_CACHE_SIZE)
        self._lots_expire_at = LRUCache[tuple[str, str], float](_CACHE_SIZE)

    async def read(self, keys: Iterable[str]) -> Catalog:
        """Return a catalog of the current rows at these keys."""
        return Catalog((await self._state.read(REGISTRY_SHARD, sorted(set(keys)))).rows)

    async def read_pair(self, base: str, quote: str) -> Catalog:
        names.check_pair(base, quote)
        return await self.read(Catalog.keys_for(base, quote))

    async def grid(self, base: str, quote: str) -> Grid:
        return Grid(await self.read_pair(base, quote), base, quote)

    async def asset(self, denom: str) -> Asset:
        """Return an asset. Its decimals, admin and features never change; the rest may be stale."""
        if denom not in self._assets:
            names.DENOM.check("denom", denom)
            self._assets[denom] = (await self.read([row_keys.asset(denom)])).asset(denom)
        return self._assets[denom]

    async def decimals(self, denom: str, units: Units) -> int:
        return (await self.asset(denom)).decimals if units is Units.DISPLAY else 0

    def cached_asset(self, denom: str) -> Asset | None:
        return self._assets.get(denom)

    async def administered_asset(self, denom: str, caller: Caller) -> Asset:
        """Return the asset, or refuse a caller who is neither its admin nor the operator."""
        asset = await self.asset(denom)
        if not caller.operator and caller.account != asset.admin:
            raise denied(f"only the operator and the admin of {denom} may do this")
        return asset

    def cached_converter(self, base: str, quote: str, units: Units) -> Converter | None:
        if units is Units.LOTS and self._lots_expire_at.get((base, quote), 0) < time.monotonic():
            return None
        return self._converters.get((base, quote, units))

    async def converter(self, base: str, quote: str, units: Units) -> Converter:
        """Return a book's converter, reusing the cached object while its conversions still hold."""
        if (cached := self.cached_converter(base, quote, units)) is not None:
            return cached
        read_at = time.monotonic()
        converter = Converter(await self.grid(base, quote), units)
        self._assets[base], self._assets[quote] = converter.grid.base, converter.grid.quote
        cached = self._converters.get((base, quote, units))
        if cached is None or cached.form != converter.form:
            cached = self._converters[base, quote, units] = converter
        if units is Units.LOTS:
            self._lots_expire_at[base, quote] = read_at + LOTS_CACHE_SECONDS
        return cached

    async def until_lots_change(self, units: Converter) -> None:
        base, quote = units.grid.base.denom, units.grid.quote.denom
        while True:
            changed = self._state.feeds[REGISTRY_SHARD].next_change(row_keys.market(base, quote))
            if Converter(await self.grid(base, quote), Units.LOTS).form != units.form:
                self._lots_expire_at.pop((base, quote), None)
                return
            await changed.wait()

    async def api_key(self, key_id: str) -> ApiKey | None:
        row = await self._state.row(REGISTRY_SHARD, row_keys.api_key(key_id))
        return None if row is None else ApiKey.parse(row)

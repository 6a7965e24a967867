"""Caches a value built from all assets and opened markets, until the registry changes them."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from crossbook_bus.feed.update import Update
from crossbook_bus.runtime.ports import Scan
from crossbook_common.domain.catalog import CORE, Asset, Catalog, parse_asset
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_common.values import row_keys
from crossbook_gateway.replica.paging import ALL_ROWS
from crossbook_gateway.replica.slices import map_in_slices
from crossbook_gateway.replica.state import StateReader

T = TypeVar("T")
Pair = tuple[str, str]
_TABLES = (row_keys.PARAMS, row_keys.ASSET, row_keys.MARKET, row_keys.FEES, row_keys.MARKET_STATUS)
# An asset's admin can change it repeatedly, so each build is followed by a proportional cooldown.
_COOLDOWN_FACTOR, _MAX_COOLDOWN = 10, 2


class MarketList(Generic[T]):
    def __init__(
        self, state: StateReader, build: Callable[[Catalog, list[Asset], list[Pair]], Awaitable[T]]
    ) -> None:
        """`build` makes the cached value from the catalog, its assets and its opened pairs."""
        self._state, self._build = state, build
        self._value: T | None = None
        self._changes, self._changes_built = 0, -1
        self._building: asyncio.Task[T] | None = None
        self._cooldown_ends = 0.0
        state.feeds[REGISTRY_SHARD].observers.append(self._on_update)

    def _on_update(self, update: Update | None) -> None:
        if update is None or any(update.keys_under(table) for table in _TABLES):
            self._changes += 1
            if self._value is not None:
                self._rebuild()

    async def latest(self) -> T:
        """Return a value that includes every change made before this call."""
        await self._state.catch_up(REGISTRY_SHARD)
        wanted, value = self._changes, self._value
        while value is None or self._changes_built < wanted:
            value = await asyncio.shield(self._rebuild())
        return value

    async def recent(self) -> T:
        """Return the cached value even if it is stale, so that changes cannot delay the caller."""
        if self._value is None:
            return await self.latest()
        if self._changes_built < self._changes:
            self._rebuild()
        return self._value

    def _rebuild(self) -> "asyncio.Task[T]":
        if self._building is None or self._building.done():
            self._building = asyncio.create_task(self._build_after_cooldown())
            # Retrieve any exception, or asyncio logs it if nobody waits. The next caller retries.
            self._building.add_done_callback(lambda task: task.cancelled() or task.exception())
        return self._building

    async def _build_after_cooldown(self) -> T:
        now = asyncio.get_running_loop().time
        await asyncio.sleep(self._cooldown_ends - now())
        began, changes = now(), self._changes
        try:
            value = self._value = await self._read()
        finally:
            self._cooldown_ends = now() + min((now() - began) * _COOLDOWN_FACTOR, _MAX_COOLDOWN)
        self._changes_built = changes
        return value

    async def _read(self) -> T:
        scans = [Scan.of(f"{table} ", ALL_ROWS) for table in (row_keys.ASSET, row_keys.MARKET)]
        assets, markets = (await self._state.read(REGISTRY_SHARD, scans=scans)).scans
        pairs = [(base, quote) for _, base, quote in (key.split(" ") for key, _ in markets)]
        wanted = {key for pair in pairs for key in Catalog.keys_for(*pair)} | {row_keys.PARAMS}
        catalog = Catalog((await self._state.read(REGISTRY_SHARD, sorted(wanted))).rows)
        # The built-in asset has no row until it is changed.
        known = [CORE, *await map_in_slices(parse_asset, (row for _, row in assets))]
        return await self._build(catalog, list({one.denom: one for one in known}.values()), pairs)

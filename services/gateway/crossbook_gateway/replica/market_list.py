"""Every asset and opened market, kept in memory until the registry changes one."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from crossbook_bus.feed.update import Update
from crossbook_bus.runtime.ports import Scan
from crossbook_common.domain.catalog import CORE, Asset, Catalog, parse_asset
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_common.values import row_keys
from crossbook_gateway.replica.paging import ALL_ROWS
from crossbook_gateway.replica.slices import mapped
from crossbook_gateway.replica.state import State

T = TypeVar("T")
Pair = tuple[str, str]
_TABLES = (row_keys.PARAMS, row_keys.ASSET, row_keys.MARKET, row_keys.FEES, row_keys.MARKET_STATUS)
# An asset's admin can change it again and again. Each making is followed by a longer rest.
_REST_FACTOR, _LONGEST_REST = 10, 2


class MarketList(Generic[T]):
    def __init__(
        self, state: State, make: Callable[[Catalog, list[Asset], list[Pair]], Awaitable[T]]
    ) -> None:
        """`make` gives it the form that its user needs."""
        self._state, self._make = state, make
        self._made: T | None = None
        self._changes, self._made_at = 0, -1
        self._making: asyncio.Task[T] | None = None
        self._rested_at = 0.0
        state.feeds[REGISTRY_SHARD].observers.append(self._note)

    def _note(self, update: Update | None) -> None:
        if update is None or any(update.keys_under(table) for table in _TABLES):
            self._changes += 1
            if self._made is not None:
                self._remake()

    async def latest(self) -> T:
        """As new as a read would be."""
        await self._state.reach(REGISTRY_SHARD)
        wanted, made = self._changes, self._made
        while made is None or self._made_at < wanted:
            made = await asyncio.shield(self._remake())
        return made

    async def recent(self) -> T:
        """It waits for nothing once there is one, so no run of changes can slow its user."""
        if self._made is None:
            return await self.latest()
        if self._made_at < self._changes:
            self._remake()
        return self._made

    def _remake(self) -> "asyncio.Task[T]":
        if self._making is None or self._making.done():
            self._making = asyncio.create_task(self._make_in_turn())
            # Or asyncio logs its failure, if nobody is waiting. The next caller tries again.
            self._making.add_done_callback(lambda task: task.cancelled() or task.exception())
        return self._making

    async def _make_in_turn(self) -> T:
        now = asyncio.get_running_loop().time
        await asyncio.sleep(self._rested_at - now())
        began, changes = now(), self._changes
        try:
            made = self._made = await self._read()
        finally:
            self._rested_at = now() + min((now() - began) * _REST_FACTOR, _LONGEST_REST)
        self._made_at = changes
        return made

    async def _read(self) -> T:
        scans = [Scan.of(f"{table} ", ALL_ROWS) for table in (row_keys.ASSET, row_keys.MARKET)]
        assets, markets = (await self._state.read(REGISTRY_SHARD, scans=scans)).scans
        pairs = [(base, quote) for _, base, quote in (key.split(" ") for key, _ in markets)]
        wanted = {key for pair in pairs for key in Catalog.keys_for(*pair)} | {row_keys.PARAMS}
        catalog = Catalog((await self._state.read(REGISTRY_SHARD, sorted(wanted))).rows)
        # The first asset has no row until it is changed.
        known = [CORE, *await mapped(parse_asset, (row for _, row in assets))]
        return await self._make(catalog, list({one.denom: one for one in known}.values()), pairs)

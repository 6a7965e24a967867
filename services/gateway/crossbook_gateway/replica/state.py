"""Reads shards' state, never older than the moment of asking.

A read notes where the shard's inbox ends, waits for the feed to reach that far, and lays the feed's
changes over the checkpoint. This one rule makes answered commands visible through any gateway, and
hides a store that has been wiped or restored from an old copy until its shards have caught it up.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.row_keys import HEAD
from crossbook_bus.runtime.ports import Scan, Store, StoreResult
from crossbook_bus.shard import parse_head
from crossbook_bus.topology import Address
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.replica.feed_sync import FeedSync

# A long row counts as several.
_BYTES_A_ROW = 256
_ABANDONED_ROWS = 10_000
_SPARE_ROWS = 32


class State:
    def __init__(self, progress: FeedSync, store: Store, budgets: Budgets) -> None:
        self.topology, self.feeds, self.budgets = progress.topology, progress.feeds, budgets
        self.flush = progress.flush
        self._progress, self._store = progress, store

    async def reach(self, shard: Address) -> None:
        """For what is kept in memory: it is then as new as a read would be."""
        async with self._progress.in_time([shard]):
            await self._progress.reach(shard)

    async def read(
        self,
        shard: Address,
        wanted: Sequence[str] = (),
        scans: Sequence[Scan] = (),
        payer: Caller | None = None,
    ) -> StoreResult:
        """It stands at the end of the shard's window, until the caller next waits for anything."""
        async with self._progress.in_time([shard]):
            await self._progress.reach(shard)
            if payer is None or not payer.rate:
                return (await self._read_through(shard, wanted, scans))[0]
            async with self.budgets.turn_to_read(payer):
                try:
                    reading, spare = await self._read_through(shard, wanted, scans)
                except asyncio.CancelledError:
                    # The store does the work whether or not the caller stays.
                    most = sum(one.limit for one in scans)
                    self.budgets.debit_rows(payer, min(most, _ABANDONED_ROWS))
                    raise
                rows = [*reading.rows.values(), *(row for one in reading.scans for _, row in one)]
                size = sum(map(len, rows)) // _BYTES_A_ROW
                self.budgets.debit_rows(payer, len(rows) + size + spare)
        return reading

    async def _read_through(
        self, shard: Address, wanted: Sequence[str], scans: Sequence[Scan]
    ) -> tuple[StoreResult, int]:
        """With a count of the rows that were read in vain, as the feed had removed them."""
        window, asked, spare = self.feeds[shard].window, list(scans), 0
        while True:
            stored = await self.read_checkpoint(shard, wanted, asked)
            if not await self._progress.join(shard, stored.offset):
                continue
            if stored.offset == window.end and not spare:
                return stored, 0
            found = [
                window.scanned(scan, rows, wider.limit)
                for scan, rows, wider in zip(scans, stored.scans, asked, strict=True)
            ]
            if None not in found:
                changes = window.changes()
                latest = ((key, changes.get(key, stored.rows.get(key))) for key in wanted)
                rows = {key: row for key, row in latest if row is not None}
                return StoreResult(window.end, rows, [one or [] for one in found]), spare
            spare += sum(map(len, stored.scans))
            asked = [
                replace(scan, limit=2 * scan.limit + _SPARE_ROWS) if one is None else scan
                for scan, one in zip(asked, found, strict=True)
            ]

    async def read_checkpoint(
        self, shard: Address, wanted: Sequence[str], scans: Sequence[Scan] = ()
    ) -> StoreResult:
        """However old it is."""
        reading = await self._store.read(shard, [HEAD, *wanted], scans)
        if HEAD in reading.rows:
            try:
                parse_head(reading.rows.pop(HEAD), shard, self.topology)
            except Fault as fault:
                raise Unavailable(str(fault)) from None
        return reading

    async def row(self, shard: Address, key: str) -> str | None:
        return (await self.read(shard, [key])).rows.get(key)

    async def scan(self, shard: Address, scan: Scan, payer: Caller) -> list[tuple[str, str]]:
        return (await self.read(shard, scans=[scan], payer=payer)).scans[0]

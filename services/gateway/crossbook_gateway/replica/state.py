"""Reads a shard's rows, including the effects of every record that was in its inbox at the call.

A read notes where the shard's inbox ends, waits for the feed to reach that offset, and overlays the
feed's changes on the checkpoint. An answered command is therefore visible through any gateway, and
a store that was wiped or restored from an old copy stays hidden until its shards have caught up.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace

from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.row_keys import METADATA
from crossbook_bus.runtime.ports import Rows, Scan, Store, StoreResult
from crossbook_bus.shard import parse_shard_metadata
from crossbook_bus.topology import Address
from crossbook_common.sharding import settlement_of
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.replica.feed_sync import FeedSync

# A read is charged one more row for each this many bytes.
_BYTES_PER_ROW = 256
# A cancelled read is charged its scans' limits, up to this many rows.
_ABANDONED_ROWS = 10_000
_EXTRA_ROWS = 32
_PAGE_ROWS = 256


class StateReader:
    def __init__(self, feed_sync: FeedSync, store: Store, budgets: Budgets) -> None:
        self.topology, self.feeds, self.budgets = feed_sync.topology, feed_sync.feeds, budgets
        self.flush = feed_sync.flush
        self._feed_sync, self._store = feed_sync, store

    def shard_of(self, account: str) -> Address:
        return settlement_of(self.topology, account)

    async def catch_up(self, shard: Address) -> None:
        """Wait for the shard's feed, so that whatever it keeps in memory is as fresh as a read."""
        async with self._feed_sync.deadline([shard]):
            await self._feed_sync.catch_up(shard)

    async def read(
        self,
        shard: Address,
        keys: Sequence[str] = (),
        scans: Sequence[Scan] = (),
        payer: Caller | None = None,
    ) -> StoreResult:
        """Read keys and scans, and charge the rows to the payer's budget. The result matches the
        end of the feed's window until the caller next awaits."""
        async with self._feed_sync.deadline([shard]):
            await self._feed_sync.catch_up(shard)
            if payer is None or not payer.rate:
                return (await self._read_with_overlay(shard, keys, scans))[0]
            async with self.budgets.throttle_read(payer):
                try:
                    result, wasted = await self._read_with_overlay(shard, keys, scans)
                except asyncio.CancelledError:
                    # The store does the work whether or not the caller stays.
                    limit = sum(one.limit for one in scans)
                    self.budgets.debit_rows(payer, min(limit, _ABANDONED_ROWS))
                    raise
                rows = [*result.rows.values(), *(row for one in result.scans for _, row in one)]
                size = sum(map(len, rows)) // _BYTES_PER_ROW
                self.budgets.debit_rows(payer, len(rows) + size + wasted)
        return result

    async def _read_with_overlay(
        self, shard: Address, keys: Sequence[str], scans: Sequence[Scan]
    ) -> tuple[StoreResult, int]:
        """Overlay the feed's window on the checkpoint, widening any scan that deleted rows leave
        short. Also return how many rows the discarded attempts read."""
        window, widened, wasted = self.feeds[shard].window, list(scans), 0
        while True:
            stored = await self.read_checkpoint(shard, keys, widened)
            if not await self._feed_sync.continues_from(shard, stored.offset):
                continue
            if stored.offset == window.end and not wasted:
                return stored, 0
            found = [
                window.scanned(scan, rows, wider.limit)
                for scan, rows, wider in zip(scans, stored.scans, widened, strict=True)
            ]
            if None not in found:
                changes = window.changes()
                latest = ((key, changes.get(key, stored.rows.get(key))) for key in keys)
                rows = {key: row for key, row in latest if row is not None}
                return StoreResult(window.end, rows, [one or [] for one in found]), wasted
            wasted += sum(map(len, stored.scans))
            widened = [
                replace(scan, limit=2 * scan.limit + _EXTRA_ROWS) if one is None else scan
                for scan, one in zip(widened, found, strict=True)
            ]

    async def read_checkpoint(
        self, shard: Address, keys: Sequence[str], scans: Sequence[Scan] = ()
    ) -> StoreResult:
        """Read the checkpoint alone, however stale it is."""
        result = await self._store.read(shard, [METADATA, *keys], scans)
        if METADATA in result.rows:
            try:
                parse_shard_metadata(result.rows.pop(METADATA), shard, self.topology)
            except Fault as fault:
                raise Unavailable(str(fault)) from None
        return result

    async def row(self, shard: Address, key: str) -> str | None:
        return (await self.read(shard, [key])).rows.get(key)

    async def scan(self, shard: Address, scan: Scan, payer: Caller | None = None) -> Rows:
        return (await self.read(shard, scans=[scan], payer=payer)).scans[0]

    async def pages(
        self, shard: Address, prefix: str, payer: Caller, after: str = "", backwards: bool = False
    ) -> AsyncIterator[Rows]:
        """Yield the rows under `prefix` a page at a time, charging the payer for each page."""
        while True:
            rows = await self.scan(shard, Scan.of(prefix, _PAGE_ROWS, after, backwards), payer)
            yield rows
            if len(rows) < _PAGE_ROWS:
                return
            after = rows[-1][0].removeprefix(prefix)

"""Implements the `Store` interface on SQLite.

Writing a busy shard's changes in place would delay the replies behind them, and rewrite the same
pages every second. So a large save is stored as one delta, and the deltas are merged later.
"""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import orjson

from crossbook_bus.adapters.sqlite import merging, saving
from crossbook_bus.adapters.sqlite.writer import Committer
from crossbook_bus.core import Changes
from crossbook_bus.errors import Unavailable
from crossbook_bus.overlay import Overlay
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Checkpoint, Rows, Scan, StoreResult
from crossbook_bus.topology import Address

# A merge starts when a shard's deltas exceed the first size. Past the second, saves wait for it.
_MERGE_BYTES, _MAX_DELTA_BYTES = 2 * 1024 * 1024, 16 * 1024 * 1024
# A delayed merge has more rows, and so uses larger slices, which lets it catch up.
_MIN_SLICE_ROWS, _MAX_SLICES = 400, 40
_UNREADABLE = (ValueError, TypeError)
_SHARD_ROWS = "SELECT key, row FROM state WHERE partition_id = ?"


class SqliteStore(Committer):
    def __init__(self, folder: Path, *, writer: bool = True) -> None:
        super().__init__(folder, writer=writer)
        # Each shard's overlay is cached with the offsets of the deltas that it holds.
        self._overlays: dict[Address, tuple[Overlay, list[int]]] = {}
        # This allows one merge at a time, and none while a shard's rows are being replaced.
        self._rewrite_lock = asyncio.Lock()

    def _offset(self, shard: Address) -> int:
        query = "SELECT checkpoint FROM partitions WHERE id = ?"
        ((offset,),) = self._select(query, self._ids[shard])
        return int(offset)

    async def offsets(self, shards: Sequence[Address]) -> dict[Address, int]:
        offsets = dict(self._select("SELECT id, checkpoint FROM partitions"))
        return {shard: offsets[self._ids[shard]] for shard in shards}

    def _delta_sizes(self, shard: Address) -> dict[int, int]:
        """Return the size of each of the shard's deltas by its offset, oldest first."""
        query = "SELECT checkpoint, length(changes) FROM deltas WHERE partition_id = ? ORDER BY 1"
        found = self._select(query, self._ids[shard]) if self._has_table("deltas") else []
        # Ignore the deltas of a checkpoint that an operator has deleted by resetting its offset.
        return dict(found) if found and self._offset(shard) != NO_CHECKPOINT else {}

    def _delta(self, shard: Address, offset: int) -> bytes:
        query = "SELECT CAST(changes AS BLOB) FROM deltas WHERE partition_id = ? AND checkpoint = ?"
        ((delta,),) = self._select(query, self._ids[shard], offset)
        return bytes(delta)

    def _overlay(self, shard: Address) -> Overlay:
        """Return the overlay of all the shard's deltas, decoding only those that are not cached."""
        offsets = list(self._delta_sizes(shard))
        overlay, cached = self._overlays.setdefault(shard, (Overlay(), []))
        if offsets[: len(cached)] != cached:
            overlay, cached = self._overlays[shard] = Overlay(), []
        for offset in offsets[len(cached) :]:
            try:
                overlay.changes.update(orjson.loads(self._delta(shard, offset)))
            except _UNREADABLE:
                # Raise no Fault, as a gateway may read before the starting shard has rebuilt this.
                why = f"the checkpoint of {shard} is damaged; it is rebuilt when the shard starts"
                raise Unavailable(why) from None
            cached.append(offset)
        return overlay

    async def read(self, shard: Address, keys: Sequence[str], scans: Sequence[Scan]) -> StoreResult:
        with self._read_transaction(), self._guarded():
            overlay, rows = self._overlay(shard), dict[str, str]()
            for key in keys:
                if key not in overlay.changes:
                    rows.update(self._select(f"{_SHARD_ROWS} AND key = ?", self._ids[shard], key))
                elif (row := overlay.changes[key]) is not None:
                    rows[key] = row
            scanned = [self._scanned(shard, scan, overlay) for scan in scans]
            return StoreResult(self._offset(shard), rows, scanned)

    def _scanned(self, shard: Address, scan: Scan, overlay: Overlay) -> Rows:
        order = "DESC" if scan.backwards else "ASC"
        query = f"{_SHARD_ROWS} AND key > ? AND key < ? ORDER BY key {order}"
        bounds = (self._ids[shard], scan.after, scan.before)
        with closing(self._read_db.execute(query, bounds)) as rows:
            return overlay.scanned(scan, rows)

    def _stored_checksum(self, shard: Address, offset: int) -> int | None:
        query = "SELECT checksum FROM seals WHERE partition_id = ? AND checkpoint = ?"
        found = self._select(query, self._ids[shard], offset) if self._has_table("seals") else []
        return next((int(checksum) for (checksum,) in found), None)

    async def load(self, shard: Address) -> Checkpoint:
        with self._read_transaction():
            stored = self._select(_SHARD_ROWS, self._ids[shard])
            checksum = self._stored_checksum(shard, offset := self._offset(shard))
            deltas = [self._delta(shard, at) for at in self._delta_sizes(shard)]
        intact = None if checksum is None else checksum == saving.checksum(stored, deltas)
        latest = Changes(stored)
        try:
            for delta in deltas:
                latest.update(orjson.loads(delta))
        except _UNREADABLE:
            intact = False
        rows = {key: row for key, row in latest.items() if row is not None}
        return Checkpoint(offset, rows, intact)

    async def save(self, shard: Address, before: int, offset: int, changes: Changes) -> bool:
        is_large = len(changes) > saving.MAX_IN_PLACE_ROWS
        work = partial(saving.save, self._ids[shard], before, offset, changes)
        has_moved = before != offset and await self.commit(work, is_large)
        size = sum(self._delta_sizes(shard).values())
        if size > (_MERGE_BYTES if is_large else 0):
            merge = self._start_job(shard, partial(self._merge, shard))
            if size > _MAX_DELTA_BYTES:
                await asyncio.wait([merge])
        return has_moved or self._offset(shard) == offset

    async def _merge(self, shard: Address) -> None:
        partition_id = self._ids[shard]
        async with self._rewrite_lock:
            if not self._delta_sizes(shard):
                return
            staged = await self.read_ahead(partial(merging.stage, partition_id))
            size = max(_MIN_SLICE_ROWS, staged.keys // _MAX_SLICES)
            for at in range(0, staged.keys, size):
                read_slice = partial(merging.read_slice, partition_id, at, at + size)
                part = await self.read_ahead(read_slice)
                await self.commit(partial(merging.write, partition_id, part), is_large=True)
            await self.commit(partial(merging.finish, partition_id, staged), is_large=True)
            self._overlays.pop(shard, None)
            await self.read_ahead(merging.unstage)

    async def replace(self, shard: Address, before: int, offset: int, rows: dict[str, str]) -> bool:
        async with self._rewrite_lock:
            work = partial(saving.replace, self._ids[shard], before, offset, rows)
            has_moved = await self.commit(work, is_large=True)
            self._overlays.pop(shard, None)
        return has_moved or self._offset(shard) == offset

    async def lease(self, replica: str, shards: Sequence[Address]) -> list[Address]:
        """Return every shard, since the folder's lock makes this the only replica."""
        return list(shards)

    async def resign(self, replica: str, shards: Sequence[Address]) -> None:
        """Merge every delta, so that a cleanly closed file has none."""
        await self.commit()
        for shard in shards:
            await self._merge(shard)

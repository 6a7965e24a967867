"""The store in SQLite: each shard's rows, and its offset beside its partition.

To write a busy shard's changes in place would hold up the answers behind it, and rewrite the same
pages every second. So they are saved as one delta, and several are later merged, a slice at a time.
"""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from crossbook_bus.adapters.sqlite import merging, saving
from crossbook_bus.adapters.sqlite.overlay import Overlay
from crossbook_bus.adapters.sqlite.writer import Writer
from crossbook_bus.core import Changes
from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Checkpoint, Rows, Scan, StoreResult
from crossbook_bus.topology import Address

# Of a shard's deltas: they are merged from the first on, and past the second a save waits for that.
_MERGE_BYTES, _MOST_BYTES = 2 * 1024 * 1024, 16 * 1024 * 1024
# A merge that has had to wait has more rows, and so goes in larger slices, which lets it catch up.
_LEAST_SLICE, _MOST_SLICES = 400, 40
_UNREADABLE = (ValueError, TypeError)
_OF_SHARD = "SELECT key, row FROM state WHERE partition_id = ?"


class SqliteStore(Writer):
    def __init__(self, folder: Path, *, writer: bool = True) -> None:
        super().__init__(folder, writer=writer)
        self._overlays = defaultdict[Address, Overlay](Overlay)
        # One merge at a time, and none while a shard's rows are replaced.
        self._rewriting = asyncio.Lock()

    def _offset(self, shard: Address) -> int:
        ((offset,),) = self._select(
            "SELECT checkpoint FROM partitions WHERE id = ?", self._ids[shard]
        )
        return int(offset)

    async def offsets(self, shards: Sequence[Address]) -> dict[Address, int]:
        offsets = dict(self._select("SELECT id, checkpoint FROM partitions"))
        return {shard: offsets[self._ids[shard]] for shard in shards}

    def _delta_sizes(self, shard: Address) -> dict[int, int]:
        """By checkpoint, oldest first."""
        query = "SELECT checkpoint, length(changes) FROM deltas WHERE partition_id = ? ORDER BY 1"
        found = self._select(query, self._ids[shard]) if self._has_table("deltas") else []
        # An operator deletes a checkpoint by taking its offset away, and its rows from `state`.
        return dict(found) if found and self._offset(shard) != NO_CHECKPOINT else {}

    def _delta(self, shard: Address, checkpoint: int) -> bytes:
        query = "SELECT CAST(changes AS BLOB) FROM deltas WHERE partition_id = ? AND checkpoint = ?"
        ((delta,),) = self._select(query, self._ids[shard], checkpoint)
        return bytes(delta)

    def _overlay(self, shard: Address) -> Overlay:
        """Of all of its deltas. Each is decoded when a reader first needs it."""
        checkpoints, overlay = list(self._delta_sizes(shard)), self._overlays[shard]
        if checkpoints[: len(overlay.checkpoints)] != overlay.checkpoints:
            overlay = self._overlays[shard] = Overlay()
        for checkpoint in checkpoints[len(overlay.checkpoints) :]:
            try:
                overlay.add(checkpoint, self._delta(shard, checkpoint))
            except _UNREADABLE:
                # Not a Fault: a gateway may read while the shard is starting, and rebuilding it.
                why = f"the checkpoint of {shard} is damaged; it is rebuilt when the shard starts"
                raise Unavailable(why) from None
        return overlay

    async def read(
        self, shard: Address, wanted: Sequence[str], scans: Sequence[Scan]
    ) -> StoreResult:
        with self._one_moment(), self._guarded():
            overlay, rows = self._overlay(shard), dict[str, str]()
            for key in wanted:
                if key not in overlay.changes:
                    rows.update(self._select(f"{_OF_SHARD} AND key = ?", self._ids[shard], key))
                elif (row := overlay.changes[key]) is not None:
                    rows[key] = row
            scanned = [self._scanned(shard, scan, overlay) for scan in scans]
            return StoreResult(self._offset(shard), rows, scanned)

    def _scanned(self, shard: Address, scan: Scan, overlay: Overlay) -> Rows:
        order = "DESC" if scan.backwards else "ASC"
        query = f"{_OF_SHARD} AND key > ? AND key < ? ORDER BY key {order}"
        with closing(
            self._view.execute(query, (self._ids[shard], scan.after, scan.before))
        ) as rows:
            return overlay.scanned(scan, rows)

    def _seal(self, shard: Address, offset: int) -> int | None:
        query = "SELECT checksum FROM seals WHERE partition_id = ? AND checkpoint = ?"
        found = self._select(query, self._ids[shard], offset) if self._has_table("seals") else []
        return next((int(seal) for (seal,) in found), None)

    async def load(self, shard: Address) -> Checkpoint:
        with self._one_moment():
            stored = self._select(_OF_SHARD, self._ids[shard])
            seal = self._seal(shard, offset := self._offset(shard))
            deltas = {at: self._delta(shard, at) for at in self._delta_sizes(shard)}
        intact = None if seal is None else seal == saving.checksum(stored, deltas.values())
        rows, overlay = dict(stored), Overlay()
        try:
            for delta in deltas.items():
                overlay.add(*delta)
        except _UNREADABLE:
            intact = False
        for key, row in overlay.changes.items():
            if row is None:
                rows.pop(key, None)
            else:
                rows[key] = row
        return Checkpoint(offset, rows, intact)

    async def save(self, shard: Address, before: int, offset: int, changes: Changes) -> bool:
        is_large = len(changes) > saving.FEW_ROWS
        work = partial(saving.save, self._ids[shard], before, offset, changes)
        has_moved = before != offset and await self.commit(work, is_large)
        size = sum(self._delta_sizes(shard).values())
        if size > (_MERGE_BYTES if is_large else 0):
            merging = self._in_the_background(shard, partial(self._merge, shard))
            if size > _MOST_BYTES:
                await asyncio.wait([merging])
        return has_moved or self._offset(shard) == offset

    async def _merge(self, shard: Address) -> None:
        number = self._ids[shard]
        async with self._rewriting:
            if not self._delta_sizes(shard):
                return
            staged = await self.look(partial(merging.stage, number))
            size = max(_LEAST_SLICE, staged.keys // _MOST_SLICES)
            for at in range(0, staged.keys, size):
                some = await self.look(partial(merging.cut, number, at, at + size))
                await self.commit(partial(merging.write, number, some), is_large=True)
            await self.commit(partial(merging.finish, number, staged), is_large=True)
            self._overlays.pop(shard, None)
            await self.look(merging.unstage)

    async def replace(self, shard: Address, before: int, offset: int, rows: dict[str, str]) -> bool:
        async with self._rewriting:
            work = partial(saving.replace, self._ids[shard], before, offset, rows)
            has_moved = await self.commit(work, is_large=True)
            self._overlays.pop(shard, None)
        return has_moved or self._offset(shard) == offset

    async def lease(self, replica: str, shards: Sequence[Address]) -> list[Address]:
        """The folder's lock has made this the only replica."""
        return list(shards)

    async def resign(self, replica: str, shards: Sequence[Address]) -> None:
        """A file that was closed in order has no deltas."""
        await self.commit()
        for shard in shards:
            await self._merge(shard)

"""Writes one shard's feed updates, checkpoints and snapshots while this replica owns the shard."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

import orjson

from crossbook_bus.envelope import Record
from crossbook_bus.feed.update import Update
from crossbook_bus.runtime.delivery import retry_unavailable
from crossbook_bus.runtime.ports import Log, LogReader, Store
from crossbook_bus.runtime.recovery import Recovered
from crossbook_bus.runtime.snapshot_encoding import join_chunks
from crossbook_bus.runtime.snapshots import SnapshotManager, SnapshotPosition

# Unless a checkpoint is urgent, it waits this many times as long as the last one took.
_COOLDOWN_FACTOR = 3
# A checkpoint blocks the store while it is written, so one becomes urgent at this size.
_MAX_UNSAVED_ROWS = 6000
# A shard is paused while its live rows are encoded, so those are encoded in larger slices.
_LIVE_SLICE_FACTOR = 4


@dataclass(frozen=True)
class CheckpointSettings:
    # A change waits at most this long for a checkpoint, even if nobody requests one.
    checkpoint_seconds: float = 1.0
    # Snapshots are this many inbox bytes apart, doubled until that covers the size of the state.
    snapshot_bytes: int = 32 * 1024 * 1024
    # A snapshot yields to the event loop after encoding this many rows.
    snapshot_slice_rows: int = 500


class Checkpointer:
    def __init__(
        self,
        log: Log,
        store: Store,
        reader: LogReader,
        settings: CheckpointSettings,
        recovered: Recovered,
    ) -> None:
        self.shard, self._saved_offset, self._state_bytes = recovered
        self._store, self._reader, self._settings = store, reader, settings
        self._loop = asyncio.get_running_loop()
        self.saved_at = self._loop.time()
        self.snapshots = SnapshotManager(log, self.shard.core.topology, self.shard.address)
        self.feed = self.shard.core.topology.feed(self.shard.address)
        self._feed_offset = self.shard.metadata.offset
        self._feed_taken = asyncio.Event()
        # No record may be applied to the shard while this is set.
        self.paused = False
        self._consumed_at_snapshot = self.shard.metadata.consumed
        self._snapshotting: asyncio.Task[None] | None = None
        self._requested = asyncio.Event()
        self._requested.set()
        self._urgent = asyncio.Event()
        self._invalidated = False
        self._stopping = False

    def take_feed(self) -> list[Record]:
        """Return the records of the next feed update, or none in a format that has no feed."""
        self._feed_taken.set()
        metadata, after = self.shard.metadata, self._feed_offset
        self._feed_offset, content = metadata.offset, orjson.dumps(self.shard.take_feed_changes())
        if self.shard.unsaved_rows() > _MAX_UNSAVED_ROWS:
            self._requested.set()
            self._urgent.set()
        update = Update(after, metadata.offset, self._saved_offset, content)
        format = self.shard.core.format
        records = update.records(metadata.exchange_id, format) if format.has_feed else []
        return [(self.feed, record) for record in records]

    def wants_checkpoint(self) -> bool:
        return self._requested.is_set()

    def request_checkpoint(self) -> None:
        self._requested.set()

    def invalidate(self) -> None:
        """Make `serve` return without another checkpoint, so that the shard is reloaded."""
        self._invalidated = True
        self._feed_taken.set()
        self._requested.set()

    def stop(self) -> None:
        """Make `serve` return after one last checkpoint."""
        self._stopping = True
        self._requested.set()

    async def serve(self, output_published: Callable[[], Awaitable[object]]) -> bool:
        """Write checkpoints. Return True after `stop`, or False if the shard must be reloaded."""
        async with asyncio.TaskGroup() as group:
            trimming = group.create_task(self._trim_log())
            try:
                while True:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(self._seconds_until_scheduled()):
                            await self._requested.wait()
                    self._requested.set()
                    # A gateway can use a checkpoint only if a feed update ends at its offset.
                    while self._feed_offset != self.shard.metadata.offset and not self._invalidated:
                        self._feed_taken.clear()
                        await self._feed_taken.wait()
                    self._requested.clear()
                    self._urgent.clear()
                    started, is_last = self._loop.time(), self._stopping
                    if self._invalidated or not await self._checkpoint(output_published, group):
                        return False
                    if is_last:
                        return True
                    pause = (self._loop.time() - started) * _COOLDOWN_FACTOR
                    with suppress(TimeoutError):
                        async with asyncio.timeout(min(pause, self._settings.checkpoint_seconds)):
                            await self._urgent.wait()
            finally:
                trimming.cancel()
                if self._snapshotting is not None:
                    self._snapshotting.cancel()

    def _seconds_until_scheduled(self) -> float:
        """Stagger the shards' checkpoints over the interval, so that their pauses do not add up."""
        interval = self._settings.checkpoint_seconds
        phase = self.shard.address.partition / self.shard.core.topology.partitions
        return interval - (self._loop.time() + phase * interval) % interval

    async def _checkpoint(
        self, output_published: Callable[[], Awaitable[object]], group: asyncio.TaskGroup
    ) -> bool:
        """Save the changed rows. Return False if the store's checkpoint is not the expected one."""
        shard = self.shard
        offset = shard.metadata.offset
        position = SnapshotPosition(shard.metadata.format, offset, shard.metadata.consumed)
        # Even an empty save detects a store that has been wiped or replaced.
        changes = shard.take_changes() if offset != self._saved_offset else {}
        copy = await self._copy_state() if self._snapshot_is_due() else None
        await output_published()
        save = partial(self._store.save, shard.address, self._saved_offset, offset, changes)
        if not await retry_unavailable(save):
            return False
        self._saved_offset, self.saved_at = offset, self._loop.time()
        if copy is not None:
            self._consumed_at_snapshot = position.consumed
            self._snapshotting = group.create_task(self._snapshot(position, copy))
        return True

    def _snapshot_is_due(self) -> bool:
        """Snapshots fall due at fixed inbox positions, so that restarts cannot postpone them."""
        if self._stopping or (self._snapshotting is not None and not self._snapshotting.done()):
            return False
        spacing = self._settings.snapshot_bytes
        while spacing < self._state_bytes:
            spacing *= 2
        return self.shard.metadata.consumed // spacing > self._consumed_at_snapshot // spacing

    async def _copy_state(self) -> Iterator[bytes]:
        """Return the shard's state as the chunks of one JSON object.

        The tables are encoded lazily, as the chunks are consumed. The live rows are encoded here,
        with this shard paused, while other shards and the lease renewal keep running.
        """
        shard, size, chunks = self.shard, self._settings.snapshot_slice_rows, deque[bytes]()
        tables = chain(*[table.copy() for table in shard.core.tables()])
        self.paused = True
        self._reader.drop(shard.address)
        rows = shard.live_rows()
        while batch := dict(islice(rows, size * _LIVE_SLICE_FACTOR)):
            chunks.append(orjson.dumps(batch))
            await asyncio.sleep(0)
        self._reader.follow(shard.address, shard.metadata.offset)
        self.paused = False
        return join_chunks(chunks, tables, size)

    async def _snapshot(self, position: SnapshotPosition, copy: Iterator[bytes]) -> None:
        self._state_bytes = await self.snapshots.add(position, copy)

    async def _trim_log(self) -> None:
        if self._consumed_at_snapshot >= self._settings.snapshot_bytes:
            # A previous owner may have stopped before it wrote a snapshot that was due.
            written = await retry_unavailable(self.snapshots.last_consumed)
            if self._snapshotting is None:
                self._consumed_at_snapshot = min(written, self._consumed_at_snapshot)
        while True:
            await self.snapshots.trim()

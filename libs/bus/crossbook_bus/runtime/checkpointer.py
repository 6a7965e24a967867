"""One replica's time in charge of one shard: writes its feed, checkpoints and snapshots."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice

import orjson

from crossbook_bus.envelope import Record
from crossbook_bus.feed.update import Update
from crossbook_bus.runtime import snapshot_encoding, snapshots
from crossbook_bus.runtime.delivery import persist
from crossbook_bus.runtime.ports import Log, LogReader, Store
from crossbook_bus.runtime.recovery import Recovered

# Unless it is hurried, a shard rests this many times as long as its last checkpoint took.
_REST_FACTOR = 3
# A checkpoint holds up the store for as long as it takes, so none may grow much larger.
_MOST_UNSAVED_ROWS = 6000
# A shard is paused while its live rows are encoded, so those go in larger slices.
_LIVE_SLICES_AT_A_TIME = 4


@dataclass(frozen=True)
class CheckpointSettings:
    # The longest that a change waits for a checkpoint when nobody is asking for one.
    checkpoint_seconds: float = 1.0
    # Of inbox between two snapshots; doubled until it is at least the size of the state.
    snapshot_bytes: int = 32 * 1024 * 1024
    # Encoded for a snapshot between two turns of the event loop.
    snapshot_slice_rows: int = 500


class Checkpointer:
    def __init__(
        self,
        log: Log,
        store: Store,
        reader: LogReader,
        cadence: CheckpointSettings,
        recovered: Recovered,
    ) -> None:
        self.shard, self.saved, self._state_bytes = recovered
        self._store, self._reader, self._cadence = store, reader, cadence
        self._loop = asyncio.get_running_loop()
        self.saved_at = self._loop.time()
        self.snapshots = snapshots.SnapshotManager(
            log, self.shard.core.topology, self.shard.address
        )
        self.feed = self.shard.core.topology.feed(self.shard.address)
        self._fed = self.shard.head.offset
        self._feed_taken = asyncio.Event()
        # While set, the shard must not change.
        self.paused = False
        self._consumed_at_snapshot = self.shard.head.consumed
        self._snapshotting: asyncio.Task[None] | None = None
        self._wanted = asyncio.Event()
        self._wanted.set()
        self._hurried = asyncio.Event()
        self._lost = False
        self._ending = False

    def take_feed(self) -> list[Record]:
        """Return the records of the next feed update, or none in a format that has no feed."""
        self._feed_taken.set()
        head, after = self.shard.head, self._fed
        self._fed, content = head.offset, orjson.dumps(self.shard.take_shown())
        if self.shard.unsaved_rows() > _MOST_UNSAVED_ROWS:
            self._wanted.set()
            self._hurried.set()
        update = Update(after, head.offset, self.saved, content)
        format = self.shard.core.format
        records = update.records(head.exchange_id, format) if format.has_feed else []
        return [(self.feed, record) for record in records]

    def wants_checkpoint(self) -> bool:
        return self._wanted.is_set()

    def want_checkpoint(self) -> None:
        self._wanted.set()

    def lose(self) -> None:
        """The log no longer holds the shard's position."""
        self._lost = True
        self._feed_taken.set()
        self._wanted.set()

    def end(self) -> None:
        """Asks for one last checkpoint."""
        self._ending = True
        self._wanted.set()

    async def serve(self, output_published: Callable[[], Awaitable[object]]) -> bool:
        """True once ended; False if the shard must be loaded again."""
        async with asyncio.TaskGroup() as group:
            trimming = group.create_task(self._keep_log_short())
            try:
                while True:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(self._seconds_to_its_turn()):
                            await self._wanted.wait()
                    self._wanted.set()
                    # A gateway can go on only from a checkpoint at which an update ends.
                    while self._fed != self.shard.head.offset and not self._lost:
                        self._feed_taken.clear()
                        await self._feed_taken.wait()
                    self._wanted.clear()
                    self._hurried.clear()
                    began, last = self._loop.time(), self._ending
                    if self._lost or not await self._checkpoint(output_published, group):
                        return False
                    if last:
                        return True
                    rest = (self._loop.time() - began) * _REST_FACTOR
                    with suppress(TimeoutError):
                        async with asyncio.timeout(min(rest, self._cadence.checkpoint_seconds)):
                            await self._hurried.wait()
            finally:
                trimming.cancel()
                if self._snapshotting is not None:
                    self._snapshotting.cancel()

    def _seconds_to_its_turn(self) -> float:
        """The shards' checkpoints are spread over the interval, so that their pauses do not add."""
        interval = self._cadence.checkpoint_seconds
        share = self.shard.address.partition / self.shard.core.topology.partitions
        return interval - (self._loop.time() + share * interval) % interval

    async def _checkpoint(
        self, output_published: Callable[[], Awaitable[object]], group: asyncio.TaskGroup
    ) -> bool:
        shard = self.shard
        offset = shard.head.offset
        point = snapshots.SnapshotPosition(shard.head.format, offset, shard.head.consumed)
        # With nothing to write, the save still finds out whether the store was wiped or replaced.
        changes = shard.take_changes() if offset != self.saved else {}
        copy = await self._copy_state() if self._snapshot_is_due() else None
        await output_published()
        if not await persist(lambda: self._store.save(shard.address, self.saved, offset, changes)):
            return False
        self.saved, self.saved_at = offset, self._loop.time()
        if copy is not None:
            self._consumed_at_snapshot = point.consumed
            self._snapshotting = group.create_task(self._snapshot(point, copy))
        return True

    def _snapshot_is_due(self) -> bool:
        """Due at fixed marks in the inbox, so that restarts cannot put it off for ever."""
        if self._ending or (self._snapshotting is not None and not self._snapshotting.done()):
            return False
        spacing = self._cadence.snapshot_bytes
        while spacing < self._state_bytes:
            spacing *= 2
        return self.shard.head.consumed // spacing > self._consumed_at_snapshot // spacing

    async def _copy_state(self) -> Iterator[bytes]:
        """One JSON object, in pieces. The tables, which hold the histories, are encoded as the
        pieces are taken. For the rest this shard waits, while the others and the lease go on."""
        shard, size, pieces = self.shard, self._cadence.snapshot_slice_rows, deque[bytes]()
        tables = chain(*[table.copy() for table in shard.core.tables()])
        self.paused = True
        self._reader.drop(shard.address)
        rows = shard.live_rows()
        while some := dict(islice(rows, size * _LIVE_SLICES_AT_A_TIME)):
            pieces.append(orjson.dumps(some))
            await asyncio.sleep(0)
        self._reader.follow(shard.address, shard.head.offset)
        self.paused = False
        return snapshot_encoding.pieces_of(pieces, tables, size)

    async def _snapshot(self, point: snapshots.SnapshotPosition, copy: Iterator[bytes]) -> None:
        self._state_bytes = await self.snapshots.add(point, copy)

    async def _keep_log_short(self) -> None:
        if self._consumed_at_snapshot >= self._cadence.snapshot_bytes:
            # An earlier owner may have passed a mark, and gone before it had written the snapshot.
            written = await persist(self.snapshots.last_consumed)
            if self._snapshotting is None:
                self._consumed_at_snapshot = min(written, self._consumed_at_snapshot)
        while True:
            await self.snapshots.trim()

"""Copies the shards' history entries from the log into the database, and then trims the log."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from zlib import crc32

import sqlalchemy as sa
import structlog

from crossbook_bus.envelope import Record
from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.runtime.delivery import read_range
from crossbook_bus.runtime.ports import Log, LogEntry, LogReader
from crossbook_bus.runtime.recovery import require_log_reaches
from crossbook_bus.topology import Address, Topology
from crossbook_common.history.emitter import emitting_shards, opening_records
from crossbook_common.records.history_entries import FIRST_EPOCH
from crossbook_common.values.times import NANOSECONDS
from crossbook_history import schema, writer
from crossbook_history.database import HistoryDatabase
from crossbook_history.entry_rows import EntryRows
from crossbook_history.reader import SqlArchive
from crossbook_history.tables import LedgerRow, ShardPosition
from crossbook_history.writer import HistoryState, Positions

NO_CRC = -1
_BATCH_BYTES, _LARGE_BYTES = 8 * 1024 * 1024, 64 * 1024
# Unless it is behind, the recorder pauses this many times as long as its last batch took, within
# bounds. A larger batch writes each index page, and each short-lived order, fewer times.
_PAUSE_FACTOR, _MIN_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 3, 0.1, 1.0
_IDLE_SECONDS = 1
_REMEDY = "restore a backup that fits, or run `crossbook open-books` on an empty database"
_TrimQueue = asyncio.Queue[tuple[Address, int]]
_logger = structlog.get_logger()


class LedgerMissing(Unavailable):
    """The database is empty, and the log no longer has the entries to fill it.

    A new ledger would hide the loss, and the log would be trimmed past the old ledger's backup. So
    only an operator may open one.
    """

    def __init__(self) -> None:
        super().__init__(
            "the database has no books, and the log no longer has their beginning; check "
            "--database, restore a backup, or run `crossbook open-books` to go on without the past",
            Outage.DATABASE,
        )


@dataclass(frozen=True)
class LogRetention:
    """How much of the recorded log is retained, so that a restored database can catch up.

    The log keeps the lesser of these limits, and up to twice that. `bytes` is per shard.
    """

    seconds: float
    bytes: int = 2**62


class Recorder:
    def __init__(
        self, log: Log, topology: Topology, database: HistoryDatabase, retention: LogRetention
    ) -> None:
        self._log, self._topology = log, topology
        self._database, self._retention = database, retention
        # Both of these are keyed by the shard's partition of the history topic.
        self.shards = {topology.history(shard): shard for shard in emitting_shards(topology)}
        self.offsets: dict[Address, int] = {}

    async def begin(self, allow_new_epoch: bool = False) -> HistoryState:
        """Return the database's state, and start a ledger if the database is empty.

        If the log has been trimmed, that needs `allow_new_epoch`, or `LedgerMissing` is raised.
        """
        log, addresses = self._log, list(self.shards)
        starts, ends = await log.starts(addresses), await log.ends(addresses)
        epoch, offsets = FIRST_EPOCH, starts
        if any(starts.values()):
            # The log has been trimmed, so a new ledger needs an epoch that no other can have had.
            epoch, offsets = FIRST_EPOCH + sum(ends.values()), ends
        positions = {
            str(shard): ShardPosition(str(shard), offsets[address], NO_CRC, 0, 0, time.time_ns(), 0)
            for address, shard in self.shards.items()
        }
        new = HistoryState(LedgerRow(self._topology.exchange_id, epoch, ""), positions)
        if allow_new_epoch or epoch == FIRST_EPOCH:
            return await self._database.write(partial(writer.begin, if_empty=new))
        if await SqlArchive(self._database, self._topology.exchange_id).history_state() is None:
            raise LedgerMissing
        return await self._database.write(partial(_resume, self._topology.exchange_id))

    async def open(self) -> HistoryState:
        """Check the database against the log, and ask shards to open the ledger if need be."""
        # Read these before the positions, since another replica may write and trim meanwhile.
        starts = await self._log.starts(list(self.shards))
        ledger, stored = await self.begin()
        self._set_offsets(stored)
        try:
            for address, shard in self.shards.items():
                await self._check_position(address, starts[address], stored[str(shard)])
        except Fault as fault:
            await self._database.write(partial(writer.set_fault, fault=str(fault)))
            raise
        if ledger.fault:
            await self._database.write(partial(writer.set_fault, fault=""))
        if unopened := [one for one in self.shards.values() if not stored[str(one)].entries]:
            await self._log.append(opening_records(unopened, ledger.epoch, self._topology.format))
        return HistoryState(ledger._replace(fault=""), stored)

    async def _check_position(self, address: Address, start: int, position: ShardPosition) -> None:
        offset = position.next_offset
        if offset < start:
            raise Fault(
                f"the database has {position.shard}'s entries up to offset {offset}, "
                f"but the log starts at {start}; {_REMEDY}"
            )
        ahead = Fault(
            f"the database has entries of {position.shard} that the log lacks, as after the "
            f"exchange was restored from a backup; {_REMEDY}"
        )
        try:
            await require_log_reaches(self._log, address, offset, "history")
        except Fault:
            raise ahead from None
        if offset > start and position.last_crc != NO_CRC:
            last = await read_range(self._log, address, offset - 1, offset)
            if crc32(last[0][1]) != position.last_crc:
                raise ahead

    async def follow(
        self,
        state: HistoryState,
        until_idle: bool = False,
        on_recorded: Callable[[], None] = lambda: None,
    ) -> None:
        """Record batches. Return if something else moves the log or the stored positions."""
        reader = self._log.reader()
        for address, offset in self.offsets.items():
            reader.follow(address, offset)
        # Trimming has its own task, so that a slow trim does not delay writing.
        trims = _TrimQueue()
        trimming = asyncio.create_task(self._trim(trims))
        try:
            while not trimming.done():
                entries = await self._read_batch(reader)
                if any(entry.record is None for entry in entries) or (until_idle and not entries):
                    return
                started = time.monotonic()
                if (newer := await self._record(state, entries)) is None:
                    return
                self._set_offsets(newer.positions)
                on_recorded()
                self._queue_trims(trims, state.positions, newer.positions)
                state = newer
                if _size(entries) < _BATCH_BYTES:
                    pause = (time.monotonic() - started) * _PAUSE_FACTOR
                    await asyncio.sleep(min(max(pause, _MIN_PAUSE_SECONDS), _MAX_PAUSE_SECONDS))
            trimming.result()
        finally:
            trimming.cancel()
            await reader.close()

    async def _read_batch(self, reader: LogReader) -> list[LogEntry]:
        """Wait briefly for a first entry, and then read all that is available, up to a batch."""
        entries: list[LogEntry] = []
        deadline = time.monotonic() + _IDLE_SECONDS
        while not entries and (left := deadline - time.monotonic()) > 0:
            entries = await reader.poll(left)
        ends = await self._log.ends(list(self.shards)) if entries else {}
        while _size(entries) < _BATCH_BYTES:
            read = self.offsets | {entry.address: entry.offset + 1 for entry in entries}
            if all(read[address] >= end for address, end in ends.items()):
                break
            if not (more := await reader.poll(_MIN_PAUSE_SECONDS)):
                break
            entries += more
        return entries

    async def _record(self, before: HistoryState, entries: list[LogEntry]) -> HistoryState | None:
        records = [(self.shards[address], content or b"") for address, _, content in entries]
        # An empty batch is written too, since that detects a restore of the database.
        work = partial(_write, before, records, self._retention)
        return await self._database.write(work, _size(entries) > _LARGE_BYTES)

    def _queue_trims(self, trims: _TrimQueue, before: Positions, after: Positions) -> None:
        """Where a shard's mark has moved, trim up to the record before the old mark."""
        for address, shard in self.shards.items():
            mark = before[str(shard)].mark_offset
            if 1 < mark < after[str(shard)].mark_offset:
                trims.put_nowait((address, mark - 1))

    async def _trim(self, trims: _TrimQueue) -> None:
        while True:
            address, before = await trims.get()
            try:
                await self._log.trim(address, before)
            except Unavailable as error:
                _logger.warning("not trimmed", partition=str(address), reason=str(error))

    def _set_offsets(self, positions: Positions) -> None:
        self.offsets = {
            address: positions[str(shard)].next_offset for address, shard in self.shards.items()
        }


def _resume(exchange_id: str, connection: sa.Connection) -> HistoryState:
    schema.migrate(connection)
    if (found := writer.history_state(connection, exchange_id)) is None:
        raise LedgerMissing
    return found


def _write(
    before: HistoryState, records: list[Record], retention: LogRetention, connection: sa.Connection
) -> HistoryState | None:
    rows = EntryRows(before.ledger.epoch, before.positions)
    for shard, content in records:
        rows.take(shard, content)
    for name, position in rows.positions.items():
        rows.positions[name] = _advance_mark(position, retention)
    written = writer.write_batch(connection, before, rows)
    return HistoryState(before.ledger, rows.positions) if written else None


def _advance_mark(position: ShardPosition, retention: LogRetention) -> ShardPosition:
    """Move the trim mark to the current offset once it is old enough or far enough behind."""
    now = time.time_ns()
    is_old = abs(now - position.mark_time) > retention.seconds * NANOSECONDS
    is_far_behind = position.bytes_since_mark > retention.bytes
    if position.next_offset == position.mark_offset or not (is_old or is_far_behind):
        return position
    return position._replace(mark_offset=position.next_offset, mark_time=now, bytes_since_mark=0)


def _size(entries: list[LogEntry]) -> int:
    return sum(len(entry.record or b"") for entry in entries)

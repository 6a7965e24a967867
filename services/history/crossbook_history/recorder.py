"""Follows the shards' entries into the database, and trims the log behind them."""

import asyncio
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from zlib import crc32

import sqlalchemy as sa
import structlog

from crossbook_bus.envelope import Record
from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.runtime.delivery import read_range
from crossbook_bus.runtime.ports import Log, LogEntry, LogReader
from crossbook_bus.runtime.recovery import require_log
from crossbook_bus.topology import Address, Topology
from crossbook_common.history.emitter import emitting_shards, opening_records
from crossbook_common.records.history_entries import FIRST_EPOCH
from crossbook_common.values.times import NANOSECONDS
from crossbook_history import schema, writer
from crossbook_history.database import Database
from crossbook_history.entry_rows import EntryRows
from crossbook_history.reader import SqlArchive
from crossbook_history.tables import Books, Position
from crossbook_history.writer import Standing

NO_CRC = -1
_BATCH_BYTES, _LARGE_BYTES = 8 * 1024 * 1024, 64 * 1024
# Unless it is behind, it rests this many times as long as its last batch took, within bounds. A
# larger batch writes each page of an index, and each short-lived order, fewer times.
_REST_FACTOR, _LEAST_REST, _MOST_REST = 3, 0.1, 1.0
_IDLE_SECONDS = 1
_START_ANEW = "restore a backup that fits, or run `crossbook open-books` on an empty database"
_logger = structlog.get_logger()


class BooksMissing(Unavailable):
    """The database is empty, and the log cannot fill it. New books would hide the loss, and the log
    would be trimmed past the old books' backup, so only an operator may open them."""

    def __init__(self) -> None:
        super().__init__(
            "the database has no books, and the log no longer has their beginning; check "
            "--database, restore a backup, or run `crossbook open-books` to go on without the past",
            Outage.DATABASE,
        )


@dataclass(frozen=True)
class Margin:
    """How much of what has been written stays in the log, for a restored database to catch up from:
    the lesser of these, and up to twice that. Bytes are for each shard."""

    seconds: float
    bytes: int = 2**62


class Recorder:
    def __init__(self, log: Log, topology: Topology, database: Database, margin: Margin) -> None:
        self._log, self._topology, self._database, self._margin = log, topology, database, margin
        # By their partitions of the history's topic.
        self.shards = {topology.history(shard): shard for shard in emitting_shards(topology)}
        self.offsets: dict[Address, int] = {}

    async def begin(self, anew: bool = False) -> Standing:
        """Return the database's books, which are begun if it is empty. Without `anew`, raise
        BooksMissing unless the log still has all their entries."""
        log, addresses = self._log, list(self.shards)
        starts, ends = await log.starts(addresses), await log.ends(addresses)
        epoch, offsets = FIRST_EPOCH, starts
        if any(starts.values()):
            # With the beginning gone, new books open in an epoch that no others can have had.
            epoch, offsets = FIRST_EPOCH + sum(ends.values()), ends
        positions = {
            str(shard): Position(str(shard), offsets[at], NO_CRC, 0, 0, time.time_ns(), 0)
            for at, shard in self.shards.items()
        }
        new = Standing(Books(self._topology.exchange_id, epoch, ""), positions)
        if anew or epoch == FIRST_EPOCH:
            return await self._database.write(partial(writer.begin, if_empty=new))
        if await SqlArchive(self._database, self._topology.exchange_id).standing() is None:
            raise BooksMissing
        return await self._database.write(partial(_resume, self._topology.exchange_id))

    async def open(self) -> Standing:
        # Before the positions are read, since another replica may write and trim meanwhile.
        starts = await self._log.starts(list(self.shards))
        books, stored = await self.begin()
        self._note(Standing(books, stored))
        try:
            for address, shard in self.shards.items():
                await self._check(address, starts[address], stored[str(shard)])
        except Fault as fault:
            await self._database.write(partial(writer.note_fault, fault=str(fault)))
            raise
        if books.fault:
            await self._database.write(partial(writer.note_fault, fault=""))
        if unopened := [one for one in self.shards.values() if not stored[str(one)].entries]:
            await self._log.append(opening_records(unopened, books.epoch, self._topology.format))
        return Standing(books._replace(fault=""), stored)

    async def _check(self, address: Address, start: int, at: Position) -> None:
        if at.next_offset < start:
            raise Fault(
                f"the database has {at.shard}'s entries up to offset {at.next_offset}, but the log "
                f"starts at {start}; {_START_ANEW}"
            )
        ahead = Fault(
            f"the database has entries of {at.shard} that the log has not, as after the exchange "
            f"was restored from a backup; {_START_ANEW}"
        )
        try:
            await require_log(self._log, address, at.next_offset, "history")
        except Fault:
            raise ahead from None
        if at.next_offset > start and at.last_crc != NO_CRC:
            last = await read_range(self._log, address, at.next_offset - 1, at.next_offset)
            if crc32(last[0][1]) != at.last_crc:
                raise ahead

    async def follow(
        self,
        standing: Standing,
        until_idle: bool = False,
        on_recorded: Callable[[], None] = lambda: None,
    ) -> None:
        """Returns when the database or the log has moved under it."""
        reader = self._log.reader()
        for address, offset in self.offsets.items():
            reader.follow(address, offset)
        # Beside the writing, since SQLite takes seconds over a trim.
        trims = asyncio.Queue[tuple[Address, int]]()
        trimming = asyncio.create_task(self._trim(trims))
        try:
            while not trimming.done():
                entries = await self._gather(reader)
                if any(entry.record is None for entry in entries) or (until_idle and not entries):
                    return
                began = time.monotonic()
                if (newer := await self._record(standing, entries)) is None:
                    return
                self._note(newer)
                on_recorded()
                for trim in self._trims_between(standing, newer):
                    trims.put_nowait(trim)
                standing = newer
                if _size(entries) < _BATCH_BYTES:
                    rest = (time.monotonic() - began) * _REST_FACTOR
                    await asyncio.sleep(min(max(rest, _LEAST_REST), _MOST_REST))
            trimming.result()
        finally:
            trimming.cancel()
            await reader.close()

    async def _gather(self, reader: LogReader) -> list[LogEntry]:
        """Waits a while for anything, and then takes all that there is, up to a batch."""
        entries: list[LogEntry] = []
        give_up = time.monotonic() + _IDLE_SECONDS
        while not entries and (left := give_up - time.monotonic()) > 0:
            entries = await reader.poll(left)
        ends = await self._log.ends(list(self.shards)) if entries else {}
        while _size(entries) < _BATCH_BYTES:
            read = self.offsets | {entry.address: entry.offset + 1 for entry in entries}
            if all(read[address] >= end for address, end in ends.items()):
                break
            if not (more := await reader.poll(_LEAST_REST)):
                break
            entries += more
        return entries

    async def _record(self, before: Standing, entries: list[LogEntry]) -> Standing | None:
        records = [(self.shards[address], content or b"") for address, _, content in entries]
        # With nothing to write, it still finds out whether the database has been restored.
        work = partial(_write, before, records, self._margin)
        return await self._database.write(work, _size(entries) > _LARGE_BYTES)

    def _trims_between(self, before: Standing, after: Standing) -> Iterator[tuple[Address, int]]:
        for address, shard in self.shards.items():
            mark = before.positions[str(shard)].mark_offset
            if 1 < mark < after.positions[str(shard)].mark_offset:
                yield address, mark - 1

    async def _trim(self, trims: asyncio.Queue[tuple[Address, int]]) -> None:
        while True:
            address, before = await trims.get()
            try:
                await self._log.trim(address, before)
            except Unavailable as error:
                _logger.warning("not trimmed", partition=str(address), reason=str(error))

    def _note(self, standing: Standing) -> None:
        positions = standing.positions
        self.offsets = {at: positions[str(one)].next_offset for at, one in self.shards.items()}


def _resume(exchange_id: str, connection: sa.Connection) -> Standing:
    schema.migrate(connection)
    if (found := writer.standing(connection, exchange_id)) is None:
        raise BooksMissing
    return found


def _write(
    before: Standing, records: list[Record], margin: Margin, connection: sa.Connection
) -> Standing | None:
    digest = EntryRows(before.books.epoch, before.positions)
    for shard, content in records:
        digest.take(shard, content)
    digest.positions = {name: _marked(at, margin) for name, at in digest.positions.items()}
    written = writer.advance(connection, before, digest)
    return Standing(before.books, digest.positions) if written else None


def _marked(at: Position, margin: Margin) -> Position:
    now = time.time_ns()
    is_old = abs(now - at.mark_time) > margin.seconds * NANOSECONDS
    if at.next_offset == at.mark_offset or not (is_old or at.bytes_since_mark > margin.bytes):
        return at
    return at._replace(mark_offset=at.next_offset, mark_time=now, bytes_since_mark=0)


def _size(entries: list[LogEntry]) -> int:
    return sum(len(entry.record or b"") for entry in entries)

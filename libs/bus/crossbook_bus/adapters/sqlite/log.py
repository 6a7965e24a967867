"""Implements the `Log` interface on SQLite."""

import asyncio
import sqlite3
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from crossbook_bus.adapters.sqlite.reader import TRANSIENT_TOPICS, SqliteReader
from crossbook_bus.adapters.sqlite.writer import Appended, Committer
from crossbook_bus.envelope import Record
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime.ports import LogEntry
from crossbook_bus.topology import EVENTS, Address

# A reader that is behind gets about this much from one query.
_SLICE_BYTES, _SLICE_RECORDS = 1024 * 1024, 500
# SQLite reads all of a record to delete it, so a trim works in slices. They grow by their initial
# size in each growth period, so that the trim keeps up with a busy exchange.
_TRIM_BYTES, _TRIM_GROWTH_SECONDS, _TRIM_PAUSE_SECONDS = 128 * 1024, 10, 0.01
_ENDS = """
SELECT topic, partition, coalesce((SELECT max(offset) + 1 FROM log WHERE partition_id = id), start)
FROM partitions"""
_START_AND_BYTES = """
SELECT coalesce(min(offset), 0), total(length(record)) FROM log WHERE partition_id = ?"""
_FROM_OFFSET = """
SELECT offset, record FROM log WHERE partition_id = ? AND offset >= ? ORDER BY offset LIMIT ?"""
# This finds the end and the count of the oldest records, within a limit on their number and bytes.
_OLDEST = """
SELECT max(offset) + 1, count(*) FROM (
    SELECT offset, sum(size) OVER (ORDER BY offset) - size AS ahead FROM (
        SELECT offset, length(record) AS size FROM log
        WHERE partition_id = ? AND offset < ? ORDER BY offset LIMIT ?
    )
) WHERE ahead < ?"""
# This reads each record to its last byte, which loads its pages into the operating system's cache.
_PREFETCH = "SELECT max(substr(record, -1)) FROM log WHERE partition_id = ? AND offset < ?"


class SqliteLog(Committer):
    def __init__(
        self, folder: Path, event_bytes: int = 64 * 1024 * 1024, *, writer: bool = True
    ) -> None:
        """Each events partition keeps at least its newest `event_bytes`."""
        self._event_bytes = event_bytes
        self.readers: list[SqliteReader] = []
        self.followers = defaultdict[Address, list[SqliteReader]](list)
        # `has_waiting_reader` last returned False for this feed.
        self._unawaited: Address | None = None
        self._ends: dict[Address, int] = {}
        self._event_marks: dict[Address, tuple[int, int]] = {}
        self._pending_trims: dict[Address, int] = {}
        super().__init__(folder, writer=writer)

    def _read_partitions(self) -> None:
        super()._read_partitions()
        for topic, partition, end in self._select(_ENDS):
            self._ends.setdefault(Address(topic, partition), end)

    async def mark_upgraded(self) -> None:
        """Raise the file's format version, so that older releases refuse to open it."""
        await self.commit(lambda db: db.execute(f"PRAGMA user_version = {NEWEST.version}").close())

    def _release(self, transient: list[Record]) -> None:
        for address, record in transient:
            self._deliver(address, record)
        if self._failure is not None:
            for reader in self.readers:
                reader.wake()

    def _deliver(self, address: Address, record: bytes) -> int:
        """Offer the record to the partition's readers at the next offset, and return the offset."""
        offset = self._ends[address]
        self._ends[address] = offset + 1
        for reader in self.followers[address]:
            reader.offer(LogEntry(address, offset, record))
        return offset

    def has_waiting_reader(self, feed: Address) -> bool:
        if any(map(SqliteReader.is_waiting, self.followers[feed])):
            return True
        self._unawaited = feed
        return False

    def on_reader_waiting(self, reader: SqliteReader) -> None:
        """Wake the other readers if this one has begun to wait on a feed that nobody awaited."""
        if self._unawaited is not None and reader in self.followers[self._unawaited]:
            self._unawaited = None
            for other in self.readers:
                if other is not reader:
                    other.wake()

    async def partitions(self) -> dict[str, int]:
        return dict(self._select("SELECT topic, count(*) FROM partitions GROUP BY topic"))

    async def create(self, topics: Mapping[str, int]) -> None:
        new = [(topic, index) for topic, count in topics.items() for index in range(count)]
        insert = "INSERT INTO partitions (topic, partition) VALUES (?, ?)"
        await self.commit(lambda db: db.executemany(insert, new).close())
        self._read_partitions()

    async def append(self, records: Sequence[Record]) -> None:
        rows, size, transient = [], 0, []
        for address, record in records:
            if address.topic in TRANSIENT_TOPICS:
                transient.append((address, record))
                continue
            rows.append((self._ids[address], self._deliver(address, record), record))
            size += len(record)
            if address.topic == EVENTS:
                self._limit_events(address, len(record))
        await self._enqueue(Appended(rows, size, transient))

    def _limit_events(self, address: Address, added: int) -> None:
        """Once `event_bytes` have been added since the mark, trim up to it and set a new mark."""
        if address not in self._event_marks:
            (self._event_marks[address],) = self._select(_START_AND_BYTES, self._ids[address])
        mark, since = self._event_marks[address]
        if since + added < self._event_bytes:
            self._event_marks[address] = (mark, since + added)
            return
        self._event_marks[address] = (self._ends[address], 0)
        self._pending_trims[address] = mark
        self._start_job(address, partial(self._trim_events, address))

    async def _trim_events(self, address: Address) -> None:
        while address in self._pending_trims:
            await self.trim(address, self._pending_trims.pop(address))

    async def starts(self, addresses: Sequence[Address]) -> dict[Address, int]:
        starts = dict(self._select("SELECT id, start FROM partitions"))
        return {address: starts[self._ids[address]] for address in addresses}

    async def ends(self, addresses: Sequence[Address]) -> dict[Address, int]:
        return {address: self._ends[address] for address in addresses}

    def end(self, address: Address) -> int:
        return self._ends[address]

    async def trim(self, address: Address, before: int) -> None:
        """Delete one slice in each commit, so that replies are not delayed behind a long trim."""
        await self.commit()
        partition_id, started, count = self._ids[address], time.monotonic(), 4
        while True:
            size = _TRIM_BYTES * (1 + (time.monotonic() - started) / _TRIM_GROWTH_SECONDS)
            limit = min(2 * count, _SLICE_RECORDS)
            prefetch = partial(_prefetch_oldest, partition_id, before, limit, size)
            start, count = await self.read_ahead(prefetch)
            await self.commit(partial(_trim, partition_id, start), is_large=True)
            if start >= before:
                return
            await asyncio.sleep(_TRIM_PAUSE_SECONDS)

    async def check(self) -> None:
        """Do nothing, since a failure of the file is a Fault and never an outage."""

    def reader(self) -> SqliteReader:
        return SqliteReader(self)

    def stored_from(self, address: Address, offset: int) -> list[LogEntry]:
        """Return the next slice of committed records, for a reader that is behind."""
        entries, size = list[LogEntry](), 0
        start = (self._ids[address], offset, _SLICE_RECORDS)
        with self._guarded(), closing(self._read_db.execute(_FROM_OFFSET, start)) as found:
            for stored_offset, record in found:
                if stored_offset != offset + len(entries) or size > _SLICE_BYTES:
                    break
                entries.append(LogEntry(address, stored_offset, record))
                size += len(record)
        return entries


def _prefetch_oldest(
    partition_id: int, before: int, max_records: int, size: float, db: sqlite3.Connection
) -> tuple[int, int]:
    """Prefetch the next slice to trim, and return its end offset and its number of records."""
    ((until, count),) = db.execute(_OLDEST, (partition_id, before, max_records, size)).fetchall()
    db.execute(_PREFETCH, (partition_id, until or 0)).fetchall()
    return until or before, count


def _trim(partition_id: int, until: int, db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM log WHERE offset < ? AND partition_id = ?", (until, partition_id))
    db.execute("UPDATE partitions SET start = max(start, ?) WHERE id = ?", (until, partition_id))

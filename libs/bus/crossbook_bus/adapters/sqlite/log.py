"""The log in SQLite."""

import asyncio
import sqlite3
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from crossbook_bus.adapters.sqlite.reader import FLEETING, SqliteReader
from crossbook_bus.adapters.sqlite.writer import Appended, Writer
from crossbook_bus.envelope import Record
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime.ports import LogEntry
from crossbook_bus.topology import EVENTS, Address

# What is read at a time.
_SLICE_BYTES, _SLICE_RECORDS = 1024 * 1024, 500
# To delete a record, SQLite reads all of it. A trim's slices grow by their first size every few
# seconds, so that it keeps up with a busy exchange.
_TRIM_BYTES, _TRIM_GROWTH_SECONDS, _TRIM_REST_SECONDS = 128 * 1024, 10, 0.01
_FROM_OFFSET = (
    "SELECT offset, record FROM log WHERE partition_id = ? AND offset >= ? ORDER BY offset LIMIT ?"
)
# Of so many of the oldest records, those that start within so many bytes.
_OLDEST = """
SELECT max(offset) + 1, count(*) FROM (
    SELECT offset, sum(size) OVER (ORDER BY offset) - size AS ahead FROM (
        SELECT offset, length(record) AS size FROM log
        WHERE partition_id = ? AND offset < ? ORDER BY offset LIMIT ?
    )
) WHERE ahead < ?"""
_READ_THROUGH = "SELECT max(substr(record, -1)) FROM log WHERE partition_id = ? AND offset < ?"


class SqliteLog(Writer):
    def __init__(
        self, folder: Path, event_bytes: int = 64 * 1024 * 1024, *, writer: bool = True
    ) -> None:
        """Each events partition keeps at least its newest `event_bytes`."""
        self._event_bytes = event_bytes
        self.readers: list[SqliteReader] = []
        self.followers = defaultdict[Address, list[SqliteReader]](list)
        # A feed that was last found not to be awaited.
        self._unawaited: Address | None = None
        self._ends: dict[Address, int] = {}
        self._event_marks: dict[Address, tuple[int, int]] = {}
        self._retired: dict[Address, int] = {}
        super().__init__(folder, writer=writer)

    def _read_partitions(self) -> None:
        super()._read_partitions()
        rows = self._select(
            "SELECT topic, partition, "
            "coalesce((SELECT max(offset) + 1 FROM log WHERE partition_id = id), start) "
            "FROM partitions"
        )
        for topic, partition, end in rows:
            self._ends.setdefault(Address(topic, partition), end)

    async def mark_upgraded(self) -> None:
        """From here on, an older release refuses the file."""
        await self.commit(lambda db: db.execute(f"PRAGMA user_version = {NEWEST.version}").close())

    def _release(self, fleeting: list[Record]) -> None:
        for address, record in fleeting:
            self._announce(address, record)
        if self._failure is not None:
            for reader in self.readers:
                reader.wake()

    def _announce(self, address: Address, record: bytes) -> int:
        """Gives its offset."""
        offset = self._ends[address]
        self._ends[address] = offset + 1
        for reader in self.followers[address]:
            reader.offer(LogEntry(address, offset, record))
        return offset

    def is_awaited(self, feed: Address) -> bool:
        if any(map(SqliteReader.is_waiting, self.followers[feed])):
            return True
        self._unawaited = feed
        return False

    def note_waiting(self, reader: SqliteReader) -> None:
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
        rows, size, fleeting = [], 0, []
        for address, record in records:
            if address.topic in FLEETING:
                fleeting.append((address, record))
                continue
            rows.append((self._ids[address], self._announce(address, record), record))
            size += len(record)
            if address.topic == EVENTS:
                self._retire_events(address, len(record))
        await self._enqueue(Appended(rows, size, fleeting))

    def _retire_events(self, address: Address, added: int) -> None:
        """Each time `event_bytes` have come since the mark, drops what came before it."""
        if address not in self._event_marks:
            query = (
                "SELECT coalesce(min(offset), 0), total(length(record)) "
                "FROM log WHERE partition_id = ?"
            )
            (self._event_marks[address],) = self._select(query, self._ids[address])
        mark, since = self._event_marks[address]
        if since + added < self._event_bytes:
            self._event_marks[address] = (mark, since + added)
            return
        self._event_marks[address] = (self._ends[address], 0)
        self._retired[address] = mark
        self._in_the_background(address, partial(self._retire, address))

    async def _retire(self, address: Address) -> None:
        while address in self._retired:
            await self.trim(address, self._retired.pop(address))

    async def starts(self, addresses: Sequence[Address]) -> dict[Address, int]:
        starts = dict(self._select("SELECT id, start FROM partitions"))
        return {address: starts[self._ids[address]] for address in addresses}

    async def ends(self, addresses: Sequence[Address]) -> dict[Address, int]:
        return {address: self._ends[address] for address in addresses}

    def end(self, address: Address) -> int:
        return self._ends[address]

    async def trim(self, address: Address, before: int) -> None:
        """A slice to a commit, so that answers pass in between."""
        await self.commit()
        number, began, count = self._ids[address], time.monotonic(), 4
        while True:
            size = _TRIM_BYTES * (1 + (time.monotonic() - began) / _TRIM_GROWTH_SECONDS)
            most = min(2 * count, _SLICE_RECORDS)
            start, count = await self.look(partial(_oldest, number, before, most, size))
            await self.commit(partial(_trim, number, start), is_large=True)
            if start >= before:
                return
            await asyncio.sleep(_TRIM_REST_SECONDS)

    async def check(self) -> None:
        """A file that fails is a Fault."""

    def reader(self) -> SqliteReader:
        return SqliteReader(self)

    def stored_from(self, address: Address, offset: int) -> list[LogEntry]:
        """The next few committed records, for a reader that is behind."""
        entries, size = list[LogEntry](), 0
        start = (self._ids[address], offset, _SLICE_RECORDS)
        with self._guarded(), closing(self._view.execute(_FROM_OFFSET, start)) as found:
            for its_offset, record in found:
                if its_offset != offset + len(entries) or size > _SLICE_BYTES:
                    break
                entries.append(LogEntry(address, its_offset, record))
                size += len(record)
        return entries


def _oldest(
    partition_id: int, before: int, most_records: int, size: float, db: sqlite3.Connection
) -> tuple[int, int]:
    """Reads a slice. Gives the offset at which it ends, and how many records it has."""
    ((until, count),) = db.execute(_OLDEST, (partition_id, before, most_records, size)).fetchall()
    db.execute(_READ_THROUGH, (partition_id, until or 0)).fetchall()
    return until or before, count


def _trim(partition_id: int, until: int, db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM log WHERE offset < ? AND partition_id = ?", (until, partition_id))
    db.execute("UPDATE partitions SET start = max(start, ?) WHERE id = ?", (until, partition_id))

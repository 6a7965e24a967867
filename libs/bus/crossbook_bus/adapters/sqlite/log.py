"""The log in SQLite."""

import asyncio
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from crossbook_bus.adapters.sqlite.reader import SqliteReader
from crossbook_bus.adapters.sqlite.writer import Appended, Writer
from crossbook_bus.envelope import Record
from crossbook_bus.errors import Fault
from crossbook_bus.formats import FORMAT
from crossbook_bus.runtime.ports import Entry
from crossbook_bus.topology import EVENTS, FEED, REPLIES, Address

# For gateways, and of no use after a restart. They are never written, only held until the commit.
_FLEETING = (FEED, REPLIES)
# What is read, or deleted, at a time.
_SLICE_BYTES, _SLICE_RECORDS = 1024 * 1024, 500
_FROM_OFFSET = (
    "SELECT offset, {} FROM log WHERE partition_id = ? AND offset >= ? ORDER BY offset LIMIT ?"
)


class SqliteLog(Writer):
    def __init__(
        self, folder: Path, event_bytes: int = 64 * 1024 * 1024, *, writer: bool = True
    ) -> None:
        """Each events partition keeps at least its newest `event_bytes`."""
        self._event_bytes = event_bytes
        self.readers: list[SqliteReader] = []
        self._ends: dict[Address, int] = {}
        self._event_marks: dict[Address, tuple[int, int]] = {}
        self._retiring: dict[Address, asyncio.Task[None]] = {}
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
        await self.commit(lambda db: db.execute(f"PRAGMA user_version = {FORMAT}").close())

    def _release(self, fleeting: list[Record]) -> None:
        for address, record in fleeting:
            self._announce(address, record)
        if self._failure is not None:
            for reader in self.readers:
                reader.wake()

    def _announce(self, address: Address, record: bytes) -> int:
        """Gives its offset."""
        entry = Entry(address, self._ends[address], record)
        self._ends[address] += 1
        for reader in self.readers:
            reader.offer(entry)
        return entry.offset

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
            if address.topic in _FLEETING:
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
        if address in self._retiring:
            self._retiring[address].cancel()
        self._retiring[address] = asyncio.create_task(self._retire(address, mark))

    async def _retire(self, address: Address, before: int) -> None:
        # The readers report it.
        with suppress(Fault):
            await self.trim(address, before)

    def close(self) -> None:
        for task in self._retiring.values():
            task.cancel()
        super().close()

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
        while (start := (await self.starts([address]))[address]) < before:
            count = self._slice_at(address, start)
            until = min(start + count, before) if count else before
            await self.commit(partial(_delete, self._ids[address], until), is_large=True)

    async def check(self) -> None:
        """A file that fails is a Fault."""

    def reader(self) -> SqliteReader:
        return SqliteReader(self)

    def _slice_at(self, address: Address, offset: int) -> int:
        """How many of the stored records from `offset` on make a slice."""
        count = size = 0
        with self._guarded():
            query = _FROM_OFFSET.format("length(record)")
            found = self._view.execute(query, (self._ids[address], offset, _SLICE_RECORDS))
            with closing(found):
                for its_offset, length in found:
                    if its_offset != offset + count or size > _SLICE_BYTES:
                        break
                    count, size = count + 1, size + length
        return count

    def stored_from(self, address: Address, offset: int) -> list[Entry]:
        """The next few committed records, for a reader that is behind."""
        with self._one_moment():
            values = (self._ids[address], offset, self._slice_at(address, offset))
            rows = self._select(_FROM_OFFSET.format("record"), *values)
        return [Entry(address, found, record) for found, record in rows]


def _delete(partition_id: int, before: int, db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM log WHERE offset < ? AND partition_id = ?", (before, partition_id))
    db.execute("UPDATE partitions SET start = max(start, ?) WHERE id = ?", (before, partition_id))

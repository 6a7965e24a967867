"""The store in SQLite: each shard's rows, its offset beside its partition, and a seal: the sum of
the rows' CRCs, which each save moves on."""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from zlib import crc32

import orjson

from crossbook_bus.adapters.sqlite.writer import Writer
from crossbook_bus.core import Changes
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Checkpoint, Reading, Scan
from crossbook_bus.topology import Address

# Of the changed keys: the rows that are stored, each in the form that is summed and with a byte
# that no text has between them; and which of those are to go. CROSS JOIN makes SQLite look each
# key up, and not walk the shard's rows.
_STORED = """
SELECT CAST(group_concat(state.key || char(10) || row, x'ff') AS BLOB),
    json_group_array(state.key) FILTER (WHERE type = 'null')
FROM json_each(?) AS change CROSS JOIN state WHERE partition_id = ? AND state.key = change.key"""
_DELETE = "DELETE FROM state WHERE key IN (SELECT value FROM json_each(?)) AND partition_id = ?"
_PUT = """
INSERT OR REPLACE INTO state SELECT ?2, key, value FROM json_each(?1) WHERE type != 'null'"""
_MOVE_ON = "UPDATE partitions SET checkpoint = ? WHERE id = ? AND checkpoint = ?"
# A checkpoint that has no seal does not gain one.
_RESEAL = """
UPDATE seals SET checkpoint = ?, checksum = (checksum + ?) % 4294967296
WHERE partition_id = ? AND checkpoint = ?"""
_SMALL_ROWS, _ROWS_A_STATEMENT = 50, 100_000


def _checksum(rows: Iterable[tuple[str, str | None]]) -> int:
    return sum([crc32(f"{key}\n{row}".encode()) for key, row in rows if row is not None]) % 2**32


def _move(
    number: int,
    before: int,
    offset: int,
    changes: Mapping[str, str | None],
    is_whole: bool,
    db: sqlite3.Connection,
) -> bool:
    """False, with nothing written, unless the checkpoint is at `before`."""
    if not db.execute(_MOVE_ON, (offset, number, before)).rowcount:
        return False
    if is_whole:
        db.execute("DELETE FROM state WHERE partition_id = ?", (number,))
        db.execute("INSERT OR REPLACE INTO seals VALUES (?, ?, 0)", (number, before))
    checksum, rest = 0, iter(changes.items())
    while some := dict(islice(rest, _ROWS_A_STATEMENT)):
        packed = orjson.dumps(some, option=orjson.OPT_SORT_KEYS).decode()
        checksum += _checksum(some.items())
        ((stored, dropped),) = db.execute(_STORED, (packed, number)).fetchall()
        if stored is not None:
            checksum -= sum(map(crc32, stored.split(b"\xff")))
            db.execute(_DELETE, (dropped, number))
        db.execute(_PUT, (packed, number))
    db.execute(_RESEAL, (offset, checksum % 2**32, number, before))
    return True


class SqliteStore(Writer):
    def _offset(self, shard: Address) -> int:
        ((offset,),) = self._select(
            "SELECT checkpoint FROM partitions WHERE id = ?", self._ids[shard]
        )
        return int(offset)

    async def offsets(self, shards: Sequence[Address]) -> dict[Address, int]:
        offsets = dict(self._select("SELECT id, checkpoint FROM partitions"))
        return {shard: offsets[self._ids[shard]] for shard in shards}

    async def read(self, shard: Address, wanted: Sequence[str], scans: Sequence[Scan]) -> Reading:
        with self._one_moment():
            return self._read(shard, wanted, scans)

    def _read(self, shard: Address, wanted: Sequence[str], scans: Sequence[Scan]) -> Reading:
        select, number = "SELECT key, row FROM state WHERE partition_id = ? AND", self._ids[shard]
        rows = dict(row for key in wanted for row in self._select(f"{select} key = ?", number, key))
        between = f"{select} key > ? AND key < ?"
        scanned = [
            self._select(
                f"{between} ORDER BY key {'DESC' if scan.backwards else 'ASC'} LIMIT ?",
                *(number, scan.after, scan.before, scan.limit),
            )
            for scan in scans
        ]
        return Reading(self._offset(shard), rows, scanned)

    def _seal(self, shard: Address, offset: int) -> int | None:
        if not (self._writer or self._select("PRAGMA table_info(seals)")):
            return None
        query = "SELECT checksum FROM seals WHERE partition_id = ? AND checkpoint = ?"
        return next((int(seal) for (seal,) in self._select(query, self._ids[shard], offset)), None)

    async def load(self, shard: Address) -> Checkpoint:
        with self._one_moment():
            query = "SELECT key, row FROM state WHERE partition_id = ?"
            rows = self._select(query, self._ids[shard])
            seal = self._seal(shard, offset := self._offset(shard))
        return Checkpoint(offset, dict(rows), None if seal is None else seal == _checksum(rows))

    async def save(self, shard: Address, before: int, offset: int, changes: Changes) -> bool:
        move = partial(_move, self._ids[shard], before, offset, changes, before == NO_CHECKPOINT)
        has_moved = before != offset and await self.commit(move, len(changes) > _SMALL_ROWS)
        return has_moved or self._offset(shard) == offset

    async def replace(self, shard: Address, before: int, offset: int, rows: dict[str, str]) -> bool:
        move = partial(_move, self._ids[shard], before, offset, rows, True)
        return await self.commit(move, is_large=True) or self._offset(shard) == offset

    async def lease(self, replica: str, shards: Sequence[Address]) -> list[Address]:
        """The folder's lock has made this the only replica."""
        return list(shards)

    async def resign(self, replica: str, shards: Sequence[Address]) -> None:
        await self.commit()

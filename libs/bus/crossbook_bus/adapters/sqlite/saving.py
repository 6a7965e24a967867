"""The transactions that save or replace a shard's checkpoint.

A shard's rows are those in `state`, with its `deltas` applied in order. Its checksum, in `seals`,
is the sum of the CRCs of those rows and deltas, and every transaction updates it incrementally.
"""

from collections.abc import Iterable, Mapping
from itertools import islice
from sqlite3 import Connection
from zlib import crc32

import orjson

from crossbook_bus.runtime.ports import NO_CHECKPOINT

Changed = Mapping[str, str | None]
# This returns the stored rows of the changed keys, in their checksummed form and separated by a
# byte that UTF-8 never has, and the keys to delete. CROSS JOIN makes SQLite look each key up
# instead of scanning the shard's rows.
_OLD_ROWS = """
SELECT CAST(group_concat(state.key || char(10) || row, x'ff') AS BLOB),
    json_group_array(state.key) FILTER (WHERE type = 'null')
FROM json_each(?) AS change CROSS JOIN state WHERE partition_id = ? AND state.key = change.key"""
DELETE = "DELETE FROM state WHERE key IN (SELECT value FROM json_each(?)) AND partition_id = ?"
PUT = """
INSERT OR REPLACE INTO state SELECT ?2, key, value FROM json_each(?1) WHERE type != 'null'"""
_SET_OFFSET = "UPDATE partitions SET checkpoint = ? WHERE id = ? AND checkpoint = ?"
# A checkpoint that has no checksum does not gain one.
_UPDATE_CHECKSUM = """
UPDATE seals SET checkpoint = ?, checksum = (checksum + ?) % 4294967296
WHERE partition_id = ? AND checkpoint = ?"""
_ANY_DELTA = "SELECT 1 FROM deltas WHERE partition_id = ? LIMIT 1"
_ROWS_PER_STATEMENT = 100_000
# A save of more changes than this is written as a delta.
MAX_IN_PLACE_ROWS = 100


def checksum(rows: Iterable[tuple[str, str | None]], deltas: Iterable[bytes] = ()) -> int:
    crcs = [crc32(f"{key}\n{row}".encode()) for key, row in rows if row is not None]
    return (sum(crcs) + sum(map(crc32, deltas))) % 2**32


def checksum_of_joined(rows: bytes | None) -> int:
    return sum(map(crc32, rows.split(b"\xff"))) if rows else 0


def replace(shard: int, before: int, offset: int, rows: Changed, db: Connection) -> bool:
    """Replace the checkpoint. Write nothing and return False unless it is at `before`."""
    if not db.execute(_SET_OFFSET, (offset, shard, before)).rowcount:
        return False
    db.execute("DELETE FROM state WHERE partition_id = ?", (shard,))
    db.execute("DELETE FROM deltas WHERE partition_id = ?", (shard,))
    checksum_row = (shard, offset, _write(shard, rows, db))
    db.execute("INSERT OR REPLACE INTO seals VALUES (?, ?, ?)", checksum_row)
    return True


def save(shard: int, before: int, offset: int, changes: Changed, db: Connection) -> bool:
    if before == NO_CHECKPOINT:
        return replace(shard, before, offset, changes, db)
    if not db.execute(_SET_OFFSET, (offset, shard, before)).rowcount:
        return False
    if len(changes) > MAX_IN_PLACE_ROWS or db.execute(_ANY_DELTA, (shard,)).fetchall():
        delta = orjson.dumps(changes)
        db.execute("INSERT INTO deltas VALUES (?, ?, ?)", (shard, offset, delta))
        added = crc32(delta)
    else:
        added = _write(shard, changes, db)
    db.execute(_UPDATE_CHECKSUM, (offset, added, shard, before))
    return True


def _write(shard: int, changes: Changed, db: Connection) -> int:
    """Write the changes to `state`, and return the amount to add to the checksum."""
    added, remaining = 0, iter(changes.items())
    while batch := dict(islice(remaining, _ROWS_PER_STATEMENT)):
        packed = orjson.dumps(batch, option=orjson.OPT_SORT_KEYS).decode()
        added += checksum(batch.items())
        ((stored, dropped),) = db.execute(_OLD_ROWS, (packed, shard)).fetchall()
        if stored is not None:
            added -= checksum_of_joined(stored)
            db.execute(DELETE, (dropped, shard))
        db.execute(PUT, (packed, shard))
    return added % 2**32

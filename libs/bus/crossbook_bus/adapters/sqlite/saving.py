"""The store's transactions.

A shard's rows are those of `state`, with its `deltas` laid over them in order. Its seal is the sum
of the CRCs of those rows and deltas, and every transaction moves it on.
"""

from collections.abc import Iterable, Mapping
from itertools import islice
from sqlite3 import Connection
from zlib import crc32

import orjson

from crossbook_bus.runtime.ports import NO_CHECKPOINT

Changed = Mapping[str, str | None]
# Of the changed keys: the rows that are stored, each in the form that is summed and with a byte
# that no text has between them; and which of those are to go. CROSS JOIN makes SQLite look each
# key up, and not walk the shard's rows.
_STORED = """
SELECT CAST(group_concat(state.key || char(10) || row, x'ff') AS BLOB),
    json_group_array(state.key) FILTER (WHERE type = 'null')
FROM json_each(?) AS change CROSS JOIN state WHERE partition_id = ? AND state.key = change.key"""
DELETE = "DELETE FROM state WHERE key IN (SELECT value FROM json_each(?)) AND partition_id = ?"
PUT = """
INSERT OR REPLACE INTO state SELECT ?2, key, value FROM json_each(?1) WHERE type != 'null'"""
_MOVE_ON = "UPDATE partitions SET checkpoint = ? WHERE id = ? AND checkpoint = ?"
# A checkpoint that has no seal does not gain one.
_MOVE_SEAL = """
UPDATE seals SET checkpoint = ?, checksum = (checksum + ?) % 4294967296
WHERE partition_id = ? AND checkpoint = ?"""
_ANY_DELTA = "SELECT 1 FROM deltas WHERE partition_id = ? LIMIT 1"
_ROWS_A_STATEMENT = 100_000
# More changes than this make a delta.
FEW_ROWS = 100


def checksum(rows: Iterable[tuple[str, str | None]], deltas: Iterable[bytes] = ()) -> int:
    crcs = [crc32(f"{key}\n{row}".encode()) for key, row in rows if row is not None]
    return (sum(crcs) + sum(map(crc32, deltas))) % 2**32


def checksum_of_joined(rows: bytes | None) -> int:
    return sum(map(crc32, rows.split(b"\xff"))) if rows else 0


def replace(shard: int, before: int, offset: int, rows: Changed, db: Connection) -> bool:
    """False, with nothing written, unless the checkpoint is at `before`."""
    if not db.execute(_MOVE_ON, (offset, shard, before)).rowcount:
        return False
    db.execute("DELETE FROM state WHERE partition_id = ?", (shard,))
    db.execute("DELETE FROM deltas WHERE partition_id = ?", (shard,))
    seal = (shard, offset, _write(shard, rows, db))
    db.execute("INSERT OR REPLACE INTO seals VALUES (?, ?, ?)", seal)
    return True


def save(shard: int, before: int, offset: int, changes: Changed, db: Connection) -> bool:
    if before == NO_CHECKPOINT:
        return replace(shard, before, offset, changes, db)
    if not db.execute(_MOVE_ON, (offset, shard, before)).rowcount:
        return False
    if len(changes) > FEW_ROWS or db.execute(_ANY_DELTA, (shard,)).fetchall():
        delta = orjson.dumps(changes)
        db.execute("INSERT INTO deltas VALUES (?, ?, ?)", (shard, offset, delta))
        added = crc32(delta)
    else:
        added = _write(shard, changes, db)
    db.execute(_MOVE_SEAL, (offset, added, shard, before))
    return True


def _write(shard: int, changes: Changed, db: Connection) -> int:
    """Gives what that adds to the seal."""
    added, rest = 0, iter(changes.items())
    while some := dict(islice(rest, _ROWS_A_STATEMENT)):
        packed = orjson.dumps(some, option=orjson.OPT_SORT_KEYS).decode()
        added += checksum(some.items())
        ((stored, dropped),) = db.execute(_STORED, (packed, shard)).fetchall()
        if stored is not None:
            added -= checksum_of_joined(stored)
            db.execute(DELETE, (dropped, shard))
        db.execute(PUT, (packed, shard))
    return added % 2**32

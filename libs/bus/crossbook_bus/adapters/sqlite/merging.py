"""Merges a shard's deltas into its rows, a slice at a time, and all in SQL, which needs no lock of
the interpreter's.

The deltas lie over the rows until the last slice is in, so a merge may be cut off anywhere. While
there are deltas nothing else writes the rows, so a slice can be worked out before its transaction.
"""

from sqlite3 import Connection
from typing import NamedTuple

from crossbook_bus.adapters.sqlite import saving

# Each key with its newest row, in order. SQLite takes `value` from the row that has the `max`.
_STAGE = """
CREATE TEMP TABLE merged AS
SELECT key, value AS row, max(checkpoint) FROM deltas, json_each(CAST(changes AS TEXT))
WHERE partition_id = ? AND checkpoint <= ? GROUP BY key ORDER BY key"""
_DELTAS = "SELECT checkpoint, CAST(changes AS BLOB) FROM deltas WHERE partition_id = ? ORDER BY 1"
_SLICE = """
SELECT json_group_object(key, new) FILTER (WHERE new IS NOT NULL),
    json_group_array(key) FILTER (WHERE new IS NULL),
    CAST(group_concat(key || char(10) || new, x'ff') AS BLOB),
    CAST(group_concat(key || char(10) || old, x'ff') AS BLOB)
FROM (
    SELECT merged.key, merged.row AS new, state.row AS old
    FROM merged LEFT JOIN state ON partition_id = ? AND state.key = merged.key
    WHERE merged.rowid > ? AND merged.rowid <= ?
) WHERE new IS NOT old"""
_ADD_TO_SEAL = "UPDATE seals SET checksum = (checksum + ?) % 4294967296 WHERE partition_id = ?"


class Staged(NamedTuple):
    # The checkpoint of the last delta, and what those up to there add to the seal.
    through: int
    checksum: int
    keys: int


class Slice(NamedTuple):
    # As JSON: rows by key, and keys.
    put: str
    dropped: str
    added_to_seal: int


def stage(shard: int, aside: Connection) -> Staged:
    deltas = dict(aside.execute(_DELTAS, (shard,)).fetchall())
    through = max(deltas, default=-1)
    unstage(aside)
    aside.execute(_STAGE, (shard, through))
    ((keys,),) = aside.execute("SELECT count(*) FROM merged").fetchall()
    return Staged(through, saving.checksum([], deltas.values()), keys)


def unstage(aside: Connection) -> None:
    aside.execute("DROP TABLE IF EXISTS temp.merged")


def cut(shard: int, start: int, end: int, aside: Connection) -> Slice:
    ((put, dropped, new, old),) = aside.execute(_SLICE, (shard, start, end)).fetchall()
    added = saving.checksum_of_joined(new) - saving.checksum_of_joined(old)
    return Slice(put, dropped, added % 2**32)


def write(shard: int, some: Slice, db: Connection) -> None:
    db.execute(saving.DELETE, (some.dropped, shard))
    db.execute(saving.PUT, (some.put, shard))
    db.execute(_ADD_TO_SEAL, (some.added_to_seal, shard))


def finish(shard: int, staged: Staged, db: Connection) -> None:
    drop = "DELETE FROM deltas WHERE partition_id = ? AND checkpoint <= ?"
    db.execute(drop, (shard, staged.through))
    db.execute(_ADD_TO_SEAL, (-staged.checksum % 2**32, shard))

"""Merges a shard's deltas into its rows, a slice at a time, and in SQL, which releases the GIL.

Reads overlay the deltas on the rows until the last slice is written, so a merge may be interrupted
at any point. Nothing else writes the rows while there are deltas, so a slice can be computed before
its transaction starts.
"""

from sqlite3 import Connection
from typing import NamedTuple

from crossbook_bus.adapters.sqlite import saving

# This stages each key's newest row, in key order. SQLite takes `value` from the row with the `max`.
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
_ADD_TO_CHECKSUM = "UPDATE seals SET checksum = (checksum + ?) % 4294967296 WHERE partition_id = ?"


class StagedMerge(NamedTuple):
    # `through` is the offset of the last staged delta, and `checksum` is the sum of their CRCs.
    through: int
    checksum: int
    keys: int


class MergeSlice(NamedTuple):
    # `put` is a JSON object of rows by key, and `dropped` is a JSON array of keys.
    put: str
    dropped: str
    checksum_change: int


def stage(shard: int, db: Connection) -> StagedMerge:
    deltas = dict(db.execute(_DELTAS, (shard,)).fetchall())
    through = max(deltas, default=-1)
    unstage(db)
    db.execute(_STAGE, (shard, through))
    ((keys,),) = db.execute("SELECT count(*) FROM merged").fetchall()
    return StagedMerge(through, saving.checksum([], deltas.values()), keys)


def unstage(db: Connection) -> None:
    db.execute("DROP TABLE IF EXISTS temp.merged")


def read_slice(shard: int, start: int, end: int, db: Connection) -> MergeSlice:
    ((put, dropped, new, old),) = db.execute(_SLICE, (shard, start, end)).fetchall()
    added = saving.checksum_of_joined(new) - saving.checksum_of_joined(old)
    return MergeSlice(put, dropped, added % 2**32)


def write(shard: int, part: MergeSlice, db: Connection) -> None:
    db.execute(saving.DELETE, (part.dropped, shard))
    db.execute(saving.PUT, (part.put, shard))
    db.execute(_ADD_TO_CHECKSUM, (part.checksum_change, shard))


def finish(shard: int, staged: StagedMerge, db: Connection) -> None:
    drop = "DELETE FROM deltas WHERE partition_id = ? AND checkpoint <= ?"
    db.execute(drop, (shard, staged.through))
    db.execute(_ADD_TO_CHECKSUM, (-staged.checksum % 2**32, shard))

"""Implements the log and the store in one SQLite file, for a whole exchange in one process.

Records are buffered in memory until the next commit, which comes when the shards are idle. Shards
read each other's records at once, which is safe because no record is stored without those before
it. Gateways see replies only after the commit. So an order crosses every shard with one fsync.
"""

from crossbook_bus.adapters.sqlite.database import FILE_NAME
from crossbook_bus.adapters.sqlite.log import SqliteLog
from crossbook_bus.adapters.sqlite.store import SqliteStore

__all__ = ["FILE_NAME", "Sqlite"]


class Sqlite(SqliteLog, SqliteStore):
    """Implements both `Log` and `Store`, with one commit queue for the two."""

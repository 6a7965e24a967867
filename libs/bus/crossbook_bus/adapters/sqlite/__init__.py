"""The log and the store in one SQLite file, for a whole exchange in one process.

Records wait in memory for the next commit. Shards read each other's at once, since none is ever
stored without those before it; the commit comes when they have nothing left to do. Only then do
gateways see replies. So an order crosses every shard for the price of one sync.
"""

from crossbook_bus.adapters.sqlite.database import FILE_NAME
from crossbook_bus.adapters.sqlite.log import SqliteLog
from crossbook_bus.adapters.sqlite.store import SqliteStore

__all__ = ["FILE_NAME", "Sqlite"]


class Sqlite(SqliteLog, SqliteStore):
    """Both a Log and a Store."""

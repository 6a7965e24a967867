"""Maps each kind of record to its SQL table. The migrations create the tables."""

from typing import Any, NamedTuple, get_type_hints

import sqlalchemy as sa

from crossbook_common.history import sql_records
from crossbook_common.history.sql_records import Amount


class LedgerRow(NamedTuple):
    """The one row of the table "books", which says which exchange's ledger this is."""

    exchange_id: str
    epoch: int
    # If this is set, it says why the database does not match the log, and queries are refused.
    fault: str


class ShardPosition(NamedTuple):
    """How far a shard's entries have been read."""

    shard: str
    next_offset: int
    # The previous record's CRC-32 detects a log that was truncated and has regrown. -1 is unknown.
    last_crc: int
    # The count of entries is 0 until the shard has opened the ledger.
    entries: int
    # The log is next trimmed to here, once the mark is old enough or far enough behind.
    mark_offset: int
    mark_time: int
    bytes_since_mark: int


class SqlTable:
    def __init__(self, name: str, kind: Any, key: int, changes_from: str = "") -> None:
        """The first `key` columns are the primary key. Those before `changes_from` never change."""
        hints = get_type_hints(kind, include_extras=True)
        self.kind = kind
        self.sql = sa.table(name, *(sa.column(one, _type_of(hints[one])) for one in kind._fields))
        fixed = kind._fields.index(changes_from) if changes_from else key
        self.key, self.changing = kind._fields[:key], kind._fields[fixed:]

    def select(self) -> "sa.Select[Any]":
        return sa.select(*map(_exact, self.sql.columns))


def _exact(column: "sa.ColumnClause[Any]") -> "sa.ColumnElement[Any]":
    """Read an amount as text, which holds a number of any size."""
    return sa.cast(column, sa.Text) if isinstance(column.type, sa.Numeric) else column


def _type_of(hint: object) -> Any:
    if hint in (Amount, Amount | None):
        return sa.Numeric()
    if hint in (int, int | None):
        return sa.BigInteger()
    return sa.Boolean() if hint is bool else sa.Text()


BOOKS = SqlTable("books", LedgerRow, 1)
POSITIONS = SqlTable("positions", ShardPosition, 1)
ASSETS = SqlTable("assets", sql_records.AssetRecord, 1)
MOVEMENTS = SqlTable("movements", sql_records.MovementRecord, 2)
ORDERS = SqlTable("orders", sql_records.OrderRecord, 1, changes_from="updated")
FILLS = SqlTable("fills", sql_records.FillRecord, 2)
TRADES = SqlTable("trades", sql_records.TradeRecord, 3)
CANDLES = SqlTable("candles", sql_records.CandleRecord, 4)
DAYS = SqlTable("days", sql_records.DayRecord, 3)
ACTIONS = SqlTable("actions", sql_records.ActionRecord, 3)
_ALL = (BOOKS, POSITIONS, ASSETS, MOVEMENTS, ORDERS, FILLS, TRADES, CANDLES, DAYS, ACTIONS)
TABLES = {table.kind: table for table in _ALL}

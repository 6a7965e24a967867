"""The history's transactions. Rows and positions commit together, so no entry is written twice."""

from collections.abc import Mapping
from typing import NamedTuple

import sqlalchemy as sa

from crossbook_bus.errors import Fault
from crossbook_history import bulk, schema, tables
from crossbook_history.entry_rows import EntryRows
from crossbook_history.tables import LedgerRow, Position

Positions = Mapping[str, Position]


class _StoredPositions(dict[str, Position]):
    def __missing__(self, shard: str) -> Position:
        raise Fault(f"the database has lost its position in {shard}; restore it from a backup")


class Standing(NamedTuple):
    """Which ledger a database holds, and how far it has read each shard's entries."""

    books: LedgerRow
    positions: Positions


def standing(connection: sa.Connection, exchange_id: str) -> Standing | None:
    """Read the database's state, or return None if it has no ledger yet."""
    row = connection.execute(tables.BOOKS.select()).first()
    if row is None:
        return None
    if (books := LedgerRow._make(row)).exchange_id != exchange_id:
        raise Fault(
            f"the database holds the history of exchange {books.exchange_id}, and this is "
            f"{exchange_id}; give each exchange a database of its own"
        )
    rows = connection.execute(tables.POSITIONS.select())
    return Standing(books, _StoredPositions({row[0]: Position._make(row) for row in rows}))


def begin(connection: sa.Connection, if_empty: Standing) -> Standing:
    schema.migrate(connection)
    found = standing(connection, if_empty.books.exchange_id)
    if found is None:
        place(connection, if_empty)
    return found or if_empty


def place(connection: sa.Connection, new: Standing) -> None:
    bulk.upsert(connection, tables.BOOKS, [new.books])
    bulk.upsert(connection, tables.POSITIONS, new.positions.values())


def set_fault(connection: sa.Connection, fault: str) -> None:
    connection.execute(sa.update(tables.BOOKS.sql).values(fault=fault))


def write_batch(connection: sa.Connection, before: Standing, batch: EntryRows) -> bool:
    """Write a batch, or return False if another replica or a restore has moved the positions."""
    if standing(connection, before.books.exchange_id) != before:
        return False
    bulk.insert(connection, tables.ASSETS, batch.assets)
    bulk.insert(connection, tables.MOVEMENTS, batch.movements)
    bulk.insert(connection, tables.FILLS, batch.fills)
    bulk.insert(connection, tables.TRADES, batch.trades)
    bulk.insert(connection, tables.ACTIONS, batch.actions)
    bulk.upsert(connection, tables.ORDERS, batch.orders())
    totals = batch.totals
    candles = bulk.stored(connection, tables.CANDLES, totals.candles)
    bulk.upsert(connection, tables.CANDLES, totals.candles_after(candles))
    days = bulk.stored(connection, tables.DAYS, totals.days)
    bulk.upsert(connection, tables.DAYS, totals.merged_days(days))
    moved = [new for shard, new in batch.positions.items() if new != before.positions[shard]]
    bulk.upsert(connection, tables.POSITIONS, moved)
    return True

"""The history's transactions. Rows and positions change together, so each entry is written once."""

from collections.abc import Mapping
from typing import NamedTuple

import sqlalchemy as sa

from crossbook_bus.errors import Fault
from crossbook_history import bulk, schema, tables
from crossbook_history.entry_rows import EntryRows
from crossbook_history.tables import Books, Position

Positions = Mapping[str, Position]


class _Stored(dict[str, Position]):
    def __missing__(self, shard: str) -> Position:
        raise Fault(f"the database has lost its position in {shard}; restore it from a backup")


class Standing(NamedTuple):
    books: Books
    positions: Positions


def standing(connection: sa.Connection, exchange_id: str) -> Standing | None:
    """None if no books have been begun."""
    row = connection.execute(tables.BOOKS.select()).first()
    if row is None:
        return None
    if (books := Books._make(row)).exchange_id != exchange_id:
        raise Fault(
            f"the database holds the history of exchange {books.exchange_id}, and this is "
            f"{exchange_id}; give each exchange a database of its own"
        )
    rows = connection.execute(tables.POSITIONS.select())
    return Standing(books, _Stored({row[0]: Position._make(row) for row in rows}))


def begin(connection: sa.Connection, if_empty: Standing) -> Standing:
    schema.migrate(connection)
    found = standing(connection, if_empty.books.exchange_id)
    if found is None:
        place(connection, if_empty)
    return found or if_empty


def place(connection: sa.Connection, new: Standing) -> None:
    bulk.upsert(connection, tables.BOOKS, [new.books])
    bulk.upsert(connection, tables.POSITIONS, new.positions.values())


def note_fault(connection: sa.Connection, fault: str) -> None:
    connection.execute(sa.update(tables.BOOKS.sql).values(fault=fault))


def advance(connection: sa.Connection, before: Standing, digest: EntryRows) -> bool:
    """False, with nothing written, if another replica or a restore has moved the positions."""
    if standing(connection, before.books.exchange_id) != before:
        return False
    bulk.insert(connection, tables.ASSETS, digest.assets)
    bulk.insert(connection, tables.MOVEMENTS, digest.movements)
    bulk.insert(connection, tables.FILLS, digest.fills)
    bulk.insert(connection, tables.TRADES, digest.trades)
    bulk.insert(connection, tables.ACTIONS, digest.actions)
    bulk.upsert(connection, tables.ORDERS, digest.orders())
    totals = digest.totals
    candles = bulk.stored(connection, tables.CANDLES, totals.candles)
    bulk.upsert(connection, tables.CANDLES, totals.candles_after(candles))
    days = bulk.stored(connection, tables.DAYS, totals.days)
    bulk.upsert(connection, tables.DAYS, totals.days_after(days))
    moved = [at for shard, at in digest.positions.items() if at != before.positions[shard]]
    bulk.upsert(connection, tables.POSITIONS, moved)
    return True

"""The history's transactions. Rows and positions commit together, so no entry is written twice."""

from collections.abc import Mapping
from typing import NamedTuple

import sqlalchemy as sa

from crossbook_bus.errors import Fault
from crossbook_history import bulk, schema, tables
from crossbook_history.entry_rows import EntryRows
from crossbook_history.tables import LedgerRow, ShardPosition

Positions = Mapping[str, ShardPosition]


class _StoredPositions(dict[str, ShardPosition]):
    def __missing__(self, shard: str) -> ShardPosition:
        raise Fault(f"the database has lost its position in {shard}; restore it from a backup")


class HistoryState(NamedTuple):
    """Which ledger a database holds, and how far it has read each shard's entries."""

    ledger: LedgerRow
    positions: Positions


def history_state(connection: sa.Connection, exchange_id: str) -> HistoryState | None:
    """Read the database's state, or return None if it has no ledger yet."""
    row = connection.execute(tables.BOOKS.select()).first()
    if row is None:
        return None
    if (ledger := LedgerRow._make(row)).exchange_id != exchange_id:
        raise Fault(
            f"the database holds the history of exchange {ledger.exchange_id}, and this is "
            f"{exchange_id}; give each exchange a database of its own"
        )
    positions = map(ShardPosition._make, connection.execute(tables.POSITIONS.select()))
    return HistoryState(ledger, _StoredPositions({one.shard: one for one in positions}))


def begin(connection: sa.Connection, if_empty: HistoryState) -> HistoryState:
    schema.migrate(connection)
    found = history_state(connection, if_empty.ledger.exchange_id)
    if found is None:
        store_state(connection, if_empty)
    return found or if_empty


def store_state(connection: sa.Connection, new: HistoryState) -> None:
    bulk.upsert(connection, tables.BOOKS, [new.ledger])
    bulk.upsert(connection, tables.POSITIONS, new.positions.values())


def set_fault(connection: sa.Connection, fault: str) -> None:
    connection.execute(sa.update(tables.BOOKS.sql).values(fault=fault))


def write_batch(connection: sa.Connection, before: HistoryState, batch: EntryRows) -> bool:
    """Write a batch, or return False if another replica or a restore has moved the positions."""
    if history_state(connection, before.ledger.exchange_id) != before:
        return False
    bulk.insert(connection, tables.ASSETS, batch.assets)
    bulk.insert(connection, tables.MOVEMENTS, batch.movements)
    bulk.insert(connection, tables.FILLS, batch.fills)
    bulk.insert(connection, tables.TRADES, batch.trades)
    bulk.insert(connection, tables.ACTIONS, batch.actions)
    bulk.upsert(connection, tables.ORDERS, batch.orders())
    totals = batch.totals
    candles = bulk.stored(connection, tables.CANDLES, totals.candles)
    bulk.upsert(connection, tables.CANDLES, totals.merged_candles(candles))
    days = bulk.stored(connection, tables.DAYS, totals.days)
    bulk.upsert(connection, tables.DAYS, totals.merged_days(days))
    moved = [new for shard, new in batch.positions.items() if new != before.positions[shard]]
    bulk.upsert(connection, tables.POSITIONS, moved)
    return True

"""Moves an embedded exchange's history to Kafka, where the offsets of its log start again."""

from functools import partial

import sqlalchemy as sa

from crossbook_bus.envelope import RecordHeader, empty_record
from crossbook_bus.runtime.ports import Log
from crossbook_bus.shard import ShardMetadata
from crossbook_bus.topology import Address, Topology
from crossbook_common.history.emitter import emitting_shards
from crossbook_common.records.history_entries import FIRST_EPOCH, EmitterRow
from crossbook_common.values import row_keys
from crossbook_history import bulk, schema, writer
from crossbook_history.database import HistoryDatabase
from crossbook_history.recorder import NO_CRC
from crossbook_history.tables import BOOKS, POSITIONS, TABLES
from crossbook_history.writer import HistoryState

_BATCH_ROWS = 5000


async def restart_positions(state: HistoryState, log: Log, topology: Topology) -> HistoryState:
    """Return the positions on the new log for a history that has every entry of the old one."""
    addresses = [topology.history(shard) for shard in emitting_shards(topology)]
    # The log starts past offset 0, so that an empty database does not take it for a complete one.
    header = RecordHeader(0, topology.format)
    await log.append([empty_record(address, header) for address in addresses])
    ends = await log.ends(addresses)
    for address, end in ends.items():
        await log.trim(address, end)
    positions = {
        name: state.positions[name]._replace(
            next_offset=ends[address], last_crc=NO_CRC, mark_offset=0, bytes_since_mark=0
        )
        for address, name in zip(addresses, map(str, emitting_shards(topology)), strict=True)
    }
    return HistoryState(state.ledger._replace(epoch=FIRST_EPOCH), positions)


async def copy_history(
    source: HistoryDatabase, target: HistoryDatabase, moved: HistoryState
) -> None:
    """Copy every row in one transaction, in place of any that an earlier attempt copied."""

    def copy(reading: sa.Connection, writing: sa.Connection) -> None:
        schema.migrate(writing)
        # This raises if the database holds another exchange's history.
        writer.history_state(writing, moved.ledger.exchange_id)
        for table in TABLES.values():
            writing.execute(sa.delete(table.sql))
            if table not in (BOOKS, POSITIONS):
                for rows in reading.execute(table.select()).partitions(_BATCH_ROWS):
                    bulk.insert(writing, table, rows)
        writer.store_state(writing, moved)

    await source.read(lambda reading: target.transact(partial(copy, reading), writes=True))


def rebase(rows: dict[str, str], metadata: ShardMetadata, history: Address, moves: bool) -> None:
    """Put a checkpoint's ledger in the first epoch, or close it unless the history `moves` too."""
    for key in [key for key in rows if key[0] == row_keys.EMITTER]:
        if not moves:
            del rows[key]
        elif key == row_keys.EMITTER:
            rows[key] = EmitterRow(FIRST_EPOCH, metadata.sent[str(history)]).json()
        elif rows[key].isdigit():
            rows[key] = str(FIRST_EPOCH)
    if not moves:
        metadata.sent.pop(str(history), None)

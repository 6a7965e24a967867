"""Answers a gateway's searches of the history from the SQL database."""

from collections.abc import Sequence

import sqlalchemy as sa

from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.topology import Address
from crossbook_common.history.search import Record, Search
from crossbook_history import queries, schema, writer
from crossbook_history.database import HistoryDatabase


class SqlArchive:
    def __init__(self, database: HistoryDatabase, exchange_id: str) -> None:
        self._database, self._exchange_id = database, exchange_id

    async def entries(self, shards: Sequence[Address]) -> dict[Address, int]:
        try:
            if (found := await self.history_state()) is None:
                return dict.fromkeys(shards, 0)
            if found.ledger.fault:
                raise Fault(found.ledger.fault)
            return {shard: found.positions[str(shard)].entries for shard in shards}
        except Fault as fault:
            raise Unavailable(str(fault)) from None

    async def history_state(self) -> writer.HistoryState | None:
        """Return the database's ledger and positions, or None if it has no ledger yet."""

        def read(connection: sa.Connection) -> writer.HistoryState | None:
            has_tables = schema.revision_of(connection)
            return writer.history_state(connection, self._exchange_id) if has_tables else None

        return None if self._database.is_not_created_yet() else await self._database.read(read)

    async def find(self, search: Search[Record], limit: int) -> list[Record]:
        return await self._database.read(lambda connection: queries.find(connection, search, limit))

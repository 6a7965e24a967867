"""Answers a gateway's searches of the history from the SQL database."""

from collections.abc import Sequence

import sqlalchemy as sa

from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.topology import Address
from crossbook_common.history.archive import Record, Search
from crossbook_history import queries, schema, writer
from crossbook_history.database import Database


class SqlArchive:
    def __init__(self, database: Database, exchange_id: str) -> None:
        self._database, self._exchange_id = database, exchange_id

    async def entries(self, shards: Sequence[Address]) -> dict[Address, int]:
        try:
            if (found := await self.standing()) is None:
                return dict.fromkeys(shards, 0)
            if found.books.fault:
                raise Fault(found.books.fault)
            return {shard: found.positions[str(shard)].entries for shard in shards}
        except Fault as fault:
            raise Unavailable(str(fault)) from None

    async def standing(self) -> writer.Standing | None:
        """Return the database's ledger and positions, or None if it has no ledger yet."""

        def read(connection: sa.Connection) -> writer.Standing | None:
            has_tables = schema.revision_of(connection)
            return writer.standing(connection, self._exchange_id) if has_tables else None

        return None if self._database.is_yet_to_be_made() else await self._database.read(read)

    async def find(self, search: Search[Record], limit: int) -> list[Record]:
        return await self._database.read(lambda connection: queries.find(connection, search, limit))

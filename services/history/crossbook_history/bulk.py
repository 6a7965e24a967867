"""Reads or writes many rows in one statement, as a JSON array that the database unpacks.

With a statement per row, PostgreSQL would parse and plan each one, since none is prepared. On
SQLite under `crossbook up`, each would wait for the GIL. `bench/bulk.py` measures the former.
"""

from collections.abc import Collection
from functools import cache
from typing import Any

import orjson
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from crossbook_history.tables import SqlTable


def insert(connection: sa.Connection, table: SqlTable, rows: Collection[Any]) -> None:
    if rows:
        connection.execute(_insert(connection.dialect.name, table, False), _bound(rows))


def upsert(connection: sa.Connection, table: SqlTable, rows: Collection[Any]) -> None:
    if rows:
        connection.execute(_insert(connection.dialect.name, table, True), _bound(rows))


def stored(connection: sa.Connection, table: SqlTable, keys: Collection[Any]) -> list[Any]:
    """Return the records that are stored under any of `keys`."""
    if not keys:
        return []
    found = connection.execute(_select(connection.dialect.name, table), _bound(keys))
    return [table.kind(*row) for row in found]


def _bound(rows: Collection[Any]) -> dict[str, str]:
    return {"rows": orjson.dumps(list(rows), default=tuple).decode()}


def _fields(dialect: str, table: SqlTable) -> tuple[Any, list[Any]]:
    """Return the JSON array as a table, and an expression for each column."""
    rows = sa.bindparam("rows", type_=sa.Text)
    if dialect == "sqlite":
        # The LIMIT materializes the subquery, or SQLite would encode each row once per column.
        values = sa.select(sa.func.json_each(rows).table_valued("value").c.value)
        each: Any = values.limit(-1).offset(0).subquery()
        paths = (sa.literal_column(f"'$[{at}]'", sa.Text) for at in range(len(table.sql.columns)))
        return each, [sa.func.json_extract(each.c.value, path) for path in paths]
    each = sa.func.jsonb_array_elements(sa.cast(rows, postgresql.JSONB)).table_valued("value")
    return each, [
        sa.cast(each.c.value.op("->>")(sa.literal_column(str(at))), column.type)
        for at, column in enumerate(table.sql.columns)
    ]


@cache
def _insert(dialect: str, table: SqlTable, replaces: bool) -> Any:
    each, fields = _fields(dialect, table)
    into = sqlite.insert(table.sql) if dialect == "sqlite" else postgresql.insert(table.sql)
    # With no WHERE, SQLite would read the ON of ON CONFLICT as a join's.
    rows = sa.select(*fields).select_from(each).where(sa.true())
    statement = into.from_select(table.sql.columns.keys(), rows)
    if not replaces:
        return statement
    changes = {name: statement.excluded[name] for name in table.changing}
    return statement.on_conflict_do_update(index_elements=table.key, set_=changes)


@cache
def _select(dialect: str, table: SqlTable) -> Any:
    each, fields = _fields(dialect, table)
    same = [table.sql.c[name] == field for name, field in zip(table.key, fields, strict=False)]
    return table.select().select_from(each.join(table.sql, sa.and_(*same)))

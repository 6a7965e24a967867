"""Turns a search into SQL that reads about as many rows as it returns, whatever its bounds are."""

import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import array

from crossbook_common.history.search import Record, Search
from crossbook_common.history.sql_records import TradeFeesRecord
from crossbook_history.tables import FILLS, TABLES, TRADES

_INDEX_SCANS_ONLY = "SELECT " + ", ".join(
    f"set_config('enable_{step}', 'off', true)"
    for step in ("sort", "incremental_sort", "seqscan", "bitmapscan")
)


def find(connection: sa.Connection, search: Search[Record], limit: int) -> list[Record]:
    kind: Any = search.kind
    rows: list[Record] = []
    for query in plan(connection, search):
        rows += [kind(*row) for row in connection.execute(query.limit(limit - len(rows)))]
    return rows


def plan(connection: sa.Connection, search: Search[Any]) -> "list[sa.Select[Any]]":
    """Return the queries whose rows, concatenated, are the search's result."""
    if connection.dialect.name == "sqlite":
        return [_query(part, pins_index=False) for part in _split_at_row_id(search)]
    connection.exec_driver_sql(_INDEX_SCANS_ONLY)
    return [_query(search, pins_index=True)]


def _split_at_row_id(search: Search[Any]) -> Iterator[Search[Any]]:
    """Split a search whose order ends in an order's number, which is SQLite's row id.

    SQLite cannot seek to a pair of values that ends in a row id. It would scan all the orders that
    share the first value, so those get a search of their own.
    """
    near, far = ("before", "after") if search.backwards else ("after", "before")
    start, end = getattr(search, near), getattr(search, far)
    if len(start) < 2 or search.order[1:] != ("number",):
        yield search
        return
    if not end or (start[:1] > end if search.backwards else start[:1] < end):
        given = {**search.given, search.order[0]: start[0]}
        yield Search(search.kind, given, ("number",), search.backwards, **{near: start[1:]})
    yield replace(search, **{near: start[:1]})


def _query(search: Search[Any], pins_index: bool) -> "sa.Select[Any]":
    """Build the SELECT for a search.

    Where its statistics mislead it, PostgreSQL scans an index of all accounts' rows and filters
    them. With `pins_index`, the query is also ordered by its first given column, which leads the
    right index. That column is compared with ANY, because the planner leaves a column that is
    compared with `=` out of the order.
    """
    is_fees = search.kind is TradeFeesRecord
    table = TRADES if is_fees else TABLES[search.kind]
    query = _trades_with_fees() if is_fees else table.select()
    order = [table.sql.c[name] for name in search.order]
    given = [(table.sql.c[name], value) for name, value in search.given.items()]
    leading = []
    if pins_index and given:
        column, value = given.pop(0)
        query = query.where(column == sa.any_(array([sa.literal(value, column.type)])))
        leading.append(column)
    query = query.where(*(column == value for column, value in given))
    # An open order has no `closed_serial`, and is left out of a list of closed orders.
    query = query.where(*(one.is_not(None) for one in order if one.name == "closed_serial"))

    for key, compare in ((search.after, operator.gt), (search.before, operator.lt)):
        if key:
            values = (sa.literal(value, one.type) for one, value in zip(order, key, strict=False))
            query = query.where(compare(sa.tuple_(*order[: len(key)]), sa.tuple_(*values)))
    return query.order_by(*(one.desc() if search.backwards else one for one in (*leading, *order)))


def _trades_with_fees() -> Any:
    trades, fills = TRADES.sql.c, FILLS.sql.c

    def fee_of(order_number: "sa.ColumnElement[Any]") -> "sa.ScalarSelect[Any]":
        is_its_fill = (fills.order_number == order_number, fills.trade_id == trades.trade_id)
        return sa.select(sa.cast(fills.fee, sa.Text)).where(*is_its_fill).scalar_subquery()

    return sa.select(
        trades.trade_id,
        trades.time,
        sa.cast(trades.first_atoms, sa.Text),
        sa.cast(trades.second_atoms, sa.Text),
        trades.taker_bought_first,
        trades.taker_order,
        fee_of(trades.taker_order),
        fee_of(trades.maker_order),
    )

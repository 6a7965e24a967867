"""A search reads about as many rows as it returns, whatever else its table holds."""

from contextlib import closing

import pytest
import sqlalchemy as sa

from crossbook_common.history import sql_records
from crossbook_common.history.search import Search
from crossbook_history import bulk, schema
from crossbook_history.database import HistoryDatabase, file_url, parse_url
from crossbook_history.queries import find, plan
from crossbook_history.tables import TABLES

ROWS, LIMIT = 6000, 5
PAIR, ACCOUNT = {"first_denom": "a", "second_denom": "a"}, {"account": "a"}
MARKET = {**ACCOUNT, "base": "a", "quote": "a"}
SEARCHES = [
    (sql_records.MovementRecord, ACCOUNT, "time position"),
    (sql_records.OrderRecord, {}, "created number"),
    (sql_records.OrderRecord, {"number": 5}, "number"),
    (sql_records.OrderRecord, ACCOUNT, "created number"),
    (sql_records.OrderRecord, ACCOUNT, "updated closed_serial"),
    (sql_records.OrderRecord, ACCOUNT, "closed_serial"),
    (sql_records.OrderRecord, {**ACCOUNT, "order_id": "a"}, "number"),
    (sql_records.OrderRecord, MARKET, "number"),
    (sql_records.FillRecord, ACCOUNT, "time serial"),
    (sql_records.FillRecord, ACCOUNT, "serial"),
    (sql_records.FillRecord, MARKET, "trade_id serial"),
    (sql_records.FillRecord, {"order_number": 5}, "trade_id"),
    (sql_records.TradeRecord, PAIR, "time trade_id"),
    (sql_records.TradeRecord, PAIR, "trade_id"),
    (sql_records.TradeRecord, {}, "time first_denom second_denom trade_id"),
    (sql_records.TradeFeesRecord, PAIR, "time trade_id"),
    (sql_records.CandleRecord, {**PAIR, "width": 5}, "start"),
    (sql_records.DayRecord, {}, "time first_denom second_denom"),
    (sql_records.ActionRecord, {}, "time shard position"),
]


def row(kind, number):
    """The names "a" fill the middle of each table, which statistics do not show. A third of the
    rows share each time, as all the trades of one sweep do."""
    name = "a" if ROWS // 6 <= number < ROWS * 5 // 6 else "b"
    by_hint = {str: name, str | None: name, bool: True, int: number, int | None: number}
    values = {field: by_hint.get(hint, "1") for field, hint in kind.__annotations__.items()}
    if kind is not sql_records.DayRecord:
        times = values.keys() & {"time", "created", "updated"}
        values |= dict.fromkeys(times, number * 3 // ROWS)
    return kind(**values | ({"width": 5} if "width" in values else {}))


@pytest.fixture(scope="module", params=["SQLite", "PostgreSQL"])
def database(request, tmp_path_factory):
    url = file_url(tmp_path_factory.mktemp("search"))
    if request.param == "PostgreSQL":
        url = parse_url(request.getfixturevalue("postgres").new_database())

    def fill(connection):
        schema.migrate(connection)
        for kind in {kind for kind, _, _ in SEARCHES} & TABLES.keys():
            bulk.insert(connection, TABLES[kind], [row(kind, number) for number in range(ROWS)])
        if request.param == "PostgreSQL":
            connection.exec_driver_sql("ANALYZE")

    with closing(HistoryDatabase(url)) as made:
        made.transact(fill, writes=True)
        yield made


def rows_read(connection, search):
    if connection.dialect.name == "sqlite":
        # SQLite counts steps, and takes at least three for a row.
        steps = []
        connection.connection.set_progress_handler(lambda: steps.append(1), 3)
        find(connection, search, LIMIT)
        connection.connection.set_progress_handler(None, 0)
        return len(steps)
    (query,) = plan(connection, search)
    text = query.limit(LIMIT).compile(connection, compile_kwargs={"literal_binds": True})
    ((steps,),) = connection.scalars(sa.text(f"EXPLAIN (ANALYZE, FORMAT JSON) {text}"))
    return rows_in(steps["Plan"])


def rows_in(step):
    own = (step["Actual Rows"] + step.get("Rows Removed by Filter", 0)) * step["Actual Loops"]
    return own + sum(map(rows_in, step.get("Plans", ())))


def test_no_search_and_no_page_token_makes_the_database_walk_a_table(database):
    expensive = []
    for kind, given, order in SEARCHES:
        for number in (0, ROWS // 2, ROWS - 1):
            sample = row(
                sql_records.TradeRecord if kind is sql_records.TradeFeesRecord else kind, number
            )
            key = tuple(getattr(sample, name) for name in order.split())
            for bounds in ({"after": key, "before": (ROWS,)}, {"before": key, "backwards": True}):
                search = Search(kind, given, tuple(order.split()), **bounds)
                read = database.transact(lambda to, one=search: rows_read(to, one), writes=False)
                expensive += [(search, read)] if read > 200 else []

    assert not expensive, "\n".join(map(str, expensive))


@pytest.mark.parametrize(
    ("bounds", "numbers"),
    [
        ({"after": (0, 1997), "before": (2,)}, [1998, 1999, 2000, 2001, 2002]),
        ({"after": (0, 1997), "before": (1,)}, [1998, 1999]),
        ({"after": (1, 2500), "before": (1,)}, []),
        ({"before": (1, 2002), "backwards": True}, [2001, 2000, 1999, 1998, 1997]),
        ({"before": (1, 2002), "after": (1,), "backwards": True}, []),
    ],
)
def test_a_search_goes_on_from_the_middle_of_the_rows_of_one_time(database, bounds, numbers):
    search = Search(sql_records.OrderRecord, ACCOUNT, ("created", "number"), **bounds)

    found = database.transact(lambda to: find(to, search, LIMIT), writes=False)

    assert [order.number for order in found] == numbers

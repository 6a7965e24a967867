"""The migrations and the records must agree."""

from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic.script import ScriptDirectory

from crossbook_bus.errors import Fault
from crossbook_history import schema
from crossbook_history.database import HistoryDatabase, file_url, parse_url
from crossbook_history.tables import TABLES
from tests.support.docs import ROOT


@pytest.fixture(params=["SQLite", "PostgreSQL"])
def run(request, tmp_path):
    url = file_url(tmp_path)
    if request.param == "PostgreSQL":
        url = parse_url(request.getfixturevalue("postgres").new_database())
    with closing(HistoryDatabase(url)) as database:
        database.transact(schema.migrate, writes=True)
        yield lambda work: database.transact(work, writes=True)


def test_the_migrations_make_the_records_tables_and_the_docs_name_each_column(run):
    page = (ROOT / "docs/history.md").read_text()
    run(schema.migrate)

    for kind, table in TABLES.items():
        columns = run(lambda to, name=table.sql.name: sa.inspect(to).get_columns(name))
        assert tuple(column["name"] for column in columns) == kind._fields
        assert [name for name in (table.sql.name, *kind._fields) if f"`{name}`" not in page] == []
    assert ScriptDirectory(schema.SCRIPTS).get_current_head() == schema.REVISION


def test_a_newer_database_is_refused(run):
    run(lambda to: to.exec_driver_sql("UPDATE alembic_version SET version_num = '999'"))

    with pytest.raises(Fault, match="revision '999'"):
        run(schema.migrate)


@pytest.mark.parametrize(
    "text",
    [
        "mysql://u:hush@h/d",
        "hush",
        "postgres://u:hush@h:x/d",
        "postgres://u:a@hush@h/d",
        "sqlite://",
    ],
)
def test_a_bad_url_is_refused_and_not_repeated(text):
    with pytest.raises(Fault) as refused:
        parse_url(text)
    assert "hush" not in str(refused.value)

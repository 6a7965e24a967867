"""What happens to `history.db` while it is open never costs the history a row."""

import shutil
import sqlite3
from contextlib import closing
from functools import partial
from operator import methodcaller

import pytest
import sqlalchemy as sa

from crossbook_bus.errors import Unavailable
from crossbook_history.database import HistoryDatabase, file_url
from crossbook_history.helper import DatabaseWithHelper
from testbed.stack import eventually
from tests.history.test_faults import (  # noqa: F401
    copy,
    embedded,
    log_starts,
    outages,
    trade,
    trading,
)
from tests.support.history import adds_up, await_history
from tests.support.rpc import refused

pytestmark = pytest.mark.slow


def delete(file):
    for one in file.parent.glob(f"{file.name}*"):
        one.unlink()


def numbers_in(file):
    with closing(sqlite3.connect(file)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return [number for (number,) in connection.execute("SELECT * FROM numbers")]


class Numbers:
    """A database that has 1 and 2, and a backup of it that has 1."""

    def __init__(self, database, folder):
        self.database, self.file, self.backup = database, folder / "history.db", folder / "backup"
        database.transact(lambda to: to.exec_driver_sql("CREATE TABLE numbers (number)"), True)
        self.add(1)
        self.database.transact(lambda to: to.exec_driver_sql(f"VACUUM INTO '{self.backup}'"), False)
        self.add(2)

    def add(self, number):
        self.database.transact_large(methodcaller("scalar", inserting(number)))

    def read(self):
        query = "SELECT * FROM numbers"
        return self.database.transact(lambda to: to.exec_driver_sql(query).scalars().all(), False)


def inserting(number):
    return sa.text(f"INSERT INTO numbers VALUES ({number}) RETURNING number")


@pytest.fixture(params=[HistoryDatabase, DatabaseWithHelper])
def numbers(request, tmp_path):
    with closing(request.param(file_url(tmp_path))) as database:
        yield Numbers(database, tmp_path)


def test_a_deleted_file_is_neither_written_nor_read_nor_made_again(numbers):
    delete(numbers.file)

    for attempt in 2 * (numbers.read, partial(numbers.add, 3)):
        with pytest.raises(Unavailable, match="has been deleted"):
            attempt()
    assert list(numbers.file.parent.iterdir()) == [numbers.backup]

    numbers.backup.rename(numbers.file)
    numbers.add(4)
    assert numbers.read() == numbers_in(numbers.file) == [1, 4]


@pytest.mark.parametrize("put", [shutil.move, shutil.copyfile])
def test_a_file_that_is_put_in_its_place_is_used_as_it_is(numbers, put):
    assert numbers.read() == [1, 2]

    put(numbers.backup, numbers.file)

    numbers.add(3)
    assert numbers.read() == numbers_in(numbers.file) == [1, 3]


@pytest.mark.parametrize("ending", ["-wal", "-shm"])
def test_it_goes_on_with_every_row_when_a_side_file_is_deleted(numbers, ending):
    numbers.file.with_name(f"history.db{ending}").unlink()

    numbers.add(3)

    assert numbers.read() == numbers_in(numbers.file) == [1, 2, 3]


def test_a_write_fails_if_the_file_is_swapped_halfway_and_both_files_stay_sound(numbers):
    def swap(connection):
        connection.scalar(inserting(3))
        numbers.file.rename(numbers.file.with_name("aside"))
        numbers.backup.rename(numbers.file)

    with pytest.raises(Unavailable, match="replaced while in use"):
        numbers.database.transact(swap, writes=True)

    numbers.add(4)
    assert numbers_in(numbers.file) == [1, 4]
    assert numbers_in(numbers.file.with_name("aside")) == [1, 2, 3]


def test_a_connection_that_cannot_write_is_not_kept(tmp_path):
    with closing(HistoryDatabase(file_url(tmp_path))) as database:
        numbers = Numbers(database, tmp_path)
        database.transact(lambda to: to.exec_driver_sql("PRAGMA query_only = ON"), False)
        with pytest.raises(Unavailable, match="readonly"):
            numbers.add(3)

        numbers.add(4)
        assert numbers.read() == [1, 2, 4]


def test_up_keeps_the_log_while_the_file_is_gone_and_goes_on_from_a_backup(embedded):  # noqa: F811
    embedded.configure(snapshot_bytes=65536)
    api, book = trading(embedded)
    ann, file = book.trader(), embedded.folder / "data/history.db"
    eventually(lambda: trade(book, ann, 200) and any(log_starts(embedded)))
    copy(file, backup := embedded.folder / "backup.db")

    delete(file)

    for _ in range(4):
        api.submit([{"place": book.order(ann, side, 1, 5)} for side in 200 * ["buy", "sell"]])
        with refused("HISTORY_UNAVAILABLE", "deleted"):
            api.GetStatement(account=ann)
    eventually(lambda: outages(embedded))
    assert not file.exists()

    backup.rename(file)

    assert await_history(adds_up, api, ann)
    assert len(set(outages(embedded))) == len(outages(embedded))
    embedded.audit()
    embedded.check_logs()

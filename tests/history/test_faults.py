"""Each entry is written once, whatever happens to the processes, the database or the log."""

import signal
import sqlite3
from contextlib import closing

import pytest

from crossbook_common.records.settlement_rows import ClosedOrderRow
from crossbook_common.v1 import history_pb2
from crossbook_common.values import row_keys
from testbed.api import Api, Book
from testbed.postgres import PASSWORD
from testbed.stack import Stack, eventually
from testbed.storage import query_storage
from tests.formats.fixture import unpack
from tests.support.history import adds_up, await_history, everything, lines, sql
from tests.support.load import PARTITIONS, CheckedLoad
from tests.support.rpc import refused

pytestmark = pytest.mark.slow

OPENING = history_pb2.LINE_KIND_OPENING


@pytest.fixture
def embedded(tmp_path):
    with Stack("embedded", tmp_path, partitions=PARTITIONS) as stack:
        yield stack


def trading(stack):
    api = Api(stack.start_all().target, stack.key)
    api.lift_limits()
    return api, Book(api)


def trade(book, account, times):
    sides = [book.order(account, side, 1, 5) for _ in range(times) for side in ("sell", "buy")]
    book.api.submit([{"place": order} for order in sides])
    return await_history(adds_up, book.api, account)


def copy(source, target):
    for stale in target.parent.glob(f"{target.name}*"):
        stale.unlink()
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def outages(stack):
    """Return each reason that `up` has logged for the history's stopping."""
    return [one["reason"] for one in stack.events("up") if one["event"].endswith("has stopped")]


def log_starts(stack):
    async def starts(log, _, topology):
        return list((await log.starts([*map(topology.history, topology.shards())])).values())

    return query_storage(stack, starts)


def check_complete(load):
    load.api = Api(load.stack.target, load.stack.key)
    for trader in load.traders:
        assert await_history(adds_up, load.api, trader.account)
    await_history(load.api.ListDailyTotals)
    ((fills, trades, openings),) = sql(
        load.stack,
        "SELECT (SELECT count(*) FROM fills), (SELECT count(*) FROM trades), "
        "(SELECT count(*) FROM movements WHERE kind = 'opening')",
    )
    assert (fills, openings) == (2 * trades, 0) and trades
    load.stack.audit()


def test_kills_of_up_lose_and_double_nothing(embedded):
    embedded.configure(snapshot_bytes=4096)
    with CheckedLoad(embedded.start_all()) as load:
        for _ in range(2):
            embedded.restart("up")
            load.advance()
    check_complete(load)


def test_kills_an_outage_a_second_replica_and_a_restore_lose_and_double_nothing(tmp_path, postgres):
    url = postgres.new_database()
    name = url.rpartition("/")[2]
    with Stack("kafka", tmp_path, partitions=PARTITIONS, database=url, answer_seconds=10) as stack:
        with CheckedLoad(stack.start_all()) as load:
            account = load.traders[0].account
            stack.kill("history")
            with refused("HISTORY_UNAVAILABLE", "yet to catch up"):
                load.advance(), load.api.GetStatement(account=account)
            stack.audit()
            cut_off = "SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity"
            postgres.run("postgres", f"{cut_off} WHERE datname = '{name}'")
            postgres.run("postgres", f"CREATE DATABASE backup TEMPLATE {name}")
            stack.start_again("history"), stack.start("history", "twin")
            stack.restart("settlement"), load.advance()

            postgres.kill()
            load.advance()
            stack.await_unready("cannot use the database", "history", "twin")
            with refused("HISTORY_UNAVAILABLE", "cannot use the database"):
                load.api.GetStatement(account=account)
            assert load.api.ListFills(account=account).fills
            eventually(lambda: stack.metric("history", "crossbook_history_lag_seconds") > 1)
            postgres.start()
            stack.await_ready("history", "twin"), load.advance()

            postgres.run("postgres", f"DROP DATABASE {name} WITH (FORCE)")
            postgres.run("postgres", f"ALTER DATABASE backup RENAME TO {name}")
            stack.restart("matcher"), load.advance()
        check_complete(load)
        eventually(lambda: not stack.metric("history", "crossbook_history_lag_records"))
        postgres.send_signal(signal.SIGSTOP)
        try:
            with refused("HISTORY_UNAVAILABLE"):
                load.api.GetStatement(account=account)
            stack.terminate("history"), stack.terminate("gateway")
        finally:
            postgres.send_signal(signal.SIGCONT)
        assert not any(PASSWORD in stack.log(one) for one in ("history", "gateway"))


def test_a_restored_or_lost_database_catches_up_from_the_log(embedded):
    api, book = trading(embedded)
    ann, file = book.trader(), embedded.folder / "data/history.db"
    trade(book, ann, 2)
    copy(file, backup := embedded.folder / "backup.db")
    trade(book, ann, 2)
    whole = lines(api, ann)

    for damage, expected in (
        (lambda: copy(backup, file), "audit clean"),
        (lambda: [one.unlink() for one in file.parent.glob("history*")], "audit INCOMPLETE"),
    ):
        embedded.kill("up")
        damage()
        assert expected in embedded.run("audit").stdout
        embedded.start_again("up"), embedded.await_ready("up")
        assert await_history(lines, api, ann) == whole


def test_the_log_is_trimmed_only_behind_the_history_and_a_gap_is_never_passed_over(embedded):
    embedded.configure(snapshot_bytes=4096)
    api, book = trading(embedded)
    ann, file = book.trader(), embedded.folder / "data/history.db"
    trade(book, ann, 1)
    copy(file, backup := embedded.folder / "backup.db")
    with closing(sqlite3.connect(file, isolation_level=None, timeout=60)) as blocker:
        blocker.execute("BEGIN IMMEDIATE")
        for _ in range(4):
            api.submit([{"place": book.order(ann, side, 1, 5)} for side in 10 * ["buy", "sell"]])
        assert not any(log_starts(embedded))
    eventually(lambda: trade(book, ann, 20) and any(log_starts(embedded)))
    eventually(lambda: trade(book, ann, 20) and trade(book, ann, 20))

    embedded.kill("up"), copy(backup, file), embedded.start_again("up"), embedded.await_ready("up")
    eventually(lambda: "the log starts at" in embedded.log("up"))
    with refused("HISTORY_UNAVAILABLE", "`crossbook open-books` on an empty database"):
        api.GetStatement(account=ann)
    assert embedded.run("audit").returncode == 1 and book.sell(ann, 1, 9)

    assert "already has books" in embedded.run("open-books").stderr

    embedded.kill("up")
    for one in file.parent.glob("history*"):
        one.unlink()
    assert "the database has none" in embedded.run("audit").stdout
    embedded.start_again("up"), embedded.await_ready("up")
    eventually(lambda: "the database has no books" in outages(embedded)[-1])
    assert not file.exists()

    embedded.run("open-books").check_returncode()

    assert await_history(lines, api, ann)[0].kind == OPENING
    trade(book, ann, 1)
    embedded.audit()


def test_the_audit_fails_a_backup_that_is_too_old_for_the_matchers_alone(embedded):
    async def trim(log, _, topology):
        addresses = [*map(topology.history, topology.shards("matcher"))]
        for address, end in (await log.ends(addresses)).items():
            await log.trim(address, end)

    _, book = trading(embedded)
    ann, file = book.trader(), embedded.folder / "data/history.db"
    trade(book, ann, 1)
    copy(file, backup := embedded.folder / "backup.db")
    trade(book, ann, 1)
    embedded.terminate("up"), copy(backup, file), query_storage(embedded, trim, writer=True)

    audit = embedded.run("audit")

    assert audit.returncode == 1 and "too old to catch up" in audit.stdout


def test_a_failing_write_is_logged_once_and_recording_resumes_when_it_works(embedded):
    """The database still opens and reads, as on a full disk."""
    api, book = trading(embedded)
    trade(book, ann := book.trader(), 1)
    failure = "SELECT RAISE(FAIL, 'no room')"
    sql(embedded, f"CREATE TRIGGER full BEFORE INSERT ON movements BEGIN {failure}; END")
    api.deposit(ann, book.base, 1)
    eventually(lambda: embedded.metric("up", "crossbook_history_lag_seconds") > 2)

    sql(embedded, "DROP TRIGGER full")

    trade(book, ann, 1)
    assert outages(embedded) == ["cannot use the database: no room"]


def test_a_history_that_is_ahead_of_a_restored_exchange_is_not_shown(embedded):
    api, book = trading(embedded)
    ann, file = book.trader(), embedded.folder / "data/crossbook.db"
    copy(file, backup := embedded.folder / "backup.db")
    trade(book, ann, 2)
    embedded.kill("up"), copy(backup, file), embedded.start_again("up"), embedded.await_ready("up")

    with refused("HISTORY_UNAVAILABLE", "restored from a backup"):
        api.GetStatement(account=ann)
    assert book.sell(ann, 1, 9)


def test_with_no_database_nothing_is_written_and_the_ledger_opens_later(embedded):
    async def written(log, _, topology):
        return sum((await log.ends([*map(topology.history, topology.shards())])).values())

    embedded.configure(database="none")
    api, book = trading(embedded)
    book.sell(ann := book.trader(funds=9), 1, 5)
    for query in (api.GetStatement, api.ListFills):
        with refused("NO_HISTORY", "CROSSBOOK_DATABASE"):
            query(account=ann, start_time={})
    assert query_storage(embedded, written) == 0

    del embedded.env["CROSSBOOK_DATABASE"]
    embedded.restart("up")
    assert [(one.kind, one.change) for one in lines(api, ann)] == 2 * [(OPENING, "9")]
    embedded.terminate("up")
    audit = embedded.run("audit", database="none")
    assert audit.returncode == 2 and "give its database" in audit.stdout
    assert "clean" not in audit.stdout

    embedded.start("up", database="none")
    status, reason = embedded.await_exit("up")
    assert status == 1 and "this exchange has a history" in reason


def test_an_upgraded_exchange_opens_its_ledger_with_all_that_it_had_kept(tmp_path):
    with Stack("embedded", tmp_path) as stack:
        shards = unpack("v1", tmp_path / "data").values()
        rows = [(key.split(" "), row) for shard in shards for key, row in shard["rows"].items()]
        api = Api(stack.start_all().target, stack.key)
        holders = {key[1] for key, _ in rows if key[0] == row_keys.BALANCE}

        assert all(adds_up(api, account) for account in holders)
        assert any(line.kind == OPENING for account in holders for line in lines(api, account))
        numbers = {one.number for one in everything(api.ExportOrders, "orders")}
        assert {
            ClosedOrderRow.loads(row).order.ref
            for key, row in rows
            if key[0] == row_keys.CLOSED_ORDER
        } <= numbers
        api.ListDailyTotals()
        for table, letter in (
            ("fills", row_keys.FILL),
            ("trades", row_keys.TRADE),
            ("candles", row_keys.CANDLE),
        ):
            kept = sum(key[0] == letter for key, _ in rows)
            assert sql(stack, f"SELECT count(*) FROM {table}")[0][0] >= kept > 0
        stack.audit()

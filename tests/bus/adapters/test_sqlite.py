"""Tests what is particular to the SQLite adapter: its commits, its trims and its deltas."""

import asyncio
import sqlite3
import threading
from contextlib import closing
from random import Random

import pytest

from crossbook_bus.adapters.sqlite import FILE_NAME, Sqlite
from crossbook_bus.adapters.sqlite import reader as sqlite_reader
from crossbook_bus.adapters.sqlite import store as sqlite_store
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime.ports import NO_CHECKPOINT, LogEntry, Scan, StoreResult
from crossbook_bus.topology import EVENTS, HISTORY, REPLIES, Address
from tests.bus.adapters.test_log import ONE, take

REPLY_LOG = Address(REPLIES, 0)
pytestmark = pytest.mark.timeout(60)


def query(folder, statement):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        return db.execute(statement).fetchall()


async def following(database, address):
    reader = database.reader()
    reader.follow(address, 0)
    await reader.poll(0)
    return reader


async def test_sqlite_shows_a_reply_only_once_its_cause_is_on_disk(database, tmp_path):
    reader = await following(database, REPLY_LOG)
    await database.append([(ONE, b"order"), (REPLY_LOG, b"answer")])
    with closing(Sqlite(tmp_path, writer=False)) as disk:
        assert await disk.ends([ONE]) == {ONE: 0}
    assert await database.ends([REPLY_LOG]) == {REPLY_LOG: 0}

    assert await take(reader, 1) == [LogEntry(REPLY_LOG, 0, b"answer")]
    with closing(Sqlite(tmp_path, writer=False)) as disk:
        assert await disk.ends([ONE]) == {ONE: 1}


async def test_sqlite_keeps_only_the_newest_events(tmp_path):
    events = Address(EVENTS, 0)
    with closing(Sqlite(tmp_path, event_bytes=1000)) as database:
        await database.create({EVENTS: 1})
        for count in range(1, 96):
            await database.append([(events, b"x" * 100)])
            while (await database.starts([events]))[events] < count - 20:
                await asyncio.sleep(0.001)

    with closing(Sqlite(tmp_path)) as database:
        assert await database.ends([events]) == {events: 95}
        assert 75 <= (await database.starts([events]))[events] <= 85


async def test_a_small_commit_does_not_overtake_one_that_waits_for_the_disk(database, tmp_path):
    reader, disk = await following(database, REPLY_LOG), threading.Event()
    await database.append([(ONE, b"first"), (REPLY_LOG, b"one")])
    slow = asyncio.create_task(database.commit(lambda _: disk.wait(30), is_large=True))
    await asyncio.sleep(0)
    await database.append([(ONE, b"second"), (REPLY_LOG, b"two")])

    assert await reader.poll(0.2) == []
    assert query(tmp_path, "SELECT record FROM log") == []
    assert database.seconds_in_a_commit() > 0.1

    disk.set()
    assert [entry.record for entry in await take(reader, 2)] == [b"one", b"two"]
    assert query(tmp_path, "SELECT record FROM log") == [(b"first",), (b"second",)]
    await slow
    await database.commit()
    assert database.seconds_in_a_commit() == 0


async def test_only_the_shards_reader_pauses_when_busy(database, monkeypatch):
    reader = await following(database, REPLY_LOG)
    monkeypatch.setattr(sqlite_reader, "_BUSY_SECONDS", 0)
    monkeypatch.setattr(sqlite_reader, "_PAUSE_SECONDS", 3600)
    for offset in range(20):
        await database.append([(REPLY_LOG, b"answer")])
        await database.commit()
        assert await reader.poll(0) == [LogEntry(REPLY_LOG, offset, b"answer")]


async def test_a_commit_that_fails_in_the_thread_answers_nobody_and_stops_all(database, tmp_path):
    reader = await following(database, REPLY_LOG)
    query(tmp_path, "DROP TABLE log")
    await database.append([(ONE, bytes(100_000)), (REPLY_LOG, b"answer")])

    with pytest.raises(Fault, match="no such table"):
        while True:
            assert await reader.poll(30) == []
    with pytest.raises(Fault, match="no such table"):
        await database.append([(ONE, b"later")])


async def test_the_history_gets_each_record_once_and_only_from_the_disk(tmp_path):
    entries, records = Address(HISTORY, 0), [b"%d" % n * (n % 7 * 2000) for n in range(200)]

    async def write():
        for record in records:
            await database.append([(entries, record)])
            await asyncio.sleep(0)

    with closing(Sqlite(tmp_path)) as database:
        await database.create({HISTORY: 1})
        reader, read = await following(database, entries), []
        writing = asyncio.create_task(write())
        while len(read) < len(records):
            read += await reader.poll(1)
            assert query(tmp_path, "SELECT count(*) FROM log")[0][0] >= len(read)
        await writing
    assert read == [LogEntry(entries, *each) for each in enumerate(records)]


async def test_a_cancelled_trim_leaves_no_gap_after_the_logs_start(database, tmp_path):
    await database.append([(ONE, b"record")] * 5000)
    trim = asyncio.create_task(database.trim(ONE, 4000))
    while not (await database.starts([ONE]))[ONE]:
        await asyncio.sleep(0)
    trim.cancel()
    await database.commit()

    start = (await database.starts([ONE]))[ONE]
    assert 0 < start < 4000
    assert query(tmp_path, "SELECT min(offset), count(*) FROM log") == [(start, 5000 - start)]


def random_changes(rng, count):
    keys = (f"B {rng.randrange(2000):04}" for _ in range(count))
    return {key: None if rng.random() < 0.4 else f'["é\\n",{rng.random()}]' for key in keys}


@pytest.mark.parametrize("seed", range(3))
async def test_rows_read_the_same_at_every_step_of_a_merge(database, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(sqlite_store, "_MERGE_BYTES", 20_000)
    monkeypatch.setattr(sqlite_store, "_MIN_SLICE_ROWS", 100)
    rng, rows, deltas_seen = Random(seed), {}, []
    for offset in range(60):
        changes = random_changes(rng, rng.choice([5, 300, 300, 300]))
        assert await database.save(ONE, offset - 1, offset, changes)
        rows = {key: row for key, row in (rows | changes).items() if row is not None}
        deltas_seen.append(query(tmp_path, "SELECT count(*) FROM deltas")[0][0])
        for _ in range(rng.randrange(5)):
            low, high = sorted(f"B {rng.randrange(2000):04}" for _ in range(2))
            scan = Scan(low, high, rng.choice([1, 20, 5000]), rng.random() < 0.5)
            between = [row for row in rows.items() if low < row[0] < high]
            scanned = sorted(between, reverse=scan.backwards)[: scan.limit]
            named = {key: rows[key] for key in changes if key in rows}
            assert await database.read(ONE, list(changes), [scan]) == StoreResult(
                offset, named, [scanned]
            )
            # A second connection sees what a restart would find.
            with closing(Sqlite(tmp_path, writer=False)) as disk:
                assert await disk.load(ONE) == (offset, rows, True)
            await database.commit(is_large=True)

    assert max(deltas_seen) > 2 and deltas_seen != sorted(deltas_seen)
    while query(tmp_path, "SELECT 1 FROM deltas"):
        await database.save(ONE, offset, offset, {})
        await asyncio.sleep(0.01)
    assert dict(query(tmp_path, "SELECT key, row FROM state")) == rows
    assert await database.load(ONE) == (offset, rows, True)


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM deltas WHERE checkpoint = 1",
        "UPDATE deltas SET changes = replace(changes, 'B 1', 'B 2')",
        "UPDATE deltas SET changes = substr(changes, 1, 50)",
        "UPDATE deltas SET changes = '7'",
    ],
)
async def test_a_damaged_delta_fails_the_checksum_until_the_rows_are_replaced(
    database, tmp_path, damage
):
    for offset in range(3):
        await database.save(ONE, offset - 1, offset, random_changes(Random(offset), 300))
    query(tmp_path, damage)

    assert (await database.load(ONE)).intact is False

    assert await database.replace(ONE, 2, 2, {"n": "1"})
    assert await database.load(ONE) == (2, {"n": "1"}, True)


async def test_a_read_of_an_unreadable_delta_leaves_the_file_open_to_a_rebuild(database, tmp_path):
    for offset in range(2):
        await database.save(ONE, offset - 1, offset, random_changes(Random(offset), 300))
    query(tmp_path, "UPDATE deltas SET changes = substr(changes, 1, 50)")

    with pytest.raises(Unavailable, match="is damaged"):
        await database.read(ONE, ["n"], [])

    assert await database.replace(ONE, 1, 1, {"n": "1"})
    assert (await database.read(ONE, ["n"], [])).rows == {"n": "1"}


async def test_deleting_a_checkpoint_as_documented_discards_its_deltas(database, tmp_path):
    for offset in range(2):
        await database.save(ONE, offset - 1, offset, random_changes(Random(offset), 300))
    query(tmp_path, "DELETE FROM state")
    query(tmp_path, "UPDATE partitions SET checkpoint = -1")

    assert await database.load(ONE) == (NO_CHECKPOINT, {}, None)
    assert await database.save(ONE, NO_CHECKPOINT, 5, {"n": "1"})
    assert await database.load(ONE) == (5, {"n": "1"}, True)


def test_an_old_sqlite_is_named_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 29, 0))

    with pytest.raises(Fault, match=r"3\.30 or newer"):
        Sqlite(tmp_path)
    assert not list(tmp_path.iterdir())

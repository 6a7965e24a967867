"""What any release has stored opens in this one, and means the same."""

import sqlite3
from contextlib import closing

import orjson
import pytest
from redis import Redis

from crossbook_bus.adapters.redis import RedisSettings, RedisStore
from crossbook_bus.adapters.sqlite import FILE_NAME
from crossbook_bus.envelope import decode_record
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import snapshots
from crossbook_bus.runtime.delivery import read_range
from crossbook_bus.runtime.ports import Scan
from crossbook_bus.runtime.recovery import restore
from crossbook_bus.topology import Address
from crossbook_common.records.settlement_rows import BalanceRow
from crossbook_common.values import row_keys
from testbed.api import Api
from testbed.stack import Stack
from testbed.storage import checkpoints, query_storage, wipe_store
from tests.formats.fixture import HERE, TABLES, replay, unpack
from tests.simulation.checks import MESSAGE_KINDS
from tests.simulation.cluster import CORES

RELEASES = sorted(folder.name for folder in HERE.glob("v*"))


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path):
    with Stack("embedded", tmp_path) as stack:
        stack.expected = unpack(request.param, tmp_path / "data")
        yield stack


async def inbox(log, address):
    end = (await log.ends([address]))[address]
    return [record for _, record in await read_range(log, address, 0, end)]


def replayed(stack, origins):
    """Return (shard, result) for a replay from each checkpoint that `origins` gives for a shard."""

    async def run(log, store, topology):
        results = []
        for address in topology.shards():
            records = await inbox(log, address)
            for rows in await origins(log, store, topology, address):
                shard = await restore(topology, address, CORES[address.topic], rows)
                results.append((shard.name, replay(shard, records[shard.metadata.offset :])))
        return results

    return query_storage(stack, run)


def test_the_current_format_has_a_fixture_with_every_message_and_table(tmp_path):
    stack = Stack("embedded", tmp_path)
    expected = unpack(f"v{NEWEST.version}", tmp_path / "data")

    async def logged(log, _, topology):
        records = [record for shard in topology.shards() for record in await inbox(log, shard)]
        rows = [row for record in records for row in decode_record(record).rows]
        return rows + [row[1] for row in rows if row[0] == "Timed"]

    sent = [row for one in expected.values() for rows in one["output"].values() for row in rows]
    assert {row[0] for row in (*query_storage(stack, logged), *sent)} == set(MESSAGE_KINDS)
    assert {key[0] for rows in checkpoints(stack).values() for key in rows} == TABLES
    with closing(sqlite3.connect(tmp_path / "data" / FILE_NAME)) as db:
        assert db.execute("SELECT 1 FROM deltas").fetchall()


def test_its_logs_replay_to_the_recorded_state_and_output(stored):
    async def the_beginning(*_):
        return [{}]

    assert dict(replayed(stored, the_beginning)) == stored.expected


def test_its_checkpoints_and_snapshots_lead_to_the_recorded_state(stored):
    async def each(log, store, topology, address):
        found = await snapshots.verified(log, topology, address)
        return [(await store.load(address))[1], *(snapshot.rows() for snapshot in found)]

    results = replayed(stored, each)

    assert len(results) > 2 * len(stored.expected)
    for shard, result in results:
        assert result["rows"] == stored.expected[shard]["rows"]


@pytest.mark.slow
def test_it_audits_clean_except_for_a_ledger_that_has_no_database(stored):
    ran = stored.run("audit", "--json")
    report = orjson.loads(ran.stdout)

    no_ledger = ["books: the database has none; check --database, or let the history fill it"]
    status, unchecked = (2, no_ledger) if report["has_books"] else (0, [])
    assert (ran.returncode, report["discrepancies"], report["unchecked"]) == (status, [], unchecked)


@pytest.mark.slow
@pytest.mark.parametrize("wiped", [False, True], ids=["as it is", "from its snapshots"])
def test_up_serves_its_balances(stored, wiped):
    totals = {
        tuple(key.split(" ")[1:]): int(BalanceRow.loads(row).total)
        for shard in stored.expected.values()
        for key, row in shard["rows"].items()
        if key[0] == row_keys.BALANCE
    }
    if wiped:
        wipe_store(stored)

    api = Api(stored.start_all().target, stored.key)

    assert max(totals.values()) > 2**64
    served = {account: api.balances(account) for account in {account for account, _ in totals}}
    assert {(account, denom): served[account][denom][0] for account, denom in totals} == totals
    stored.audit()


async def test_a_checkpoint_in_redis_is_a_hash_and_an_index(tmp_path):
    rows = {"#": "{}", "B ann gold": "[1]", "B ann iron": "[2]", "n": "7"}
    shard = Address("settlement", 3)
    with Stack("kafka", tmp_path) as stack:
        stack.start_redis()
        with Redis.from_url(url := stack.env["CROSSBOOK_REDIS"]) as redis:
            redis.hset("crossbook:settlement-3", mapping={"@": "41", **rows})
            redis.zadd("crossbook:settlement-3:index", {"@": 0, "B ann gold": 0, "B ann iron": 0})
        store = RedisStore(RedisSettings(url))

        assert await store.load(shard) == (41, rows, None)
        reading = await store.read(shard, [], [Scan.of("B ann ", 5)])
        assert reading.scans == [[("B ann gold", "[1]"), ("B ann iron", "[2]")]]
        await store.close()

"""Which snapshots are trusted, and how much log is deleted on their word."""

import asyncio
from contextlib import closing
from random import Random
from zlib import decompress

import orjson
import pytest

from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.envelope import MAX_RECORD_BYTES
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import snapshot_encoding, snapshots
from crossbook_bus.runtime.delivery import publish, read_range
from crossbook_bus.topology import Address, Topology
from crossbook_common.sharding import ROLES

TOPOLOGY = Topology("test", 1, ROLES, NEWEST, NEWEST)
SHARD = Address("matcher", 0)
KEPT = TOPOLOGY.snapshots(SHARD)


@pytest.fixture
async def log(tmp_path):
    with closing(Sqlite(tmp_path)) as database:
        await database.create(TOPOLOGY.topics())
        await publish(database, [(SHARD, b"record")] * 50)
        yield database


def rows(offset, size=20):
    return {"n": Random(offset).randbytes(size).hex()}


async def add(keeper, offset, size=20):
    point = snapshots.SnapshotPosition(NEWEST.version, offset, 100 * offset)
    await keeper.add(point, [orjson.dumps(rows(offset, size))])


async def keep(log, offset, size=20):
    keeper = snapshots.SnapshotManager(log, TOPOLOGY, SHARD)
    await add(keeper, offset, size)
    await keeper.trim()


async def trusted(log):
    return {one.offset: one.rows() for one in await snapshots.verified(log, TOPOLOGY, SHARD)}


async def take_out(log):
    start, end = (await log.starts([KEPT]))[KEPT], (await log.ends([KEPT]))[KEPT]
    records = [record for _, record in await read_range(log, KEPT, start, end)]
    await log.trim(KEPT, end)
    return records


@pytest.mark.parametrize(
    ("written", "kept", "log_starts"),
    [
        ([10], [10], 0),
        ([10, 20], [10, 20], 10),
        ([10, 20, 30], [20, 30], 20),
        pytest.param([10, 20, 20], [10, 20], 10, id="two owners, one offset"),
        pytest.param([20, 30, 10, 40], [30, 10, 40], 30, id="a stale owner's comes late"),
    ],
)
async def test_two_ways_to_rebuild_are_kept(log, written, kept, log_starts):
    for offset in written:
        await keep(log, offset)

    assert await trusted(log) == {offset: rows(offset) for offset in kept}
    assert await log.starts([SHARD]) == {SHARD: log_starts}


async def test_no_flipped_bit_is_trusted_or_stops_the_shard(log):
    await keep(log, 10)
    (record,) = await take_out(log)
    number = int.from_bytes(record)
    flipped = [(number ^ 1 << bit).to_bytes(len(record)) for bit in range(8 * len(record))]

    await publish(log, [(KEPT, one) for one in (*flipped, record[:-1], record[:8], b"")])

    assert await trusted(log) == {}


async def test_a_large_snapshot_counts_only_with_all_of_its_parts(log):
    size = 2 * MAX_RECORD_BYTES
    await keep(log, 10, size)
    first, second, *rest = await take_out(log)

    await publish(log, [(KEPT, part) for part in (first, first, *rest)])
    await keep(log, 20)
    assert await trusted(log) == {20: rows(20)}
    assert await log.starts([SHARD]) == {SHARD: 0}

    await publish(log, [(KEPT, second)])
    assert await trusted(log) == {10: rows(10, size), 20: rows(20)}


async def test_snapshots_that_were_never_trimmed_are_not_all_held_and_go_at_the_next_trim(log):
    keeper = snapshots.SnapshotManager(log, TOPOLOGY, SHARD)
    for offset in range(1, 41):
        await add(keeper, offset)

    assert {39, 40} <= (await trusted(log)).keys() <= {37, 38, 39, 40}
    assert keeper.overdue_seconds() > 0

    await keeper.trim()

    assert await log.starts([SHARD, KEPT]) == {SHARD: 39, KEPT: 38}
    assert keeper.overdue_seconds() == 0


async def test_a_trim_outlives_the_next_snapshot_which_is_then_owed_one(log):
    keeper = snapshots.SnapshotManager(log, TOPOLOGY, SHARD)
    await add(keeper, 40), await add(keeper, 45)

    await asyncio.gather(keeper.trim(), add(keeper, 50))
    assert await log.starts([SHARD]) == {SHARD: 40}
    await asyncio.sleep(0.01)
    assert keeper.overdue_seconds() > 0

    await keeper.trim()
    assert (await log.starts([SHARD]), keeper.overdue_seconds()) == ({SHARD: 45}, 0)


async def test_a_new_owner_learns_how_far_only_a_finished_snapshot_reached(log):
    keeper = snapshots.SnapshotManager(log, TOPOLOGY, SHARD)
    assert await keeper.last_consumed() == 0
    await keep(log, 10, 2 * MAX_RECORD_BYTES)
    *earlier, last = await take_out(log)

    for records, consumed in ((earlier, 0), ([last], 1000), ([last[:-1]], 0)):
        await publish(log, [(KEPT, one) for one in records])
        assert await keeper.last_consumed() == consumed


async def test_a_busy_loop_has_a_snapshot_packed_in_fewer_turns(monkeypatch):
    content, turns, real_sleep = bytes(160 * snapshot_encoding.SLICE_BYTES), [], asyncio.sleep

    async def late(seconds):
        turns.append(seconds)
        await real_sleep(10 * seconds)

    monkeypatch.setattr(asyncio, "sleep", late)
    packed, size = await snapshot_encoding.pack([content], 0.002)

    assert (decompress(packed), size) == (content, len(content))
    assert 10 <= len(turns) <= 20

"""Tests which snapshots are trusted, and how much of the log is trimmed behind them."""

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
SNAPSHOT_LOG = TOPOLOGY.snapshots(SHARD)


@pytest.fixture
async def log(tmp_path):
    with closing(Sqlite(tmp_path)) as database:
        await database.create(TOPOLOGY.topics())
        await publish(database, [(SHARD, b"record")] * 50)
        yield database


def rows(offset, size=20):
    return {"n": Random(offset).randbytes(size).hex()}


async def add(manager, offset, size=20):
    position = snapshots.SnapshotPosition(NEWEST.version, offset, 100 * offset)
    await manager.add(position, [orjson.dumps(rows(offset, size))])


async def add_and_trim(log, offset, size=20):
    manager = snapshots.SnapshotManager(log, TOPOLOGY, SHARD)
    await add(manager, offset, size)
    await manager.trim()


async def trusted(log):
    return {one.offset: one.rows() for one in await snapshots.verified(log, TOPOLOGY, SHARD)}


async def remove_records(log):
    start = (await log.starts([SNAPSHOT_LOG]))[SNAPSHOT_LOG]
    end = (await log.ends([SNAPSHOT_LOG]))[SNAPSHOT_LOG]
    records = [record for _, record in await read_range(log, SNAPSHOT_LOG, start, end)]
    await log.trim(SNAPSHOT_LOG, end)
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
        await add_and_trim(log, offset)

    assert await trusted(log) == {offset: rows(offset) for offset in kept}
    assert await log.starts([SHARD]) == {SHARD: log_starts}


async def test_no_flipped_bit_is_trusted_or_stops_the_shard(log):
    await add_and_trim(log, 10)
    (record,) = await remove_records(log)
    number = int.from_bytes(record)
    flipped = [(number ^ 1 << bit).to_bytes(len(record)) for bit in range(8 * len(record))]

    await publish(log, [(SNAPSHOT_LOG, one) for one in (*flipped, record[:-1], record[:8], b"")])

    assert await trusted(log) == {}


async def test_a_large_snapshot_counts_only_with_all_of_its_parts(log):
    size = 2 * MAX_RECORD_BYTES
    await add_and_trim(log, 10, size)
    first, second, *rest = await remove_records(log)

    await publish(log, [(SNAPSHOT_LOG, part) for part in (first, first, *rest)])
    await add_and_trim(log, 20)
    assert await trusted(log) == {20: rows(20)}
    assert await log.starts([SHARD]) == {SHARD: 0}

    await publish(log, [(SNAPSHOT_LOG, second)])
    assert await trusted(log) == {10: rows(10, size), 20: rows(20)}


async def test_snapshots_that_were_never_trimmed_are_not_all_held_and_go_at_the_next_trim(log):
    manager = snapshots.SnapshotManager(log, TOPOLOGY, SHARD)
    for offset in range(1, 41):
        await add(manager, offset)

    assert {39, 40} <= (await trusted(log)).keys() <= {37, 38, 39, 40}
    assert manager.overdue_seconds() > 0

    await manager.trim()

    assert await log.starts([SHARD, SNAPSHOT_LOG]) == {SHARD: 39, SNAPSHOT_LOG: 38}
    assert manager.overdue_seconds() == 0


async def test_a_snapshot_added_during_a_trim_still_needs_its_own_trim(log):
    manager = snapshots.SnapshotManager(log, TOPOLOGY, SHARD)
    await add(manager, 40), await add(manager, 45)

    await asyncio.gather(manager.trim(), add(manager, 50))
    assert await log.starts([SHARD]) == {SHARD: 40}
    await asyncio.sleep(0.01)
    assert manager.overdue_seconds() > 0

    await manager.trim()
    assert (await log.starts([SHARD]), manager.overdue_seconds()) == ({SHARD: 45}, 0)


async def test_last_consumed_counts_only_a_complete_snapshot(log):
    manager = snapshots.SnapshotManager(log, TOPOLOGY, SHARD)
    assert await manager.last_consumed() == 0
    await add_and_trim(log, 10, 2 * MAX_RECORD_BYTES)
    *earlier, last = await remove_records(log)

    for records, consumed in ((earlier, 0), ([last], 1000), ([last[:-1]], 0)):
        await publish(log, [(SNAPSHOT_LOG, one) for one in records])
        assert await manager.last_consumed() == consumed


async def test_a_snapshot_is_compressed_with_fewer_pauses_on_a_busy_loop(monkeypatch):
    content, pauses, real_sleep = bytes(160 * snapshot_encoding.SLICE_BYTES), [], asyncio.sleep

    async def late(seconds):
        pauses.append(seconds)
        await real_sleep(10 * seconds)

    monkeypatch.setattr(asyncio, "sleep", late)
    compressed, size = await snapshot_encoding.compress([content], 0.002)

    assert (decompress(compressed), size) == (content, len(content))
    assert 10 <= len(pauses) <= 20

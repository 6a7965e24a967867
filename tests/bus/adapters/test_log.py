"""Tests the contract of `Log` on SQLite and on Kafka."""

import asyncio
import random

import pytest

from crossbook_bus.envelope import MAX_RECORD_BYTES
from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime.delivery import publish, read_range
from crossbook_bus.runtime.ports import LogEntry
from crossbook_bus.topology import Address, Topology
from crossbook_common.sharding import MATCHER, ROLES

ONE, OTHER = Address(MATCHER, 0), Address(MATCHER, 1)


async def write(log, address, count):
    await publish(log, [(address, b"%d" % n) for n in range(count)])


def written(address, offsets):
    return [LogEntry(address, n, b"%d" % n) for n in offsets]


async def take(reader, count):
    entries = []
    async with asyncio.timeout(30):
        while len(entries) < count:
            entries += await reader.poll(0.1)
    return entries


@pytest.fixture
async def reader(log):
    reader = log.reader()
    yield reader
    await reader.close()


async def test_new_topics_are_listed_and_empty(log):
    assert await log.partitions() == Topology("test", 2, ROLES, NEWEST, NEWEST).topics()
    assert await log.starts([ONE, OTHER]) == await log.ends([ONE, OTHER]) == {ONE: 0, OTHER: 0}


async def test_each_partition_counts_its_own_offsets(log):
    await log.append([(ONE, b"a"), (OTHER, b"b")])
    await log.append([(ONE, b"c")])

    assert await log.ends([ONE, OTHER]) == {ONE: 2, OTHER: 1}
    assert await read_range(log, ONE, 0, 2) == [(0, b"a"), (1, b"c")]


async def test_a_reader_gets_old_records_and_then_new_ones(log, reader):
    await write(log, ONE, 600)
    reader.follow(ONE, 2)
    assert await take(reader, 598) == written(ONE, range(2, 600))
    assert await reader.poll(0.05) == []

    waiting = asyncio.create_task(take(reader, 1))
    await log.append([(ONE, b"600"), (OTHER, b"not followed")])

    assert await waiting == written(ONE, [600])


async def test_the_largest_records_come_back_whole(log):
    records = [random.Random(seed).randbytes(MAX_RECORD_BYTES + 200) for seed in range(6)]
    await publish(log, [(ONE, record) for record in records])

    assert await read_range(log, ONE, 0, 6) == list(enumerate(records))


async def test_a_reader_can_rewind_and_drop_partitions(log, reader):
    await write(log, ONE, 3)
    reader.follow(ONE, 0)
    reader.follow(OTHER, 0)
    await take(reader, 3)

    reader.drop(OTHER)
    await write(log, OTHER, 2)
    reader.follow(ONE, 1)

    assert await take(reader, 2) == written(ONE, [1, 2])
    assert await reader.poll(0.3) == []


async def test_a_trim_moves_only_the_start_and_never_back(log):
    await write(log, ONE, 5)
    await write(log, OTHER, 5)

    await log.trim(ONE, 3)
    await log.trim(ONE, 1)

    assert await log.starts([ONE, OTHER]) == {ONE: 3, OTHER: 0}
    assert await read_range(log, ONE, 3, 5) == [(3, b"3"), (4, b"4")]
    with pytest.raises(Unavailable, match="no longer holds offset 2"):
        await read_range(log, ONE, 2, 5)


async def test_offsets_continue_after_everything_is_trimmed(log):
    await write(log, ONE, 3)
    await log.trim(ONE, 3)
    await log.append([(ONE, b"next")])

    assert await read_range(log, ONE, 3, 4) == [(3, b"next")]


@pytest.mark.parametrize("offset", [1, 9], ids=["trimmed", "past the end"])
async def test_an_offset_out_of_range_is_reported_once_and_other_partitions_are_read(
    log, reader, offset
):
    await write(log, ONE, 5)
    await write(log, OTHER, 2)
    await log.trim(ONE, 3)

    reader.follow(ONE, offset)
    reader.follow(OTHER, 0)

    assert sorted(await take(reader, 3)) == [LogEntry(ONE, offset, None), *written(OTHER, [0, 1])]
    await write(log, ONE, 6)
    assert await reader.poll(0.3) == []

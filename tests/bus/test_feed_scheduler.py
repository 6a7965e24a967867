"""Tests when a shard's changed rows are published on its feed."""

import asyncio
from contextlib import closing

import pytest

from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.envelope import ANONYMOUS, RecordHeader, encode_records
from crossbook_bus.feed.update import UpdateAssembler
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import feed_scheduler
from crossbook_bus.runtime.checkpointer import Checkpointer, CheckpointSettings
from crossbook_bus.runtime.recovery import Recovered
from crossbook_bus.shard import Shard
from crossbook_bus.topology import Topology
from crossbook_common.records.messages import Credit
from crossbook_common.sharding import REGISTRY_SHARD, ROLES, SETTLEMENT
from crossbook_settlement.core import Settlement
from crossbook_settlement.registry.core import Registry

TOPOLOGY = Topology("test", 2, ROLES, NEWEST, NEWEST)
pytestmark = pytest.mark.timeout(60)


class Rig:
    def __init__(self, log):
        self.scheduler = feed_scheduler.FeedScheduler(log)
        self.shards_reader, self.gateway = log.reader(), log.reader()
        self._log, shards = log, TOPOLOGY.shards(SETTLEMENT)
        self.checkpointers = [
            self.checkpointer_for(Shard(one, Settlement(TOPOLOGY, one.partition))) for one in shards
        ]
        for checkpointer in self.checkpointers:
            self.gateway.follow(checkpointer.feed, 0)

    def checkpointer_for(self, shard):
        log = self._log
        checkpointer = Checkpointer(
            log, log, self.shards_reader, CheckpointSettings(), Recovered(shard, -1, 0)
        )
        # A shard that has written its first checkpoint has no request for one.
        checkpointer._requested.clear()
        return checkpointer

    def credit(self, *checkpointers):
        for checkpointer in checkpointers:
            credit = Credit("ann", "aaa", 1, "", 0)
            checkpointer.shard.apply(
                encode_records(
                    checkpointer.shard.name, ANONYMOUS, 0, RecordHeader(1, NEWEST), [credit]
                )[0]
            )
        self.scheduler.mark_changed(checkpointers)
        return self.due_updates()

    def due_updates(self):
        """Return the offsets of each update that is due, and Ann's total balance in it."""
        updates = [UpdateAssembler("test").take(record) for ((_, record),) in self.scheduler.take()]
        return [(one.after, one.through, one.changes["B ann aaa"].split('"')[1]) for one in updates]

    async def read(self):
        self.reading = asyncio.create_task(self.gateway.poll(3600))
        while not self.gateway.is_waiting():
            await asyncio.sleep(0)


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(feed_scheduler, "_MAX_UNREAD_SECONDS", 3600)
    monkeypatch.setattr(feed_scheduler, "_MAX_THROTTLE_SECONDS", 3600)
    with closing(Sqlite(tmp_path)) as log:
        await log.create(TOPOLOGY.topics())
        yield (made := Rig(log))
        if hasattr(made, "reading"):
            made.reading.cancel()


async def test_rows_wait_for_a_reader_whose_poll_wakes_the_shards(rig):
    assert rig.credit(*rig.checkpointers) == rig.credit(rig.checkpointers[0]) == []
    idle = asyncio.create_task(rig.shards_reader.poll(3600))
    await asyncio.sleep(0)

    await rig.read()

    assert await idle == []
    assert rig.due_updates() == [(0, 2, "2"), (0, 1, "1")]
    assert rig.scheduler.timeout is None


async def test_rows_that_nobody_reads_do_not_wait_for_ever(rig, monkeypatch):
    assert rig.credit(rig.checkpointers[0]) == []
    assert rig.scheduler.timeout

    monkeypatch.setattr(feed_scheduler, "_MAX_UNREAD_SECONDS", 0)

    assert rig.due_updates() == [(0, 1, "1")]


async def test_a_checkpoint_waits_for_no_reader(rig):
    assert rig.credit(*rig.checkpointers) == []

    rig.checkpointers[1].request_checkpoint()

    assert rig.credit(rig.checkpointers[1]) == [(0, 2, "2")]


async def test_the_registry_waits_for_no_reader(rig):
    assert rig.credit(*rig.checkpointers) == []
    registry = rig.checkpointer_for(Shard(REGISTRY_SHARD, Registry(TOPOLOGY, 0)))

    rig.scheduler.mark_changed([registry])

    assert [feed for ((feed, _),) in rig.scheduler.take()] == [registry.feed]


async def test_only_a_busy_process_throttles_its_updates(rig, monkeypatch):
    await rig.read()
    assert [rig.credit(rig.checkpointers[0]) for _ in range(2)] == [[(0, 1, "1")], [(1, 2, "2")]]

    monkeypatch.setattr(feed_scheduler, "_BYTES_PER_SECOND", 1)
    assert [rig.credit(rig.checkpointers[0]) for _ in range(3)] == [[(2, 3, "3")], [], []]

    monkeypatch.setattr(feed_scheduler, "_MAX_THROTTLE_SECONDS", 0)
    assert rig.due_updates() == [(3, 5, "5")]

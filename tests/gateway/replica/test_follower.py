"""The follower pauses only while a feed is unused. In these tests, a pause would last an hour."""

import asyncio
from contextlib import closing

import pytest

from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.feed.update import Update
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.topology import Address
from crossbook_common.sharding import REGISTRY_SHARD, ROLES, SETTLEMENT
from crossbook_gateway.replica import follower
from crossbook_gateway.replica.feeds import ShardFeed

ACCOUNTS = Address(SETTLEMENT, 0)
pytestmark = pytest.mark.timeout(30)


class Gateway:
    position = 0

    def __init__(self, log, topology):
        self.log, self.topology = log, topology
        self.feeds = {shard: ShardFeed(topology.exchange_id) for shard in topology.shards()}
        self.follower = follower.FeedFollower(log, topology, self.feeds)

    async def publish(self, shard, through):
        update = Update(through - 1, through, 0, b"{}")
        (record,) = update.records(self.topology.exchange_id, NEWEST)
        await self.log.append([(self.topology.feed(shard), record)])
        await self.log.commit()

    async def sees(self, shard, through):
        while self.feeds[shard].window.end < through:
            await self.feeds[shard].moved.wait()


@pytest.fixture
async def gateway(tmp_path, monkeypatch):
    monkeypatch.setattr(follower, "_PAUSE_SECONDS", 3600)
    with closing(Sqlite(tmp_path)) as log:
        gateway = Gateway(log, await genesis.create(log, ROLES, 1))
        running = asyncio.create_task(gateway.follower.run())
        while len(log.readers) < 2:
            await asyncio.sleep(0)
        yield gateway
        running.cancel()
        await asyncio.wait([running])


async def test_the_registrys_feed_is_always_read_at_once_and_the_others_on_demand(gateway):
    for through in range(1, 10):
        await gateway.publish(ACCOUNTS, through)
        await gateway.publish(REGISTRY_SHARD, through)
        await gateway.sees(REGISTRY_SHARD, through)
    assert gateway.feeds[ACCOUNTS].window.end < 9

    with gateway.follower.eager():
        await gateway.sees(ACCOUNTS, 9)


async def test_a_cursor_that_is_busy_sending_still_counts_as_a_watcher(gateway):
    buffer = gateway.feeds[ACCOUNTS].join_buffer(gateway, "J ann ", len, None)
    with gateway.follower.eager():
        await asyncio.sleep(0)

    for through in range(1, 10):
        await gateway.publish(ACCOUNTS, through)
        await gateway.sees(ACCOUNTS, through)
    assert gateway in buffer.readers

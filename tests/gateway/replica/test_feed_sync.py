"""A gateway restarts a feed only when the feed is late, and not when its shard is."""

import asyncio
from random import Random

import pytest

from crossbook_bus.feed.update import Update
from crossbook_bus.formats import NEWEST
from crossbook_bus.topology import Address, Topology
from crossbook_common.sharding import MATCHER, ROLES
from crossbook_gateway.replica.feed_sync import FeedSync
from tests.simulation.network import Link, Network
from tests.simulation.servers import Broker, Cache
from tests.simulation.virtual_time import run_virtually

SHARD = Address(MATCHER, 0)


async def gaps_seen(stall_seconds, feed_seconds):
    """Count the gaps when a shard stalls and then checkpoints, and its update arrives
    `feed_seconds` after that."""
    topology, broker, cache = Topology("test", 1, ROLES, NEWEST, NEWEST), Broker(), Cache()
    link = Link(Network(Random(0), topology, broker, cache))
    sync, observed = FeedSync(link, link, topology, timeout_seconds=10), []
    feed, later = sync.feeds[SHARD], asyncio.get_running_loop().call_later
    feed.restart(0)
    feed.observers.append(observed.append)
    (update,) = Update(0, 1, 0, b"{}").records(topology.exchange_id, NEWEST)
    broker.append(SHARD, b"")
    later(stall_seconds, cache.checkpoints.update, {SHARD: (1, {})})
    later(stall_seconds + feed_seconds, feed.receive, update)

    await sync.catch_up(SHARD)

    assert feed.window.end == 1
    return observed.count(None)


@pytest.mark.parametrize("stall_seconds", [0, 0.9, 6])
@pytest.mark.parametrize(("feed_seconds", "gaps"), [(0.5, 0), (60, 1)])
def test_only_a_feed_that_lags_its_checkpoint_has_a_gap(stall_seconds, feed_seconds, gaps):
    assert run_virtually(gaps_seen(stall_seconds, feed_seconds)) == gaps

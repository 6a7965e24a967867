"""Switches an exchange on Kafka to the newest format, once no older replica is left."""

import asyncio

from crossbook_bus.adapters.redis import RedisStore
from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.ports import Log
from crossbook_bus.runtime.runner import LEASE_RENEWAL_SECONDS
from crossbook_bus.runtime.service import READS_NEWEST_FORMAT
from crossbook_bus.topology import Topology
from crossbook_gateway.service import UPGRADE_POLL_SECONDS

# This many polls in a row must find no old replica, since after a wipe of Redis a live replica has
# no lease until it next renews.
_CLEAR_POLLS = 3


async def upgrade(log: Log, store: RedisStore, topology: Topology, wait: float) -> None:
    loop = asyncio.get_running_loop()
    deadline, clear_polls = loop.time() + wait, 0
    while topology.format is not NEWEST and clear_polls < _CLEAR_POLLS:
        old = await _roles_with_an_old_replica(store, topology)
        if old and loop.time() >= deadline:
            raise Unavailable(
                f"an older release still runs {' and '.join(old)}; replace every process, the "
                "gateways too, and run this again"
            )
        clear_polls = 0 if old else clear_polls + 1
        await asyncio.sleep(LEASE_RENEWAL_SECONDS)
    await genesis.upgrade(log, topology)
    if topology.format is not NEWEST:
        # This gives the gateways time to notice the new format.
        await asyncio.sleep(3 * UPGRADE_POLL_SECONDS)


async def _roles_with_an_old_replica(store: RedisStore, topology: Topology) -> list[str]:
    roles = []
    for role in (*topology.roles.single, *topology.roles.split):
        holders = await store.holders(topology.shards(role))
        if not all(name.endswith(READS_NEWEST_FORMAT) for name in holders):
            roles.append(role)
    return roles

"""This module drives one seeded run of the simulation.

Two replicas of each service and two gateways trade while faults are injected, and are then left to
come to rest.
"""

import asyncio
from contextlib import suppress
from dataclasses import replace
from itertools import count
from random import Random

from crossbook_app.audit.live import audit_exchange
from crossbook_app.serve.embedded import every_shard
from crossbook_bus.core import Outbox
from crossbook_bus.envelope import RecordHeader, empty_record
from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import FORMAT_1, NEWEST
from crossbook_bus.runtime.checkpointer import CheckpointSettings
from crossbook_bus.runtime.clock import AgreedClock
from crossbook_bus.runtime.delivery import publish, retry_unavailable
from crossbook_bus.runtime.runner import Runner
from crossbook_bus.topology import Topology
from crossbook_common.history.emitter import emitting_shards, opening_records
from crossbook_common.records.messages import Cancel, Modify, Place, Timed
from crossbook_common.records.request_context import RequestContext
from crossbook_common.sharding import ROLES
from crossbook_expiry.service import service as expiry
from crossbook_matcher.core import Matcher
from crossbook_matcher.service import SERVICE
from crossbook_settlement.core import Settlement
from crossbook_settlement.service import SERVICE as SETTLEMENT
from tests.simulation.network import (
    CALL_FAULTS,
    FAILPOINT_ACTIONS,
    FAILPOINTS,
    Link,
    Network,
    garbled,
)
from tests.simulation.watchers import Watchers
from tests.simulation.workload import PAIRS, SECOND, UNLIMITED_CONTEXT, Workload

# These faults are done to the cluster from outside. Each has its relative weight.
CLUSTER_FAULTS = {
    "crash": 6, "freeze": 3, "error": 3, "drain": 1, "two owners": 1,
    "wipe": 1, "rollback": 1, "altered row": 1, "corrupt snapshot": 1, "wrong clock": 1,
    "gateway crash": 1, "trimmed feed": 1,
}  # fmt: skip
FAULTS = (*CALL_FAULTS, *CLUSTER_FAULTS)
BLOCK_SECONDS = 0.4
EPOCHS = (1, 7)
_WATCHED = (*PAIRS[:2], PAIRS[0][::-1], PAIRS[4])
_FAULT_SECONDS = 3
_REQUESTS = 150
_TIMEOUT_SECONDS = 60
# Subscribers get this long to catch up after the last change.
_CATCH_UP_SECONDS = 3


def _matcher(topology, index):
    """Return a matcher. With an odd seed, even a small sweep or cascade takes many slices."""
    core = Matcher(topology, index)
    if topology.exchange_id.startswith("seed-") and int(topology.exchange_id[5:]) % 2:
        core.backlogs.slice = 1
    return core


def _settlement(topology, index):
    """Return a settlement core. On every other shard, all of its orders but one are cold."""
    core = Settlement(topology, index)
    if index % 2:
        core.orders.max_hot, core.orders.cold.max_uncompressed = 1, 2
    return core


MATCHER = replace(SERVICE, cores=dict.fromkeys(SERVICE.cores, _matcher))
SETTLEMENT = replace(SETTLEMENT, cores={**SETTLEMENT.cores, "settlement": _settlement})
CORES = {**every_shard().cores, **MATCHER.cores}


class SimulatedCluster:
    def __init__(self, seed, broker, cache, faults):
        self.rng = rng = Random(seed)
        # Every fourth exchange starts in the oldest format, and is upgraded during the faults.
        self.format = NEWEST if seed % 4 else FORMAT_1
        self.topology = Topology(f"seed-{seed}", rng.choice([2, 3]), ROLES, self.format, NEWEST)
        self.broker, self.cache = broker, cache
        self.network = Network(rng, self.topology, broker, cache)
        self.hits = self.network.hits
        # This holds every request, by (gateway, call).
        self.requests = {}
        self.audits = []
        self._faults, self._loop = faults, asyncio.get_running_loop()
        self._checkpoint_settings = CheckpointSettings(
            rng.choice([0.2, 0.5]), rng.choice([2048, 4096, 8192]), 20
        )
        # These say how far each machine's clock is ahead.
        self._skews = []
        self._gateways = [_SimulatedGateway(name, self) for name in ("gateway-a", "gateway-b")]
        self._runners, self._clocks, self._backups, self._corrupted = {}, [], [{}], []
        self._serials = count()
        # In every third run, all amounts are past 64 bits.
        self._workload = Workload(rng, self.topology, unit=1 if seed % 3 else 10**20 + 1)
        self.watchers, self.upgraded = Watchers(self, _WATCHED), asyncio.Event()

    def clock(self, link):
        """Return a new machine's clock. It is a little off, and a fault can make it far off."""
        skew = [self.rng.randrange(-SECOND // 10, SECOND // 10)]
        self._skews.append(skew)
        now = self.network.true_time
        clock = AgreedClock(link, lambda: now() + skew[0], lambda: int(self._loop.time() * SECOND))
        clock.name = f"clock-{len(self._skews)}"
        return clock

    async def run(self):
        async with asyncio.TaskGroup() as group:
            services = 2 * [SETTLEMENT, MATCHER, expiry(BLOCK_SECONDS)]
            tasks = [group.create_task(self._supervise(*slot)) for slot in enumerate(services)]
            tasks += [group.create_task(gateway.run()) for gateway in self._gateways]
            tasks.append(group.create_task(self.watchers.run()))
            if self.format == NEWEST:
                self.upgraded.set()
            for request in (*self._workload.catalog(), *self._workload.funding()):
                self._gateways[0].send(*request)
            await asyncio.sleep(0.2)

            injecting = group.create_task(self._inject_faults())
            audit = group.create_task(self._audit_after(self.rng.uniform(0, _FAULT_SECONDS)))
            if self.format == FORMAT_1:
                group.create_task(self._upgrade_after(self.rng.uniform(0, _FAULT_SECONDS / 2)))
            opening = group.create_task(self._open_ledger())
            await self._trade()
            injecting.cancel()
            self.network.call_faults, self.network.failpoints = {}, {}
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                await audit
                await opening
                await self._stop_the_clocks()
                await self._come_to_rest()
                await self._audit_after(0)
                # A frozen former owner may have resumed since, and repeated its messages.
                await self._come_to_rest()
                await asyncio.sleep(_CATCH_UP_SECONDS)
            self.seconds = self._loop.time()
            for task in tasks:
                task.cancel()

    async def _supervise(self, slot, service):
        while True:
            process = asyncio.create_task(self._replica(slot, service))
            try:
                await asyncio.wait([process])
            finally:
                process.cancel()
            if not process.cancelled():
                process.result()
            await asyncio.sleep(self.rng.choice([0, 0.1, 1]))

    async def _replica(self, slot, service):
        link = Link(self.network, asyncio.current_task().cancel)
        name = f"{self.rng.randrange(100)}-{next(self._serials)}"
        # Replicas that start together see each other, so that every overlap is a fault's doing.
        self.cache.lease(name, self.topology.shards(*service.cores), self._loop.time())
        runner = self._runners[slot] = Runner(
            name,
            link,
            link,
            self.topology,
            service.cores,
            self._checkpoint_settings,
            self.clock(link),
        )
        await retry_unavailable(runner.clock.synchronize)
        async with asyncio.TaskGroup() as group:
            clocks = []
            if self._clocks is not None:
                beside = [tick(runner) for tick in service.background_tasks]
                clocks = [
                    *map(group.create_task, (*beside, runner.publish_time(), runner.clock.run()))
                ]
                self._clocks += clocks
            await runner.run()
            for clock in clocks:
                clock.cancel()

    async def _trade(self):
        rng, clock, began = self.rng, self.network.true_time, self._loop.time()
        burst = rng.choice([2, 5, 12])
        for _ in range(_REQUESTS // burst):
            await asyncio.sleep(rng.uniform(0, 2 * _FAULT_SECONDS * burst / _REQUESTS))
            gateway, height = (
                rng.choice(self._gateways),
                (self._loop.time() - began) / BLOCK_SECONDS,
            )
            self._workload.is_upgraded = self.format == NEWEST
            for _ in range(burst):
                for shard, make, *context in self._workload.trading(clock(), int(height)):
                    gateway.send(shard, make, *context or [self._workload.context(clock())])
            if rng.random() < 0.5:
                # Ask for a checkpoint, as Sync does.
                shard = rng.choice(self.topology.shards())
                self.broker.append(*empty_record(shard, RecordHeader(0, FORMAT_1)))

    async def _upgrade_after(self, seconds):
        """Upgrade only three shards, as an upgrade that is interrupted halfway would."""
        await asyncio.sleep(seconds)
        self.format = NEWEST
        self.upgraded.set()
        for shard in self.rng.sample(self.topology.shards(), 3):
            self.broker.append(*empty_record(shard, RecordHeader(0, NEWEST)))

    async def _open_ledger(self):
        """Open the ledger twice, as for two databases, and shard by shard while money moves."""
        await self.upgraded.wait()
        for epoch in EPOCHS:
            shards = emitting_shards(self.topology)
            for record in opening_records(self.rng.sample(shards, len(shards)), epoch, NEWEST):
                await asyncio.sleep(self.rng.uniform(0, _FAULT_SECONDS / 2 / len(shards)))
                self.broker.append(*record)

    async def _inject_faults(self):
        """Inject faults for ever. Each run leaves some out, since one can mask another."""
        rng, network = self.rng, self.network
        faults = [fault for fault in self._faults if rng.random() < 0.8] or self._faults
        network.call_faults = {name: CALL_FAULTS[name] for name in faults if name in CALL_FAULTS}
        cluster_faults = [name for name in faults if name in CLUSTER_FAULTS]
        while cluster_faults:
            await asyncio.sleep(rng.uniform(0, 0.25))
            self._backups.append(dict(self.cache.checkpoints))
            (fault,) = rng.choices(
                cluster_faults, [CLUSTER_FAULTS[name] for name in cluster_faults]
            )
            if fault in FAILPOINT_ACTIONS:
                network.failpoints[rng.choice(FAILPOINTS)] = fault
            elif self._inject(fault):
                self.hits[fault] += 1

    def _inject(self, fault):
        rng = self.rng
        if fault == "drain":
            self._runners[rng.choice(sorted(self._runners))].stop()
        elif fault == "two owners":
            self.network.split_until = self._loop.time() + rng.uniform(0.5, 1.5)
        elif fault == "wrong clock":
            # At most two clocks are wrong, so that the rest outvote them.
            wrong = [skew for skew in self._skews if abs(skew[0]) > SECOND]
            if len(wrong) == 2:
                wrong[0][0] = 0
            rng.choice(self._skews)[0] = rng.choice([-86_400, -60, 60, 86_400]) * SECOND
        elif fault == "gateway crash":
            self.watchers.process.cancel()
        elif fault == "trimmed feed":
            for feed in map(self.topology.feed, self.topology.shards()):
                self.broker.trim(feed, self.broker.end(feed))
        elif fault == "wipe":
            self.cache.checkpoints = {}
            self.cache.leases.clear()
        elif fault == "altered row":
            for shard in self.topology.shards("settlement"):
                rows = self.cache.load(shard)[1]
                richer = {key: '["9' + row[2:] for key, row in rows.items() if key[0] == "B"}
                self.cache.altered[shard] = richer
        elif fault == "rollback":
            self.cache.checkpoints = dict(rng.choice(self._backups))
        else:
            # Corrupt at most one snapshot of each shard, since only the newest two are kept.
            address = self.topology.snapshots(rng.choice(self.topology.shards()))
            records = self.broker.records[address]
            if address in self._corrupted or not records:
                return False
            self._corrupted.append(address)
            records[-1] = garbled(records[-1], rng)
        return True

    async def _audit_after(self, seconds):
        await asyncio.sleep(seconds)
        link = Link(self.network, reliable=True)
        while True:
            # The audit is unavailable while a shard is being rebuilt.
            with suppress(Unavailable):
                return self.audits.append(await audit_exchange(link, link, self.topology, CORES))
            await asyncio.sleep(0.2)

    async def _stop_the_clocks(self):
        # Late writes arrive within a second, and some blocks pass meanwhile.
        await asyncio.sleep(1)
        clocks, self._clocks = self._clocks, None
        for clock in clocks:
            clock.cancel()

    async def _come_to_rest(self):
        while any(gateway.busy for gateway in self._gateways) or any(
            self.cache.load(shard)[0] < self.broker.end(shard) for shard in self.topology.shards()
        ):
            await asyncio.sleep(0.1)


class _SimulatedGateway:
    def __init__(self, name, cluster):
        self.busy = False
        self._name, self._cluster = name, cluster
        self._link, self._outbox, self._sent = Link(cluster.network), Outbox(), {}
        self._clock = cluster.clock(self._link)
        self._calls, self._queued = count(1), asyncio.Event()

    def send(self, shard, make, context=UNLIMITED_CONTEXT):
        call, cluster = next(self._calls), self._cluster
        request = cluster.requests[self._name, call] = make(call, self._name)
        if not isinstance(request, Place | Modify | Cancel):
            context = RequestContext(
                context.until, context.rate, context.deadline, context.first_sent
            )
            context.signer = f"{self._name}-{call} "
        self._outbox.to(shard).append(
            request if cluster.format == FORMAT_1 else Timed(request, context)
        )
        self.busy = True
        self._queued.set()

    async def run(self):
        await asyncio.gather(self._clock.run(), self._publish())

    async def _publish(self):
        await retry_unavailable(self._clock.synchronize)
        while True:
            await self._queued.wait()
            self._queued.clear()
            header = RecordHeader(self._clock.now(), self._cluster.format)
            records = self._outbox.take_numbered(self._name, self._sent, header)
            await publish(self._link, records, now=self._clock.now)
            self.busy = self._queued.is_set()

"""Runs a replica of one or more roles until its process is told to stop."""

import asyncio
import secrets
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass, field

from prometheus_client import REGISTRY

from crossbook_bus.core import MakeCore
from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.checkpointer import CheckpointSettings
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.process import Process
from crossbook_bus.runtime.runner import Runner
from crossbook_bus.runtime.watchdog import Watchdog
from crossbook_bus.topology import Roles, Topology

Companion = Callable[[Runner], Coroutine[None, None, None]]
# Ends a replica's name in its lease, so that an upgrade can tell those that it would stop.
READS_NEWEST_FORMAT = f"-format-{NEWEST.version}"


@dataclass(frozen=True)
class Service:
    roles: Roles
    cores: Mapping[str, MakeCore]
    # What each of the cores' `figures` means, for its metric.
    figures: Mapping[str, str]
    # Tasks that run beside the shards, such as the block clock.
    companions: Sequence[Companion] = field(default=())

    def __or__(self, other: "Service") -> "Service":
        cores, figures = {**self.cores, **other.cores}, {**self.figures, **other.figures}
        return Service(self.roles, cores, figures, [*self.companions, *other.companions])


async def await_exchange(process: Process, log: Log, clock: Clock, roles: Roles) -> Topology:
    """Waits for the log and the time, with the reason in the health check meanwhile."""
    while True:
        try:
            topology = await genesis.discover(log, roles)
            await clock.compare()
            return topology
        except Unavailable as error:
            process.health.report("process", unready=error)
            await asyncio.sleep(0.5)


async def run_shards(
    process: Process,
    service: Service,
    log: Log,
    store: Store,
    clock: Clock,
    cadence: CheckpointSettings,
    until: asyncio.Event,
) -> None:
    topology = await await_exchange(process, log, clock, service.roles)
    replica = secrets.token_hex(8) + READS_NEWEST_FORMAT
    runner = Runner(replica, log, store, topology, service.cores, cadence, clock)
    watchdog = Watchdog(runner, process.health, cadence.checkpoint_seconds, service.figures)
    process.health.report("runner", unready="starting")
    process.mark_serving()
    REGISTRY.register(watchdog)
    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(runner.run())
            beside = [group.create_task(companion(runner)) for companion in service.companions]
            beside += map(group.create_task, (watchdog.run(), clock.run(), runner.tell_time()))
            await until.wait()
            runner.stop()
            for task in beside:
                task.cancel()
    finally:
        REGISTRY.unregister(watchdog)

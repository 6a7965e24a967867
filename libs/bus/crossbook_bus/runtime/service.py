"""Runs a replica of one or more roles, with its background tasks, until it is asked to stop."""

import asyncio
import secrets
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass

from prometheus_client import REGISTRY

from crossbook_bus.core import CoreFactory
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

BackgroundTask = Callable[[Runner], Coroutine[None, None, None]]
# A replica's name in its lease has this suffix, so that an upgrade can detect older replicas.
READS_NEWEST_FORMAT = f"-format-{NEWEST.version}"


@dataclass(frozen=True)
class Service:
    roles: Roles
    cores: Mapping[str, CoreFactory]
    # Each metric that the cores report has its help text here.
    metric_help: Mapping[str, str]
    # These tasks run beside the shards. The block clock is one.
    background_tasks: Sequence[BackgroundTask] = ()

    def __or__(self, other: "Service") -> "Service":
        cores = {**self.cores, **other.cores}
        metric_help = {**self.metric_help, **other.metric_help}
        tasks = [*self.background_tasks, *other.background_tasks]
        return Service(self.roles, cores, metric_help, tasks)


async def await_exchange(process: Process, log: Log, clock: Clock, roles: Roles) -> Topology:
    """Wait until the exchange exists and the clock is synchronized, and report what is missing."""
    while True:
        try:
            topology = await genesis.discover(log, roles)
            await clock.synchronize()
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
    settings: CheckpointSettings,
    until: asyncio.Event,
) -> None:
    topology = await await_exchange(process, log, clock, service.roles)
    replica = secrets.token_hex(8) + READS_NEWEST_FORMAT
    runner = Runner(replica, log, store, topology, service.cores, settings, clock)
    watchdog = Watchdog(runner, process.health, settings.checkpoint_seconds, service.metric_help)
    process.health.report("runner", unready="starting")
    process.mark_serving()
    REGISTRY.register(watchdog)
    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(runner.run())
            work = [start(runner) for start in service.background_tasks]
            work += [watchdog.run(), clock.run(), runner.publish_time()]
            background = [group.create_task(one) for one in work]
            await until.wait()
            runner.stop()
            for task in background:
                task.cancel()
    finally:
        REGISTRY.unregister(watchdog)

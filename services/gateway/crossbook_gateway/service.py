"""Runs a gateway until its process is told to stop."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import structlog

from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.delivery import persist
from crossbook_bus.runtime.health import Health, StallDetector
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.process import Process
from crossbook_bus.runtime.service import await_exchange
from crossbook_bus.topology import GENESIS_LOG, Topology
from crossbook_common.history.archive import Archive
from crossbook_common.history.emitter import emitting_shards, opening_records
from crossbook_common.records.history_entries import FIRST_EPOCH
from crossbook_common.sharding import REGISTRY_SHARD, ROLES
from crossbook_common.values.row_keys import EMITTER
from crossbook_gateway.api import Api
from crossbook_gateway.commands.dispatcher import Dispatcher
from crossbook_gateway.grpc.server import GrpcListener
from crossbook_gateway.http.server import HttpListener
from crossbook_gateway.settings import GatewaySettings

_GRACE_SECONDS = 10
# `crossbook upgrade` waits a few times this long before it says that it is done.
UPGRADE_LOOK_SECONDS = 0.5
_logger = structlog.get_logger()


async def run_gateway(
    process: Process,
    settings: GatewaySettings,
    log: Log,
    store: Store,
    clock: Clock,
    archive_of: Callable[[str], Archive] | None,
    on_serving: Callable[[str], None] = lambda address: None,
) -> None:
    """It listens before the log is reached, so that health checks can say what is wrong.
    `archive_of` takes the exchange's id."""
    api: Api | None = None

    def connected() -> Api:
        if api is None:
            raise Unavailable(f"the gateway is not ready: {process.health.why_unready()}")
        return api

    if settings.http is not None and not settings.signing_key:
        reason = "signed requests are refused until CROSSBOOK_SIGNING_KEY is set"
        _logger.warning("no signing key", reason=reason)
    door = GrpcListener(settings, connected)
    await door.open()
    doors: list[GrpcListener | HttpListener] = [door]
    try:
        addresses = {"address": door.address}
        if settings.http is not None:
            doors.append(http := HttpListener(settings, settings.http, connected))
            addresses["http"] = http.url
        topology = await await_exchange(process, log, clock, ROLES)
        archive = archive_of(topology.exchange_id) if archive_of else None
        if archive is not None and topology.format.has_history:
            await _open_books(log, store, topology)
        api = Api(settings, log, store, clock, topology, archive)
        async with asyncio.TaskGroup() as group:
            process.health.report("gateway", unready="starting")
            process.mark_serving()
            watch = _watch_health(process.health, door, api.dispatcher, log, store)
            beside = (api.run(), watch, clock.run(), _await_upgrade(api, log))
            tasks = [group.create_task(work) for work in beside]
            _logger.info("listening", **addresses, tls=settings.tls_cert is not None)
            on_serving(door.address)
            await process.stopping.wait()
            api.gate.end_streams()
            await asyncio.gather(*(one.close(_GRACE_SECONDS) for one in doors))
            for task in tasks:
                task.cancel()
    finally:
        await asyncio.gather(*(one.close(0) for one in doors))


async def _open_books(log: Log, store: Store, topology: Topology) -> None:
    """Ahead of its first command, so that the books miss none while the history is late."""
    unopened = emitting_shards(topology)
    with suppress(Unavailable):
        unopened = [one for one in unopened if not (await store.read(one, [EMITTER], [])).rows]
    if unopened:
        await persist(lambda: log.append(opening_records(unopened, FIRST_EPOCH, topology.format)))


async def _await_upgrade(api: Api, log: Log) -> None:
    calls, decisions = api.dispatcher.pending_calls, 0
    while calls.format is not NEWEST:
        await asyncio.sleep(UPGRADE_LOOK_SECONDS)
        with suppress(Unavailable):
            end = (await log.ends([GENESIS_LOG]))[GENESIS_LOG]
            if end != decisions:
                calls.format, decisions = (await genesis.discover(log, ROLES)).format, end
                api.progress.follow(calls.format)


async def _watch_health(
    health: Health, door: GrpcListener, dispatcher: Dispatcher, log: Log, store: Store
) -> None:
    progress, replies = StallDetector(health.stuck_seconds), dispatcher.replies
    while True:
        try:
            await log.check()
            await store.offsets([REGISTRY_SHARD])
            ends = await log.ends([replies])
            if dispatcher.listening.is_set():
                stuck = progress.why_stuck({replies: dispatcher.next_reply}, ends)
                health.report("gateway", stuck=stuck)
        except Unavailable as error:
            progress.forget()
            health.report("gateway", unready=error)
        await door.show_health(ready=not health.why_unready())
        await asyncio.sleep(0.1 if health.why_unready() else 1)

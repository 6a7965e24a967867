"""Starts a gateway's listeners and background tasks, and runs them until the process stops."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import structlog

from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.delivery import retry_unavailable
from crossbook_bus.runtime.health import Health, StallDetector
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.process import Process
from crossbook_bus.runtime.service import await_exchange
from crossbook_bus.topology import GENESIS_LOG, Topology
from crossbook_common.history.emitter import emitting_shards, opening_records
from crossbook_common.history.search import Archive
from crossbook_common.records.history_entries import FIRST_EPOCH
from crossbook_common.sharding import REGISTRY_SHARD, ROLES
from crossbook_common.values.row_keys import EMITTER
from crossbook_gateway.api import Api
from crossbook_gateway.commands.dispatcher import Dispatcher
from crossbook_gateway.grpc.server import GrpcListener
from crossbook_gateway.http.server import HttpListener
from crossbook_gateway.settings import GatewaySettings

_GRACE_SECONDS = 10
# `crossbook upgrade` waits a few times this long, so that every gateway has seen the upgrade.
UPGRADE_POLL_SECONDS = 0.5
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
    """Run a gateway. It listens before it has reached the log, so that health checks can say what
    is wrong. `archive_of` returns the history's archive for an exchange id."""
    api: Api | None = None

    def connected() -> Api:
        if api is None:
            raise Unavailable(f"the gateway is not ready: {process.health.why_unready()}")
        return api

    if settings.http is not None and not settings.signing_key:
        reason = "signed requests are refused until CROSSBOOK_SIGNING_KEY is set"
        _logger.warning("no signing key", reason=reason)
    grpc = GrpcListener(settings, connected)
    await grpc.open()
    listeners: list[GrpcListener | HttpListener] = [grpc]
    try:
        addresses = {"address": grpc.address}
        if settings.http is not None:
            listeners.append(http := HttpListener(settings, settings.http, connected))
            addresses["http"] = http.url
        topology = await await_exchange(process, log, clock, ROLES)
        archive = archive_of(topology.exchange_id) if archive_of else None
        if archive is not None and topology.format.has_history:
            await _open_ledger(log, store, topology)
        api = Api(settings, log, store, clock, topology, archive)
        async with asyncio.TaskGroup() as group:
            process.health.report("gateway", unready="starting")
            process.mark_serving()
            watch = _watch_health(process.health, grpc, api.dispatcher, log, store)
            background = (api.run(), watch, clock.run(), _follow_upgrades(api, log))
            tasks = [group.create_task(work) for work in background]
            _logger.info("listening", **addresses, tls=settings.tls_cert is not None)
            on_serving(grpc.address)
            await process.stopping.wait()
            api.admission.end_streams()
            await asyncio.gather(*(one.close(_GRACE_SECONDS) for one in listeners))
            for task in tasks:
                task.cancel()
    finally:
        await asyncio.gather(*(one.close(0) for one in listeners))


async def _open_ledger(log: Log, store: Store, topology: Topology) -> None:
    """Open the history's ledger before this gateway sends a command, so that the ledger misses none
    even if the history service starts late."""
    unopened = emitting_shards(topology)
    with suppress(Unavailable):
        unopened = [one for one in unopened if not (await store.read(one, [EMITTER], [])).rows]
    if unopened:
        await retry_unavailable(
            lambda: log.append(opening_records(unopened, FIRST_EPOCH, topology.format))
        )


async def _follow_upgrades(api: Api, log: Log) -> None:
    """Poll the genesis log, and adopt each new format until the exchange is on the newest."""
    calls, seen_end = api.dispatcher.pending_calls, 0
    while calls.format is not NEWEST:
        await asyncio.sleep(UPGRADE_POLL_SECONDS)
        with suppress(Unavailable):
            end = (await log.ends([GENESIS_LOG]))[GENESIS_LOG]
            if end != seen_end:
                calls.format, seen_end = (await genesis.discover(log, ROLES)).format, end
                api.feed_sync.set_format(calls.format)


async def _watch_health(
    health: Health, grpc: GrpcListener, dispatcher: Dispatcher, log: Log, store: Store
) -> None:
    stalls, replies = StallDetector(health.stuck_seconds), dispatcher.replies
    while True:
        try:
            await log.check()
            await store.offsets([REGISTRY_SHARD])
            ends = await log.ends([replies])
            if dispatcher.reading_replies.is_set():
                stuck = stalls.why_stuck({replies: dispatcher.next_reply}, ends)
                health.report("gateway", stuck=stuck)
        except Unavailable as error:
            stalls.reset()
            health.report("gateway", unready=error)
        await grpc.set_health(ready=not health.why_unready())
        await asyncio.sleep(0.1 if health.why_unready() else 1)

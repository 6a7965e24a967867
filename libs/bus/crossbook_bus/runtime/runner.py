"""Runs the shards that one replica owns.

One loop reads every inbox, applies the records and publishes the output. Another renews the lease.
Each leased shard also has a task that loads it and then writes its checkpoints.
"""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import structlog

from crossbook_bus.core import CoreFactory
from crossbook_bus.envelope import Record, RecordHeader, empty_record
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime import metrics
from crossbook_bus.runtime.checkpointer import Checkpointer, CheckpointSettings
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.delivery import publish, retry_unavailable
from crossbook_bus.runtime.feed_scheduler import FeedScheduler
from crossbook_bus.runtime.ports import Log, LogEntry, Store
from crossbook_bus.runtime.recovery import recover, require_log_reaches
from crossbook_bus.shard import Shard
from crossbook_bus.topology import Address, Topology

LEASE_RENEWAL_SECONDS = 0.5
_POLL_SECONDS = 0.25
_CLOCK_RECORD_SECONDS = 1
# A shard's owner corrects its time once that is this many nanoseconds from the clock's.
_MAX_BEHIND_NS = 5 * 10**8
_MAX_AHEAD_NS = 10**9
_logger = structlog.get_logger()


class Runner:
    def __init__(
        self,
        replica: str,
        log: Log,
        store: Store,
        topology: Topology,
        cores: Mapping[str, CoreFactory],
        settings: CheckpointSettings,
        clock: Clock,
    ) -> None:
        self.log, self.store, self.topology, self.clock = log, store, topology, clock
        # Each loaded shard has a checkpointer. `leased` is None until the store first answers.
        self.checkpointers: dict[Address, Checkpointer] = {}
        self.leased: list[Address] | None = None
        # The watchdog sets this while the runner is stuck or cut off, so that another takes over.
        self.withhold_lease = False
        self._replica, self._cores, self._settings = replica, cores, settings
        self._offered = topology.shards(*cores)
        self._tasks: dict[Address, asyncio.Task[None]] = {}
        self._reader = log.reader()
        self._feed_scheduler = FeedScheduler(log)
        self._published = asyncio.Event()
        self._published.set()
        self._stop = asyncio.Event()

    def shard(self, address: Address) -> Shard | None:
        checkpointer = self.checkpointers.get(address)
        return None if checkpointer is None else checkpointer.shard

    def header_for(self, shard: Shard) -> RecordHeader:
        """Return the header for a record from the shard's owner, which alone may set time back."""
        now = self.clock.now()
        sets_clock = self.clock.is_single_process or shard.metadata.now - now > _MAX_AHEAD_NS
        return RecordHeader(now, shard.core.format, sets_clock)

    async def publish_time(self) -> None:
        """Keep each idle shard's time current, so that it can recognize a late record."""
        while not self.clock.is_single_process:
            await asyncio.sleep(_CLOCK_RECORD_SECONDS)
            now = self.clock.now()
            records = [
                empty_record(shard.address, self.header_for(shard))
                for shard in (checkpointer.shard for checkpointer in self.checkpointers.values())
                if shard.core.format.has_clock_records
                and not -_MAX_BEHIND_NS <= shard.metadata.now - now <= _MAX_AHEAD_NS
            ]
            if records:
                with suppress(Unavailable):
                    await self.log.append(records)

    def stop(self) -> None:
        """Make `run` return once every shard has written a last checkpoint."""
        self._stop.set()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                consumer = group.create_task(self._consume())
                await self._renew_lease(group)
                self._assign([], group)
                if self._tasks:
                    await asyncio.wait(self._tasks.values())
                consumer.cancel()
            with suppress(Unavailable):
                await self.store.resign(self._replica, self._offered)
        finally:
            await self._reader.close()

    async def _renew_lease(self, group: asyncio.TaskGroup) -> None:
        while not self._stop.is_set():
            if not self.withhold_lease:
                with suppress(Unavailable):
                    self._assign(await self.store.lease(self._replica, self._offered), group)
            with suppress(TimeoutError):
                async with asyncio.timeout(LEASE_RENEWAL_SECONDS):
                    await self._stop.wait()

    def _assign(self, leased: list[Address], group: asyncio.TaskGroup) -> None:
        """Start a task for each newly leased shard, and stop the task of each that was lost."""
        if leased != self.leased:
            _logger.info("owning", shards=" ".join(map(str, leased)) or "none")
        self.leased = leased
        self._tasks = {address: task for address, task in self._tasks.items() if not task.done()}
        for address, task in self._tasks.items():
            if address in leased:
                continue
            if address in self.checkpointers:
                self.checkpointers[address].stop()
            else:
                task.cancel()
        for address in leased:
            if address not in self._tasks:
                self._tasks[address] = group.create_task(self._run_shard(address))

    async def _run_shard(self, address: Address) -> None:
        log, store = self.log, self.store
        load = partial(recover, log, store, self.topology, address, self._cores[address.topic])
        while address in (self.leased or ()):
            recovered = await retry_unavailable(load)
            checkpointer = Checkpointer(log, store, self._reader, self._settings, recovered)
            self.checkpointers[address] = checkpointer
            self._reader.follow(address, checkpointer.shard.metadata.offset)
            try:
                # A checkpoint must wait until its output is published, since a restart from it
                # would never send that output.
                if await checkpointer.serve(self._published.wait):
                    return
            finally:
                del self.checkpointers[address]
                self._feed_scheduler.remove(checkpointer)
                self._reader.drop(address)
            position = checkpointer.shard.metadata.offset
            check = partial(require_log_reaches, log, address, position, "owner's position")
            await retry_unavailable(check)
            metrics.RELOADS.labels(*address).inc()
            _logger.warning("reloading: the store or the log moved under it", shard=str(address))

    async def _consume(self) -> None:
        while True:
            seconds = self._feed_scheduler.timeout or _POLL_SECONDS
            entries = await retry_unavailable(partial(self._reader.poll, seconds))
            outputs = (self._apply(entries) if entries else []) + self._feed_scheduler.take()
            if any(outputs):
                self._published.clear()
                await publish(self.log, *outputs, now=self.clock.now)
                self._published.set()

    def _apply(self, entries: list[LogEntry]) -> list[list[Record]]:
        started = time.perf_counter()
        changed: dict[Address, Checkpointer] = {}
        for address, offset, record in entries:
            checkpointer = self.checkpointers.get(address)
            # Skip a record that was fetched before the shard was dropped or reloaded. A paused
            # shard's records are fetched again when it resumes.
            if checkpointer is None or checkpointer.paused:
                continue
            if offset < checkpointer.shard.metadata.offset:
                continue
            if record is None or offset > checkpointer.shard.metadata.offset:
                checkpointer.invalidate()
                continue
            changed[address] = checkpointer
            try:
                if checkpointer.shard.apply(record):
                    checkpointer.request_checkpoint()
            except Exception as error:
                # The shard is partly updated, and that state must never reach a checkpoint.
                for other in self.checkpointers.values():
                    other.invalidate()
                if isinstance(error, Fault):
                    raise Fault(f"{address} stopped at offset {offset}: {error}") from None
                raise RuntimeError(f"{address} stopped at offset {offset}: {error!r}") from error
        now, is_single_process = self.clock.now(), self.clock.is_single_process
        outputs = [one.shard.take_output(now, is_single_process) for one in changed.values()]
        self._feed_scheduler.mark_changed(changed.values())
        metrics.BATCH_SECONDS.observe(time.perf_counter() - started)
        return outputs

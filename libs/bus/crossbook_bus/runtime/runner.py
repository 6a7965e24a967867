"""Drives a replica's shards: read, apply, publish; checkpoints follow behind."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import structlog

from crossbook_bus.core import MakeCore
from crossbook_bus.envelope import Record, Stamp, empty_record
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime import metrics
from crossbook_bus.runtime.checkpointer import Checkpointer, CheckpointSettings
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.delivery import persist, publish
from crossbook_bus.runtime.feed_scheduler import FeedScheduler
from crossbook_bus.runtime.ports import Log, LogEntry, Store
from crossbook_bus.runtime.recovery import recover, require_log
from crossbook_bus.shard import Shard
from crossbook_bus.topology import Address, Topology

LEASE_RENEWAL_SECONDS = 0.5
_POLL_SECONDS = 0.25
_TELL_TIME_SECONDS = 1
# How far a shard's time may be from the clock's, in nanoseconds, before its owner corrects it.
_MOST_BEHIND = 5 * 10**8
_MOST_AHEAD = 10**9
_logger = structlog.get_logger()


class Runner:
    def __init__(
        self,
        replica: str,
        log: Log,
        store: Store,
        topology: Topology,
        cores: Mapping[str, MakeCore],
        cadence: CheckpointSettings,
        clock: Clock,
    ) -> None:
        self.log, self.store, self.topology, self.clock = log, store, topology, clock
        # The shards that are loaded, and those that this replica's lease covers.
        self.checkpointers: dict[Address, Checkpointer] = {}
        self.leased: list[Address] | None = None
        # Set from outside while the runner is stuck or cut off, so that another replica takes over.
        self.withhold_lease = False
        self._replica, self._cores, self._cadence = replica, cores, cadence
        self._offered = topology.shards(*cores)
        self._owners: dict[Address, asyncio.Task[None]] = {}
        self._reader = log.reader()
        self._feeder = FeedScheduler(log)
        self._published = asyncio.Event()
        self._published.set()
        self._stop = asyncio.Event()

    def shard(self, address: Address) -> Shard | None:
        checkpointer = self.checkpointers.get(address)
        return None if checkpointer is None else checkpointer.shard

    def stamp_for(self, shard: Shard) -> Stamp:
        """For a record from a shard's owner, which alone may set its time back."""
        now = self.clock.now()
        return Stamp(
            now, shard.core.format, self.clock.is_sole or shard.head.now - now > _MOST_AHEAD
        )

    async def tell_time(self) -> None:
        """Keeps an idle shard's time current, so that it can tell a record that comes late."""
        while not self.clock.is_sole:
            await asyncio.sleep(_TELL_TIME_SECONDS)
            now = self.clock.now()
            notes = [
                empty_record(shard.address, self.stamp_for(shard))
                for shard in (checkpointer.shard for checkpointer in self.checkpointers.values())
                if shard.core.format.has_clock_records
                and not -_MOST_BEHIND <= shard.head.now - now <= _MOST_AHEAD
            ]
            if notes:
                with suppress(Unavailable):
                    await self.log.append(notes)

    def stop(self) -> None:
        """`run` returns once every shard has a last checkpoint."""
        self._stop.set()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                pump = group.create_task(self._pump())
                await self._hold_lease(group)
                self._assign([], group)
                if self._owners:
                    await asyncio.wait(self._owners.values())
                pump.cancel()
            with suppress(Unavailable):
                await self.store.resign(self._replica, self._offered)
        finally:
            await self._reader.close()

    async def _hold_lease(self, group: asyncio.TaskGroup) -> None:
        while not self._stop.is_set():
            if not self.withhold_lease:
                with suppress(Unavailable):
                    self._assign(await self.store.lease(self._replica, self._offered), group)
            with suppress(TimeoutError):
                async with asyncio.timeout(LEASE_RENEWAL_SECONDS):
                    await self._stop.wait()

    def _assign(self, leased: list[Address], group: asyncio.TaskGroup) -> None:
        if leased != self.leased:
            _logger.info("owning", shards=" ".join(map(str, leased)) or "none")
        self.leased = leased
        self._owners = {address: task for address, task in self._owners.items() if not task.done()}
        for address, owner in self._owners.items():
            if address in leased:
                continue
            if address in self.checkpointers:
                self.checkpointers[address].end()
            else:
                owner.cancel()
        for address in leased:
            if address not in self._owners:
                self._owners[address] = group.create_task(self._own(address))

    async def _own(self, address: Address) -> None:
        make_core = self._cores[address.topic]
        while address in (self.leased or ()):
            recovered = await persist(
                lambda: recover(self.log, self.store, self.topology, address, make_core)
            )
            checkpointer = Checkpointer(
                self.log, self.store, self._reader, self._cadence, recovered
            )
            self.checkpointers[address] = checkpointer
            self._reader.follow(address, checkpointer.shard.head.offset)
            try:
                # What a checkpoint covers must have been sent, or a restart would never send it.
                if await checkpointer.serve(self._published.wait):
                    return
            finally:
                del self.checkpointers[address]
                self._feeder.forget(checkpointer)
                self._reader.drop(address)
            position = checkpointer.shard.head.offset
            await persist(partial(require_log, self.log, address, position, "owner's position"))
            metrics.RELOADS.labels(*address).inc()
            _logger.warning("reloading: the store or the log moved under it", shard=str(address))

    async def _pump(self) -> None:
        while True:
            seconds = self._feeder.patience or _POLL_SECONDS
            entries = await persist(partial(self._reader.poll, seconds))
            outputs = (self._apply(entries) if entries else []) + self._feeder.take()
            if any(outputs):
                self._published.clear()
                await publish(self.log, *outputs, now=self.clock.now)
                self._published.set()

    def _apply(self, entries: list[LogEntry]) -> list[list[Record]]:
        began = time.perf_counter()
        touched: dict[Address, Checkpointer] = {}
        for address, offset, record in entries:
            checkpointer = self.checkpointers.get(address)
            # Read for an earlier tenure, from another position, or to be read again after a pause.
            if (
                checkpointer is None
                or checkpointer.paused
                or offset < checkpointer.shard.head.offset
            ):
                continue
            if record is None or offset > checkpointer.shard.head.offset:
                checkpointer.lose()
                continue
            touched[address] = checkpointer
            try:
                if checkpointer.shard.apply(record):
                    checkpointer.want_checkpoint()
            except Exception as error:
                # The shard is half-changed, and must never reach a checkpoint.
                for other in self.checkpointers.values():
                    other.lose()
                if isinstance(error, Fault):
                    raise Fault(f"{address} stopped at offset {offset}: {error}") from None
                raise RuntimeError(f"{address} stopped at offset {offset}: {error!r}") from error
        now = self.clock.now()
        outputs = [
            checkpointer.shard.take_output(now, self.clock.is_sole)
            for checkpointer in touched.values()
        ]
        self._feeder.note(touched.values())
        metrics.BATCH_SECONDS.observe(time.perf_counter() - began)
        return outputs

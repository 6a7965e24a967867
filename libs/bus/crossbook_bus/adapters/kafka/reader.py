"""Reads partitions from given offsets, with no consumer group and one long poll for each leader.

A fetch that a broker is holding cannot be extended, and it blocks its connection. So if another
partition is followed meanwhile, a fetch on a second connection replaces it.
"""

import asyncio
import random
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

from aiokafka.errors import CorruptRecordException, OffsetOutOfRangeError
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record import MemoryRecords

from crossbook_bus.adapters.kafka.cluster import ClusterClient
from crossbook_bus.adapters.kafka.connections import PAUSE_SECONDS, RETRY_SECONDS, BrokerConnections
from crossbook_bus.adapters.kafka.failures import pick_failure, refused
from crossbook_bus.adapters.kafka.partition_health import PartitionHealth
from crossbook_bus.adapters.kafka.routing import PartitionRow, RequestKind, send_to_broker
from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.runtime.ports import LogEntry
from crossbook_bus.topology import Address

_LONG_POLL_SECONDS = 0.2
_PARTITION_BYTES, _FETCH_BYTES = 1024 * 1024, 8 * 1024 * 1024
_LONG_POLL_MS = int(_LONG_POLL_SECONDS * 1000)
_FETCH = RequestKind("Read", partial(FetchRequest, _LONG_POLL_MS, 1, _FETCH_BYTES, 0))
# If a broker returns an empty fetch at once, the reader pauses for this share of the time since its
# last record, up to a maximum.
_PAUSE_SHARE, _MAX_PAUSE_SECONDS = 0.15, 0.025
_Outcomes = dict[Address, PartitionRow | Unavailable]


class _Fetch(NamedTuple):
    # `wanted` has the offsets that were requested. It is cleared if a newer fetch replaces this.
    wanted: dict[Address, int]
    task: asyncio.Task[_Outcomes]


class KafkaReader:
    def __init__(self, cluster: ClusterClient, health: PartitionHealth) -> None:
        self._cluster, self._health = cluster, health
        self._connection_sets = (cluster.new_connections(), cluster.new_connections())
        self._positions: dict[Address, int] = {}
        self._fetches: dict[tuple[str, BrokerConnections], _Fetch] = {}
        self._wakeup = asyncio.Event()
        # These say why each failing partition cannot be read, and since when.
        self._failures: dict[Address, Unavailable] = {}
        self._failing_since: dict[Address, float] = {}
        self._loop = asyncio.get_running_loop()
        self._now = self._loop.time
        self._last_record_at = self._now()

    def follow(self, address: Address, offset: int) -> None:
        self._positions[address] = offset
        self._wakeup.set()

    def drop(self, address: Address) -> None:
        self._positions.pop(address, None)
        self._failing_since.pop(address, None)

    async def poll(self, seconds: float) -> list[LogEntry]:
        deadline = self._now() + seconds
        while True:
            self._wakeup.clear()
            await self._cluster.ensure_metadata(self._positions)
            entries = list(self._take_fetched())
            # Fetch again before returning, so that the next records arrive while these are applied.
            self._start_fetches()
            if entries:
                self._last_record_at = self._now()
                return entries
            if self._now() >= deadline:
                break
            timeout = min(deadline - self._now(), _LONG_POLL_SECONDS)
            timer = self._loop.call_later(timeout, self._wakeup.set)
            try:
                await self._wakeup.wait()
            finally:
                timer.cancel()
        since = self._failing_since
        if persistent := [one for one in since if self._now() - since[one] > RETRY_SECONDS]:
            raise pick_failure(self._failures[address] for address in persistent)
        return []

    def _start_fetches(self) -> None:
        groups, failures = self._cluster.group_by_leader(self._positions, _FETCH.operation)
        for address, failure in failures.items():
            self._record_failure(address, failure)
        for broker, addresses in groups.items():
            self._start_fetch(broker, addresses)

    def _start_fetch(self, broker: str, addresses: list[Address]) -> None:
        """Start a fetch, unless a pending one covers all of these partitions at their positions."""
        positions, fetches = self._positions, self._fetches
        free = [one for one in self._connection_sets if (broker, one) not in fetches]
        held = [fetches[broker, one].wanted for one in self._connection_sets if one not in free]
        if not free or any(all(one.get(at) == positions[at] for at in addresses) for one in held):
            return
        for replaced in held:
            replaced.clear()
        # A full response omits the partitions that were listed last, so shuffle for fairness.
        random.shuffle(addresses)
        wanted = {address: positions[address] for address in addresses}
        arguments = {address: (offset, _PARTITION_BYTES) for address, offset in wanted.items()}
        task = self._cluster.spawn(self._fetch(broker, free[0], arguments))
        fetches[broker, free[0]] = _Fetch(wanted, task)

    async def _fetch(
        self, broker: str, connections: BrokerConnections, arguments: Mapping[Address, PartitionRow]
    ) -> _Outcomes:
        started = self._now()
        outcomes = await send_to_broker(self._cluster, connections, broker, _FETCH, arguments)
        rows = [row for row in outcomes.values() if not isinstance(row, Unavailable)]
        # Apache Kafka holds an empty fetch until a record comes, unless it has an error to report.
        # Other brokers answer at once, and fetching again with no pause would be a busy loop.
        if not any(row[-1] for row in rows) and self._now() - started < _LONG_POLL_SECONDS / 2:
            pause = min((started - self._last_record_at) * _PAUSE_SHARE, _MAX_PAUSE_SECONDS)
            await asyncio.sleep(pause if any(not row[1] for row in rows) else PAUSE_SECONDS)
        self._wakeup.set()
        return outcomes

    def _take_fetched(self) -> Iterator[LogEntry]:
        for done in [key for key, fetch in self._fetches.items() if fetch.task.done()]:
            wanted, task = self._fetches.pop(done)
            for address, row in task.result().items():
                offset = wanted.get(address)
                if offset is None or self._positions.get(address) != offset:
                    continue
                if isinstance(row, Unavailable):
                    self._record_failure(address, row)
                # A partition's row has its error code second, and its records last.
                elif row[1] == OffsetOutOfRangeError.errno:
                    self.drop(address)
                    yield LogEntry(address, offset, None)
                elif row[1]:
                    error = refused(self._topic(address), row[1], _FETCH.operation)
                    self._record_refusal(address, error)
                else:
                    yield from self._entries(address, row[-1])

    def _entries(self, address: Address, content: bytes | None) -> Iterator[LogEntry]:
        batches = MemoryRecords(content or b"")
        try:
            while batches.has_next():
                batch = batches.next_batch()
                if not batch.validate_crc():
                    raise CorruptRecordException
                for record in batch:
                    if record.offset > self._positions[address]:
                        raise Fault(
                            f"{self._topic(address)} partition {address.partition} skips offset "
                            f"{self._positions[address]}; only Crossbook may write or trim it"
                        )
                    # A batch comes whole, with any records from before the offset asked for.
                    if record.offset == self._positions[address]:
                        self._positions[address] += 1
                        yield LogEntry(address, record.offset, record.value or b"")
        except CorruptRecordException:
            why = f"cannot use Kafka: a record in {self._topic(address)} fails its CRC"
            self._record_refusal(address, Unavailable(why, Outage.KAFKA_REFUSES))
        else:
            self._failing_since.pop(address, None)

    def _topic(self, address: Address) -> str:
        return self._cluster.settings.topic(address.topic)

    def _record_failure(self, address: Address, failure: Unavailable) -> None:
        self._cluster.refresh_soon()
        self._failures[address] = failure
        self._failing_since.setdefault(address, self._now())

    def _record_refusal(self, address: Address, failure: Unavailable) -> None:
        """Record an error from the broker itself, which a restart of this process would not fix."""
        self._record_failure(address, failure)
        if self._now() - self._failing_since[address] > RETRY_SECONDS:
            self._health.record_failure(address, failure, 1)

    async def close(self) -> None:
        tasks = [fetch.task for fetch in self._fetches.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for connections in self._connection_sets:
            connections.close()

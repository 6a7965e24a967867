"""Reads partitions from given offsets, with no consumer group: one long poll for each leader.

A poll that a broker is holding cannot be added to, and the broker reads nothing else from its
connection. So when a partition is followed meanwhile, a poll on a second line replaces it.
"""

import asyncio
import random
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

from aiokafka.errors import CorruptRecordException, OffsetOutOfRangeError
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record import MemoryRecords

from crossbook_bus.adapters.kafka.cluster import Cluster
from crossbook_bus.adapters.kafka.connections import BrokerConnections
from crossbook_bus.adapters.kafka.failures import refused
from crossbook_bus.adapters.kafka.partition_health import PartitionHealth
from crossbook_bus.adapters.kafka.routing import (
    PAUSE_SECONDS,
    RETRY_SECONDS,
    Question,
    Row,
    ask_one,
    by_leader,
    first_of,
)
from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.runtime.ports import LogEntry
from crossbook_bus.topology import Address

_LONG_POLL_SECONDS = 0.2
_PARTITION_BYTES, _FETCH_BYTES = 1024 * 1024, 8 * 1024 * 1024
_FETCH = Question("Read", partial(FetchRequest, int(_LONG_POLL_SECONDS * 1000), 1, _FETCH_BYTES, 0))
# Between empty fetches that were not held: this share of the time since a record, up to a bound.
_PAUSE_SHARE, _LONGEST_PAUSE = 0.15, 0.025
_Outcomes = dict[Address, Row | Unavailable]


class _Fetch(NamedTuple):
    # The offsets that it asks for, until a newer fetch replaces it.
    wanted: dict[Address, int]
    task: asyncio.Task[_Outcomes]


class KafkaReader:
    def __init__(self, cluster: Cluster, troubles: PartitionHealth) -> None:
        self._cluster, self._troubles = cluster, troubles
        self._lines = (cluster.line(), cluster.line())
        self._positions: dict[Address, int] = {}
        self._fetches: dict[tuple[str, BrokerConnections], _Fetch] = {}
        self._news = asyncio.Event()
        # Why a partition cannot be read, and since when.
        self._failures: dict[Address, Unavailable] = {}
        self._failing_since: dict[Address, float] = {}
        self._loop = asyncio.get_running_loop()
        self._now = self._loop.time
        self._last_record = self._now()

    def follow(self, address: Address, offset: int) -> None:
        self._positions[address] = offset
        self._news.set()

    def drop(self, address: Address) -> None:
        self._positions.pop(address, None)
        self._failing_since.pop(address, None)

    async def poll(self, seconds: float) -> list[LogEntry]:
        deadline = self._now() + seconds
        while True:
            self._news.clear()
            await self._cluster.meet(self._positions)
            entries = list(self._take_fetched())
            # Also with entries to hand over, so that the next are on their way meanwhile.
            self._start_fetches()
            if entries:
                self._last_record = self._now()
                return entries
            if self._now() >= deadline:
                break
            patience = min(deadline - self._now(), _LONG_POLL_SECONDS)
            timer = self._loop.call_later(patience, self._news.set)
            try:
                await self._news.wait()
            finally:
                timer.cancel()
        since = self._failing_since
        if lasting := [one for one in since if self._now() - since[one] > RETRY_SECONDS]:
            raise first_of(self._failures[address] for address in lasting)
        return []

    def _start_fetches(self) -> None:
        groups, failures = by_leader(self._cluster, self._positions, _FETCH.operation)
        for address, failure in failures.items():
            self._fail(address, failure)
        for broker, addresses in groups.items():
            self._start_fetch(broker, addresses)

    def _start_fetch(self, broker: str, addresses: list[Address]) -> None:
        """Unless it has been asked for them all, from where they now stand."""
        positions, fetches = self._positions, self._fetches
        free = [line for line in self._lines if (broker, line) not in fetches]
        held = [fetches[broker, line].wanted for line in self._lines if line not in free]
        if not free or any(all(one.get(at) == positions[at] for at in addresses) for one in held):
            return
        for replaced in held:
            replaced.clear()
        # A full response leaves out the partitions that were named last.
        random.shuffle(addresses)
        wanted = {address: positions[address] for address in addresses}
        asked = {address: (offset, _PARTITION_BYTES) for address, offset in wanted.items()}
        task = self._cluster.spawn(self._fetch(broker, free[0], asked))
        fetches[broker, free[0]] = _Fetch(wanted, task)

    async def _fetch(
        self, broker: str, line: BrokerConnections, asked: Mapping[Address, Row]
    ) -> _Outcomes:
        began = self._now()
        outcomes = await ask_one(self._cluster, line, broker, _FETCH, asked)
        rows = [row for row in outcomes.values() if not isinstance(row, Unavailable)]
        # Apache Kafka holds an empty fetch until a record comes, unless it has an error to
        # report. Other brokers answer at once, and asking again at once would spin a core.
        if not any(row[-1] for row in rows) and self._now() - began < _LONG_POLL_SECONDS / 2:
            quiet = min((began - self._last_record) * _PAUSE_SHARE, _LONGEST_PAUSE)
            await asyncio.sleep(quiet if any(not row[1] for row in rows) else PAUSE_SECONDS)
        self._news.set()
        return outcomes

    def _take_fetched(self) -> Iterator[LogEntry]:
        for done in [key for key, fetch in self._fetches.items() if fetch.task.done()]:
            wanted, task = self._fetches.pop(done)
            for address, row in task.result().items():
                offset = wanted.get(address)
                if offset is None or self._positions.get(address) != offset:
                    continue
                if isinstance(row, Unavailable):
                    self._fail(address, row)
                elif row[1] == OffsetOutOfRangeError.errno:
                    self.drop(address)
                    yield LogEntry(address, offset, None)
                elif row[1]:
                    self._refuse(address, refused(self._topic(address), row[1], _FETCH.operation))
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
            self._refuse(address, Unavailable(why, Outage.KAFKA_REFUSES))
        else:
            self._failing_since.pop(address, None)

    def _topic(self, address: Address) -> str:
        return self._cluster.settings.topic(address.topic)

    def _fail(self, address: Address, failure: Unavailable) -> None:
        self._cluster.hurry()
        self._failures[address] = failure
        self._failing_since.setdefault(address, self._now())

    def _refuse(self, address: Address, failure: Unavailable) -> None:
        """The broker has answered, so a restart of this process would not help."""
        self._fail(address, failure)
        if self._now() - self._failing_since[address] > RETRY_SECONDS:
            self._troubles.note(address, failure, 1)

    async def close(self) -> None:
        tasks = [fetch.task for fetch in self._fetches.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for line in self._lines:
            line.close()

"""Appends, offsets and trims."""

import asyncio
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

from aiokafka.protocol.admin import DeleteRecordsRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from crossbook_bus.adapters.kafka import topics
from crossbook_bus.adapters.kafka.cluster import Cluster
from crossbook_bus.adapters.kafka.connections import DEADLINE_SECONDS
from crossbook_bus.adapters.kafka.metadata import Partition
from crossbook_bus.adapters.kafka.partition_health import PartitionHealth
from crossbook_bus.adapters.kafka.reader import KafkaReader
from crossbook_bus.adapters.kafka.routing import (
    PAUSE_SECONDS,
    RETRY_SECONDS,
    Question,
    Row,
    ask_leaders,
    first_of,
)
from crossbook_bus.adapters.kafka.settings import KafkaSettings
from crossbook_bus.envelope import Record
from crossbook_bus.errors import Outage, Unavailable
from crossbook_bus.topology import Address

_ALL_REPLICAS, _A_CLIENT, _EARLIEST, _LATEST = -1, -1, -2, -1
# The broker gives up first, so that it can say why.
_BROKER_MS = (DEADLINE_SECONDS - 1) * 1000
_PRODUCE = Question("Write", partial(ProduceRequest, None, _ALL_REPLICAS, _BROKER_MS))
_OFFSETS = Question("Describe", partial(OffsetRequest, _A_CLIENT, 0))
_DELETE = Question("Delete", lambda rows: DeleteRecordsRequest(rows, _BROKER_MS), error_column=2)


class KafkaLog:
    def __init__(self, settings: KafkaSettings, now: Callable[[], int] = time.time_ns) -> None:
        """Kafka refuses a record from its future, and ages replies out by the time on them."""
        self._settings, self._now = settings, now
        self._cluster = cluster = Cluster(settings)
        self._writes, self._trims, self._troubles = (
            cluster.line(),
            cluster.line(),
            PartitionHealth(cluster),
        )

    async def close(self) -> None:
        await self._cluster.close()

    async def check(self) -> None:
        await self._troubles.check()

    def reader(self) -> KafkaReader:
        return KafkaReader(self._cluster, self._troubles)

    def is_awaited(self, feed: Address) -> bool:
        """A broker does not tell."""
        return True

    async def partitions(self) -> dict[str, int]:
        prefix, (_, found) = self._settings.topic(""), await self._cluster.describe(None)
        return {
            topic.removeprefix(prefix): len(partitions)
            for topic, partitions in found.topics.items()
            if topic.startswith(prefix)
        }

    async def create(self, new: Mapping[str, int]) -> None:
        await topics.create(self._cluster, new)
        # The controller answers before the brokers have heard, and have made their logs.
        deadline = time.monotonic() + topics.CREATE_SECONDS
        while True:
            try:
                counts = await self.partitions()
                await self.ends([Address(t, n) for t in new for n in range(counts.get(t, 1))])
                return
            except Unavailable:
                if time.monotonic() > deadline:
                    raise

    async def review(self, names: Collection[str]) -> list[str]:
        return await topics.review(self._cluster, names)

    async def append(self, records: Sequence[Record]) -> None:
        rounds = _batches(records, self._now() // 10**6)
        for number, batches in enumerate(rounds):
            answers, failures = await ask_leaders(self._cluster, self._writes, _PRODUCE, batches)
            for address in answers:
                self._troubles.clear(address)
            for address, failure in failures.items():
                # Until the next attempt has failed in its turn.
                self._troubles.note(address, failure, DEADLINE_SECONDS + RETRY_SECONDS)
            if failures:
                error = first_of(failures.values())
                error.written = rounds[0].keys() - set(failures).union(*rounds[number + 1 :])
                raise error

    async def trim(self, address: Address, before: int) -> None:
        _, failures = await ask_leaders(self._cluster, self._trims, _DELETE, {address: (before,)})
        if failures:
            raise failures[address]

    async def starts(self, addresses: Sequence[Address]) -> dict[Address, int]:
        return await self._offsets(addresses, _EARLIEST)

    async def _offsets(self, addresses: Sequence[Address], which: int) -> dict[Address, int]:
        cluster, values = self._cluster, dict.fromkeys(addresses, (which,))
        answers, failures = await ask_leaders(cluster, cluster.quick, _OFFSETS, values)
        if failures:
            raise first_of(failures.values())
        return {address: answers[address][3] for address in addresses}

    async def ends(self, addresses: Sequence[Address]) -> dict[Address, int]:
        """A leader that has been replaced, and has not heard, would give an old end. Its successor
        commits nothing without a majority, so enough replicas to meet any majority are asked,
        at the same time, whether there is one."""
        cluster, give_up = self._cluster, time.monotonic() + RETRY_SECONDS
        await cluster.meet(addresses)
        while True:
            before = self._leaders(addresses)
            names = {self._settings.topic(address.topic) for address in addresses}
            followers = {broker for one in before.values() for broker in one.followers}
            looks = {cluster.look(broker, names): broker for broker in followers}
            ends = await self._offsets(addresses, _LATEST)
            vouched = await _vouched_for(before.values(), looks)
            after = self._leaders(addresses)
            if vouched and all(a in before and before[a].epoch == after[a].epoch for a in after):
                return ends
            if time.monotonic() > give_up:
                raise Unavailable(
                    "cannot use Kafka: too few replicas answer to confirm who leads",
                    Outage.KAFKA_TOO_FEW_REPLICAS,
                )
            cluster.hurry()
            await asyncio.sleep(0 if vouched else PAUSE_SECONDS)

    def _leaders(self, addresses: Sequence[Address]) -> dict[Address, Partition]:
        """Of the partitions that are known."""
        return {
            address: partitions[address.partition]
            for address in addresses
            for partitions in [self._cluster.topics.get(self._settings.topic(address.topic), [])]
            if address.partition < len(partitions)
        }


async def _vouched_for(
    partitions: Collection[Partition], looks: dict["asyncio.Task[bool]", str]
) -> bool:
    """The leader counts as one witness. If it alone is in sync, no other can succeed it."""
    heard: set[str] = set()
    while any(
        1 + len(heard.intersection(one.followers)) < min((one.copies + 1) // 2, one.in_sync)
        for one in partitions
    ):
        if not looks:
            return False
        done, _ = await asyncio.wait(looks, return_when=asyncio.FIRST_COMPLETED)
        heard.update(broker for look in done for broker in [looks.pop(look)] if look.result())
    return True


def _batches(records: Sequence[Record], ms: int) -> list[dict[Address, Row]]:
    """In rounds, since a request carries one batch for each partition."""
    builders: dict[Address, list[Any]] = {}
    counts: dict[Address, int] = {}
    for address, record in records:
        its = builders.setdefault(address, [])
        if not its or its[-1].append(counts[address], ms, None, record, []) is None:
            # Version 2, uncompressed, and with no transaction, producer id, epoch or sequence.
            its.append(DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, topics.MAX_BATCH_BYTES))
            its[-1].append(0, ms, None, record, [])
            counts[address] = 0
        counts[address] += 1
    return [
        {address: (bytes(its[n].build()),) for address, its in builders.items() if n < len(its)}
        for n in range(max(map(len, builders.values()), default=0))
    ]

"""Implements the `Log` interface with Kafka's Produce, ListOffsets and DeleteRecords requests."""

import asyncio
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

from aiokafka.protocol.admin import DeleteRecordsRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from tenacity import retry, retry_if_exception_type, stop_after_delay, wait_fixed

from crossbook_bus.adapters.kafka import topics
from crossbook_bus.adapters.kafka.cluster import ClusterClient
from crossbook_bus.adapters.kafka.connections import DEADLINE_SECONDS, PAUSE_SECONDS, RETRY_SECONDS
from crossbook_bus.adapters.kafka.failures import pick_failure
from crossbook_bus.adapters.kafka.metadata import PartitionMetadata
from crossbook_bus.adapters.kafka.partition_health import PartitionHealth
from crossbook_bus.adapters.kafka.reader import KafkaReader
from crossbook_bus.adapters.kafka.routing import PartitionRow, RequestKind, send_to_leaders
from crossbook_bus.adapters.kafka.settings import KafkaSettings
from crossbook_bus.envelope import Record
from crossbook_bus.errors import Outage, Unavailable
from crossbook_bus.topology import Address

_ALL_REPLICAS, _CONSUMER_ID, _EARLIEST, _LATEST = -1, -1, -2, -1
# The broker's timeout is shorter than ours, so that its response can give the cause.
_TIMEOUT_MS = (DEADLINE_SECONDS - 1) * 1000
_PRODUCE = RequestKind("Write", partial(ProduceRequest, None, _ALL_REPLICAS, _TIMEOUT_MS))
_OFFSETS = RequestKind("Describe", partial(OffsetRequest, _CONSUMER_ID, 0))
_DELETE = RequestKind("Delete", lambda rows: DeleteRecordsRequest(rows, _TIMEOUT_MS), error_at=2)


class KafkaLog:
    def __init__(self, settings: KafkaSettings, now: Callable[[], int] = time.time_ns) -> None:
        """Records get their timestamps from `now`, since Kafka refuses any from its future and
        expires replies by age."""
        self._settings, self._now = settings, now
        self._cluster = cluster = ClusterClient(settings)
        self._writes, self._trims = cluster.new_connections(), cluster.new_connections()
        self._health = PartitionHealth(cluster)

    async def close(self) -> None:
        await self._cluster.close()

    async def check(self) -> None:
        await self._health.check()

    def reader(self) -> KafkaReader:
        return KafkaReader(self._cluster, self._health)

    def has_waiting_reader(self, feed: Address) -> bool:
        """Return True, since Kafka does not say whether a consumer is waiting."""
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
        # The controller answers before the brokers know of the topics and have created their logs.
        await self._wait_until_served(new)

    @retry(
        retry=retry_if_exception_type(Unavailable),
        stop=stop_after_delay(topics.CREATE_SECONDS),
        wait=wait_fixed(PAUSE_SECONDS),
        reraise=True,
    )
    async def _wait_until_served(self, names: Collection[str]) -> None:
        counts = await self.partitions()
        await self.ends([Address(name, n) for name in names for n in range(counts.get(name, 1))])

    async def review(self, names: Collection[str]) -> list[str]:
        return await topics.review(self._cluster, names)

    async def append(self, records: Sequence[Record]) -> None:
        rounds = _batches(records, self._now() // 10**6)
        for number, batches in enumerate(rounds):
            acked, failures = await send_to_leaders(self._cluster, self._writes, _PRODUCE, batches)
            for address in acked:
                self._health.clear(address)
            for address, failure in failures.items():
                # The failure counts for as long as the next attempt could take to fail.
                self._health.record_failure(address, failure, DEADLINE_SECONDS + RETRY_SECONDS)
            if failures:
                error = pick_failure(failures.values())
                error.written = rounds[0].keys() - set(failures).union(*rounds[number + 1 :])
                raise error

    async def trim(self, address: Address, before: int) -> None:
        values = {address: (before,)}
        _, failures = await send_to_leaders(self._cluster, self._trims, _DELETE, values)
        if failures:
            raise failures[address]

    async def starts(self, addresses: Sequence[Address]) -> dict[Address, int]:
        return await self._offsets(addresses, _EARLIEST)

    async def _offsets(self, addresses: Sequence[Address], which: int) -> dict[Address, int]:
        cluster, values = self._cluster, dict.fromkeys(addresses, (which,))
        answers, failures = await send_to_leaders(cluster, cluster.control, _OFFSETS, values)
        if failures:
            raise pick_failure(failures.values())
        return {address: answers[address][3] for address in addresses}

    async def ends(self, addresses: Sequence[Address]) -> dict[Address, int]:
        """Return the end offsets, and confirm that they came from the current leaders.

        A replaced leader that does not know it would return a stale end. Its successor commits
        nothing without a majority, so enough replicas to overlap any majority are asked
        concurrently whether the leader epoch has changed.
        """
        cluster, deadline = self._cluster, time.monotonic() + RETRY_SECONDS
        await cluster.ensure_metadata(addresses)
        while True:
            before = self._cached_metadata(addresses)
            names = {self._settings.topic(address.topic) for address in addresses}
            followers = {broker for one in before.values() for broker in one.followers}
            refreshes = {cluster.refresh_from(broker, names): broker for broker in followers}
            ends = await self._offsets(addresses, _LATEST)
            confirmed = await _quorum_answers(before.values(), refreshes)
            after = self._cached_metadata(addresses)
            if confirmed and all(a in before and before[a].epoch == after[a].epoch for a in after):
                return ends
            if time.monotonic() > deadline:
                why = "cannot use Kafka: too few replicas answer to confirm who leads"
                raise Unavailable(why, Outage.KAFKA_TOO_FEW_REPLICAS)
            cluster.refresh_soon()
            await asyncio.sleep(0 if confirmed else PAUSE_SECONDS)

    def _cached_metadata(self, addresses: Sequence[Address]) -> dict[Address, PartitionMetadata]:
        """Return the cached metadata of those partitions that have any."""
        found = {}
        for address in addresses:
            partitions = self._cluster.topics.get(self._settings.topic(address.topic), [])
            if address.partition < len(partitions):
                found[address] = partitions[address.partition]
        return found


async def _quorum_answers(
    partitions: Collection[PartitionMetadata], refreshes: dict[asyncio.Task[bool], str]
) -> bool:
    """Return whether enough replicas of each partition answer to overlap any majority.

    The leader counts as one. If it is the only replica in sync, no other can succeed it.
    """
    answered, pending = set[str](), set(refreshes)
    while any(
        1 + len(answered.intersection(one.followers)) < min((one.replicas + 1) // 2, one.in_sync)
        for one in partitions
    ):
        if not pending:
            return False
        done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        answered.update(refreshes[one] for one in done if one.result())
    return True


def _batches(records: Sequence[Record], ms: int) -> list[dict[Address, PartitionRow]]:
    """Split the records into rounds, since a request carries one batch for each partition."""
    builders: dict[Address, list[Any]] = {}
    counts: dict[Address, int] = {}
    for address, record in records:
        queue = builders.setdefault(address, [])
        if not queue or queue[-1].append(counts[address], ms, None, record, []) is None:
            # The batch has magic 2, no compression, and no transaction, producer or sequence.
            queue.append(DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, topics.MAX_BATCH_BYTES))
            queue[-1].append(0, ms, None, record, [])
            counts[address] = 0
        counts[address] += 1
    return [
        {to: (bytes(queue[n].build()),) for to, queue in builders.items() if n < len(queue)}
        for n in range(max(map(len, builders.values()), default=0))
    ]

"""Tracks the cluster's metadata, and above all the leader of each partition.

A broker that is cut off from its controllers keeps naming itself as leader, and fails no request.
So the brokers are polled in rotation, and the metadata with the highest leader epoch wins.
"""

import asyncio
import random
from asyncio import FIRST_COMPLETED
from collections.abc import Collection, Coroutine
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakSet

from crossbook_bus.adapters.kafka import metadata
from crossbook_bus.adapters.kafka.connections import BrokerConnections
from crossbook_bus.adapters.kafka.failures import NO_LEADER, UNKNOWN_TOPIC, refused
from crossbook_bus.adapters.kafka.settings import KafkaSettings
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.topology import Address

T = TypeVar("T")
# Each periodic refresh asks the next broker. After a failure, it comes sooner and asks several.
_REFRESH_SECONDS, _URGENT_REFRESH_SECONDS, _URGENT_REFRESH_BROKERS = 1, 0.25, 3
# If a broker has not answered within this time, the request also goes to the next one.
_HEDGE_SECONDS = 0.25
# If no broker confirms an epoch for this long, a lower one is accepted: the topic was recreated.
_EPOCH_TTL_SECONDS = 30


class ClusterClient:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings, self._options = settings, settings.connection()
        self.seeds = list(dict.fromkeys(settings.servers.split(",")))
        self.brokers: list[str] = []
        # The keys are full topic names, with the namespace.
        self.topics: dict[str, list[metadata.PartitionMetadata]] = {}
        # A broker is listed here, with its error, while its last control request has failed.
        self.failed_brokers: dict[str, Unavailable] = {}
        self._errors: dict[str, int] = {}
        self._confirmed_at: dict[str, float] = {}
        self._connection_sets = WeakSet[BrokerConnections]()
        # Metadata, offset and config requests go here, so that they never wait behind a write.
        self.control = self.new_connections()
        # Each broker has at most one refresh in progress, under its lock, and one queued behind it.
        self._queued_refreshes: dict[str, tuple[asyncio.Task[bool], set[str]]] = {}
        self._refresh_locks: dict[str, asyncio.Lock] = {}
        self._refresh_requested = asyncio.Event()
        self._refresher: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    def new_connections(self) -> BrokerConnections:
        connections = BrokerConnections(self._options)
        self._connection_sets.add(connections)
        return connections

    def spawn(self, work: Coroutine[None, None, T]) -> asyncio.Task[T]:
        """Start a task that is cancelled when this client closes."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for connections in self._connection_sets:
            connections.close()

    async def ensure_metadata(self, addresses: Collection[Address]) -> None:
        """Fetch the metadata of any of these topics that is new, as `group_by_leader` needs."""
        topics = {self.settings.topic(address.topic) for address in addresses}
        if new := topics - self.topics.keys() - self._errors.keys():
            await self.describe(new)

    def group_by_leader(
        self, addresses: Collection[Address], operation: str
    ) -> tuple[dict[str, list[Address]], dict[Address, Unavailable]]:
        """Group the partitions by leader. Return separately the error of each that has none."""
        groups: dict[str, list[Address]] = {}
        failures = {}
        for address in addresses:
            topic, index = self.settings.topic(address.topic), address.partition
            if topic not in self.topics:
                code = self._errors.get(topic, UNKNOWN_TOPIC)
                failures[address] = refused(topic, code, operation)
            elif index >= len(self.topics[topic]):
                raise Fault(f"the topic {topic} has lost its partition {index}; restore the log")
            elif (leader := self.topics[topic][index].leader) is None:
                failures[address] = refused(topic, NO_LEADER, operation)
            else:
                groups.setdefault(leader, []).append(address)
        return groups, failures

    def refresh_soon(self) -> None:
        """Bring the next refresh forward, since a failed request suggests a new leader."""
        self._refresh_requested.set()

    async def describe(
        self, topics: Collection[str] | None
    ) -> tuple[str, metadata.ClusterMetadata]:
        """Return the first broker to answer, and its metadata. The exchange's topics among those
        are refreshed in the background from then on."""
        broker, response = await self.send_to_any(metadata.MetadataRequest(topics))
        found, prefix = metadata.parse_response(response), self.settings.topic("")
        ours = {name: each for name, each in found.topics.items() if name.startswith(prefix)}
        self._update(found._replace(topics=ours, errors=found.errors if topics else {}))
        if self._refresher is None:
            self._refresher = self.spawn(self._refresh_periodically())
        return broker, found

    async def send_to_any(self, request: Any) -> tuple[str, Any]:
        """Ask one broker after another, and return the first that answers, with its response."""
        untried = [*random.sample(self.brokers, len(self.brokers)), *self.seeds]
        untried = sorted(dict.fromkeys(untried), key=self.failed_brokers.__contains__)
        asked: dict[asyncio.Task[Any], str] = {}
        failures: dict[str, Unavailable] = {}
        try:
            while untried or asked:
                if untried:
                    broker = untried.pop(0)
                    asked[self.spawn(self._try_send(broker, request))] = broker
                delay = _HEDGE_SECONDS if untried else None
                done, _ = await asyncio.wait(asked, timeout=delay, return_when=FIRST_COMPLETED)
                for task in done:
                    broker, outcome = asked.pop(task), task.result()
                    if not isinstance(outcome, Unavailable):
                        return broker, outcome
                    failures[broker] = outcome
        finally:
            for task in asked:
                task.cancel()
        # Prefer an authentication error to an unreachable broker. Its outage sorts first.
        raise min((failures[seed] for seed in self.seeds), key=lambda one: one.outage or "")

    async def _try_send(self, broker: str, request: Any) -> Any:
        try:
            response = await self.control.send(broker, request)
        except Unavailable as error:
            self.failed_brokers[broker] = error
            return error
        self.failed_brokers.pop(broker, None)
        return response

    def refresh_from(self, broker: str, topics: Collection[str]) -> asyncio.Task[bool]:
        """Refresh from this broker, with a request that is sent after this call. The task's result
        says whether the broker answered."""
        if broker not in self._queued_refreshes:
            self._queued_refreshes[broker] = self.spawn(self._refresh(broker)), set()
        task, wanted = self._queued_refreshes[broker]
        wanted.update(topics)
        return task

    async def _refresh(self, broker: str) -> bool:
        async with self._refresh_locks.setdefault(broker, asyncio.Lock()):
            _, topics = self._queued_refreshes.pop(broker)
            response = await self._try_send(broker, metadata.MetadataRequest(topics))
        if isinstance(response, Unavailable):
            return False
        self._update(metadata.parse_response(response))
        return True

    async def _refresh_periodically(self) -> None:
        index = random.getrandbits(16)
        while True:
            await asyncio.sleep(_URGENT_REFRESH_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(_REFRESH_SECONDS - _URGENT_REFRESH_SECONDS):
                    await self._refresh_requested.wait()
            brokers = self.brokers or self.seeds
            asked = {brokers[(index := index + 1) % len(brokers)]}
            if self._refresh_requested.is_set():
                asked.update(random.sample(brokers, min(len(brokers), _URGENT_REFRESH_BROKERS)))
            if not self.failed_brokers.keys().isdisjoint(brokers):
                # The failed brokers may have recovered, possibly at other addresses.
                asked.update(self.seeds, self.failed_brokers.keys() & brokers)
            self._refresh_requested.clear()
            for broker in asked:
                self.refresh_from(broker, self.topics.keys() | self._errors.keys())

    def _update(self, found: metadata.ClusterMetadata) -> None:
        """Adopt the metadata, unless one of its leader epochs shows that it is stale."""
        now = asyncio.get_running_loop().time()
        for topic, partitions in found.topics.items():
            if topic in self.topics and now - self._confirmed_at[topic] < _EPOCH_TTL_SECONDS:
                pairs = zip(partitions, self.topics[topic], strict=False)
                if any(new.epoch < known.epoch for new, known in pairs):
                    return
        brokers = sorted(found.brokers.values())
        for topic, partitions in found.topics.items():
            for gone in {one.leader for one in self.topics.get(topic, ())} - {None, *brokers}:
                for connections in self._connection_sets:
                    connections.abandon(str(gone))
            self.topics[topic], self._confirmed_at[topic] = partitions, now
            self._errors.pop(topic, None)
        for topic, code in found.errors.items():
            self._errors[topic] = code
            self.topics.pop(topic, None)
        self.brokers = brokers

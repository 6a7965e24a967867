"""Who leads each partition. A broker that is cut off from its controllers goes on naming itself and
fails no request, so the brokers are asked in turn, and the highest leader epoch is believed."""

import asyncio
import random
from collections.abc import Collection, Coroutine
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakSet

from crossbook_bus.adapters.kafka.connections import BrokerConnections
from crossbook_bus.adapters.kafka.failures import NO_LEADER, UNKNOWN_TOPIC, refused
from crossbook_bus.adapters.kafka.metadata import Describe, Description, Partition, parse
from crossbook_bus.adapters.kafka.settings import KafkaSettings
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.topology import Address

T = TypeVar("T")
# Between two looks, each at the next broker. After a failure they come sooner, and at several.
_CALM_SECONDS, _HURRIED_SECONDS, _ASKED_IN_A_HURRY = 1, 0.25, 3
# How long a broker has to answer before the next one is asked as well.
_HEAD_START_SECONDS = 0.25
# An epoch that no broker has confirmed for this long is of a topic that has been made anew.
_EPOCH_MEMORY_SECONDS = 30


class Cluster:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings, self._options = settings, settings.connection()
        self.seeds = list(dict.fromkeys(settings.servers.split(",")))
        self.brokers: list[str] = []
        # By the topic's full name.
        self.topics: dict[str, list[Partition]] = {}
        # The brokers that failed their last look, and why.
        self.silent: dict[str, Unavailable] = {}
        self._errors: dict[str, int] = {}
        self._confirmed: dict[str, float] = {}
        self._lines = WeakSet[BrokerConnections]()
        self.quick = self.line()
        # For each broker: the look that has yet to be sent, with its topics, and whose turn it is.
        self._next_looks: dict[str, tuple[asyncio.Task[bool], set[str]]] = {}
        self._turns: dict[str, asyncio.Lock] = {}
        self._hurry = asyncio.Event()
        self._watch: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    def line(self) -> BrokerConnections:
        line = BrokerConnections(self._options)
        self._lines.add(line)
        return line

    def spawn(self, work: Coroutine[None, None, T]) -> asyncio.Task[T]:
        """It ends with the cluster, at the latest."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for line in self._lines:
            line.close()

    async def meet(self, addresses: Collection[Address]) -> None:
        """Must succeed before a partition of these topics is first looked up."""
        topics = {self.settings.topic(address.topic) for address in addresses}
        if new := topics - self.topics.keys() - self._errors.keys():
            await self.describe(new)

    def partition(self, address: Address, operation: str) -> tuple[str, Partition]:
        """With its leader."""
        topic = self.settings.topic(address.topic)
        if topic not in self.topics:
            raise refused(topic, self._errors.get(topic, UNKNOWN_TOPIC), operation)
        if address.partition >= len(self.topics[topic]):
            raise Fault(
                f"the topic {topic} has lost its partition {address.partition}; restore the log"
            )
        partition = self.topics[topic][address.partition]
        if partition.leader is None:
            raise refused(topic, NO_LEADER, operation)
        return partition.leader, partition

    def hurry(self) -> None:
        """Says that a request has failed, so a leader may have changed."""
        self._hurry.set()

    async def describe(self, topics: Collection[str] | None) -> tuple[str, Description]:
        """From whichever broker answers first. The exchange's topics are watched from then on."""
        broker, response = await self.ask_any(Describe(topics))
        found, prefix = parse(response), self.settings.topic("")
        ours = {name: each for name, each in found.topics.items() if name.startswith(prefix)}
        self._learn(found._replace(topics=ours, errors=found.errors if topics else {}))
        if self._watch is None:
            self._watch = self.spawn(self._keep_watch())
        return broker, found

    async def ask_any(self, request: Any) -> tuple[str, Any]:
        untried = [*random.sample(self.brokers, len(self.brokers)), *self.seeds]
        untried = sorted(dict.fromkeys(untried), key=self.silent.__contains__)
        asked: dict[asyncio.Task[Any], str] = {}
        failures: dict[str, Unavailable] = {}
        try:
            while untried or asked:
                if untried:
                    broker = untried.pop(0)
                    asked[self.spawn(self._try(broker, request))] = broker
                patience = _HEAD_START_SECONDS if untried else None
                done, _ = await asyncio.wait(
                    asked, timeout=patience, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    broker, outcome = asked.pop(task), task.result()
                    if not isinstance(outcome, Unavailable):
                        return broker, outcome
                    failures[broker] = outcome
        finally:
            for task in asked:
                task.cancel()
        # A refused password says more than a broker that is down.
        raise min((failures[seed] for seed in self.seeds), key=lambda one: one.outage or "")

    async def _try(self, broker: str, request: Any) -> Any:
        try:
            response = await self.quick.send(broker, request)
        except Unavailable as error:
            self.silent[broker] = error
            return error
        self.silent.pop(broker, None)
        return response

    def look(self, broker: str, topics: Collection[str]) -> asyncio.Task[bool]:
        """Learns what this broker knows, by a question sent after this call. False if it fails."""
        if broker not in self._next_looks:
            self._next_looks[broker] = self.spawn(self._look(broker)), set()
        task, wanted = self._next_looks[broker]
        wanted.update(topics)
        return task

    async def _look(self, broker: str) -> bool:
        async with self._turns.setdefault(broker, asyncio.Lock()):
            response = await self._try(broker, Describe(self._next_looks.pop(broker)[1]))
        if isinstance(response, Unavailable):
            return False
        self._learn(parse(response))
        return True

    async def _keep_watch(self) -> None:
        turn = random.getrandbits(16)
        while True:
            await asyncio.sleep(_HURRIED_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(_CALM_SECONDS - _HURRIED_SECONDS):
                    await self._hurry.wait()
            brokers = self.brokers or self.seeds
            asked = {brokers[(turn := turn + 1) % len(brokers)]}
            if self._hurry.is_set():
                asked.update(random.sample(brokers, min(len(brokers), _ASKED_IN_A_HURRY)))
            if not self.silent.keys().isdisjoint(brokers):
                # They may be back, or back at other addresses.
                asked.update(self.seeds, self.silent.keys() & brokers)
            self._hurry.clear()
            for broker in asked:
                self.look(broker, self.topics.keys() | self._errors.keys())

    def _learn(self, found: Description) -> None:
        now = asyncio.get_running_loop().time()
        for topic, partitions in found.topics.items():
            if topic in self.topics and now - self._confirmed[topic] < _EPOCH_MEMORY_SECONDS:
                pairs = zip(partitions, self.topics[topic], strict=False)
                if any(new.epoch < known.epoch for new, known in pairs):
                    return
        brokers = sorted(found.brokers.values())
        for topic, partitions in found.topics.items():
            for gone in {one.leader for one in self.topics.get(topic, ())} - {None, *brokers}:
                for line in self._lines:
                    line.abandon(str(gone))
            self.topics[topic], self._confirmed[topic] = partitions, now
            self._errors.pop(topic, None)
        for topic, code in found.errors.items():
            self._errors[topic] = code
            self.topics.pop(topic, None)
        self.brokers = brokers

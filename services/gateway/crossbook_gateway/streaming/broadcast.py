"""Fans one producer's messages out to all the streams that show the same thing.

The producer computes each change once. A subscriber holds at most one unsent message, into which
later ones are merged, so a slow stream needs no growing queue.
"""

import asyncio
from collections.abc import Callable, Coroutine, Hashable, Iterator
from contextlib import contextmanager
from typing import Generic, Protocol, Self, TypeVar

from crossbook_gateway import metrics
from crossbook_gateway.streaming.pacing import Lane, Pacer


class Mergeable(Protocol):
    def merge(self, later: Self) -> Self: ...


T = TypeVar("T", bound=Mergeable)


class Subscription(Generic[T]):
    def __init__(self, depth: int) -> None:
        # The subscriber sees this many levels of an order book. Other streams use 0.
        self.depth = depth
        self.pending: T | None = None
        self._failure: Exception | None = None
        self._ready = asyncio.Event()

    def put(self, message: T) -> None:
        self.pending = message
        self._ready.set()

    def fail(self, error: Exception) -> None:
        self._failure = error
        self._ready.set()

    async def take(self, pacer: Pacer, caller: str) -> T:
        await self._ready.wait()
        await pacer.acquire(Lane.WRITES, caller)
        self._ready.clear()
        message, self.pending = self.pending, None
        if message is None or self._failure is not None:
            raise self._failure or AssertionError("notified without a message")
        return message


def publish(message: T, subscriptions: "dict[Subscription[T], None]") -> None:
    """Give each subscription the message, merged with its pending one. Subscriptions that shared a
    pending message also share the result, so that it is encoded only once."""
    merged: dict[T, T] = {}
    for subscription in subscriptions:
        earlier = subscription.pending
        if earlier is not None and earlier not in merged:
            merged[earlier] = earlier.merge(message)
        subscription.put(message if earlier is None else merged[earlier])


class SubscriberGroup(Generic[T]):
    """The subscriptions of one producer."""

    def __init__(self) -> None:
        # A subscription is joining until it gets its snapshot. It is then active, under its depth.
        self.active: dict[int, dict[Subscription[T], None]] = {}
        self.joining: dict[Subscription[T], None] = {}
        self._notified = asyncio.Event()

    def notify(self, _: object = None) -> None:
        self._notified.set()

    async def wait(self) -> list[Subscription[T]]:
        """Wait for `notify`, and return the subscriptions that are joining. Their snapshots must be
        taken after this returns."""
        await self._notified.wait()
        self._notified.clear()
        return list(self.joining)

    def activate(self, subscription: Subscription[T], snapshot: T) -> None:
        if subscription in self.joining:
            del self.joining[subscription]
            self.active.setdefault(subscription.depth, {})[subscription] = None
            subscription.put(snapshot)

    def remove(self, subscription: Subscription[T]) -> None:
        self.joining.pop(subscription, None)
        same_depth = self.active.get(subscription.depth, {})
        same_depth.pop(subscription, None)
        if not same_depth:
            self.active.pop(subscription.depth, None)

    async def run(self, producer: "Producer[T]") -> None:
        try:
            await producer(self)
        except Exception as error:
            for subscriptions in (self.joining, *self.active.values()):
                for subscription in subscriptions:
                    subscription.fail(error)


Producer = Callable[[SubscriberGroup[T]], Coroutine[None, None, None]]


class Broadcaster(Generic[T]):
    def __init__(self) -> None:
        self._running: dict[Hashable, tuple[SubscriberGroup[T], asyncio.Task[None]]] = {}

    @contextmanager
    def subscribe(
        self, name: Hashable, producer: Producer[T], depth: int = 0
    ) -> Iterator[Subscription[T]]:
        """Subscribe to `name`. One producer runs while the name has subscribers, and its failure
        ends all their streams."""
        if name not in self._running or self._running[name][1].done():
            group = SubscriberGroup[T]()
            self._running[name] = (group, asyncio.create_task(group.run(producer)))
        group, task = running = self._running[name]
        subscription = Subscription[T](depth)
        group.joining[subscription] = None
        group.notify()
        try:
            with metrics.SUBSCRIPTIONS.track_inprogress():
                yield subscription
        finally:
            group.remove(subscription)
            if not group.joining and not group.active:
                task.cancel()
                if self._running.get(name) is running:
                    del self._running[name]

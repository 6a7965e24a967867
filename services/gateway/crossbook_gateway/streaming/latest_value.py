"""Streams values of which only the latest matters, such as tickers and candles."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial

from crossbook_gateway.access.streams import ServerStream
from crossbook_gateway.replica.feeds import Watcher
from crossbook_gateway.streaming.broadcast import Broadcaster, SubscriberGroup, publish
from crossbook_gateway.streaming.pacing import Lane, Pacer

_MIN_POLL_SECONDS = 0.1
# Each value is an encoded response with one item. Concatenated protobuf messages parse as one.
Entries = dict[Hashable, bytes]


@dataclass(frozen=True)
class LatestValueSource:
    poll: Callable[[], Awaitable[Entries]]
    # This registers a callback for the changes that require another poll.
    watch: Callable[[Watcher], AbstractContextManager[object]]
    # With no change, the source is polled again after this long.
    max_wait_seconds: float
    # If this is set, a stream starts with the last entry only.
    newest_only: bool = False


class _ChangedEntries:
    def __init__(self, entries: Entries) -> None:
        self.entries = entries

    def merge(self, later: "_ChangedEntries") -> "_ChangedEntries":
        return _ChangedEntries(self.entries | later.entries)


class LatestValueStreams:
    def __init__(self, pacer: Pacer) -> None:
        self._pacer, self._broadcaster = pacer, Broadcaster[_ChangedEntries]()

    async def serve(self, name: Hashable, source: LatestValueSource, stream: ServerStream) -> None:
        """Serve a stream. All streams of one name share the source that the first of them gave."""
        with self._broadcaster.subscribe(name, partial(self._produce, source)) as subscription:
            while True:
                changes = await subscription.take(self._pacer, stream.caller.name)
                message = b"".join(changes.entries.values())
                await stream.write(self._pacer.charge_bytes(Lane.WRITES, message))

    async def _produce(
        self, source: LatestValueSource, group: SubscriberGroup[_ChangedEntries]
    ) -> None:
        sent: Entries = {}
        with source.watch(group.notify):
            while True:
                joining = []
                with suppress(TimeoutError):
                    async with asyncio.timeout(source.max_wait_seconds):
                        joining = await group.wait()
                await self._pacer.acquire(Lane.LATEST_VALUES, group)
                entries = await source.poll()
                changed = {name: one for name, one in entries.items() if sent.get(name) != one}
                for subscriptions in group.active.values() if changed else ():
                    publish(_ChangedEntries(changed), subscriptions)
                snapshot = dict(list(entries.items())[-1:]) if source.newest_only else entries
                for subscription in joining:
                    group.activate(subscription, _ChangedEntries(snapshot))
                sent = entries
                await asyncio.sleep(_MIN_POLL_SECONDS)

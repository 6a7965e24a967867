"""Reads the feeds from the log: at once while anybody looks, and otherwise several at a time."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from crossbook_bus.runtime.delivery import persist
from crossbook_bus.runtime.ports import Log, LogReader
from crossbook_bus.topology import Address, Topology
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_gateway.replica.feeds import Feed

# To fetch each update by itself would cost a lone order as much as the rest of the gateway's work.
_PAUSE_SECONDS = 0.05
# After this much at once, more is likely to be waiting.
_BEHIND_BYTES = 512 * 1024


class Follower:
    def __init__(self, log: Log, topology: Topology, feeds: dict[Address, Feed]) -> None:
        self._log, self._topology, self._feeds = log, topology, feeds
        self._waiters, self._wanted = 0, asyncio.Event()

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """For whoever waits for a feed to move."""
        self._waiters += 1
        self._wanted.set()
        try:
            yield
        finally:
            self._waiters -= 1

    async def run(self) -> None:
        others = [shard for shard in self._feeds if shard != REGISTRY_SHARD]
        async with asyncio.TaskGroup() as group:
            # The gateway's own rules depend on the registry's.
            group.create_task(self._follow([REGISTRY_SHARD], may_pause=False))
            group.create_task(self._follow(others, may_pause=True))

    async def _follow(self, shards: list[Address], may_pause: bool) -> None:
        feeds = {self._topology.feed(shard): self._feeds[shard] for shard in shards}
        reader = self._log.reader()
        try:
            await self._skip_to_end(reader, list(feeds))
            while True:
                size = 0
                for address, _, record in await persist(partial(reader.poll, 1)):
                    if record is None:
                        await self._skip_to_end(reader, [address])
                    else:
                        feeds[address].take(record)
                        size += len(record)
                is_wanted = self._waiters or any(map(Feed.is_watched, feeds.values()))
                if may_pause and size < _BEHIND_BYTES and not is_wanted:
                    await self._pause()
        finally:
            await reader.close()

    async def _pause(self) -> None:
        self._wanted.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(_PAUSE_SECONDS):
                await self._wanted.wait()

    async def _skip_to_end(self, reader: LogReader, partitions: list[Address]) -> None:
        for address, end in (await persist(partial(self._log.ends, partitions))).items():
            reader.follow(address, end)

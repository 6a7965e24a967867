"""Reads the feeds from the log: immediately while they are in use, and otherwise in batches."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from crossbook_bus.runtime.delivery import retry_unavailable
from crossbook_bus.runtime.ports import Log, LogReader
from crossbook_bus.topology import Address, Topology
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_gateway.replica.feeds import ShardFeed

# An unused feed is fetched only this often, so that a lone order does not pay for a fetch.
_PAUSE_SECONDS = 0.05
# After a fetch of this size, more is probably waiting, so there is no pause.
_BEHIND_BYTES = 512 * 1024


class FeedFollower:
    def __init__(self, log: Log, topology: Topology, feeds: dict[Address, ShardFeed]) -> None:
        self._log, self._topology, self._feeds = log, topology, feeds
        self._waiters, self._wanted = 0, asyncio.Event()

    @contextmanager
    def eager(self) -> Iterator[None]:
        """Read without pauses inside this block, in which the caller waits for a feed."""
        self._waiters += 1
        self._wanted.set()
        try:
            yield
        finally:
            self._waiters -= 1

    async def run(self) -> None:
        others = [shard for shard in self._feeds if shard != REGISTRY_SHARD]
        async with asyncio.TaskGroup() as group:
            # The registry's feed never pauses, since the gateway's own rules depend on its rows.
            group.create_task(self._follow([REGISTRY_SHARD], may_pause=False))
            group.create_task(self._follow(others, may_pause=True))

    async def _follow(self, shards: list[Address], may_pause: bool) -> None:
        feeds = {self._topology.feed(shard): self._feeds[shard] for shard in shards}
        reader = self._log.reader()
        try:
            await self._skip_to_end(reader, list(feeds))
            while True:
                size = 0
                for address, _, record in await retry_unavailable(partial(reader.poll, 1)):
                    if record is None:
                        await self._skip_to_end(reader, [address])
                    else:
                        feeds[address].receive(record)
                        size += len(record)
                is_wanted = self._waiters or any(map(ShardFeed.is_watched, feeds.values()))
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
        for address, end in (await retry_unavailable(partial(self._log.ends, partitions))).items():
            reader.follow(address, end)

"""Keeps the window of each shard's feed up to date with the shard's inbox.

A shard publishes the rows that it changes on its feed, and the window holds the newest of those
updates. If they are lost or late, or the exchange's format has no feeds, the window restarts from a
checkpoint, which the gateway requests if necessary.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from crossbook_bus.envelope import RecordHeader, empty_record
from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import OLDEST, Format
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Log, Store
from crossbook_bus.topology import Address, Topology
from crossbook_gateway import metrics
from crossbook_gateway.replica.feeds import ShardFeed
from crossbook_gateway.replica.follower import FeedFollower
from crossbook_gateway.replica.offsets import CoalescedQuery, Offsets, Shards

_FIRST_PAUSE, _MAX_PAUSE = 0.001, 0.05
# A feed that is still behind a checkpoint after this long is restarted from that checkpoint.
_FEED_TIMEOUT_SECONDS = 1.0
# Each feed is compared with its inbox this often. Without feeds, only that check updates streams.
_CHECK_SECONDS, _NO_FEED_CHECK_SECONDS = 0.5, 0.025
# A checkpoint request is an empty record with no time, which shards of every format can read.
_CHECKPOINT_REQUEST = RecordHeader(0, OLDEST)


class FeedSync:
    def __init__(self, log: Log, store: Store, topology: Topology, timeout_seconds: float) -> None:
        self.topology = topology
        self.feeds = {shard: ShardFeed(topology.exchange_id) for shard in topology.shards()}
        self._follower = FeedFollower(log, topology, self.feeds)
        # Until this is set, the shards have no feeds, and are asked for checkpoints instead.
        self.has_feeds = asyncio.Event()
        self.set_format(topology.format)
        self._inbox_ends = CoalescedQuery(log.ends)
        self._checkpoint_offsets = CoalescedQuery(store.offsets)
        self._log, self._timeout_seconds = log, timeout_seconds
        self._now = asyncio.get_running_loop().time
        # This holds the inbox offset at which each shard was last asked for a checkpoint.
        self._requested: Offsets = {}

    def set_format(self, format: Format) -> None:
        if format.has_feed:
            self.has_feeds.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for shard in self.feeds:
                group.create_task(self._monitor(shard))
            await self.has_feeds.wait()
            await self._follower.run()

    async def _monitor(self, shard: Address) -> None:
        """Check the feed periodically, so that a broken one never passes for a quiet market."""
        feed, lag, healthy_at = self.feeds[shard], metrics.FeedLag(shard), self._now()
        while True:
            interval = _CHECK_SECONDS if self.has_feeds.is_set() else _NO_FEED_CHECK_SECONDS
            # All shards check at the same moment, so that their queries are coalesced.
            await asyncio.sleep(1.5 * interval - (self._now() + interval / 2) % interval)
            try:
                if self.has_feeds.is_set() or feed.is_watched():
                    lag.begin()
                    await self.catch_up(shard)
                    lag.end()
                healthy_at = self._now()
            except Unavailable:
                if self._now() - healthy_at > self._timeout_seconds:
                    # The restart makes watchers read again, and so meet the error themselves.
                    feed.restart(feed.window.end)
                    healthy_at = self._now()

    async def catch_up(self, shard: Address) -> None:
        """Wait until the window covers every record that is in the shard's inbox now."""
        with self._follower.eager():
            feed = self.feeds[shard]
            before, end = feed.window.end, (await self._inbox_ends([shard]))[shard]
            if before > end:
                # The log has been restored from a backup.
                feed.restart(NO_CHECKPOINT)
            await self._await_feed(feed, end)
            pause = _FIRST_PAUSE
            while feed.window.end < end:
                saved = await self._checkpoint_offsets([shard])
                if feed.window.end < end <= saved[shard]:
                    await self._advance_to_checkpoint(feed, saved[shard])
                    return
                if end:
                    await self._request_checkpoints({shard: end}, saved)
                await _await_window(feed, end, pause)
                pause = min(pause * 1.3, _MAX_PAUSE)

    async def continues_from(self, shard: Address, saved: int) -> bool:
        """Return whether the window continues from the checkpoint at offset `saved`. If it does
        not, request a newer checkpoint."""
        feed = self.feeds[shard]
        with self._follower.eager():
            await self._advance_to_checkpoint(feed, saved)
        if feed.window.continues(saved):
            return True
        await self._request_checkpoints({shard: feed.window.end}, {shard: saved})
        await asyncio.sleep(_MAX_PAUSE / 2)
        return False

    async def _advance_to_checkpoint(self, feed: ShardFeed, saved: int) -> None:
        """Wait for the feed to reach a checkpoint, or else restart its window from there.

        A restart is a gap, which closes depth sockets. The feed therefore gets its full timeout
        from now, however long the shard itself has kept the gateway waiting.
        """
        await self._await_feed(feed, saved)
        if feed.window.end < saved:
            feed.restart(saved)

    async def _await_feed(self, feed: ShardFeed, offset: int) -> None:
        if self.has_feeds.is_set() and NO_CHECKPOINT < feed.window.end < offset:
            await _await_window(feed, offset, _FEED_TIMEOUT_SECONDS)

    async def flush(self, shards: Shards) -> None:
        """Wait until the shards have applied their inboxes and published the resulting output. Only
        a checkpoint proves the latter, so this requests one, which is too expensive for a query."""
        async with self.deadline(shards):
            ends, pause = await self._inbox_ends(shards), _FIRST_PAUSE
            while True:
                saved = await self._checkpoint_offsets(list(ends))
                ends = {shard: end for shard, end in ends.items() if saved[shard] < end}
                if not ends:
                    return
                await self._request_checkpoints(ends, saved)
                await asyncio.sleep(pause)
                pause = min(pause * 1.3, _MAX_PAUSE)

    async def _request_checkpoints(self, ends: Offsets, saved: Offsets) -> None:
        """Request a checkpoint from each shard, unless its last request is still outstanding."""
        due = [shard for shard in ends if saved[shard] >= self._requested.get(shard, NO_CHECKPOINT)]
        if due:
            self._requested.update({shard: ends[shard] for shard in due})
            await self._log.append([empty_record(shard, _CHECKPOINT_REQUEST) for shard in due])

    @asynccontextmanager
    async def deadline(self, shards: Shards) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self._timeout_seconds):
                yield
        except TimeoutError:
            which = str(shards[0]) if len(shards) == 1 else f"a {shards[0].topic} shard"
            raise Unavailable(f"{which} is down or catching up; try again") from None


async def _await_window(feed: ShardFeed, offset: int, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while feed.window.end < offset:
                await feed.moved.wait()

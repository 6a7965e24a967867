"""Keeps each feed's window up with its shard's inbox: by the feed, or else by a checkpoint."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from crossbook_bus.envelope import Stamp, empty_record
from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import OLDEST, Format
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Log, Store
from crossbook_bus.topology import Address, Topology
from crossbook_gateway import metrics
from crossbook_gateway.replica.feeds import Feed
from crossbook_gateway.replica.follower import Follower
from crossbook_gateway.replica.offsets import Offsets, SharedQuestion

_FIRST_PAUSE, _LONGEST_PAUSE = 0.001, 0.05
# A feed that has not caught up in this many seconds is passed over for a checkpoint that has.
_FEED_PATIENCE = 1.0
# Between two looks at whether the feeds are keeping up. With no feeds, streams hear nothing else.
_LOOK_SECONDS, _NO_FEED_LOOK_SECONDS = 0.5, 0.025
# A request for a checkpoint tells no time, and a shard of any format reads it.
_NUDGE = Stamp(0, OLDEST)


class FeedSync:
    def __init__(self, log: Log, store: Store, topology: Topology, patience: float) -> None:
        self.topology = topology
        self.feeds = {shard: Feed(topology.exchange_id) for shard in topology.shards()}
        self._follower = Follower(log, topology, self.feeds)
        # Until this is set, the shards have no feeds, and are asked for checkpoints instead.
        self.has_feeds = asyncio.Event()
        self.follow(topology.format)
        self._ends, self._saved = SharedQuestion(log.ends), SharedQuestion(store.offsets)
        self._log, self._patience, self._now = log, patience, asyncio.get_running_loop().time
        # The offset that each shard was last asked to checkpoint.
        self._nudged: Offsets = {}

    def follow(self, format: Format) -> None:
        if format.has_feed:
            self.has_feeds.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for shard in self.feeds:
                group.create_task(self._confirm(shard))
            await self.has_feeds.wait()
            await self._follower.run()

    async def _confirm(self, shard: Address) -> None:
        """A silent feed may be a broken one, and streams must not take the silence for news."""
        feed, lag, confirmed = self.feeds[shard], metrics.FeedLag(shard), self._now()
        while True:
            every = _LOOK_SECONDS if self.has_feeds.is_set() else _NO_FEED_LOOK_SECONDS
            # All shards at the same moment, so that they share one question.
            await asyncio.sleep(1.5 * every - (self._now() + every / 2) % every)
            try:
                if self.has_feeds.is_set() or feed.is_watched():
                    lag.begin()
                    await self.reach(shard)
                    lag.end()
                confirmed = self._now()
            except Unavailable:
                if self._now() - confirmed > self._patience:
                    # Those who watch will read afresh, and so find out what is wrong.
                    feed.restart(feed.window.end)
                    confirmed = self._now()

    async def reach(self, shard: Address) -> None:
        """Returns once the window covers all that the shard had been sent."""
        with self._follower.hurried():
            await self._reach(shard)

    async def _reach(self, shard: Address) -> None:
        feed = self.feeds[shard]
        before, end = feed.window.end, (await self._ends([shard]))[shard]
        if before > end:
            # The log has been restored from a backup.
            feed.restart(NO_CHECKPOINT)
        await self._await_feed(feed, end)
        pause = _FIRST_PAUSE
        while feed.window.end < end:
            saved = await self._saved([shard])
            if feed.window.end < end <= saved[shard]:
                await self._reach_checkpoint(feed, saved[shard])
                return
            if end:
                await self._nudge({shard: end}, saved)
            await _await_window(feed, end, pause)
            pause = min(pause * 1.3, _LONGEST_PAUSE)

    async def join(self, shard: Address, saved: int) -> bool:
        """Whether the window goes on from this checkpoint. If not, a newer one is asked for."""
        feed = self.feeds[shard]
        with self._follower.hurried():
            await self._reach_checkpoint(feed, saved)
        if feed.window.continues(saved):
            return True
        await self._nudge({shard: feed.window.end}, {shard: saved})
        await asyncio.sleep(_LONGEST_PAUSE / 2)
        return False

    async def _reach_checkpoint(self, feed: Feed, saved: int) -> None:
        """Wait for the feed to reach a checkpoint, or else restart its window from there.

        A restart is a gap, which closes depth sockets. The feed therefore gets its full time from
        now, however long the shard itself has kept the gateway waiting.
        """
        await self._await_feed(feed, saved)
        if feed.window.end < saved:
            feed.restart(saved)

    async def _await_feed(self, feed: Feed, offset: int) -> None:
        if self.has_feeds.is_set() and NO_CHECKPOINT < feed.window.end < offset:
            await _await_window(feed, offset, _FEED_PATIENCE)

    async def flush(self, shards: Sequence[Address]) -> None:
        """Returns once the shards have applied all they had been sent, and sent what came of it.
        Only a checkpoint shows the latter, so this asks for one, and is not for queries."""
        async with self.in_time(shards):
            ends, pause = await self._ends(shards), _FIRST_PAUSE
            while True:
                saved = await self._saved(list(ends))
                ends = {shard: end for shard, end in ends.items() if saved[shard] < end}
                if not ends:
                    return
                await self._nudge(ends, saved)
                await asyncio.sleep(pause)
                pause = min(pause * 1.3, _LONGEST_PAUSE)

    async def _nudge(self, ends: Offsets, saved: Offsets) -> None:
        """Asks for a checkpoint now, unless the shard has yet to act on the last such request."""
        due = [shard for shard in ends if saved[shard] >= self._nudged.get(shard, NO_CHECKPOINT)]
        if due:
            self._nudged.update({shard: ends[shard] for shard in due})
            await self._log.append([empty_record(shard, _NUDGE) for shard in due])

    @asynccontextmanager
    async def in_time(self, shards: Sequence[Address]) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self._patience):
                yield
        except TimeoutError:
            which = str(shards[0]) if len(shards) == 1 else f"a {shards[0].topic} shard"
            raise Unavailable(f"{which} is down or catching up; try again") from None


async def _await_window(feed: Feed, offset: int, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while feed.window.end < offset:
                await feed.moved.wait()

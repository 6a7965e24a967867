"""Decides when each shard's changed rows are published on its feed. A delay makes the updates
smaller, since a row that changes several times is sent once."""

import asyncio
from collections.abc import Iterable

from crossbook_bus.envelope import Record
from crossbook_bus.runtime.checkpointer import Checkpointer
from crossbook_bus.runtime.ports import Log

# Rows wait about this long at most: for a gateway to read, and for their shard to get answers.
_MAX_UNREAD_SECONDS, _MAX_ANSWER_SECONDS = 0.1, 0.01
# A process whose feeds exceed this rate in total is throttled, by at most this delay.
_BYTES_PER_SECOND, _MAX_THROTTLE_SECONDS = 4_000_000, 0.05
# The event loop's clock has this resolution.
_TICK_SECONDS = 0.001


class FeedScheduler:
    def __init__(self, log: Log) -> None:
        self._log, self._now = log, asyncio.get_running_loop().time
        # Both map a shard with unpublished changes to the time of its first. `_unread` has the
        # shards whose feed nobody is waiting for. A gateway has one reader for all of those feeds,
        # so it is enough to check the oldest.
        self._pending: dict[Checkpointer, float] = {}
        self._unread: dict[Checkpointer, float] = {}
        self._throttled_until = 0.0
        # `take` must be called again within this many seconds, unless this is None.
        self.timeout: float | None = None

    def mark_changed(self, changed: Iterable[Checkpointer]) -> None:
        now = self._now()
        for checkpointer in changed:
            if checkpointer not in self._unread or checkpointer.wants_checkpoint():
                self._pending.setdefault(checkpointer, self._unread.pop(checkpointer, now))

    def remove(self, checkpointer: Checkpointer) -> None:
        self._pending.pop(checkpointer, None)
        self._unread.pop(checkpointer, None)

    def take(self) -> list[list[Record]]:
        """Return the records of each update that is due."""
        now, updates, self.timeout = self._now(), [], None
        if self._unread and not self._stays_unread(*next(iter(self._unread.items())), now):
            self._pending, self._unread = self._unread | self._pending, {}
        for checkpointer, since in list(self._pending.items()):
            if self._stays_unread(checkpointer, since, now):
                self._unread[checkpointer] = self._pending.pop(checkpointer)
            elif (remaining := self._due_at(checkpointer, since) - now) >= _TICK_SECONDS:
                self.timeout = min(remaining, self.timeout or _MAX_ANSWER_SECONDS)
            else:
                del self._pending[checkpointer]
                updates.append(checkpointer.take_feed())
        if updates:
            size = sum(len(record) for update in updates for _, record in update)
            delay = max(self._throttled_until - now, 0) + size / _BYTES_PER_SECOND
            self._throttled_until = now + min(delay, _MAX_THROTTLE_SECONDS)
        if self._unread and self.timeout is None:
            oldest = next(iter(self._unread.values()))
            self.timeout = max(oldest + _MAX_UNREAD_SECONDS - now, _TICK_SECONDS)
        return updates

    def _stays_unread(self, checkpointer: Checkpointer, since: float, now: float) -> bool:
        shard = checkpointer.shard
        is_single = shard.address.topic in shard.core.topology.roles.single
        if is_single or checkpointer.wants_checkpoint() or now - since >= _MAX_UNREAD_SECONDS:
            return False
        return not self._log.has_waiting_reader(checkpointer.feed)

    def _due_at(self, checkpointer: Checkpointer, since: float) -> float:
        if checkpointer.wants_checkpoint():
            return since
        due = since + _MAX_ANSWER_SECONDS if checkpointer.shard.core.awaits_answers() else since
        return max(due, min(self._throttled_until, since + _MAX_THROTTLE_SECONDS))

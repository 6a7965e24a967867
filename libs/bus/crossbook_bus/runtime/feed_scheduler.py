"""Decides when each shard's changed rows go on its feed. The longer they wait, the fewer they are,
since a row that changes again is sent once."""

import asyncio
from collections.abc import Iterable

from crossbook_bus.envelope import Record
from crossbook_bus.runtime.checkpointer import Checkpointer
from crossbook_bus.runtime.ports import Log

# About the longest that rows wait: for a gateway to read, and for their shard to get its answers.
_UNREAD_SECONDS, _ANSWER_SECONDS = 0.1, 0.01
# Past this rate for all of its shards, a process rests between updates, up to a bound.
_BYTES_A_SECOND, _MOST_REST_SECONDS = 4_000_000, 0.05
# The event loop's clock counts these.
_TICK_SECONDS = 0.001


class FeedScheduler:
    def __init__(self, log: Log) -> None:
        self._log, self._now = log, asyncio.get_running_loop().time
        # Those that have rows to show, and since when. A gateway has one reader for all that may
        # stay unread, so the oldest of those stands for the rest.
        self._unfed: dict[Checkpointer, float] = {}
        self._unread: dict[Checkpointer, float] = {}
        self._rests_until = 0.0
        # Until `take` must be called again, if it must.
        self.patience: float | None = None

    def note(self, changed: Iterable[Checkpointer]) -> None:
        now = self._now()
        for checkpointer in changed:
            if checkpointer not in self._unread or checkpointer.wants_checkpoint():
                self._unfed.setdefault(checkpointer, self._unread.pop(checkpointer, now))

    def forget(self, checkpointer: Checkpointer) -> None:
        self._unfed.pop(checkpointer, None)
        self._unread.pop(checkpointer, None)

    def take(self) -> list[list[Record]]:
        """Each shard's update that is due."""
        now, updates, self.patience = self._now(), [], None
        if self._unread and not self._stays_unread(*next(iter(self._unread.items())), now):
            self._unfed, self._unread = self._unread | self._unfed, {}
        for checkpointer, since in list(self._unfed.items()):
            if self._stays_unread(checkpointer, since, now):
                self._unread[checkpointer] = self._unfed.pop(checkpointer)
            elif (left := self._due(checkpointer, since) - now) >= _TICK_SECONDS:
                self.patience = min(left, self.patience or _ANSWER_SECONDS)
            else:
                del self._unfed[checkpointer]
                updates.append(checkpointer.take_feed())
        if updates:
            size = sum(len(record) for update in updates for _, record in update)
            rest = max(self._rests_until - now, 0) + size / _BYTES_A_SECOND
            self._rests_until = now + min(rest, _MOST_REST_SECONDS)
        if self._unread and self.patience is None:
            oldest = next(iter(self._unread.values()))
            self.patience = max(oldest + _UNREAD_SECONDS - now, _TICK_SECONDS)
        return updates

    def _stays_unread(self, checkpointer: Checkpointer, since: float, now: float) -> bool:
        shard = checkpointer.shard
        is_single = shard.address.topic in shard.core.topology.roles.single
        if is_single or checkpointer.wants_checkpoint() or now - since >= _UNREAD_SECONDS:
            return False
        return not self._log.is_awaited(checkpointer.feed)

    def _due(self, checkpointer: Checkpointer, since: float) -> float:
        if checkpointer.wants_checkpoint():
            return since
        due = since + _ANSWER_SECONDS if checkpointer.shard.core.awaits_answers() else since
        return max(due, min(self._rests_until, since + _MOST_REST_SECONDS))

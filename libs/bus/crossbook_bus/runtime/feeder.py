"""Decides when each shard's changed rows go on its feed. The longer they wait, the fewer they are,
since a row that changes again is sent once."""

import asyncio
from collections.abc import Iterable

from crossbook_bus.envelope import Record
from crossbook_bus.runtime.ports import Log
from crossbook_bus.runtime.tenure import Tenure

# The longest that rows wait: while no gateway is reading, and while their shard awaits answers.
_UNREAD_SECONDS, _ANSWER_SECONDS = 0.1, 0.01
# Past this rate for all of its shards, a process rests between updates, up to a bound.
_BYTES_A_SECOND, _MOST_REST_SECONDS = 4_000_000, 0.05
# The event loop's clock counts these.
_TICK_SECONDS = 0.001


class Feeder:
    def __init__(self, log: Log) -> None:
        self._log, self._now = log, asyncio.get_running_loop().time
        # Those that have rows to show, and since when.
        self._unfed: dict[Tenure, float] = {}
        self._rests_until = 0.0
        # Until `take` must be called again, if it must.
        self.patience: float | None = None

    def note(self, changed: Iterable[Tenure]) -> None:
        now = self._now()
        for tenure in changed:
            self._unfed.setdefault(tenure, now)

    def forget(self, tenure: Tenure) -> None:
        self._unfed.pop(tenure, None)

    def take(self) -> list[list[Record]]:
        """Each shard's update that is due."""
        now, updates, self.patience = self._now(), [], None
        for tenure, since in list(self._unfed.items()):
            if (left := self._due(tenure, since) - now) < _TICK_SECONDS:
                updates.append(tenure.take_feed())
                del self._unfed[tenure]
            else:
                self.patience = min(left, self.patience or _ANSWER_SECONDS)
        if size := sum(len(record) for update in updates for _, record in update):
            rest = max(self._rests_until - now, 0) + size / _BYTES_A_SECOND
            self._rests_until = now + min(rest, _MOST_REST_SECONDS)
        return updates

    def _due(self, tenure: Tenure, since: float) -> float:
        if tenure.wants_checkpoint():
            return since
        if not self._log.is_awaited(tenure.feed):
            return since + _UNREAD_SECONDS
        due = since + _ANSWER_SECONDS if tenure.shard.core.awaits_answers() else since
        return max(due, min(self._rests_until, since + _MOST_REST_SECONDS))

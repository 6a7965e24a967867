"""A shard's newest updates, each following on from the last: those that its checkpoint lacks."""

from collections import deque
from collections.abc import Iterator
from heapq import merge
from itertools import groupby, islice, takewhile

from sortedcontainers import SortedList

from crossbook_bus import row_keys
from crossbook_bus.core import Changes
from crossbook_bus.feed.update import Update
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Rows, Scan

# For a shard whose checkpoints are far apart, or failing.
_MOST_BYTES = 16 * 1024 * 1024
# Behind the newest, for the reads that are under way and the streams that wait for their turn.
_CHECKPOINTS_KEPT = 2


class Window:
    def __init__(self) -> None:
        # Inbox offsets: where the first update starts, and where the last ends.
        self.start = self.end = NO_CHECKPOINT
        self._updates: deque[Update] = deque()
        self._stops: set[int] = set()
        self._bytes = 0
        self._saves: list[int] = []
        self._forget_merged()

    def _forget_merged(self) -> None:
        self._merged: Changes = {}
        self._merged_through = self.start
        self._index: SortedList[str] = SortedList()
        self._indexed = 0

    def restart(self, offset: int) -> None:
        self.start = self.end = offset
        self._updates.clear()
        self._stops, self._bytes = {offset}, 0
        self._forget_merged()

    def add(self, update: Update) -> None:
        """It must start at `end`."""
        self._updates.append(update)
        self._stops.add(update.through)
        self.end = update.through
        self._bytes += len(update.content)
        if update.saved not in self._saves:
            self._saves.append(update.saved)
        if len(self._saves) == 2 * _CHECKPOINTS_KEPT:
            # Several at a time, since what stays must be merged again.
            while self._updates[0].through <= min(self._saves[_CHECKPOINTS_KEPT - 1], update.after):
                self._drop_oldest()
            del self._saves[:_CHECKPOINTS_KEPT]
        while self._bytes > _MOST_BYTES and len(self._updates) > 1:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        oldest = self._updates.popleft()
        self._stops.remove(self.start)
        self.start = oldest.through
        self._bytes -= len(oldest.content)
        if self._merged:
            self._forget_merged()

    def continues(self, offset: int) -> bool:
        """Whether `changes` bring a checkpoint at this offset to `end`."""
        return offset != NO_CHECKPOINT and offset in self._stops

    def _since(self, offset: int) -> list[Update]:
        """Those that reach past it, oldest first."""
        return list(takewhile(lambda one: one.through > offset, reversed(self._updates)))[::-1]

    def changes(self) -> Changes:
        """Each row that changed in the window, as it is at its end."""
        for update in self._since(self._merged_through):
            self._merged.update(update.changes)
        self._merged_through = self.end
        return self._merged

    def scanned(self, scan: Scan, stored: Rows, asked: int) -> Rows | None:
        """The scan's rows at `end`, from those of a checkpoint that was asked for `asked` of them.
        None if so many have gone that it must be asked for more."""
        changes, held = self.changes(), dict(stored)
        after, before, is_cut = scan.after, scan.before, len(stored) >= asked
        if is_cut:
            after, before = (stored[-1][0], before) if scan.backwards else (after, stored[-1][0])
        named = merge(held, self._between(after, before, scan.backwards), reverse=scan.backwards)
        latest = ((key, changes[key] if key in changes else held[key]) for key, _ in groupby(named))
        rows = list(islice(((key, row) for key, row in latest if row is not None), scan.limit))
        return None if is_cut and len(rows) < scan.limit else rows

    def _between(self, after: str, before: str, backwards: bool) -> Iterator[str]:
        new = islice(reversed(self._merged), len(self._merged) - self._indexed)
        self._index.update(filter(row_keys.is_ordered, new))
        self._indexed = len(self._merged)
        return self._index.irange(after, before, (False, False), backwards)

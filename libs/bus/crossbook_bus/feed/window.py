"""Buffers a shard's latest feed updates, so that a gateway can overlay them on a checkpoint."""

from collections import deque
from collections.abc import Iterator
from heapq import merge
from itertools import groupby, islice, takewhile

from sortedcontainers import SortedList

from crossbook_bus import row_keys
from crossbook_bus.core import Changes
from crossbook_bus.feed.update import Update
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Rows, Scan

# This bounds the buffer of a shard whose checkpoints are far apart, or failing.
_MAX_BYTES = 16 * 1024 * 1024
# Updates are kept for this many older checkpoints, for reads in progress and slow streams.
_CHECKPOINTS_KEPT = 2


class UpdateWindow:
    """A run of updates with no gap, from the inbox offset `start` to `end`."""

    def __init__(self) -> None:
        self.start = self.end = NO_CHECKPOINT
        self._updates: deque[Update] = deque()
        self._boundaries: set[int] = set()
        self._bytes = 0
        self._checkpoint_offsets: list[int] = []
        self._reset_merged()

    def _reset_merged(self) -> None:
        self._merged: Changes = {}
        self._merged_through = self.start
        self._index: SortedList[str] = SortedList()
        self._indexed = 0

    def restart(self, offset: int) -> None:
        self.start = self.end = offset
        self._updates.clear()
        self._boundaries, self._bytes = {offset}, 0
        self._reset_merged()

    def add(self, update: Update) -> None:
        """Append an update, which must start at `end`, and evict those that are too old."""
        self._updates.append(update)
        self._boundaries.add(update.through)
        self.end = update.through
        self._bytes += len(update.content)
        if update.checkpoint_offset not in self._checkpoint_offsets:
            self._checkpoint_offsets.append(update.checkpoint_offset)
        if len(self._checkpoint_offsets) == 2 * _CHECKPOINTS_KEPT:
            # Evict in bulk, since each eviction discards the merged changes.
            evict_through = min(self._checkpoint_offsets[_CHECKPOINTS_KEPT - 1], update.after)
            while self._updates[0].through <= evict_through:
                self._drop_oldest()
            del self._checkpoint_offsets[:_CHECKPOINTS_KEPT]
        while self._bytes > _MAX_BYTES and len(self._updates) > 1:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        oldest = self._updates.popleft()
        self._boundaries.remove(self.start)
        self.start = oldest.through
        self._bytes -= len(oldest.content)
        if self._merged:
            self._reset_merged()

    def continues(self, offset: int) -> bool:
        """Return whether `changes` can bring a checkpoint at this offset up to `end`."""
        return offset != NO_CHECKPOINT and offset in self._boundaries

    def _updates_after(self, offset: int) -> list[Update]:
        """Return the updates that end after `offset`, oldest first."""
        return list(takewhile(lambda one: one.through > offset, reversed(self._updates)))[::-1]

    def changes(self) -> Changes:
        """Return the latest value of each row that changed in the window."""
        for update in self._updates_after(self._merged_through):
            self._merged.update(update.changes)
        self._merged_through = self.end
        return self._merged

    def scanned(self, scan: Scan, stored: Rows, stored_limit: int) -> Rows | None:
        """Return the scan's rows as of `end`, given what a checkpoint returned for `stored_limit`.

        Return None if so many of those rows have been deleted that a higher limit is needed.
        """
        changes, base = self.changes(), dict(stored)
        after, before, is_truncated = scan.after, scan.before, len(stored) >= stored_limit
        if is_truncated:
            after, before = (stored[-1][0], before) if scan.backwards else (after, stored[-1][0])
        keys = merge(
            base, self._keys_between(after, before, scan.backwards), reverse=scan.backwards
        )
        latest = ((key, changes[key] if key in changes else base[key]) for key, _ in groupby(keys))
        rows = list(islice(((key, row) for key, row in latest if row is not None), scan.limit))
        return None if is_truncated and len(rows) < scan.limit else rows

    def _keys_between(self, after: str, before: str, backwards: bool) -> Iterator[str]:
        """Iterate over the changed keys in the range, after indexing any that are new."""
        new = islice(reversed(self._merged), len(self._merged) - self._indexed)
        self._index.update(filter(row_keys.is_ordered, new))
        self._indexed = len(self._merged)
        return self._index.irange(after, before, (False, False), backwards)

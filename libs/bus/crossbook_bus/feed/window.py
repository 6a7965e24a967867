"""Buffers a shard's latest feed updates, so that a gateway can overlay them on a checkpoint."""

from collections import deque
from itertools import takewhile

from crossbook_bus.core import Changes
from crossbook_bus.feed.update import Update
from crossbook_bus.overlay import Overlay
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Rows, Scan

# This bounds the buffer of a shard whose checkpoints are far apart, or failing.
_MAX_BYTES = 16 * 1024 * 1024
# Updates are kept for this many older checkpoints, for reads in progress and slow streams.
_CHECKPOINTS_KEPT = 2


class UpdateWindow:
    """A run of updates with no gap, from the inbox offset `start` to `end`."""

    def __init__(self) -> None:
        self._checkpoint_offsets: list[int] = []
        self.restart(NO_CHECKPOINT)

    def restart(self, offset: int) -> None:
        self.start = self.end = offset
        self._updates: deque[Update] = deque()
        self._boundaries, self._bytes = {offset}, 0
        self._merged, self._merged_through = Overlay(), offset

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
        if self._merged.changes:
            self._merged, self._merged_through = Overlay(), self.start

    def continues(self, offset: int) -> bool:
        """Return whether `changes` can bring a checkpoint at this offset up to `end`."""
        return offset != NO_CHECKPOINT and offset in self._boundaries

    def _merge_new_updates(self) -> None:
        new = takewhile(lambda one: one.through > self._merged_through, reversed(self._updates))
        for update in reversed(list(new)):
            self._merged.changes.update(update.changes)
        self._merged_through = self.end

    def changes(self) -> Changes:
        """Return the latest value of each row that changed in the window."""
        self._merge_new_updates()
        return self._merged.changes

    def scanned(self, scan: Scan, stored: Rows, stored_limit: int) -> Rows | None:
        """Return the scan's rows as of `end`, given a checkpoint's rows for `stored_limit`, or None
        if so many of those have been deleted that a higher limit is needed."""
        self._merge_new_updates()
        is_truncated = len(stored) >= stored_limit
        rows = self._merged.scanned(scan, stored, stored[-1][0] if is_truncated else "")
        return None if is_truncated and len(rows) < scan.limit else rows

"""The combined changes of a shard's deltas, which reads lay over its stored rows."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from heapq import merge
from itertools import islice

import orjson

from crossbook_bus.core import Changes
from crossbook_bus.runtime.ports import Rows, Scan


class Overlay:
    def __init__(self) -> None:
        self.checkpoints: list[int] = []
        self.changes: Changes = {}
        self._keys: list[str] = []

    def add(self, checkpoint: int, delta: bytes) -> None:
        self.changes.update(orjson.loads(delta))
        self.checkpoints.append(checkpoint)

    def _sorted_keys(self) -> list[str]:
        if len(self._keys) < len(self.changes):
            self._keys += islice(self.changes, len(self._keys), None)
            self._keys.sort()
        return self._keys

    def scanned(self, scan: Scan, stored: Iterable[tuple[str, str]]) -> Rows:
        """Apply the changes to the scan's `stored` rows, consuming only as many as are needed."""
        keys, changes = self._sorted_keys(), self.changes
        indexes = range(bisect_right(keys, scan.after), bisect_left(keys, scan.before))
        changed_keys = (keys[at] for at in (reversed(indexes) if scan.backwards else indexes))
        newer = ((key, row) for key in changed_keys if (row := changes[key]) is not None)
        unchanged = (pair for pair in stored if pair[0] not in changes)
        return list(islice(merge(newer, unchanged, reverse=scan.backwards), scan.limit))

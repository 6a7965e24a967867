"""Lays changed rows, from feed updates or SQLite's deltas, over a checkpoint's stored rows."""

from collections.abc import Iterable
from heapq import merge
from itertools import islice, takewhile

from sortedcontainers import SortedList

from crossbook_bus import row_keys
from crossbook_bus.core import Changes
from crossbook_bus.runtime.ports import Rows, Scan


class Overlay:
    def __init__(self) -> None:
        # No key may be removed from `changes`, since the index covers its first `_indexed` keys.
        self.changes: Changes = {}
        self._index: SortedList[str] = SortedList()
        self._indexed = 0

    def scanned(self, scan: Scan, stored: Iterable[tuple[str, str]], last: str = "") -> Rows:
        """Apply the changes to the scan's `stored` rows, consuming only as many as are needed.

        If `stored` was cut short, give its `last` key, and the result will not go beyond that.
        """
        changes = self.changes
        new_keys = islice(reversed(changes), len(changes) - self._indexed)
        self._index.update(filter(row_keys.is_ordered, new_keys))
        self._indexed = len(changes)
        keys = self._index.irange(scan.after, scan.before, (False, False), scan.backwards)
        if last:
            keys = takewhile(lambda key: key >= last if scan.backwards else key <= last, keys)
        newer = ((key, row) for key in keys if (row := changes[key]) is not None)
        unchanged = (pair for pair in stored if pair[0] not in changes)
        return list(islice(merge(newer, unchanged, reverse=scan.backwards), scan.limit))

"""Buffers the newest entries of a numbered sequence, encoded once for all of its streams.

Encoding is not paced: its cost depends only on trading, and delaying it would save nothing.
"""

from collections.abc import Awaitable, Callable
from typing import Protocol
from weakref import WeakSet

from crossbook_bus.core import Changes
from crossbook_common.values.row_keys import sortable_number

# A message holds up to _MAX_ENTRIES. The buffer keeps as many for each of up to _MAX_READERS
# readers, and a reader that is further behind reads the store.
_MAX_ENTRIES, _MAX_READERS = 3000, 10
_SLACK_ENTRIES = 64
# An encoder takes rows, each with its last entry's number, and returns one response per entry.
# Concatenated protobuf messages parse as one.
Encode = Callable[[list[tuple[int, str]]], Awaitable[list[bytes]]]
CountEntries = Callable[[str], int]


class BufferReader(Protocol):
    position: int


class StreamBuffer:
    def __init__(self, prefix: str, count_entries: CountEntries) -> None:
        self.readers: WeakSet[BufferReader] = WeakSet()
        self._prefix, self._count_entries = prefix, count_entries
        # These are the encoded responses of consecutive entries, of which the last is `_end`.
        self._responses: list[bytes] = []
        self._end, self._trim_at = 0, _SLACK_ENTRIES

    async def extend(self, end: int, changes: Changes, encode: Encode) -> None:
        """Append the entries up to `end`, going back as far as the feed's changes hold them."""
        old_end, rows = self._end, []
        if end <= old_end:
            return
        wanted_after = old_end if self._responses else min(one.position for one in self.readers)
        capacity = _MAX_ENTRIES * min(len(self.readers), _MAX_READERS)
        number, floor = end, max(wanted_after, end - capacity)
        while number > floor and (row := changes.get(self._prefix + sortable_number(number))):
            rows.append((number, row))
            number -= self._count_entries(row)
        responses = await encode(rows[::-1])
        # Another reader may have extended the buffer during the await.
        if self._end != old_end:
            return
        if end - len(responses) != old_end:
            self._responses = []
        self._responses += responses
        self._end = end
        if len(self._responses) > self._trim_at:
            unsent = end - min(one.position for one in self.readers)
            del self._responses[: -max(1, min(unsent, capacity))]
            self._trim_at = len(self._responses) * 5 // 4 + _SLACK_ENTRIES

    def after(self, position: int) -> list[bytes]:
        """Return the entries after `position`, or none if the buffer does not go back that far."""
        start = len(self._responses) - (self._end - position)
        return self._responses[start : start + _MAX_ENTRIES] if start >= 0 else []

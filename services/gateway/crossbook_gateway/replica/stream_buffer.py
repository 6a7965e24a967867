"""The newest entries of a numbered history, encoded once for all of its streams.

That work grows with trading alone, and to put it off would save none of it, so it is not paced.
"""

from collections.abc import Awaitable, Callable, Hashable
from typing import Protocol
from weakref import WeakSet, WeakValueDictionary

from crossbook_bus.core import Changes
from crossbook_common.values import row_keys

# In one message, and kept for each stream of the first few. One that is further behind reads the
# store.
_MOST_ENTRIES, _MOST_READERS = 3000, 10
_SLACK_ENTRIES = 64
# Turns rows, each with its last number, into a response for each entry. Responses that are joined
# read as one.
Encode = Callable[[list[tuple[int, str]]], Awaitable[list[bytes]]]


class BufferReader(Protocol):
    position: int


class StreamBuffer:
    def __init__(self, prefix: str, count_in: Callable[[str], int]) -> None:
        self.readers: WeakSet[BufferReader] = WeakSet()
        self._prefix, self._count_in = prefix, count_in
        # The responses of the entries up to `_end`.
        self._parts: list[bytes] = []
        self._end, self._trim_at = 0, _SLACK_ENTRIES

    async def extend(self, end: int, changes: Changes, encode: Encode) -> None:
        """With as many of the entries up to `end` as the feed's changes hold."""
        known, rows = self._end, []
        if end <= known:
            return
        wanted_after = known if self._parts else min(one.position for one in self.readers)
        most = _MOST_ENTRIES * min(len(self.readers), _MOST_READERS)
        number, floor = end, max(wanted_after, end - most)
        while number > floor and (row := changes.get(self._prefix + row_keys.counted(number))):
            rows.append((number, row))
            number -= self._count_in(row)
        parts = await encode(rows[::-1])
        if self._end != known:
            return
        if end - len(parts) != known:
            self._parts = []
        self._parts += parts
        self._end = end
        if len(self._parts) > self._trim_at:
            unsent = end - min(one.position for one in self.readers)
            del self._parts[: -max(1, min(unsent, most))]
            self._trim_at = len(self._parts) * 5 // 4 + _SLACK_ENTRIES

    def after(self, position: int) -> list[bytes]:
        """None of them if it does not reach back that far."""
        start = len(self._parts) - (self._end - position)
        return self._parts[start : start + _MOST_ENTRIES] if start >= 0 else []


class StreamBuffers:
    def __init__(self) -> None:
        self._tails: WeakValueDictionary[Hashable, StreamBuffer] = WeakValueDictionary()

    def has_readers(self) -> bool:
        return bool(self._tails)

    def join(
        self, reader: BufferReader, prefix: str, count_in: Callable[[str], int], form: Hashable
    ) -> StreamBuffer:
        """Streams of one `form` encode a row alike."""
        tail = self._tails.setdefault((prefix, form), StreamBuffer(prefix, count_in))
        tail.readers.add(reader)
        return tail

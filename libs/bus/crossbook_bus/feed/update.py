"""One batch's changed rows, and the records that carry them: a label, a newline, and a part of a
JSON object."""

from bisect import bisect_left
from functools import cached_property
from typing import NamedTuple
from zlib import crc32

import orjson

from crossbook_bus import row_keys
from crossbook_bus.core import Changes
from crossbook_bus.envelope import MAX_RECORD_BYTES
from crossbook_bus.formats import FORMATS, Format

_VERSIONS = [one.version for one in FORMATS if one.has_feed]


class _Label(NamedTuple):
    format: int
    exchange_id: str
    after: int
    through: int
    saved: int
    crc: int
    parts: int
    part: int


class Update:
    """It takes a shard's rows from inbox offset `after` to `through`, and from no other: a row that
    came and went in between is not in it."""

    def __init__(self, after: int, through: int, saved: int, content: bytes) -> None:
        self.after, self.through, self.content = after, through, content
        # Where the shard's checkpoint stood.
        self.saved = saved

    @cached_property
    def changes(self) -> Changes:
        """Decoded only if somebody looks."""
        changes: Changes = orjson.loads(self.content)
        return changes

    @cached_property
    def _keys(self) -> list[str]:
        return sorted(self.changes)

    def keys_under(self, prefix: str) -> list[str]:
        ordered = self._keys
        return ordered[bisect_left(ordered, prefix) : bisect_left(ordered, prefix + row_keys.LAST)]

    def records(self, exchange_id: str, format: Format) -> list[bytes]:
        content, size = self.content, MAX_RECORD_BYTES
        starts = range(0, len(content), size)
        label = (format.version, exchange_id, self.after, self.through, self.saved, crc32(content))
        return [
            b"%b\n%b" % (orjson.dumps((*label, len(starts), part)), content[start : start + size])
            for part, start in enumerate(starts)
        ]


class Assembler:
    """Puts one shard's records together. What makes no sense is passed over: the next update then
    does not follow on, and its reader goes back to a checkpoint."""

    def __init__(self, exchange_id: str) -> None:
        self._exchange_id = exchange_id
        self._crc = 0
        self._parts: dict[int, bytes] = {}

    def take(self, record: bytes) -> Update | None:
        line, _, part = record.partition(b"\n")
        try:
            label = _Label(*orjson.loads(line))
        except (ValueError, TypeError):
            return None
        if label.format not in _VERSIONS or label.exchange_id != self._exchange_id:
            return None
        if label.crc != self._crc:
            self._crc, self._parts = label.crc, {}
        self._parts[label.part] = part
        if len(self._parts) < label.parts:
            return None
        content, self._parts = b"".join(part for _, part in sorted(self._parts.items())), {}
        sound = crc32(content) == label.crc
        return Update(label.after, label.through, label.saved, content) if sound else None

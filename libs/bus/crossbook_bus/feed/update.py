"""A feed update, and its encoding as log records.

An update is a JSON object of changed rows, split into parts that each fit in a record. A record is
a JSON label, a newline, and one part.
"""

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
    checkpoint_offset: int
    crc: int
    parts: int
    part: int


class Update:
    """The rows that changed between the inbox offsets `after` and `through`. It omits any row that
    was created and deleted in between, so it applies only to the state at exactly `after`."""

    def __init__(self, after: int, through: int, checkpoint_offset: int, content: bytes) -> None:
        self.after, self.through, self.content = after, through, content
        # The shard's checkpoint was at this offset when the update was made.
        self.checkpoint_offset = checkpoint_offset

    @cached_property
    def changes(self) -> Changes:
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
        offsets = (self.after, self.through, self.checkpoint_offset)
        label = (format.version, exchange_id, *offsets, crc32(content))
        return [
            b"%b\n%b" % (orjson.dumps((*label, len(starts), part)), content[start : start + size])
            for part, start in enumerate(starts)
        ]


class UpdateAssembler:
    """Reassembles one shard's updates from their records. An invalid record is skipped: the next
    update then leaves a gap, which makes its reader reload from a checkpoint."""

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
        if crc32(content) != label.crc:
            return None
        return Update(label.after, label.through, label.checkpoint_offset, content)

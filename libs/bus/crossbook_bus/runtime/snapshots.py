"""Whole checkpoints kept in the log, so that a rebuild is a snapshot plus a tail.

A snapshot is its rows as one JSON object, compressed and cut into records. A record is the CRC-32
of its other bytes in eight hex digits, a line that names the snapshot's offset, its SHA-256 and
the part, and then that part. The CRC guards the line, on whose word log is deleted. The last part's
line also has the bytes of inbox that the shard had consumed.
"""

import asyncio
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple

import orjson
import structlog

from crossbook_bus.envelope import MAX_RECORD_BYTES
from crossbook_bus.formats import format_of
from crossbook_bus.runtime import snapshot_encoding
from crossbook_bus.runtime.delivery import each_record, persist, publish, read_range
from crossbook_bus.runtime.ports import Log
from crossbook_bus.topology import Address, Topology

_CRC_DIGITS = 8
_HELD_AT_ONCE = 4
_SECONDS_BETWEEN_TRIMS = 10
_logger = structlog.get_logger()


class SnapshotPosition(NamedTuple):
    """Of a shard's head, when its state was copied."""

    format: int
    offset: int
    consumed: int


@dataclass
class Snapshot:
    # In the shard's inbox, and of its first record in the snapshot topic.
    offset: int
    position: int
    digest: str
    parts: dict[int, bytes] = field(default_factory=dict)

    async def is_whole(self) -> bool:
        found = sha256()
        for _, part in sorted(self.parts.items()):
            found.update(part)
            await asyncio.sleep(0)
        return found.hexdigest() == self.digest

    def content(self) -> bytes:
        return b"".join(part for _, part in sorted(self.parts.items()))

    def rows(self) -> dict[str, str]:
        rows: dict[str, str] = orjson.loads(zlib.decompress(self.content()))
        return rows


async def verified(log: Log, topology: Topology, shard: Address, since: int = 0) -> list[Snapshot]:
    """The shard's newest snapshots that are whole and match their digest, oldest first. A topic
    that Kafka will not trim holds any number, so only a few are kept in memory."""
    address = topology.snapshots(shard)
    start, end = (await log.starts([address]))[address], (await log.ends([address]))[address]
    found: dict[tuple[int, str], Snapshot] = {}
    async for _, position, record in each_record(log, {address: (max(start, since), end)}):
        if (opened := _open(record)) is None:
            _logger.warning("snapshot record damaged", shard=str(shard), position=position)
            continue
        label, part = opened
        format_of(f"a snapshot of {shard}", label["format"])
        name = (label["offset"], label["sha256"])
        if name not in found and len(found) >= _HELD_AT_ONCE:
            whole = await _whole(found.values())
            oldest = whole[-2].offset if len(whole) > 1 else 0
            found = {key: one for key, one in found.items() if one.offset >= oldest}
        found.setdefault(name, Snapshot(name[0], position, name[1])).parts[label["part"]] = part
    return await _whole(found.values())


async def _whole(found: Iterable[Snapshot]) -> list[Snapshot]:
    return sorted([one for one in found if await one.is_whole()], key=lambda one: one.offset)


class SnapshotManager:
    """Writes a shard's snapshots and reads them back. Then deletes the log that came before the
    second newest, so that there are always two ways to rebuild."""

    def __init__(self, log: Log, topology: Topology, shard: Address) -> None:
        self._log, self._topology, self._shard = log, topology, shard
        self._now = asyncio.get_running_loop().time
        self.count = 0
        # Where the inbox and the snapshots may start.
        self._starts = (0, 0)
        # When each snapshot was begun that is being written, or has yet to be trimmed behind.
        self._owed: list[float] = []
        self._untrimmed = 0
        self._added = asyncio.Event()

    def overdue_seconds(self) -> float:
        return self._now() - self._owed[0] if self._owed else 0

    async def last_consumed(self) -> int:
        """The `consumed` of the snapshot that was last written; 0 if that was cut off."""
        log, address = self._log, self._topology.snapshots(self._shard)
        start, end = (await log.starts([address]))[address], (await log.ends([address]))[address]
        for _, record in await read_range(log, address, max(start, end - 1), end):
            if (opened := _open(record)) is not None:
                return int(opened[0].get("consumed", 0))
        return 0

    async def add(self, point: SnapshotPosition, pieces: Iterable[bytes]) -> int:
        """One at a time. Gives their size."""
        log, topology, shard = self._log, self._topology, self._shard
        self._owed.append(self._now())
        size = await write(log, topology, shard, point, pieces, snapshot_encoding.REST_SECONDS)
        found = await persist(lambda: verified(log, topology, shard, self._starts[1]))
        if older := [snapshot.offset for snapshot in found if snapshot.offset < found[-1].offset]:
            self._starts = older[-1], min(one.position for one in found if one.offset >= older[-1])
        self.count += 1
        self._untrimmed += 1
        self._added.set()
        return size

    async def trim(self) -> None:
        """Waits for a snapshot to have been added, and goes on until Kafka lets it. More may be
        added meanwhile."""
        await self._added.wait()
        self._added.clear()
        covered, self._untrimmed = self._untrimmed, 0
        addresses = (self._shard, self._topology.snapshots(self._shard))
        for address, start in zip(addresses, self._starts, strict=True):
            if start:
                await persist(partial(self._log.trim, address, start), _SECONDS_BETWEEN_TRIMS)
        del self._owed[:covered]


async def write(
    log: Log,
    topology: Topology,
    shard: Address,
    point: SnapshotPosition,
    pieces: Iterable[bytes],
    rest: float = 0,
) -> int:
    """The pieces make one JSON object. Gives its size."""
    packed, size = await snapshot_encoding.pack(pieces, rest)
    address = topology.snapshots(shard)
    label = {"format": point.format, "offset": point.offset, "sha256": sha256(packed).hexdigest()}
    for part, at in enumerate(range(0, len(packed), MAX_RECORD_BYTES)):
        if at + MAX_RECORD_BYTES >= len(packed):
            label["consumed"] = point.consumed
        body = orjson.dumps({**label, "part": part}) + b"\n" + packed[at : at + MAX_RECORD_BYTES]
        await publish(log, [(address, _crc(body) + body)])
        await asyncio.sleep(0)
    return size


def _open(record: bytes) -> tuple[dict[str, Any], bytes] | None:
    """Its line and its part; None if it is damaged."""
    body = record[_CRC_DIGITS:]
    if not body or record[:_CRC_DIGITS] != _crc(body):
        return None
    line, _, part = body.partition(b"\n")
    return orjson.loads(line), part


def _crc(body: bytes) -> bytes:
    return b"%0*x" % (_CRC_DIGITS, zlib.crc32(body))

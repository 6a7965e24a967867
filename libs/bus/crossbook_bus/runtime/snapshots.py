"""Keeps whole checkpoints in the log, so that a rebuild need replay only the records after one.

A snapshot is a shard's rows as one JSON object, compressed and split into parts. Each part's record
holds a CRC-32 of the rest of the record in eight hex digits, a JSON label, a newline, and the part.
The label has the snapshot's offset, its SHA-256 and the part's number, and the last one also has
the inbox bytes consumed. The CRC protects the label, which decides how much log is trimmed.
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
from crossbook_bus.runtime.delivery import each_record, publish, read_range, retry_unavailable
from crossbook_bus.runtime.ports import Log
from crossbook_bus.topology import Address, Topology

_CRC_DIGITS = 8
_MAX_IN_MEMORY = 4
_MAX_TRIM_BACKOFF_SECONDS = 10
_logger = structlog.get_logger()


class SnapshotPosition(NamedTuple):
    """The shard's format and inbox position at the moment when its state was copied."""

    format: int
    offset: int
    consumed: int


@dataclass
class Snapshot:
    # `offset` is in the shard's inbox, and `first_record` is an offset in the snapshot topic.
    offset: int
    first_record: int
    sha256_hex: str
    parts: dict[int, bytes] = field(default_factory=dict)

    async def is_intact(self) -> bool:
        found = sha256()
        for _, part in sorted(self.parts.items()):
            found.update(part)
            await asyncio.sleep(0)
        return found.hexdigest() == self.sha256_hex

    def rows(self) -> dict[str, str]:
        content = b"".join(part for _, part in sorted(self.parts.items()))
        rows: dict[str, str] = orjson.loads(zlib.decompress(content))
        return rows


async def verified(log: Log, topology: Topology, shard: Address, since: int = 0) -> list[Snapshot]:
    """Return the shard's newest snapshots that are complete and match their hash, oldest first.
    Only a few are kept, since a topic that Kafka refuses to trim can hold any number."""
    address = topology.snapshots(shard)
    start, end = (await log.starts([address]))[address], (await log.ends([address]))[address]
    found: dict[tuple[int, str], Snapshot] = {}
    async for _, position, record in each_record(log, {address: (max(start, since), end)}):
        if (parsed := _parse_record(record)) is None:
            _logger.warning("snapshot record damaged", shard=str(shard), position=position)
            continue
        label, part = parsed
        format_of(f"a snapshot of {shard}", label["format"])
        name = (label["offset"], label["sha256"])
        if name not in found and len(found) >= _MAX_IN_MEMORY:
            intact = await _intact(found.values())
            oldest = intact[-2].offset if len(intact) > 1 else 0
            found = {key: one for key, one in found.items() if one.offset >= oldest}
        found.setdefault(name, Snapshot(name[0], position, name[1])).parts[label["part"]] = part
    return await _intact(found.values())


async def _intact(found: Iterable[Snapshot]) -> list[Snapshot]:
    return sorted([one for one in found if await one.is_intact()], key=lambda one: one.offset)


class SnapshotManager:
    """Writes a shard's snapshots and verifies them. It then trims the log up to the second newest,
    so that there are always two snapshots to rebuild from."""

    def __init__(self, log: Log, topology: Topology, shard: Address) -> None:
        self._log, self._topology, self._shard = log, topology, shard
        self._now = asyncio.get_running_loop().time
        self.count = 0
        # The inbox and the snapshot partition may be trimmed up to these offsets.
        self._trim_offsets = (0, 0)
        # Each snapshot whose write or trim is unfinished has its start time here.
        self._unfinished: list[float] = []
        self._untrimmed = 0
        self._added = asyncio.Event()

    def overdue_seconds(self) -> float:
        return self._now() - self._unfinished[0] if self._unfinished else 0

    async def last_consumed(self) -> int:
        """Return the `consumed` of the snapshot that was last written, or 0 if it is incomplete."""
        log, address = self._log, self._topology.snapshots(self._shard)
        start, end = (await log.starts([address]))[address], (await log.ends([address]))[address]
        for _, record in await read_range(log, address, max(start, end - 1), end):
            if (parsed := _parse_record(record)) is not None:
                return int(parsed[0].get("consumed", 0))
        return 0

    async def add(self, position: SnapshotPosition, chunks: Iterable[bytes]) -> int:
        """Write and verify a snapshot, and return its uncompressed size. Calls must not overlap."""
        log, topology, shard = self._log, self._topology, self._shard
        self._unfinished.append(self._now())
        size = await write(log, topology, shard, position, chunks, snapshot_encoding.PAUSE_SECONDS)
        _, since = self._trim_offsets
        found = await retry_unavailable(partial(verified, log, topology, shard, since))
        if older := [snapshot.offset for snapshot in found if snapshot.offset < found[-1].offset]:
            first_kept = min(one.first_record for one in found if one.offset >= older[-1])
            self._trim_offsets = older[-1], first_kept
        self.count += 1
        self._untrimmed += 1
        self._added.set()
        return size

    async def trim(self) -> None:
        """Wait for a new snapshot, and then trim the log, retrying for as long as Kafka refuses.
        More snapshots may be added meanwhile."""
        await self._added.wait()
        self._added.clear()
        covered, self._untrimmed = self._untrimmed, 0
        addresses = (self._shard, self._topology.snapshots(self._shard))
        for address, start in zip(addresses, self._trim_offsets, strict=True):
            if start:
                trim = partial(self._log.trim, address, start)
                await retry_unavailable(trim, _MAX_TRIM_BACKOFF_SECONDS)
        del self._unfinished[:covered]


async def write(
    log: Log,
    topology: Topology,
    shard: Address,
    position: SnapshotPosition,
    chunks: Iterable[bytes],
    pause: float = 0,
) -> int:
    """Write the chunks of one JSON object as a snapshot, and return its uncompressed size."""
    data, size = await snapshot_encoding.compress(chunks, pause)
    address, sha256_hex = topology.snapshots(shard), sha256(data).hexdigest()
    label = {"format": position.format, "offset": position.offset, "sha256": sha256_hex}
    for part, at in enumerate(range(0, len(data), MAX_RECORD_BYTES)):
        if at + MAX_RECORD_BYTES >= len(data):
            label["consumed"] = position.consumed
        body = orjson.dumps({**label, "part": part}) + b"\n" + data[at : at + MAX_RECORD_BYTES]
        await publish(log, [(address, _crc(body) + body)])
        await asyncio.sleep(0)
    return size


def _parse_record(record: bytes) -> tuple[dict[str, Any], bytes] | None:
    """Return the record's label and part, or None if it is damaged."""
    body = record[_CRC_DIGITS:]
    if not body or record[:_CRC_DIGITS] != _crc(body):
        return None
    line, _, part = body.partition(b"\n")
    return orjson.loads(line), part


def _crc(body: bytes) -> bytes:
    return b"%0*x" % (_CRC_DIGITS, zlib.crc32(body))

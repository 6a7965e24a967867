"""Wraps a core with its position in the log, to apply each message exactly once.

Messages have sequence numbers for each sender and receiver. A replay resends the same messages
under the same numbers, so the receiver drops those it has seen, and a gap proves a loss.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Final, final
from zlib import crc32

import orjson

from crossbook_bus import row_keys
from crossbook_bus.core import Changes, ShardCore
from crossbook_bus.envelope import (
    ANONYMOUS,
    Envelope,
    Record,
    RecordHeader,
    decode_record,
    encode_records,
    received,
)
from crossbook_bus.errors import Fault
from crossbook_bus.formats import Format, format_of, steps
from crossbook_bus.topology import Address, Topology

GATEWAY_PREFIX: Final = "gateway-"
# Each gateway process is a new sender, so one that has been silent this long is forgotten.
_GATEWAY_TTL_NS: Final = 24 * 3600 * 10**9


@dataclass
class ShardMetadata:
    """The shard's own row in a checkpoint. The names of its fields are stored."""

    format: int
    exchange_id: str
    # `offset` is that of the next record, and `consumed` counts the inbox's bytes before it.
    offset: int = 0
    consumed: int = 0
    # The CRC-32 of the record before `offset` detects a log that was truncated and has regrown.
    last_crc: int = 0
    now: int = 0
    # `sent` has each receiver's next sequence number, and `received` each sender's.
    sent: dict[str, int] = field(default_factory=dict)
    received: dict[str, int] = field(default_factory=dict)
    gateways_seen: dict[str, int] = field(default_factory=dict)

    def row(self) -> str:
        content = {one.name: getattr(self, one.name) for one in fields(ShardMetadata)}
        return orjson.dumps(content, option=orjson.OPT_SORT_KEYS).decode()


def parse_shard_metadata(row: str, shard: Address, topology: Topology) -> ShardMetadata:
    content = orjson.loads(row)
    format_of(f"the checkpoint of {shard}", content.get("format"))
    metadata = ShardMetadata(**content)
    if metadata.exchange_id != topology.exchange_id:
        raise Fault(
            f"the checkpoint of {shard} belongs to exchange {metadata.exchange_id}, but the log is "
            f"exchange {topology.exchange_id}'s; restore the right log, or use another namespace"
        )
    return metadata


@final
class Shard:
    def __init__(
        self, address: Address, core: ShardCore, metadata: ShardMetadata | None = None
    ) -> None:
        self.address: Final = address
        self.name: Final = str(address)
        self.core: Final = core
        initial = ShardMetadata(core.format.version, core.topology.exchange_id)
        self.metadata: Final = metadata or initial
        core.use_format(format_of(f"the checkpoint of {address}", self.metadata.format))
        self.voided: Final = {
            (void.sender, void.number) for void in core.topology.voided if void.shard == self.name
        }
        self.applied = 0
        self.duplicates = 0
        self._last_record: bytes | None = None
        # These rows have been taken for the feed, and await the next checkpoint.
        self._unsaved: Changes = {}
        # These keys of `_unsaved` have no row in the store.
        self._new_keys: Final[set[str]] = set()

    def apply(self, record: bytes) -> bool:
        """Apply the inbox's next record, and return whether it requests a checkpoint."""
        is_request = False
        if not (self.voided and (ANONYMOUS, self.metadata.offset) in self.voided):
            envelope = decode_record(record) if self.voided else received(record)
            self.deliver(envelope)
            is_clock_record = envelope.header.format.has_clock_records and envelope.header.time != 0
            is_request = not envelope.count() and not is_clock_record
        self._last_record = record
        self.metadata.offset += 1
        self.metadata.consumed += len(record)
        return is_request

    def deliver(self, envelope: Envelope) -> None:
        sender, rows, header = envelope.sender, envelope.rows, envelope.header
        metadata, core, count = self.metadata, self.core, envelope.count()
        if header.format.version > metadata.format:
            self._upgrade(header.format)
        duplicates = 0 if sender == ANONYMOUS else self._check_sequence(envelope)
        self.duplicates += duplicates
        if duplicates == count and (duplicates or not header.format.has_clock_records):
            return
        self.applied += count - duplicates
        now: int = header.time if header.sets_clock else max(metadata.now, header.time)
        metadata.now = now
        messages = envelope.messages
        for index in range(duplicates, count):
            if messages is not None:
                core.handle(messages[index], sender, now)
            elif self.voided and sender and (sender, envelope.number + index) in self.voided:
                core.void(rows[index], sender, now)
            else:
                core.handle(core.parse(rows[index]), sender, now)

    def _upgrade(self, target: Format) -> None:
        for format in steps(self.core.format, target):
            migration = self.core.migrations().get(format.version)
            if migration is not None:
                migration()
            self.core.use_format(format)
            self.metadata.format = format.version

    def _check_sequence(self, envelope: Envelope) -> int:
        """Advance the sender's sequence number, and return how many messages are duplicates."""
        metadata, sender = self.metadata, envelope.sender
        if sender.startswith(GATEWAY_PREFIX):
            if sender not in metadata.received:
                self._forget_silent_gateways()
                metadata.received[sender] = envelope.number
            metadata.gateways_seen[sender] = max(metadata.now, envelope.header.time)
        expected: int = metadata.received.get(sender, 0)
        if envelope.number > expected:
            raise Fault(
                f"{self.name} expected message {expected} from {sender} at offset "
                f"{metadata.offset} and got {envelope.number}: the log has lost records"
            )
        metadata.received[sender] = max(expected, envelope.number + envelope.count())
        return min(expected - envelope.number, envelope.count())

    def _forget_silent_gateways(self) -> None:
        metadata = self.metadata
        for gateway, seen in list(metadata.gateways_seen.items()):
            if metadata.now - seen > _GATEWAY_TTL_NS:
                del metadata.gateways_seen[gateway], metadata.received[gateway]

    def take_output(self, time: int, is_single_process: bool = False) -> list[Record]:
        """Drain the outbox into records. In a single process, they also set the receiver's time."""
        outbox, header = self.core.outbox, RecordHeader(time, self.core.format, is_single_process)
        records = outbox.take_numbered(self.name, self.metadata.sent, header, is_single_process)
        # A gateway takes the first reply to each call, so replies need no numbers.
        for gateway, replies in outbox.replies.items():
            address = self.core.topology.replies(gateway)
            for record in encode_records(gateway, self.name, 0, header, replies, is_single_process):
                records.append((address, record))
        outbox.replies.clear()
        return records

    def take_feed_changes(self) -> Changes:
        """Take the changed rows for the feed, and keep them for the next checkpoint too."""
        changes, unsaved, new = self.core.take_feed_changes(), self._unsaved, self._new_keys
        for key in self.core.new_keys:
            if key not in unsaved:
                new.add(key)
        self.core.new_keys.clear()
        for key, row in changes.items():
            if row is None and key in new:
                new.remove(key)
                del unsaved[key]
            else:
                unsaved[key] = row
        return changes

    def unsaved_rows(self) -> int:
        """Return how many rows have been taken for the feed since the last checkpoint."""
        return len(self._unsaved)

    def take_changes(self) -> Changes:
        """Take the changed rows for a checkpoint. The output must have been taken first, so that
        the saved sequence numbers match the state."""
        changes, self._unsaved = self._unsaved, {}
        changes.update(self.core.take_changes())
        self._new_keys.clear()
        self.core.new_keys.clear()
        changes[row_keys.METADATA] = self._metadata_row()
        return changes

    def live_rows(self) -> Iterator[tuple[str, str]]:
        """Yield every row outside the core's tables. Nothing may be applied until the last one."""
        yield row_keys.METADATA, self._metadata_row()
        yield from self.core.live_rows()

    def dump(self) -> dict[str, str]:
        return {row_keys.METADATA: self._metadata_row()} | dict(self.core.rows())

    def _metadata_row(self) -> str:
        if self._last_record is not None:
            self.metadata.last_crc, self._last_record = crc32(self._last_record), None
        return self.metadata.row()

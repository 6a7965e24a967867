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
from crossbook_bus.core import Changes, Core
from crossbook_bus.envelope import ANONYMOUS, Envelope, Record, Stamp, received, seal, unseal
from crossbook_bus.errors import Fault
from crossbook_bus.formats import Format, format_of, steps
from crossbook_bus.topology import Address, Topology

GATEWAY_PREFIX: Final = "gateway-"
# Each gateway process is a new sender, so one that has been silent this long is forgotten.
_GATEWAY_TTL_NS: Final = 24 * 3600 * 10**9


@dataclass
class Head:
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
        content = {name: getattr(self, name) for name in _METADATA_FIELDS}
        return orjson.dumps(content, option=orjson.OPT_SORT_KEYS).decode()


_METADATA_FIELDS: Final = [one.name for one in fields(Head)]


def parse_head(row: str, shard: Address, topology: Topology) -> Head:
    content = orjson.loads(row)
    format_of(f"the checkpoint of {shard}", content.get("format"))
    head = Head(**content)
    if head.exchange_id != topology.exchange_id:
        raise Fault(
            f"the checkpoint of {shard} belongs to exchange {head.exchange_id}, but the log is "
            f"exchange {topology.exchange_id}'s; restore the right log, or use another namespace"
        )
    return head


@final
class Shard:
    def __init__(self, address: Address, core: Core, head: Head | None = None) -> None:
        self.address: Final = address
        self.name: Final = str(address)
        self.core: Final = core
        self.head: Final = head or Head(core.format.version, core.topology.exchange_id)
        core.follow(format_of(f"the checkpoint of {address}", self.head.format))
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
        if not (self.voided and (ANONYMOUS, self.head.offset) in self.voided):
            envelope = unseal(record) if self.voided else received(record)
            self.deliver(envelope)
            stamp = envelope.stamp
            is_request = not envelope.count() and not (
                stamp.format.has_clock_records and stamp.time
            )
        self._last_record = record
        self.head.offset += 1
        self.head.consumed += len(record)
        return is_request

    def deliver(self, envelope: Envelope) -> None:
        sender, rows, stamp = envelope.sender, envelope.rows, envelope.stamp
        head, core, count = self.head, self.core, envelope.count()
        if stamp.format.version > head.format:
            self._upgrade(stamp.format)
        duplicates = 0 if sender == ANONYMOUS else self._check_sequence(envelope)
        self.duplicates += duplicates
        if duplicates == count and (duplicates or not stamp.format.has_clock_records):
            return
        self.applied += count - duplicates
        now: int = stamp.time if stamp.sets_clock else max(head.now, stamp.time)
        head.now = now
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
            self.core.follow(format)
            self.head.format = format.version

    def _check_sequence(self, envelope: Envelope) -> int:
        """Advance the sender's sequence number, and return how many messages are duplicates."""
        head, sender = self.head, envelope.sender
        if sender.startswith(GATEWAY_PREFIX):
            if sender not in head.received:
                self._forget_silent_gateways()
                head.received[sender] = envelope.number
            head.gateways_seen[sender] = max(head.now, envelope.stamp.time)
        expected: int = head.received.get(sender, 0)
        if envelope.number > expected:
            raise Fault(
                f"{self.name} expected message {expected} from {sender} at offset "
                f"{head.offset} and got {envelope.number}: the log has lost records"
            )
        head.received[sender] = max(expected, envelope.number + envelope.count())
        return min(expected - envelope.number, envelope.count())

    def _forget_silent_gateways(self) -> None:
        head = self.head
        for gateway, seen in list(head.gateways_seen.items()):
            if head.now - seen > _GATEWAY_TTL_NS:
                del head.gateways_seen[gateway], head.received[gateway]

    def take_output(self, time: int, is_sole: bool = False) -> list[Record]:
        """Drain the outbox into records. In a single process, they also set the receiver's time."""
        outbox, stamp = self.core.outbox, Stamp(time, self.core.format, is_sole)
        records = outbox.take_numbered(self.name, self.head.sent, stamp, is_sole)
        # A gateway takes the first reply to each call, so replies need no numbers.
        for gateway, replies in outbox.replies.items():
            address = self.core.topology.replies(gateway)
            for record in seal(gateway, self.name, 0, stamp, replies, is_sole):
                records.append((address, record))
        outbox.replies.clear()
        return records

    def take_shown(self) -> Changes:
        """Take the changed rows for the feed, and keep them for the next checkpoint too."""
        changes, unsaved, new = self.core.take_shown(), self._unsaved, self._new_keys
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
        changes[row_keys.HEAD] = self._metadata_row()
        return changes

    def live_rows(self) -> Iterator[tuple[str, str]]:
        """Yield every row outside the core's tables. Nothing may be applied until the last one."""
        yield row_keys.HEAD, self._metadata_row()
        yield from self.core.live_rows()

    def dump(self) -> dict[str, str]:
        return {row_keys.HEAD: self._metadata_row()} | dict(self.core.rows())

    def _metadata_row(self) -> str:
        if self._last_record is not None:
            self.head.last_crc, self._last_record = crc32(self._last_record), None
        return self.head.row()

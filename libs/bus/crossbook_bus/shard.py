"""A core with its place in the log: applies each message once, and numbers what comes out."""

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
# Each gateway process is a new sender. One that has been silent this long is forgotten.
_GATEWAY_MEMORY_NS: Final = 24 * 3600 * 10**9


@dataclass
class Head:
    """The runner's row in a checkpoint."""

    format: int
    exchange_id: str
    # The next record to read, and the bytes read before it.
    offset: int = 0
    consumed: int = 0
    # The CRC-32 of the record before `offset`, which tells a log that was cut and has regrown.
    last_crc: int = 0
    now: int = 0
    # The next number for each receiver, and from each sender.
    sent: dict[str, int] = field(default_factory=dict)
    received: dict[str, int] = field(default_factory=dict)
    gateways_seen: dict[str, int] = field(default_factory=dict)

    def row(self) -> str:
        content = {name: getattr(self, name) for name in _HEAD_FIELDS}
        return orjson.dumps(content, option=orjson.OPT_SORT_KEYS).decode()


_HEAD_FIELDS: Final = [one.name for one in fields(Head)]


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
        # Rows that were taken for the feed, and wait for a checkpoint.
        self._shown: Changes = {}
        # Those of them that the store does not have.
        self._new: Final[set[str]] = set()

    def apply(self, record: bytes) -> bool:
        """Applies the inbox's next record. True if it asks for a checkpoint."""
        asks = False
        if not (self.voided and (ANONYMOUS, self.head.offset) in self.voided):
            envelope = unseal(record) if self.voided else received(record)
            self.deliver(envelope)
            stamp = envelope.stamp
            asks = not envelope.count() and not (stamp.format.has_clock_records and stamp.time)
        self._last_record = record
        self.head.offset += 1
        self.head.consumed += len(record)
        return asks

    def deliver(self, envelope: Envelope) -> None:
        sender, rows, stamp = envelope.sender, envelope.rows, envelope.stamp
        head, core, count = self.head, self.core, envelope.count()
        if stamp.format.version > head.format:
            self._upgrade(stamp.format)
        seen = 0 if sender == ANONYMOUS else self._count(envelope)
        self.duplicates += seen
        if seen == count and (seen or not stamp.format.has_clock_records):
            return
        self.applied += count - seen
        now: int = stamp.time if stamp.sets_clock else max(head.now, stamp.time)
        head.now = now
        messages = envelope.messages
        for index in range(seen, count):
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

    def _count(self, envelope: Envelope) -> int:
        """Notes the envelope's numbers, and tells how many of its messages came before."""
        head, sender = self.head, envelope.sender
        if sender.startswith(GATEWAY_PREFIX):
            if sender not in head.received:
                self._forget_silent_gateways()
                head.received[sender] = envelope.number
            head.gateways_seen[sender] = max(head.now, envelope.stamp.time)
        expected: int = head.received.get(sender, 0)
        if envelope.number > expected:
            raise Fault(
                f"{self.name} expected message {expected} from {sender} at offset {head.offset} "
                f"and got {envelope.number}: the log has lost records"
            )
        head.received[sender] = max(expected, envelope.number + envelope.count())
        return min(expected - envelope.number, envelope.count())

    def _forget_silent_gateways(self) -> None:
        head = self.head
        for gateway, seen in list(head.gateways_seen.items()):
            if head.now - seen > _GATEWAY_MEMORY_NS:
                del head.gateways_seen[gateway], head.received[gateway]

    def take_output(self, time: int, is_sole: bool = False) -> list[Record]:
        """`is_sole` if the whole exchange is this one process, with its one clock."""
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
        changes, shown, new = self.core.take_shown(), self._shown, self._new
        for key in self.core.new_keys:
            if key not in shown:
                new.add(key)
        self.core.new_keys.clear()
        for key, row in changes.items():
            if row is None and key in new:
                new.remove(key)
                del shown[key]
            else:
                shown[key] = row
        return changes

    def unsaved_rows(self) -> int:
        """Of those that were shown."""
        return len(self._shown)

    def take_changes(self) -> Changes:
        """Call with the output taken, so that the numbers in the head match the state."""
        changes, self._shown = self._shown, {}
        changes.update(self.core.take_changes())
        self._new.clear()
        self.core.new_keys.clear()
        changes[row_keys.HEAD] = self._head_row()
        return changes

    def live_rows(self) -> Iterator[tuple[str, str]]:
        """The checkpoint but for the core's tables. Apply nothing until the last has been taken."""
        yield row_keys.HEAD, self._head_row()
        yield from self.core.live_rows()

    def dump(self) -> dict[str, str]:
        return {row_keys.HEAD: self._head_row()} | dict(self.core.rows())

    def _head_row(self) -> str:
        if self._last_record is not None:
            self.head.last_crc, self._last_record = crc32(self._last_record), None
        return self.head.row()

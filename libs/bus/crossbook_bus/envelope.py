"""A log record: a run of messages from one sender, numbered so that repeats can be dropped."""

from typing import Any, Final, final

import orjson
from mypy_extensions import mypyc_attr

from crossbook_bus.errors import Fault
from crossbook_bus.formats import OLDEST, Format, format_of
from crossbook_bus.message import Message, Row
from crossbook_bus.topology import Address

# Half of Kafka's default limit for a request.
MAX_RECORD_BYTES: Final = 512 * 1024
_MAX_RECORD_MESSAGES: Final = 2000
# Sends only what is harmless to repeat, so it numbers nothing.
ANONYMOUS: Final = ""
_MAX_RECORD_NOTICES: Final = 400

Record = tuple[Address, bytes]


@final
class Stamp:
    """When a record was written, and in which format."""

    def __init__(self, time: int, format: Format, sets_clock: bool = False) -> None:
        # In Unix nanoseconds: the only way that time reaches a core.
        self.time: Final = time
        self.format: Final = format
        # A shard's time only rises, except at a record that sets it.
        self.sets_clock: Final = sets_clock and format.has_clock_records


@final
class Envelope:
    def __init__(self, sender: str, number: int, stamp: Stamp, rows: list[Row]) -> None:
        self.sender = sender
        # Of the first message. Counts from 0 for each sender and receiver.
        self.number = number
        self.stamp = stamp
        self.rows = rows
        # In place of the rows, if the record was sealed in this process and they are shareable.
        self.messages: list[Message] | None = None

    def count(self) -> int:
        return len(self.rows if self.messages is None else self.messages)


@mypyc_attr(native_class=False)
class _Unopened(bytes):
    """A record that still has its messages."""

    envelope: Envelope


def seal(
    to: str, sender: str, number: int, stamp: Stamp, messages: list[Message], is_local: bool = False
) -> list[bytes]:
    """As many records as the messages need, and at least one. `is_local` if they will be read in
    this process."""
    if len(messages) <= _MAX_RECORD_MESSAGES:
        rows = ",".join([message.json() for message in messages])
        content: dict[str, object] = {
            "format": stamp.format.version,
            "to": to,
            "from": sender,
            "number": number,
            "time": stamp.time,
            "messages": orjson.Fragment(f"[{rows}]"),
        }
        if stamp.sets_clock:
            content["sets_clock"] = True
        record = orjson.dumps(content)
        if len(record) <= MAX_RECORD_BYTES or len(messages) == 1:
            if not (is_local and all(message.is_shareable() for message in messages)):
                return [record]
            unopened, envelope = _Unopened(record), Envelope(sender, number, stamp, [])
            unopened.envelope, envelope.messages = envelope, messages.copy()
            return [unopened]
    half = len(messages) // 2
    first = seal(to, sender, number, stamp, messages[:half], is_local)
    return first + seal(to, sender, number + half, stamp, messages[half:], is_local)


def seal_notices(
    to: str, sender: str, number: int, time: int, first: int, notices: list[Row]
) -> list[bytes]:
    """To a reader that knows nothing of notices, these are records with no messages."""
    (empty,) = seal(to, sender, number, Stamp(time, OLDEST), [])
    content: dict[str, object] = orjson.loads(empty)
    records: list[bytes] = []
    for start in range(0, len(notices), _MAX_RECORD_NOTICES):
        content["notice_number"] = first + start
        content["notices"] = notices[start : start + _MAX_RECORD_NOTICES]
        records.append(orjson.dumps(content))
    return records


def empty_record(shard: Address, stamp: Stamp) -> Record:
    """A record with no messages. It tells the time if its format allows, or else asks for a
    checkpoint."""
    return shard, seal(str(shard), ANONYMOUS, 0, stamp, [])[0]


def restamped(record: bytes, time: int) -> bytes:
    content: dict[str, Any] = orjson.loads(memoryview(record))
    content["time"] = time
    return orjson.dumps(content)


def is_for(to: str, record: bytes) -> bool:
    """Tells without decoding the record."""
    return record.find(f',"to":"{to}",'.encode(), 0, len(to) + 32) >= 0


def received(record: bytes) -> Envelope:
    """For the one reader that a record is meant for."""
    return record.envelope if isinstance(record, _Unopened) else unseal(record)


def unseal(record: bytes) -> Envelope:
    try:
        content: dict[str, Any] = orjson.loads(memoryview(record))
        format = format_of("a log record", content["format"])
        stamp = Stamp(content["time"], format, "sets_clock" in content)
        return Envelope(content["from"], content["number"], stamp, content["messages"])
    except (orjson.JSONDecodeError, KeyError, TypeError):
        raise Fault(f"a log record is not Crossbook's: it starts with {record[:60]!r}") from None

"""Encodes and decodes log records. A record holds a run of messages from one sender, with sequence
numbers that let the receiver drop duplicates."""

from typing import Any, Final, final

import orjson
from mypy_extensions import mypyc_attr

from crossbook_bus.errors import Fault
from crossbook_bus.formats import OLDEST, Format, format_of
from crossbook_bus.message import Message, Row
from crossbook_bus.topology import Address

# A record is at most half of Kafka's default limit for a request.
MAX_RECORD_BYTES: Final = 512 * 1024
_MAX_RECORD_MESSAGES: Final = 2000
# The anonymous sender has no sequence numbers, so it may send only idempotent messages.
ANONYMOUS: Final = ""
_MAX_RECORD_NOTICES: Final = 400

Record = tuple[Address, bytes]


@final
class RecordHeader:
    """When a record was written, and in which format."""

    def __init__(self, time: int, format: Format, sets_clock: bool = False) -> None:
        # The time is in Unix nanoseconds, and is the only way that time reaches a core.
        self.time: Final = time
        self.format: Final = format
        # A shard's time only rises, except at a record that sets it.
        self.sets_clock: Final = sets_clock and format.has_clock_records


@final
class Envelope:
    """A decoded record."""

    def __init__(self, sender: str, number: int, header: RecordHeader, rows: list[Row]) -> None:
        self.sender = sender
        # The first message has this sequence number. Each sender and receiver count from 0.
        self.number = number
        self.header = header
        self.rows = rows
        # `messages` replaces `rows` if this process encoded the record from shareable messages.
        self.messages: list[Message] | None = None

    def count(self) -> int:
        return len(self.rows if self.messages is None else self.messages)


@mypyc_attr(native_class=False)
class _SharedRecord(bytes):
    """An encoded record that also carries its message objects, so that it need not be decoded."""

    envelope: Envelope


def encode_records(
    to: str,
    sender: str,
    number: int,
    header: RecordHeader,
    messages: list[Message],
    is_local: bool = False,
) -> list[bytes]:
    """Encode the messages as one record, or as several if they do not fit. If `is_local`, the
    receiver is in this process, and so may share the message objects."""
    if len(messages) <= _MAX_RECORD_MESSAGES:
        rows = ",".join([message.json() for message in messages])
        content: dict[str, object] = {
            "format": header.format.version,
            "to": to,
            "from": sender,
            "number": number,
            "time": header.time,
            "messages": orjson.Fragment(f"[{rows}]"),
        }
        if header.sets_clock:
            content["sets_clock"] = True
        record = orjson.dumps(content)
        if len(record) <= MAX_RECORD_BYTES or len(messages) == 1:
            if not (is_local and all(message.is_shareable() for message in messages)):
                return [record]
            shared, envelope = _SharedRecord(record), Envelope(sender, number, header, [])
            shared.envelope, envelope.messages = envelope, messages.copy()
            return [shared]
    half = len(messages) // 2
    first = encode_records(to, sender, number, header, messages[:half], is_local)
    return first + encode_records(to, sender, number + half, header, messages[half:], is_local)


def encode_notices(
    to: str, sender: str, number: int, time: int, first: int, notices: list[Row]
) -> list[bytes]:
    """Encode notices as records, which look empty to a consumer that knows nothing of notices."""
    (empty,) = encode_records(to, sender, number, RecordHeader(time, OLDEST), [])
    content: dict[str, object] = orjson.loads(empty)
    records: list[bytes] = []
    for start in range(0, len(notices), _MAX_RECORD_NOTICES):
        content["notice_number"] = first + start
        content["notices"] = notices[start : start + _MAX_RECORD_NOTICES]
        records.append(orjson.dumps(content))
    return records


def empty_record(shard: Address, header: RecordHeader) -> Record:
    """Return a record with no messages. It passes the time to the shard if it has a time and its
    format has clock records. Otherwise it requests a checkpoint."""
    return shard, encode_records(str(shard), ANONYMOUS, 0, header, [])[0]


def with_time(record: bytes, time: int) -> bytes:
    content: dict[str, Any] = orjson.loads(memoryview(record))
    content["time"] = time
    return orjson.dumps(content)


def is_for(to: str, record: bytes) -> bool:
    """Return whether the record is addressed to `to`, without decoding it."""
    return record.find(f',"to":"{to}",'.encode(), 0, len(to) + 32) >= 0


def received(record: bytes) -> Envelope:
    """Decode the record, or reuse its shared messages. Only its addressee may call this."""
    return record.envelope if isinstance(record, _SharedRecord) else decode_record(record)


def decode_record(record: bytes) -> Envelope:
    try:
        content: dict[str, Any] = orjson.loads(memoryview(record))
        format = format_of("a log record", content["format"])
        header = RecordHeader(content["time"], format, "sets_clock" in content)
        return Envelope(content["from"], content["number"], header, content["messages"])
    except (orjson.JSONDecodeError, KeyError, TypeError):
        raise Fault(f"a log record is not Crossbook's: it starts with {record[:60]!r}") from None

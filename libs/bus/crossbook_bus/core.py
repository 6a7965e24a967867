"""The interface of a core, which is the deterministic state machine inside a shard.

A core handles messages, and produces messages and changed rows. It is a pure function of its inbox:
it has no clock, randomness or I/O, and never iterates over a set. What it does must not depend on
how its input was batched, on when checkpoints were taken, or on whether it was restored from one.
"""

from collections.abc import Callable, Iterator
from typing import Final, final

import orjson
from mypy_extensions import mypyc_attr

from crossbook_bus.envelope import Record, RecordHeader, encode_notices, encode_records
from crossbook_bus.errors import Fault
from crossbook_bus.formats import OLDEST, Format
from crossbook_bus.message import Message, Row
from crossbook_bus.topology import EVENTS, Address, Topology

# Changes map keys to rows, and None deletes the row.
Changes = dict[str, str | None]


def encode(value: object) -> str:
    return orjson.dumps(value).decode()


@final
class Outbox:
    """The messages that a core has produced and that have not been published yet."""

    def __init__(self) -> None:
        self.queues: Final[dict[Address, list[Message]]] = {}
        self.replies: Final[dict[str, list[Message]]] = {}
        # Each notice is kept with the number of events that were queued before it.
        self._notices: Final[dict[Address, list[tuple[int, Row]]]] = {}

    def to(self, address: Address) -> list[Message]:
        """Return the address's queue. It is always the same list, so a core may keep it."""
        return self.queues.setdefault(address, [])

    def to_each(self, topology: Topology, role: str) -> list[list[Message]]:
        return [self.to(shard) for shard in topology.shards(role)]

    def notify(self, events: Address, notice: Row) -> None:
        """Queue a notice: a kind of event that existing consumers may not expect, which has its own
        sequence numbers and names the event that follows it."""
        self._notices.setdefault(events, []).append((len(self.to(events)), notice))

    def take_numbered(
        self, sender: str, sent: dict[str, int], header: RecordHeader, is_local: bool = False
    ) -> list[Record]:
        """Drain the queues into records, and advance each receiver's sequence number in `sent`."""
        records = self._take_notices(sender, sent, header.time)
        for address, messages in self.queues.items():
            if messages:
                to = f"{address[0]}-{address[1]}"
                number = sent.get(to, 0)
                sent[to] = number + len(messages)
                # Events stay in the oldest format, as their consumers know nothing of upgrades.
                effective = RecordHeader(header.time, OLDEST) if address[0] == EVENTS else header
                for record in encode_records(to, sender, number, effective, messages, is_local):
                    records.append((address, record))
                messages.clear()
        return records

    def _take_notices(self, sender: str, sent: dict[str, int], time: int) -> list[Record]:
        records: list[Record] = []
        for address, notices in self._notices.items():
            to = f"{address[0]}-{address[1]}"
            number, first = sent.get(to, 0), sent.get(f"{to} notices", 0)
            sent[f"{to} notices"] = first + len(notices)
            rows: list[Row] = [[number + ahead, *notice] for ahead, notice in notices]
            for record in encode_notices(to, sender, number, time, first, rows):
                records.append((address, record))
        self._notices.clear()
        return records

    def reply(self, gateway: str, reply: Message) -> None:
        """Queue a reply. An empty `gateway` means that nobody awaits it, so it is dropped."""
        waiting = self.replies.get(gateway)
        if waiting is not None:
            waiting.append(reply)
        elif gateway:
            self.replies[gateway] = [reply]


class StoredRows:
    """A table that keeps its rows encoded, which suits state that is seldom read."""

    def __init__(self) -> None:
        self._changes: Changes = {}

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, {}
        return changes

    def restore(self, key: str, row: str) -> None:
        raise NotImplementedError

    def copy(self) -> Iterator[tuple[str, str]]:
        """Iterate over the keys and rows as they are now. The call itself must be quick."""
        raise NotImplementedError


@final
class RowTable(StoredRows):
    """The simplest `StoredRows`, which keeps its rows in a dict."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: Final[dict[str, str]] = {}

    def put(self, key: str, row: str) -> None:
        self.rows[key] = row
        self._changes[key] = row

    def drop(self, key: str) -> None:
        del self.rows[key]
        self._changes[key] = None

    def restore(self, key: str, row: str) -> None:
        self.rows[key] = row

    def copy(self) -> Iterator[tuple[str, str]]:
        return _drain(list(self.rows), list(self.rows.values()))


def _drain(keys: list[str], rows: list[str]) -> Iterator[tuple[str, str]]:
    """Release the rows one by one, since freeing them all at once would block the event loop."""
    while keys:
        yield keys.pop(), rows.pop()


@mypyc_attr(allow_interpreted_subclasses=True)
class ShardCore:
    def __init__(self, topology: Topology, index: int) -> None:
        self.topology: Final = topology
        self.index: Final = index
        self.outbox: Final = Outbox()
        # If a checkpoint is in a later format, `use_format` is called before its rows are restored.
        self.format: Format = topology.first_format
        # `take_feed_changes` may list here the keys that had no row at its previous call.
        # If such a row is deleted before the next checkpoint, it is never written to the store.
        self.new_keys: Final[list[str]] = []

    def parse(self, row: Row) -> Message:
        """Build a message from its row. This is the inverse of `Message.row`."""
        raise NotImplementedError

    def handle(self, message: Message, sender: str, now: int) -> None:
        """Apply a message. `now` is in Unix nanoseconds, and falls only if a clock is corrected."""
        raise NotImplementedError

    def void(self, row: Row, sender: str, now: int) -> None:
        """Skip a message that the operator has voided and release whatever waits for it, or raise a
        Fault if the exchange cannot do without it."""
        raise Fault(f"a {row[0]} from {sender} cannot be voided: other shards have acted on it")

    def use_format(self, format: Format) -> None:
        """Apply this format's rules from now on. A core passes the format on to its parts."""
        self.format = format

    def migrations(self) -> dict[int, Callable[[], None]]:
        """Return, by version, what converts the state from the format before. The shard runs each
        migration once, and then calls `use_format` with its format."""
        return {}

    def awaits_answers(self) -> bool:
        """Return whether answers from other shards are due, which will change rows again."""
        return False

    def take_feed_changes(self) -> Changes:
        """Take only those changed rows that gateways read. The shard calls this between batches."""
        return self.take_changes()

    def take_changes(self) -> Changes:
        """Take every row that has changed since it was last taken."""
        raise NotImplementedError

    def tables(self) -> list[StoredRows]:
        """Return the tables of encoded rows. With `live_rows`, they make up the whole state."""
        return []

    def live_rows(self) -> Iterator[tuple[str, str]]:
        """Encode the state that is kept as objects, and yield each key and row."""
        yield from ()

    def rows(self) -> Iterator[tuple[str, str]]:
        for table in self.tables():
            yield from table.copy()
        yield from self.live_rows()

    def restore(self, key: str, row: str) -> None:
        """Load one row of a checkpoint into a new core. The rows come in key order."""
        raise NotImplementedError

    def restored(self) -> None:
        """Finish loading, after the last call of `restore`."""

    def metric_values(self) -> dict[str, int]:
        """Return metrics by name. Those that end in `_total` count from this object's creation."""
        return {}


CoreFactory = Callable[[Topology, int], ShardCore]

"""What the runner needs of a core: messages in; messages and changed rows out.

A core is a pure function of its inbox. It has no clock, randomness or I/O, and never iterates
over a set. What it does must not depend on how its input was batched, on when checkpoints were
taken, or on whether it was restored from one.
"""

from collections.abc import Callable, Iterator
from typing import Final, final

import orjson
from mypy_extensions import mypyc_attr

from crossbook_bus.envelope import Record, Stamp, seal, seal_notices
from crossbook_bus.errors import Fault
from crossbook_bus.formats import OLDEST, Format
from crossbook_bus.message import Message, Row
from crossbook_bus.topology import EVENTS, Address, Topology

# None deletes the row.
Changes = dict[str, str | None]


def encode(value: object) -> str:
    return orjson.dumps(value).decode()


@final
class Outbox:
    def __init__(self) -> None:
        self.queues: Final[dict[Address, list[Message]]] = {}
        self.replies: Final[dict[str, list[Message]]] = {}
        # Each with the length that the address's queue had.
        self._notices: Final[dict[Address, list[tuple[int, Row]]]] = {}

    def to(self, address: Address) -> list[Message]:
        """Always the same list, so a core may keep it."""
        return self.queues.setdefault(address, [])

    def to_each(self, topology: Topology, role: str) -> list[list[Message]]:
        return [self.to(shard) for shard in topology.shards(role)]

    def notify(self, events: Address, notice: Row) -> None:
        """For what readers of events may not expect. It is numbered apart, and sent beside the
        events with the number of the one that follows it."""
        self._notices.setdefault(events, []).append((len(self.to(events)), notice))

    def take_numbered(
        self, sender: str, sent: dict[str, int], stamp: Stamp, is_local: bool = False
    ) -> list[Record]:
        """Empties the queues into records, and moves each receiver's number in `sent` on."""
        records = self._take_notices(sender, sent, stamp.time)
        for address, messages in self.queues.items():
            if messages:
                to = f"{address[0]}-{address[1]}"
                number = sent.get(to, 0)
                sent[to] = number + len(messages)
                # Events are read by programs that know nothing of an upgrade.
                its = Stamp(stamp.time, OLDEST) if address[0] == EVENTS else stamp
                for record in seal(to, sender, number, its, messages, is_local):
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
            records += [
                (address, one) for one in seal_notices(to, sender, number, time, first, rows)
            ]
        self._notices.clear()
        return records

    def reply(self, gateway: str, reply: Message) -> None:
        """With no gateway, nobody is waiting."""
        waiting = self.replies.get(gateway)
        if waiting is not None:
            waiting.append(reply)
        elif gateway:
            self.replies[gateway] = [reply]


class StoredRows:
    """Rows that are kept as they are stored, for state that is seldom read."""

    def __init__(self) -> None:
        self._changes: Changes = {}

    def take_changes(self) -> Changes:
        changes = self._changes
        self._changes = {}
        return changes

    def restore(self, key: str, row: str) -> None:
        raise NotImplementedError

    def copy(self) -> Iterator[tuple[str, str]]:
        """Each key and row as they are at this call, which is quick."""
        raise NotImplementedError


@final
class Table(StoredRows):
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
        return _drained(list(self.rows), list(self.rows.values()))


def _drained(keys: list[str], rows: list[str]) -> Iterator[tuple[str, str]]:
    """To free them all at once would hold up the loop."""
    while keys:
        yield keys.pop(), rows.pop()


@mypyc_attr(allow_interpreted_subclasses=True)
class Core:
    def __init__(self, topology: Topology, index: int) -> None:
        self.topology: Final = topology
        self.index: Final = index
        self.outbox: Final = Outbox()
        # If a checkpoint is in a later format, the core is told to `follow` that first.
        self.format: Format = topology.first_format
        # `take_shown` may name here the keys that had no row when it was last called. If one has
        # gone again by the next checkpoint, the store never hears of it.
        self.new_keys: Final[list[str]] = []

    def parse(self, row: Row) -> Message:
        """The inverse of a message's `row`."""
        raise NotImplementedError

    def handle(self, message: Message, sender: str, now: int) -> None:
        """`now` is in Unix nanoseconds. It falls only when a wrong clock has been put right."""
        raise NotImplementedError

    def void(self, row: Row, sender: str, now: int) -> None:
        """In place of `handle`, for a message that the operator has voided: lets go of whatever
        waits for it. A Fault if the exchange cannot do without the message."""
        raise Fault(f"a {row[0]} from {sender} cannot be voided: other shards have acted on it")

    def follow(self, format: Format) -> None:
        """Follow this format's rules from now on. A core passes it on to its parts."""
        self.format = format

    def migrations(self) -> dict[int, Callable[[], None]]:
        """Return, by version, what converts the core's state from the format before that one.

        The shard runs each migration once, and then tells the core to `follow` its format.
        """
        return {}

    def awaits_answers(self) -> bool:
        """If so, its rows are about to change again, and are best shown then."""
        return False

    def take_shown(self) -> Changes:
        """Those of `take_changes` that gateways read. Called between batches."""
        return self.take_changes()

    def take_changes(self) -> Changes:
        """The rows that have changed, and have not been taken."""
        raise NotImplementedError

    def tables(self) -> list[StoredRows]:
        """Their rows and `live_rows` are what all changes so far add up to."""
        return []

    def live_rows(self) -> Iterator[tuple[str, str]]:
        """Those that are kept in another form, and must be encoded. Each with its key."""
        yield from ()

    def rows(self) -> Iterator[tuple[str, str]]:
        for table in self.tables():
            yield from table.copy()
        yield from self.live_rows()

    def restore(self, key: str, row: str) -> None:
        """Called on a new core for each row of a checkpoint, in key order."""
        raise NotImplementedError

    def restored(self) -> None:
        """Called after the last row."""

    def figures(self) -> dict[str, int]:
        """For metrics. Names that end in `_total` count from when this object was made."""
        return {}


MakeCore = Callable[[Topology, int], Core]

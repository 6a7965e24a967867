"""The two things that the exchange needs of the world: a log, which is the record, and a store,
which caches each shard's state. Any call may raise Unavailable, with its outcome unknown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from crossbook_bus import row_keys
from crossbook_bus.core import Changes
from crossbook_bus.envelope import Record
from crossbook_bus.topology import Address

Rows = list[tuple[str, str]]
# The offset of a checkpoint that does not exist.
NO_CHECKPOINT = -1


class LogEntry(NamedTuple):
    address: Address
    offset: int
    # None: the partition does not hold this offset, and the reader has stopped following it.
    record: bytes | None


class LogReader(Protocol):
    def follow(self, address: Address, offset: int) -> None: ...

    def drop(self, address: Address) -> None: ...

    async def poll(self, seconds: float) -> list[LogEntry]:
        """The next records of the followed partitions, or none after waiting this long."""

    async def close(self) -> None: ...


class Log(Protocol):
    async def partitions(self) -> dict[str, int]:
        """The exchange's topics that exist, with their partition counts."""

    async def create(self, topics: Mapping[str, int]) -> None: ...

    async def append(self, records: Sequence[Record]) -> None:
        """In any order; a failure may leave any of them in. Whatever follows from a record
        is never durable without it, and no gateway reads a reply that is not durable."""

    async def starts(self, addresses: Sequence[Address]) -> dict[Address, int]: ...

    async def ends(self, addresses: Sequence[Address]) -> dict[Address, int]:
        """The offset that each partition's next record will have: past all that was
        acknowledged, to anyone, before this call."""

    async def trim(self, address: Address, before: int) -> None: ...

    def reader(self) -> LogReader: ...

    def is_awaited(self, feed: Address) -> bool:
        """False only if no reader is waiting for it. When one begins to, every poll ends early."""

    async def check(self) -> None:
        """Raises Unavailable while records cannot be written or read, as far as is known."""


@dataclass(frozen=True)
class Scan:
    """Up to `limit` rows of an ordered table, with keys strictly between `after` and `before`."""

    after: str
    before: str
    limit: int
    backwards: bool = False

    @staticmethod
    def of(prefix: str, limit: int, past: str = "", backwards: bool = False) -> "Scan":
        """The rows under a prefix, starting beyond the key that ends in `past`."""
        if backwards:
            return Scan(prefix, prefix + (past or row_keys.LAST), limit, True)
        return Scan(prefix + past, prefix + row_keys.LAST, limit)


class StoreResult(NamedTuple):
    """All from one checkpoint."""

    offset: int
    # Those of the keys asked for that exist.
    rows: dict[str, str]
    scans: list[list[tuple[str, str]]]


class Checkpoint(NamedTuple):
    offset: int
    rows: dict[str, str]
    # Whether the rows match the checksum kept with them. None if there is none for this offset,
    # as after a write by a release of format 1.
    intact: bool | None


class Store(Protocol):
    async def offsets(self, shards: Sequence[Address]) -> dict[Address, int]:
        """How far into its inbox each shard's checkpoint reaches."""

    async def read(
        self, shard: Address, wanted: Sequence[str], scans: Sequence[Scan]
    ) -> StoreResult: ...

    async def load(self, shard: Address) -> Checkpoint: ...

    async def save(self, shard: Address, before: int, offset: int, changes: Changes) -> bool:
        """Moves the checkpoint from `before` to `offset`, all at once. False, with nothing written,
        if it stands at neither: at the same offset, every owner has the same state."""

    async def replace(self, shard: Address, before: int, offset: int, rows: dict[str, str]) -> bool:
        """As `save`, but `rows` is the whole checkpoint, and gets a new checksum. It is written
        even if `before` is `offset`."""

    async def lease(self, replica: str, shards: Sequence[Address]) -> list[Address]:
        """Renews the replica's lease among those that offer the same shards; returns its share."""

    async def resign(self, replica: str, shards: Sequence[Address]) -> None: ...


class ClockRegister(Protocol):
    async def vote(self, voter: str, time: int) -> list[int]:
        """Takes one clock's reading. Returns what each voter's clock says now, and its own."""

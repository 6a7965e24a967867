"""The interfaces that adapters implement: a log, which is the source of truth, and a store, which
caches each shard's state. Any call may raise Unavailable, and its outcome is then unknown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from crossbook_bus import row_keys
from crossbook_bus.core import Changes
from crossbook_bus.envelope import Record
from crossbook_bus.topology import Address

Rows = list[tuple[str, str]]
# A checkpoint that does not exist has this offset.
NO_CHECKPOINT = -1


class LogEntry(NamedTuple):
    address: Address
    offset: int
    # None means that the offset is out of range, and that the reader has dropped the partition.
    record: bytes | None


class LogReader(Protocol):
    def follow(self, address: Address, offset: int) -> None: ...

    def drop(self, address: Address) -> None: ...

    async def poll(self, seconds: float) -> list[LogEntry]:
        """Return the next records of the followed partitions, or none if `seconds` pass first."""

    async def close(self) -> None: ...


class Log(Protocol):
    async def partitions(self) -> dict[str, int]:
        """Return the partition count of each of the exchange's topics that exists."""

    async def create(self, topics: Mapping[str, int]) -> None: ...

    async def append(self, records: Sequence[Record]) -> None:
        """Append the records in any order. After a failure, any of them may have been written.

        A record's effects are never durable before the record is, and no gateway reads a reply
        whose cause is not durable.
        """

    async def starts(self, addresses: Sequence[Address]) -> dict[Address, int]: ...

    async def ends(self, addresses: Sequence[Address]) -> dict[Address, int]:
        """Return each partition's next offset, which is past every record that was acknowledged to
        any process before this call."""

    async def trim(self, address: Address, before: int) -> None: ...

    def reader(self) -> LogReader: ...

    def has_waiting_reader(self, feed: Address) -> bool:
        """Return False only if no reader is waiting on this feed. If one then starts to wait, the
        other readers' polls return early."""

    async def check(self) -> None:
        """Raise Unavailable if it is known that records cannot be written or read."""


@dataclass(frozen=True)
class Scan:
    """Up to `limit` rows of an ordered table, with keys strictly between `after` and `before`."""

    after: str
    before: str
    limit: int
    backwards: bool = False

    @staticmethod
    def of(prefix: str, limit: int, cursor: str = "", backwards: bool = False) -> "Scan":
        """Scan the rows under `prefix`, starting beyond the key `prefix + cursor`."""
        if backwards:
            return Scan(prefix, prefix + (cursor or row_keys.LAST), limit, True)
        return Scan(prefix + cursor, prefix + row_keys.LAST, limit)


class StoreResult(NamedTuple):
    offset: int
    # A requested key that has no row is left out.
    rows: dict[str, str]
    scans: list[Rows]


class Checkpoint(NamedTuple):
    offset: int
    rows: dict[str, str]
    # `intact` says whether the rows match their checksum. It is None if there is no checksum for
    # this offset, as after a write by a release that predates `Format.has_checksums`.
    intact: bool | None


class Store(Protocol):
    async def offsets(self, shards: Sequence[Address]) -> dict[Address, int]:
        """Return the inbox offset of each shard's checkpoint."""

    async def read(self, shard: Address, keys: Sequence[str], scans: Sequence[Scan]) -> StoreResult:
        """Read the keys and run the scans, all on the checkpoint at the result's `offset`."""

    async def load(self, shard: Address) -> Checkpoint: ...

    async def save(self, shard: Address, before: int, offset: int, changes: Changes) -> bool:
        """Apply the changes and move the checkpoint from `before` to `offset`, atomically.

        If it is at `offset` already, write nothing and return True, since every owner has the same
        state there. If it is at any other offset, write nothing and return False.
        """

    async def replace(self, shard: Address, before: int, offset: int, rows: dict[str, str]) -> bool:
        """Do as `save` does, but replace the whole checkpoint with `rows` and a new checksum. The
        rows are written even if `before` equals `offset`."""

    async def lease(self, replica: str, shards: Sequence[Address]) -> list[Address]:
        """Renew the replica's lease, and return its share of the shards that it offers to run."""

    async def resign(self, replica: str, shards: Sequence[Address]) -> None: ...


class ClockRegister(Protocol):
    async def vote(self, voter: str, time: int) -> list[int]:
        """Record one clock's reading. Return the time now by each voter's clock and the store's."""

"""A log's topics, and the shards that read them."""

from dataclasses import dataclass
from typing import Final, NamedTuple

from crossbook_bus.formats import Format
from crossbook_bus.partitioning import partition_of

# Not inboxes: events for downstream readers, answers and changed rows for gateways, entries for the
# history, and shards' snapshots.
EVENTS: Final = "events"
REPLIES: Final = "replies"
FEED: Final = "feed"
HISTORY: Final = "history"
SNAPSHOTS: Final = "snapshots"
GENESIS: Final = "genesis"

DEFAULT_PARTITIONS: Final = 8
MAX_PARTITIONS: Final = 256


class Address(NamedTuple):
    """One partition. A shard is named after its inbox."""

    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}-{self.partition}"


GENESIS_LOG: Final = Address(GENESIS, 0)


@dataclass(frozen=True)
class Roles:
    """The kinds of shard, each named after its topic. Their order is a stored format: it decides
    which partition holds a shard's snapshots, its feed and its entries."""

    # One shard each, and one for each partition.
    single: tuple[str, ...]
    split: tuple[str, ...]


class Void(NamedTuple):
    """Names a message by its sender's number. With no sender, a whole record by its offset."""

    shard: str
    sender: str
    number: int


@dataclass(frozen=True)
class Topology:
    """What the genesis topic says. The first four fields are fixed when the exchange is created."""

    # Random, so that a checkpoint of another exchange is never taken for this one's.
    exchange_id: str
    partitions: int
    roles: Roles
    # The format that a replay starts in, and the one that the exchange has been switched to.
    first_format: Format
    format: Format
    voided: frozenset[Void] = frozenset()

    def shards(self, *roles: str) -> list[Address]:
        """Every shard of these roles, or of all."""
        sizes = self._inboxes()
        return [Address(role, index) for role in roles or sizes for index in range(sizes[role])]

    def topics(self) -> dict[str, int]:
        """Each topic's partition count."""
        inboxes, others = self._inboxes(), dict.fromkeys((EVENTS, REPLIES), self.partitions)
        by_shard = dict.fromkeys((SNAPSHOTS, FEED, HISTORY), sum(inboxes.values()))
        return {GENESIS: 1, **inboxes, **others, **by_shard}

    def _inboxes(self) -> dict[str, int]:
        split = dict.fromkeys(self.roles.split, self.partitions)
        return dict.fromkeys(self.roles.single, 1) | split

    def replies(self, gateway: str) -> Address:
        return Address(REPLIES, partition_of(gateway, self.partitions))

    def snapshots(self, shard: Address) -> Address:
        return Address(SNAPSHOTS, self.shards().index(shard))

    def feed(self, shard: Address) -> Address:
        return Address(FEED, self.shards().index(shard))

    def history(self, shard: Address) -> Address:
        return Address(HISTORY, self.shards().index(shard))

"""Describes an exchange's topics and partitions, and the shards that read them."""

from dataclasses import dataclass
from typing import Final, NamedTuple

from crossbook_bus.formats import Format
from crossbook_bus.partitioning import partition_of

# These topics are not shards' inboxes. They carry, in order: events for downstream consumers,
# replies and changed rows for gateways, entries for the history, snapshots, and the topology.
EVENTS: Final = "events"
REPLIES: Final = "replies"
FEED: Final = "feed"
HISTORY: Final = "history"
SNAPSHOTS: Final = "snapshots"
GENESIS: Final = "genesis"

DEFAULT_PARTITIONS: Final = 8
MAX_PARTITIONS: Final = 256


class Address(NamedTuple):
    """One partition of a topic. A shard is named after the partition that is its inbox."""

    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}-{self.partition}"


GENESIS_LOG: Final = Address(GENESIS, 0)


@dataclass(frozen=True)
class Roles:
    """The kinds of shard, each named after its topic. Their order is a stored format: it decides
    which partition holds a shard's snapshots, its feed and its entries."""

    # A role in `single` has one shard, and a role in `split` has one for each partition.
    single: tuple[str, ...]
    split: tuple[str, ...]


class Void(NamedTuple):
    """A message that the operator has voided, identified by its sender's sequence number.

    With an empty `sender`, `number` is an inbox offset, and the whole record there is voided.
    """

    shard: str
    sender: str
    number: int


@dataclass(frozen=True)
class Topology:
    """The contents of the genesis topic. The first four fields never change."""

    # The id is random, so that another exchange's checkpoint is never mistaken for this one's.
    exchange_id: str
    partitions: int
    roles: Roles
    # A replay starts in `first_format`, and the exchange has since been switched to `format`.
    first_format: Format
    format: Format
    voided: frozenset[Void] = frozenset()

    def shards(self, *roles: str) -> list[Address]:
        """Return the shards of these roles, or every shard if no role is given."""
        sizes = self._inboxes()
        return [Address(role, index) for role in roles or sizes for index in range(sizes[role])]

    def topics(self) -> dict[str, int]:
        """Return each topic's partition count."""
        inboxes, others = self._inboxes(), dict.fromkeys((EVENTS, REPLIES), self.partitions)
        by_shard = dict.fromkeys((SNAPSHOTS, FEED, HISTORY), sum(inboxes.values()))
        return {GENESIS: 1, **inboxes, **others, **by_shard}

    def topics_in_use(self) -> set[str]:
        is_used = {FEED: self.format.has_feed, HISTORY: self.format.has_history}
        return {topic for topic in self.topics() if is_used.get(topic, True)}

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

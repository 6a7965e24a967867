"""The exchange's kinds of shard, and which shard each account and pair belongs to."""

from typing import Final

from crossbook_bus.partitioning import partition_of
from crossbook_bus.topology import Address, Roles, Topology
from crossbook_common.values.names import pair_name

REGISTRY: Final = "registry"
EXPIRY: Final = "expiry"
SETTLEMENT: Final = "settlement"
MATCHER: Final = "matcher"
ROLES: Final = Roles(single=(REGISTRY, EXPIRY), split=(SETTLEMENT, MATCHER))

REGISTRY_SHARD: Final = Address(REGISTRY, 0)
EXPIRY_SHARD: Final = Address(EXPIRY, 0)


def settlement_of(topology: Topology, account: str) -> Address:
    return Address(SETTLEMENT, partition_of(account, topology.partitions))


def matcher_of(topology: Topology, base: str, quote: str) -> Address:
    return Address(MATCHER, partition_of(pair_name(base, quote), topology.partitions))

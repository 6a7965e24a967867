"""Works out, for the health checks, whether the exchange's partitions can be written and read."""

import time

from crossbook_bus.adapters.kafka.cluster import ClusterClient
from crossbook_bus.adapters.kafka.failures import NO_LEADER, TOO_FEW_REPLICAS, pick_failure, refused
from crossbook_bus.adapters.kafka.topics import majority, settings_of
from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import SNAPSHOTS, Address


class PartitionHealth:
    """Combines metadata with recent failures. It ignores snapshots, which trading does not need."""

    def __init__(self, cluster: ClusterClient) -> None:
        self._cluster = cluster
        # Each partition's last failure in this process is kept with the time when it expires.
        self._failures: dict[Address, tuple[Unavailable, float]] = {}

    def record_failure(self, address: Address, failure: Unavailable, seconds: float) -> None:
        if address.topic != SNAPSHOTS:
            self._failures[address] = failure, time.monotonic() + seconds

    def clear(self, address: Address) -> None:
        self._failures.pop(address, None)

    async def check(self) -> None:
        cluster, now = self._cluster, time.monotonic()
        topics = dict(sorted(cluster.topics.items()))
        topics.pop(cluster.settings.topic(SNAPSHOTS), None)
        # Each topic with under a majority in sync has its lowest count of in-sync replicas here.
        in_sync: dict[str, int] = {}
        for topic, partitions in topics.items():
            for one in partitions:
                if one.leader is None:
                    raise refused(topic, NO_LEADER, "Write")
                if one.in_sync < majority(one.replicas):
                    in_sync[topic] = min(in_sync.get(topic, one.in_sync), one.in_sync)
        leaders = {one.leader for partitions in topics.values() for one in partitions}
        if failures := [why for broker, why in cluster.failed_brokers.items() if broker in leaders]:
            raise pick_failure(failures)
        for topic, settings in (await settings_of(cluster, in_sync)).items():
            if in_sync[topic] < int(settings.get("min.insync.replicas", in_sync[topic] + 1)):
                raise refused(topic, TOO_FEW_REPLICAS, "Write")
        if recent := [failure for failure, until in self._failures.values() if until > now]:
            raise pick_failure(recent)

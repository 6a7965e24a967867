"""Tells whether the exchange's partitions can be written and read, for the health checks."""

import time

from crossbook_bus.adapters.kafka.cluster import Cluster
from crossbook_bus.adapters.kafka.failures import NO_LEADER, TOO_FEW_REPLICAS, refused
from crossbook_bus.adapters.kafka.routing import first_of
from crossbook_bus.adapters.kafka.topics import majority, settings_of
from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import SNAPSHOTS, Address


class PartitionHealth:
    """Snapshots are left out: trading goes on without them."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        # What this process's own requests have met, and until when that counts.
        self._met: dict[Address, tuple[Unavailable, float]] = {}

    def note(self, address: Address, failure: Unavailable, seconds: float) -> None:
        if address.topic != SNAPSHOTS:
            self._met[address] = failure, time.monotonic() + seconds

    def clear(self, address: Address) -> None:
        self._met.pop(address, None)

    async def check(self) -> None:
        cluster, now = self._cluster, time.monotonic()
        topics = dict(sorted(cluster.topics.items()))
        topics.pop(cluster.settings.topic(SNAPSHOTS), None)
        thin: dict[str, int] = {}
        for topic, partitions in topics.items():
            for one in partitions:
                if one.leader is None:
                    raise refused(topic, NO_LEADER, "Write")
                if one.in_sync < majority(one.copies):
                    thin[topic] = min(thin.get(topic, one.in_sync), one.in_sync)
        leaders = {one.leader for partitions in topics.values() for one in partitions}
        if silent := [why for broker, why in cluster.silent.items() if broker in leaders]:
            raise first_of(silent)
        for topic, settings in (await settings_of(cluster, thin)).items():
            if thin[topic] < int(settings.get("min.insync.replicas", thin[topic] + 1)):
                raise refused(topic, TOO_FEW_REPLICAS, "Write")
        if met := [failure for failure, until in self._met.values() if until > now]:
            raise first_of(met)

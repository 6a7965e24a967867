"""Kafka's Metadata request in version 7, the first that has leader epochs. aiokafka stops at 5."""

from collections.abc import Collection
from typing import Any, NamedTuple

from aiokafka.protocol import metadata
from aiokafka.protocol.api import Request, Response
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String

_TEXT = String("utf-8")
_PARTITION = Schema(
    *(("error_code", Int16), ("partition", Int32), ("leader", Int32), ("leader_epoch", Int32)),
    *((nodes, Array(Int32)) for nodes in ("replicas", "isr", "offline_replicas")),
)
_TOPIC = Schema(
    ("error_code", Int16),
    ("topic", _TEXT),
    ("is_internal", Boolean),
    ("partitions", Array(_PARTITION)),
)


class ResponseV7(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 7
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", Array(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", Array(_TOPIC)),
    )


class _RequestV7(metadata.MetadataRequest_v5):  # type: ignore[misc]
    API_VERSION, RESPONSE_TYPE = 7, ResponseV7


class MetadataRequest(Request[_RequestV7]):  # type: ignore[misc]
    """A request for the metadata of these topics, or of all if None. It disables auto-creation,
    which would recreate a deleted topic with one partition, and so obstruct its restore."""

    API_KEY = 3

    def __init__(self, topics: Collection[str] | None) -> None:
        self._topics = None if topics is None else list(topics)

    def build(self, version: Any) -> Any:
        return version(self._topics, False)


class PartitionMetadata(NamedTuple):
    # The epoch rises with each change of leader.
    epoch: int
    leader: str | None
    # The followers are the other replicas whose brokers are alive.
    followers: tuple[str, ...]
    replicas: int
    in_sync: int


class ClusterMetadata(NamedTuple):
    """One broker's view of the cluster. Brokers are named HOST:PORT."""

    brokers: dict[int, str]
    controller: str | None
    topics: dict[str, list[PartitionMetadata]]
    # Each topic that the broker could not describe has an error code here.
    errors: dict[str, int]


def parse_response(response: Any) -> ClusterMetadata:
    brokers = {
        node: f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        for node, host, port, _ in response.brokers
    }
    found = ClusterMetadata(brokers, brokers.get(response.controller_id), {}, {})
    for code, topic, _, partitions in response.topics:
        if code:
            found.errors[topic] = code
            continue
        by_index = sorted(partitions, key=lambda partition: partition[1])
        found.topics[topic] = [
            PartitionMetadata(
                epoch,
                brokers.get(leader),
                tuple(brokers[node] for node in replicas if node != leader and node in brokers),
                len(replicas),
                len(in_sync),
            )
            for _, _, leader, epoch, replicas, in_sync, _ in by_index
        ]
    return found

"""Sends a request about several partitions to each one's leader, and retries if a leader moves."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from crossbook_bus.adapters.kafka.cluster import ClusterClient
from crossbook_bus.adapters.kafka.connections import PAUSE_SECONDS, RETRY_SECONDS, BrokerConnections
from crossbook_bus.adapters.kafka.failures import refused
from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import Address

# Requests and responses group their rows by topic. A row starts with its partition's number.
PartitionRow = tuple[Any, ...]
RowsByAddress = Mapping[Address, PartitionRow]
RowsByTopic = list[tuple[str, list[PartitionRow]]]


@dataclass(frozen=True)
class RequestKind:
    """A kind of Kafka request: how to build it, and where its response has the error code."""

    # `operation` is the name that Kafka's ACLs give it.
    operation: str
    build: Callable[[RowsByTopic], Any]
    error_at: int = 1


async def send_to_broker(
    cluster: ClusterClient,
    connections: BrokerConnections,
    broker: str,
    kind: RequestKind,
    values: RowsByAddress,
) -> dict[Address, PartitionRow | Unavailable]:
    """Send one request, and return each partition's row of the response, even if it is an error."""
    topics: dict[str, list[PartitionRow]] = {}
    for (topic, partition), value in values.items():
        topics.setdefault(cluster.settings.topic(topic), []).append((partition, *value))
    try:
        response = await connections.send(broker, kind.build(list(topics.items())))
    except Unavailable as error:
        return dict.fromkeys(values, error)
    prefix = cluster.settings.topic("")
    return {
        Address(topic.removeprefix(prefix), row[0]): row
        for topic, rows, *_ in response.topics
        for row in rows
    }


async def send_to_leaders(
    cluster: ClusterClient, connections: BrokerConnections, kind: RequestKind, values: RowsByAddress
) -> tuple[dict[Address, PartitionRow], dict[Address, Unavailable]]:
    """Return the response rows of the partitions that succeeded, and the errors of the others."""
    await cluster.ensure_metadata(values)
    loop = asyncio.get_running_loop()
    deadline, answers = loop.time() + RETRY_SECONDS, {}
    remaining: Collection[Address] = values
    while True:
        groups, failures = cluster.group_by_leader(remaining, kind.operation)
        sends = [
            send_to_broker(cluster, connections, broker, kind, {one: values[one] for one in group})
            for broker, group in groups.items()
        ]
        for outcomes in [await sends[0]] if len(sends) == 1 else await asyncio.gather(*sends):
            for address, outcome in outcomes.items():
                if isinstance(outcome, Unavailable):
                    failures[address] = outcome
                elif code := outcome[kind.error_at]:
                    topic = cluster.settings.topic(address.topic)
                    failures[address] = refused(topic, code, kind.operation)
                else:
                    answers[address] = outcome
        if failures:
            cluster.refresh_soon()
        if not failures or loop.time() >= deadline:
            return answers, failures
        remaining = failures
        await asyncio.sleep(PAUSE_SECONDS)

"""Takes a request about several partitions to each one's leader, and follows leaders that move."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from crossbook_bus.adapters.kafka.cluster import Cluster
from crossbook_bus.adapters.kafka.connections import BrokerConnections
from crossbook_bus.adapters.kafka.failures import refused
from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import Address

# Long enough for a leader that hands over. One that has died takes the cluster longer.
RETRY_SECONDS = 2
PAUSE_SECONDS = 0.1
# A request's and a response's rows by topic. A row starts with its partition's number.
Topics = list[tuple[str, list[tuple[Any, ...]]]]
Row = tuple[Any, ...]


@dataclass(frozen=True)
class Question:
    # The ACL's name for it.
    operation: str
    request: Callable[[Topics], Any]
    error_column: int = 1


def by_leader(
    cluster: Cluster, addresses: Collection[Address], operation: str
) -> tuple[dict[str, list[Address]], dict[Address, Unavailable]]:
    """And the partitions that have none."""
    groups: dict[str, list[Address]] = {}
    failures = {}
    for address in addresses:
        try:
            groups.setdefault(cluster.partition(address, operation)[0], []).append(address)
        except Unavailable as error:
            failures[address] = error
    return groups, failures


async def ask_one(
    cluster: Cluster,
    line: BrokerConnections,
    broker: str,
    question: Question,
    values: Mapping[Address, Row],
) -> dict[Address, Row | Unavailable]:
    """Each partition's row of the response, whatever its error code."""
    topics: dict[str, list[Row]] = {}
    for (topic, partition), value in values.items():
        topics.setdefault(cluster.settings.topic(topic), []).append((partition, *value))
    try:
        response = await line.send(broker, question.request(list(topics.items())))
    except Unavailable as error:
        return dict.fromkeys(values, error)
    return dict(_rows(cluster, response))


def _rows(cluster: Cluster, response: Any) -> Iterator[tuple[Address, Row]]:
    prefix = cluster.settings.topic("")
    for topic, rows, *_ in response.topics:
        for row in rows:
            yield Address(topic.removeprefix(prefix), row[0]), row


async def ask_leaders(
    cluster: Cluster, line: BrokerConnections, question: Question, values: Mapping[Address, Row]
) -> tuple[dict[Address, Row], dict[Address, Unavailable]]:
    """The rows of the partitions that answered well, and why the others did not."""
    await cluster.meet(values)
    loop = asyncio.get_running_loop()
    give_up, answers = loop.time() + RETRY_SECONDS, {}
    left: Collection[Address] = values
    while True:
        groups, failures = by_leader(cluster, left, question.operation)
        asks = [
            ask_one(cluster, line, broker, question, {one: values[one] for one in addresses})
            for broker, addresses in groups.items()
        ]
        for outcomes in [await asks[0]] if len(asks) == 1 else await asyncio.gather(*asks):
            for address, outcome in outcomes.items():
                if isinstance(outcome, Unavailable):
                    failures[address] = outcome
                elif code := outcome[question.error_column]:
                    topic = cluster.settings.topic(address.topic)
                    failures[address] = refused(topic, code, question.operation)
                else:
                    answers[address] = outcome
        if failures:
            cluster.hurry()
        if not failures or loop.time() >= give_up:
            return answers, failures
        left = failures
        await asyncio.sleep(PAUSE_SECONDS)


def first_of(failures: Iterable[Unavailable]) -> Unavailable:
    """The same one each time, so that a lasting outage is logged once."""
    failure = min(failures, key=str)
    return Unavailable(str(failure), failure.outage)

"""Creates topics, and judges the settings of those that exist."""

import asyncio
from collections.abc import Collection, Iterator, Mapping

from aiokafka import errors
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from crossbook_bus.adapters.kafka.cluster import Cluster
from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.topology import EVENTS, FEED, HISTORY, REPLIES

MAX_BATCH_BYTES = 1_000_000
CREATE_SECONDS = 30
_SAFE_COPIES = 3
_FOR_EVER, _NEVER = -1, 2**63 - 1
_MINUTE_MS, _HOUR_MS, _DAY_MS = 60_000, 3_600_000, 86_400_000
# The others are trimmed by their readers, and never by age.
_RETENTION_MS = {EVENTS: 7 * _DAY_MS, REPLIES: 10 * _MINUTE_MS, FEED: 2 * _MINUTE_MS}
# Kafka deletes whole segments, so a record outlives its time by up to one segment's span.
_SEGMENT_MS = {EVENTS: _HOUR_MS, REPLIES: _MINUTE_MS, FEED: _MINUTE_MS}
_SEGMENT_BYTES = 128 * 1024 * 1024


def majority(copies: int) -> int:
    return copies // 2 + 1


async def create(cluster: Cluster, topics: Mapping[str, int]) -> None:
    """A description of the cluster leaves out brokers that are down. Its controller counts them,
    and gives them replicas, so the number of copies is found by asking for the most."""
    chosen = cluster.settings.replication
    fewest = chosen or min(_SAFE_COPIES, len(cluster.seeds))
    broker, found = await cluster.describe([])
    for copies in range(chosen or _SAFE_COPIES, fewest - 1, -1):
        try:
            try:
                return await _create(cluster, broker, topics, copies)
            except errors.NotControllerError:
                return await _create(cluster, found.controller or broker, topics, copies)
        except errors.InvalidReplicationFactorError:
            continue
        except errors.KafkaError as error:
            raise Unavailable(f"cannot create topics yet: {error}", Outage.KAFKA_REFUSES) from None
    raise Unavailable(
        f"Kafka has too few brokers for {fewest} copies of each partition; start the others, or "
        "give a lower --replication",
        Outage.KAFKA_TOO_FEW_REPLICAS,
    )


async def _create(cluster: Cluster, broker: str, topics: Mapping[str, int], copies: int) -> None:
    syncs = copies == 1 and not cluster.settings.unsynced
    new: list[tuple[object, ...]] = [
        (cluster.settings.topic(topic), count, copies, [], _settings(topic, copies, syncs))
        for topic, count in topics.items()
    ]
    request, line = CreateTopicsRequest(new, CREATE_SECONDS * 1000, False), cluster.line()
    try:
        response = await line.send(broker, request, CREATE_SECONDS)
    finally:
        line.close()
    for name, code, detail in response.topic_errors:
        error = errors.for_code(code)(*filter(None, [detail]))
        if error.retriable or isinstance(error, errors.InvalidReplicationFactorError):
            raise error
        if code not in (0, errors.TopicAlreadyExistsError.errno):
            raise Fault(f"Kafka refuses to create {name}: {error}")


def _retention(topic: str) -> dict[str, str]:
    return {
        "cleanup.policy": "delete",
        "retention.ms": str(_RETENTION_MS.get(topic, _FOR_EVER)),
        "retention.bytes": str(_FOR_EVER),
    }


def _settings(topic: str, copies: int, syncs: bool) -> list[tuple[str, str]]:
    settings = {
        **_retention(topic),
        "segment.ms": str(_SEGMENT_MS.get(topic, _DAY_MS)),
        "segment.bytes": str(_SEGMENT_BYTES),
        "max.message.bytes": str(2 * MAX_BATCH_BYTES),
        "min.insync.replicas": str(majority(copies)),
        "unclean.leader.election.enable": "false",
    }
    # The feed is never synced, since a lost update is made up from a checkpoint.
    if topic == FEED or syncs:
        settings["flush.messages"] = str(_NEVER if topic == FEED else 1)
    return list(settings.items())


async def settings_of(cluster: Cluster, names: Collection[str]) -> dict[str, dict[str, str]]:
    """A topic that this user may not describe comes with none."""
    if not names:
        return {}
    resources = [(ConfigResourceType.TOPIC, name, None) for name in names]
    _, response = await cluster.ask_any(DescribeConfigsRequest(resources))
    return {
        name: {setting: value for setting, value, *_ in settings}
        for *_, name, settings in response.resources
    }


async def review(cluster: Cluster, topics: Collection[str]) -> list[str]:
    """Return warnings, each naming its topics. Raise a Fault if a topic can lose an answered
    command, or if Kafka would delete what a rebuild needs, as it does after a week in a topic that
    was made by hand, or by the broker on first use."""
    names = {cluster.settings.topic(topic): topic for topic in topics}
    (_, found), settings = await asyncio.gather(
        cluster.describe(names), settings_of(cluster, names)
    )
    warnings: dict[str, list[str]] = {}
    losses: dict[str, list[str]] = {}
    # An operator who asks for one copy in a cluster has chosen to rely on one broker's disk.
    could_have_more = len(found.brokers) > 1 and cluster.settings.replication != 1
    for name, topic in names.items():
        given = settings[name]
        for setting, needed in ({} if topic in _RETENTION_MS else _retention(topic)).items():
            if given.get(setting, needed) == needed:
                continue
            if topic == HISTORY:
                warning = f"{setting}={given[setting]}, so the history can lose entries unread"
                warnings[f"{warning}; set it to {needed}"] = [name]
            else:
                raise Fault(
                    f"the topic {name} has {setting}={given[setting]}, so Kafka would delete "
                    f"records that a rebuild needs; set it to {needed}"
                )
        copies = min((one.copies for one in found.topics.get(name, ())), default=_SAFE_COPIES)
        for warning in _drawbacks(topic, given, copies):
            warnings.setdefault(warning, []).append(name)
        # The feed is no record, and need not be as safe.
        for loss in _ways_to_lose(given, copies, could_have_more) if topic != FEED else ():
            losses.setdefault(loss, []).append(name)
    every = names.keys() - {cluster.settings.topic(FEED)}
    if losses and not cluster.settings.unsynced:
        heading = "these topics are not durable; mend them, or for a test give --unsynced"
        raise Fault("\n  ".join([heading, *_by_topic(losses, every)]))
    return _by_topic(losses | warnings, every)


def _by_topic(findings: Mapping[str, list[str]], every: set[str]) -> list[str]:
    return [
        f"{'every topic' if every <= set(which) else ', '.join(which)}: {finding}"
        for finding, which in findings.items()
    ]


def _ways_to_lose(given: dict[str, str], copies: int, could_have_more: bool) -> Iterator[str]:
    if not given:
        yield "its settings were not checked; allow this user DescribeConfigs"
        return
    least = int(given.get("min.insync.replicas", 1))
    if copies == 1 and given.get("flush.messages") != "1":
        yield "one copy, not synced, so a power cut loses answered commands; set flush.messages=1"
    if copies == 1 and could_have_more:
        yield "one copy, which is lost with its broker; reassign it to 3 replicas"
    if copies > 1 and least < majority(copies):
        yield (
            f"min.insync.replicas={least} of {copies} copies, so answered commands can be lost "
            f"with a broker; set it to {majority(copies)}"
        )
    if copies > 1 and given.get("unclean.leader.election.enable") == "true":
        yield "unclean.leader.election.enable=true, so answered commands can be lost; turn it off"


def _drawbacks(topic: str, given: dict[str, str], copies: int) -> Iterator[str]:
    if (least := int(given.get("min.insync.replicas", 1))) >= copies > 1:
        yield (
            f"min.insync.replicas={least} of {copies} copies, so trading stops whenever a broker "
            "does; it needs 3 replicas and a minimum of 2"
        )
    if int(given.get("segment.ms", 0)) > _RETENTION_MS.get(topic, float("inf")) / 2:
        yield f"records outlive retention.ms by segment.ms; set segment.ms={_SEGMENT_MS[topic]}"

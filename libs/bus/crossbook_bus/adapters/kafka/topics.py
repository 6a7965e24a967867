"""Creates topics, and validates the settings of those that exist."""

import asyncio
from collections.abc import Collection, Iterator, Mapping

from aiokafka import errors
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from crossbook_bus.adapters.kafka.cluster import ClusterClient
from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.topology import EVENTS, FEED, HISTORY, REPLIES

MAX_BATCH_BYTES = 1_000_000
CREATE_SECONDS = 30
_SAFE_REPLICAS = 3
_UNLIMITED, _NEVER = -1, 2**63 - 1
_MINUTE_MS, _HOUR_MS, _DAY_MS = 60_000, 3_600_000, 86_400_000
# Topics that are not listed here are trimmed by their readers, and never by age.
_RETENTION_MS = {EVENTS: 7 * _DAY_MS, REPLIES: 10 * _MINUTE_MS, FEED: 2 * _MINUTE_MS}
# Kafka deletes whole segments, so a record can outlive its retention by one segment's span.
_SEGMENT_MS = {EVENTS: _HOUR_MS, REPLIES: _MINUTE_MS, FEED: _MINUTE_MS}
_SEGMENT_BYTES = 128 * 1024 * 1024


def majority(replicas: int) -> int:
    return replicas // 2 + 1


async def create(cluster: ClusterClient, topics: Mapping[str, int]) -> None:
    """Create the topics with the highest replication factor that the controller accepts.

    Metadata omits brokers that are down, but the controller counts them and assigns them replicas.
    So the factor is found by trying the highest first.
    """
    chosen = cluster.settings.replication
    fewest = chosen or min(_SAFE_REPLICAS, len(cluster.seeds))
    broker, found = await cluster.describe([])
    for replicas in range(chosen or _SAFE_REPLICAS, fewest - 1, -1):
        try:
            try:
                return await _create(cluster, broker, topics, replicas)
            except errors.NotControllerError:
                return await _create(cluster, found.controller or broker, topics, replicas)
        except errors.InvalidReplicationFactorError:
            continue
        except errors.KafkaError as error:
            raise Unavailable(f"cannot create topics yet: {error}", Outage.KAFKA_REFUSES) from None
    raise Unavailable(
        f"Kafka has too few brokers for {fewest} copies of each partition; start the others, or "
        "give a lower --replication",
        Outage.KAFKA_TOO_FEW_REPLICAS,
    )


async def _create(
    cluster: ClusterClient, broker: str, topics: Mapping[str, int], replicas: int
) -> None:
    syncs = replicas == 1 and not cluster.settings.unsynced
    new: list[tuple[object, ...]] = [
        (cluster.settings.topic(topic), count, replicas, [], _settings(topic, replicas, syncs))
        for topic, count in topics.items()
    ]
    request = CreateTopicsRequest(new, CREATE_SECONDS * 1000, False)
    connections = cluster.new_connections()
    try:
        response = await connections.send(broker, request, CREATE_SECONDS)
    finally:
        connections.close()
    for name, code, detail in response.topic_errors:
        error = errors.for_code(code)(*filter(None, [detail]))
        if error.retriable or isinstance(error, errors.InvalidReplicationFactorError):
            raise error
        if code not in (0, errors.TopicAlreadyExistsError.errno):
            raise Fault(f"Kafka refuses to create {name}: {error}")


def _retention(topic: str) -> dict[str, str]:
    return {
        "cleanup.policy": "delete",
        "retention.ms": str(_RETENTION_MS.get(topic, _UNLIMITED)),
        "retention.bytes": str(_UNLIMITED),
    }


def _settings(topic: str, replicas: int, syncs: bool) -> list[tuple[str, str]]:
    settings = {
        **_retention(topic),
        "segment.ms": str(_SEGMENT_MS.get(topic, _DAY_MS)),
        "segment.bytes": str(_SEGMENT_BYTES),
        "max.message.bytes": str(2 * MAX_BATCH_BYTES),
        "min.insync.replicas": str(majority(replicas)),
        "unclean.leader.election.enable": "false",
    }
    # The feed is never synced, since a gateway recovers from a lost update with a checkpoint.
    if topic == FEED or syncs:
        settings["flush.messages"] = str(_NEVER if topic == FEED else 1)
    return list(settings.items())


async def settings_of(cluster: ClusterClient, names: Collection[str]) -> dict[str, dict[str, str]]:
    """Return each topic's settings, which are empty if this user may not describe them."""
    if not names:
        return {}
    resources = [(ConfigResourceType.TOPIC, name, None) for name in names]
    _, response = await cluster.send_to_any(DescribeConfigsRequest(resources))
    return {
        name: {setting: value for setting, value, *_ in settings}
        for *_, name, settings in response.resources
    }


async def review(cluster: ClusterClient, topics: Collection[str]) -> list[str]:
    """Return warnings about the topics' settings, each naming its topics.

    Raise a Fault if a topic can lose an answered command, or if Kafka would delete records that a
    rebuild needs. It does so after a week in a topic that was created with the defaults.
    """
    names = {cluster.settings.topic(topic): topic for topic in topics}
    requests = (cluster.describe(names), settings_of(cluster, names))
    (_, found), settings = await asyncio.gather(*requests)
    warnings: dict[str, list[str]] = {}
    risks: dict[str, list[str]] = {}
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
        replicas = min((one.replicas for one in found.topics.get(name, ())), default=_SAFE_REPLICAS)
        for warning in _config_warnings(topic, given, replicas):
            warnings.setdefault(warning, []).append(name)
        # The feed is not a source of truth, so it need not be durable.
        for risk in _durability_risks(given, replicas, could_have_more) if topic != FEED else ():
            risks.setdefault(risk, []).append(name)
    every = names.keys() - {cluster.settings.topic(FEED)}
    if risks and not cluster.settings.unsynced:
        heading = "these topics are not durable; fix them, or for a test give --unsynced"
        raise Fault("\n  ".join([heading, *_by_topic(risks, every)]))
    return _by_topic(risks | warnings, every)


def _by_topic(findings: Mapping[str, list[str]], every: set[str]) -> list[str]:
    return [
        f"{'every topic' if every <= set(which) else ', '.join(which)}: {finding}"
        for finding, which in findings.items()
    ]


def _durability_risks(given: dict[str, str], replicas: int, could_have_more: bool) -> Iterator[str]:
    if not given:
        yield "its settings were not checked; allow this user DescribeConfigs"
        return
    minimum = int(given.get("min.insync.replicas", 1))
    if replicas == 1 and given.get("flush.messages") != "1":
        yield "one copy, not synced, so a power cut loses answered commands; set flush.messages=1"
    if replicas == 1 and could_have_more:
        yield "one copy, which is lost with its broker; reassign it to 3 replicas"
    if replicas > 1 and minimum < majority(replicas):
        yield (
            f"min.insync.replicas={minimum} of {replicas} copies, so answered commands can be "
            f"lost with a broker; set it to {majority(replicas)}"
        )
    if replicas > 1 and given.get("unclean.leader.election.enable") == "true":
        yield "unclean.leader.election.enable=true, so answered commands can be lost; turn it off"


def _config_warnings(topic: str, given: dict[str, str], replicas: int) -> Iterator[str]:
    if (minimum := int(given.get("min.insync.replicas", 1))) >= replicas > 1:
        yield (
            f"min.insync.replicas={minimum} of {replicas} copies, so trading stops whenever a "
            "broker does; it needs 3 replicas and a minimum of 2"
        )
    if int(given.get("segment.ms", 0)) > _RETENTION_MS.get(topic, float("inf")) / 2:
        yield f"records outlive retention.ms by segment.ms; set segment.ms={_SEGMENT_MS[topic]}"

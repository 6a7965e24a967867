"""Reads and writes the genesis topic, from which every process learns the topology.

The topic's first record creates the exchange. Later records are the operator's decisions: format
upgrades, voids, and the start and end of a move into this log.
"""

import secrets
from collections.abc import Mapping
from typing import Any, NamedTuple

import orjson

from crossbook_bus.envelope import RecordHeader, empty_record
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.formats import NEWEST, Format, format_of
from crossbook_bus.runtime.delivery import read_range
from crossbook_bus.runtime.ports import Log
from crossbook_bus.topology import DEFAULT_PARTITIONS, GENESIS, GENESIS_LOG, Roles, Topology, Void


class IncomingExchange(NamedTuple):
    """An exchange that `crossbook migrate` moves into this log. The log takes on its id."""

    exchange_id: str
    is_done: bool


async def create(log: Log, roles: Roles, partitions: int | None) -> Topology:
    """Create the exchange. This is safe to repeat or to run concurrently: the first record wins."""
    await add_topics(log, await begin(log, roles, partitions))
    return await discover(log, roles)


async def begin(log: Log, roles: Roles, partitions: int | None) -> Topology:
    """Write the first genesis record if there is none. No service starts until `add_topics`."""
    if GENESIS not in await log.partitions():
        await log.create({GENESIS: 1})
    while not (found := await records(log)):
        size = partitions or DEFAULT_PARTITIONS
        await _write(log, NEWEST, exchange_id=secrets.token_hex(8), partitions=size)
    topology = _topology(found, roles)
    if partitions not in (None, topology.partitions):
        raise Fault(
            f"this exchange was created with {topology.partitions} partitions, not {partitions}; "
            "the count decides where each account lives, so it cannot change"
        )
    return topology


async def add_topics(log: Log, topology: Topology) -> None:
    existing = await log.partitions()
    missing = {topic: count for topic, count in topology.topics().items() if topic not in existing}
    if missing:
        await log.create(missing)


async def discover(log: Log, roles: Roles) -> Topology:
    """Read the topology, or raise Unavailable if the exchange is not ready to be served."""
    existing = await log.partitions()
    found = await records(log) if GENESIS in existing else []
    if (incoming := incoming_exchange(found)) and not incoming.is_done:
        raise Unavailable("an exchange is being moved here; let `crossbook migrate` finish")
    topology = _topology(found, roles) if found else None
    if topology is None or not topology.topics_in_use() <= existing.keys():
        raise Unavailable("the exchange's topics do not exist yet; run `crossbook init`")
    check_counts(topology, existing)
    return topology


def check_counts(topology: Topology, existing: Mapping[str, int]) -> None:
    for topic, count in topology.topics().items():
        if existing.get(topic, count) != count:
            raise Fault(
                f"the topic {topic} has {existing[topic]} partitions, but the exchange was created "
                f"with {count}; the count decides where each account lives, so it cannot change"
            )


def incoming_exchange(found: list[dict[str, Any]]) -> IncomingExchange | None:
    """Return the exchange that was moved here, if any. If two moves raced, the first wins."""
    claims = [content["arriving"] for content in found if "arriving" in content]
    is_done = any("arrived" in content for content in found)
    return IncomingExchange(claims[0], is_done) if claims else None


async def record_incoming_exchange(log: Log, topology: Topology, is_done: bool) -> None:
    step = "arrived" if is_done else "arriving"
    await _write(log, topology.format, **{step: topology.exchange_id})


async def upgrade(log: Log, topology: Topology) -> None:
    """Switch the gateways and every shard to the newest format. This is safe to repeat or to
    interrupt, since a shard that is missed switches at its first record in the new format."""
    await add_topics(log, topology)
    if topology.format is not NEWEST:
        await _write(log, NEWEST)
    await log.append([empty_record(shard, RecordHeader(0, NEWEST)) for shard in topology.shards()])


async def record_void(log: Log, format: Format, void: Void, **details: object) -> None:
    """Record a void. The `details` are stored only for people who read the record later."""
    await _write(log, format, void=list(void), **details)


async def records(log: Log) -> list[dict[str, Any]]:
    end = (await log.ends([GENESIS_LOG]))[GENESIS_LOG]
    found = [orjson.loads(record) for _, record in await read_range(log, GENESIS_LOG, 0, end)]
    for content in found:
        _format_in(content)
    return found


def _format_in(content: dict[str, Any]) -> Format:
    return format_of("the exchange's log", content["format"])


async def _write(log: Log, format: Format, **content: object) -> None:
    await log.append([(GENESIS_LOG, orjson.dumps({"format": format.version, **content}))])


def _topology(found: list[dict[str, Any]], roles: Roles) -> Topology:
    first, moved_in = found[0], incoming_exchange(found)
    # Any later record with an id is from a caller of `create` that lost the race.
    decisions = [content for content in found if "exchange_id" not in content]
    return Topology(
        moved_in.exchange_id if moved_in else first["exchange_id"],
        first["partitions"],
        roles,
        _format_in(first),
        _format_in(max([first, *decisions], key=lambda content: content["format"])),
        frozenset(Void(*content["void"]) for content in decisions if "void" in content),
    )

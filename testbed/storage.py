"""These functions read and alter a stack's log and store directly, bypassing its services."""

import asyncio
import sqlite3
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager
from typing import TypeVar

from redis import Redis
from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_fixed

from crossbook_app.serve.distributed import connected
from crossbook_bus.adapters.kafka import KafkaSettings
from crossbook_bus.adapters.redis import RedisSettings
from crossbook_bus.adapters.sqlite import FILE_NAME, Sqlite
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.delivery import Trimmed, read_ranges
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.topology import Address, Topology
from crossbook_common.sharding import ROLES
from testbed.stack import Stack

T = TypeVar("T")
_PARTITION_ID = "(SELECT id FROM partitions WHERE topic = ? AND partition = ?)"


def query_storage(
    stack: Stack, query: Callable[[Log, Store, Topology], Awaitable[T]], writer: bool = False
) -> T:
    """Return the result of `await query(log, store, topology)`. A concurrent trim retries it."""

    async def run() -> T:
        if stack.kind == "embedded":
            with closing(Sqlite(stack.folder / "data", writer=writer)) as database:
                return await query(database, database, await genesis.discover(database, ROLES))
        kafka = KafkaSettings(stack.env["CROSSBOOK_KAFKA"], stack.namespace)
        redis = RedisSettings(stack.env["CROSSBOOK_REDIS"], stack.namespace)
        async with connected(kafka, redis) as (log, store, _):
            return await query(log, store, await genesis.discover(log, ROLES))

    retrying = Retrying(
        retry=retry_if_exception_type(Trimmed),
        wait=wait_fixed(0.05),
        stop=stop_after_delay(60),
        reraise=True,
    )
    return retrying(lambda: asyncio.run(run()))


def inbox_bytes(stack: Stack) -> int:
    async def add_up(log: Log, _: Store, topology: Topology) -> int:
        starts, ends = await log.starts(topology.shards()), await log.ends(topology.shards())
        kept = await read_ranges(log, {shard: (starts[shard], ends[shard]) for shard in ends})
        return sum(len(record) for records in kept.values() for _, record in records)

    return query_storage(stack, add_up)


def checkpoints(stack: Stack) -> dict[Address, dict[str, str]]:
    """Return each shard's checkpointed rows."""

    async def load(_: Log, store: Store, topology: Topology) -> dict[Address, dict[str, str]]:
        return {shard: (await store.load(shard))[1] for shard in topology.shards()}

    return query_storage(stack, load)


@contextmanager
def _file(stack: Stack) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(stack.folder / "data" / FILE_NAME, timeout=60)) as db, db:
        yield db


def put_row(stack: Stack, shard: Address, key: str, row: str | None) -> None:
    """Overwrite a row of a checkpoint, or delete it if `row` is None."""
    if stack.kind == "embedded":
        with _file(stack) as db:
            db.execute(
                f"DELETE FROM state WHERE partition_id = {_PARTITION_ID} AND key = ?", (*shard, key)
            )
            if row is not None:
                db.execute(f"INSERT INTO state VALUES ({_PARTITION_ID}, ?, ?)", (*shard, key, row))
        return
    with Redis.from_url(stack.env["CROSSBOOK_REDIS"]) as redis:
        name = f"{stack.namespace}:{shard}"
        redis.hdel(name, key) if row is None else redis.hset(name, key, row)


def wipe_store(stack: Stack) -> None:
    """Empty the store, as docs/recovery.md describes."""
    if stack.kind == "embedded":
        with _file(stack) as db:
            db.executescript("DELETE FROM state; UPDATE partitions SET checkpoint = -1;")
    else:
        with Redis.from_url(stack.env["CROSSBOOK_REDIS"]) as redis:
            redis.flushall()

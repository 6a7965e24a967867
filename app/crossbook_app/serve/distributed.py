"""Connects a process to Kafka and Redis."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings
from crossbook_bus.adapters.redis import RedisSettings, RedisStore
from crossbook_bus.runtime.clock import AgreedClock

Servers = tuple[KafkaLog, RedisStore, AgreedClock]
Connection = AbstractAsyncContextManager[Servers]


@asynccontextmanager
async def connected(kafka: KafkaSettings, redis: RedisSettings) -> AsyncIterator[Servers]:
    store = RedisStore(redis)
    clock = AgreedClock(store)
    log = KafkaLog(kafka, clock.now)
    try:
        yield log, store, clock
    finally:
        await log.close()
        await store.close()

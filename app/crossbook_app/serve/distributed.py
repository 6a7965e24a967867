"""Connects a process to Kafka and Redis."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings
from crossbook_bus.adapters.redis import RedisSettings, RedisStore
from crossbook_bus.runtime.clock import AgreedClock


@asynccontextmanager
async def connected(
    kafka: KafkaSettings, redis: RedisSettings
) -> AsyncIterator[tuple[KafkaLog, RedisStore, AgreedClock]]:
    store = RedisStore(redis)
    clock = AgreedClock(store)
    log = KafkaLog(kafka, clock.now)
    try:
        yield log, store, clock
    finally:
        await log.close()
        await store.close()

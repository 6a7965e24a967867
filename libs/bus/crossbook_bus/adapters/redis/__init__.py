"""The store in Redis, which also holds the replicas' leases and their votes on the time."""

from crossbook_bus.adapters.redis.store import RedisSettings, RedisStore

__all__ = ["RedisSettings", "RedisStore"]

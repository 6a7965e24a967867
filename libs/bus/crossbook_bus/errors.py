"""The two kinds of error that stop a shard: one temporary, and one fatal."""

from collections.abc import Collection
from enum import StrEnum


class Outage(StrEnum):
    """The reason why a server cannot be used. It is the `cause` label of the outage metric."""

    KAFKA_UNREACHABLE = "kafka_unreachable"
    KAFKA_NO_LEADER = "kafka_no_leader"
    KAFKA_TOO_FEW_REPLICAS = "kafka_too_few_replicas"
    KAFKA_NOT_AUTHORIZED = "kafka_not_authorized"
    KAFKA_REFUSES = "kafka_refuses"
    REDIS = "redis"
    DATABASE = "database"


class Unavailable(Exception):
    """A server or a shard is temporarily unreachable. It is safe to retry."""

    def __init__(self, message: str, outage: Outage | None = None) -> None:
        super().__init__(message)
        self.outage = outage
        # After a failed append, these are the partitions whose records were all written.
        self.written: Collection[object] = ()


class Fault(Exception):
    """An error after which continuing could lose money, so the process stops and reports it."""

"""Translates Kafka's error codes and aiokafka's exceptions to errors that name the cause."""

from collections.abc import Iterable

from aiokafka import errors

from crossbook_bus.errors import Outage, Unavailable

_NO_LEADER = (Outage.KAFKA_NO_LEADER, "has no leader")
_TOO_FEW = (Outage.KAFKA_TOO_FEW_REPLICAS, "has too few in-sync replicas")
_MEANINGS = {
    errors.LeaderNotAvailableError: _NO_LEADER,
    errors.NotLeaderForPartitionError: _NO_LEADER,
    errors.NotEnoughReplicasError: _TOO_FEW,
    errors.NotEnoughReplicasAfterAppendError: _TOO_FEW,
    errors.RequestTimedOutError: (Outage.KAFKA_TOO_FEW_REPLICAS, "is not copied by its replicas"),
    errors.UnknownTopicOrPartitionError: (Outage.KAFKA_REFUSES, "does not exist"),
}
NO_LEADER = errors.LeaderNotAvailableError.errno
TOO_FEW_REPLICAS = errors.NotEnoughReplicasError.errno
UNKNOWN_TOPIC = errors.UnknownTopicOrPartitionError.errno


def refused(topic: str, code: int, operation: str) -> Unavailable:
    """Translate a topic's error code. `operation` is what was attempted, as ACLs name it."""
    error = errors.for_code(code)
    if error is errors.TopicAuthorizationFailedError:
        outage, why = Outage.KAFKA_NOT_AUTHORIZED, f"needs an ACL that allows this user {operation}"
    else:
        other = (Outage.KAFKA_REFUSES, f"answers {operation} with error {code}, {error.__name__}")
        outage, why = _MEANINGS.get(error, other)
    return Unavailable(f"cannot use Kafka: the topic {topic} {why}", outage)


def unreachable(broker: str, error: Exception, seconds: float, protocol: str | None) -> Unavailable:
    """Translate a connection error. Pass `protocol` only if the broker has never answered, since a
    wrong security protocol is then a likely cause."""
    outage, why = Outage.KAFKA_UNREACHABLE, str(error)
    if isinstance(error, TimeoutError):
        why = f"no answer in {seconds:g} s"
    elif isinstance(error, ConnectionRefusedError):
        why = "connection refused"
    elif isinstance(error, errors.KafkaConnectionError):
        why = f"it hung up; check that its listener takes {protocol}" if protocol else "it hung up"
    elif isinstance(error, errors.SaslAuthenticationFailed | errors.UnsupportedSaslMechanismError):
        outage = Outage.KAFKA_NOT_AUTHORIZED
    return Unavailable(f"cannot use Kafka at {broker}: {why}", outage)


def pick_failure(failures: Iterable[Unavailable]) -> Unavailable:
    """Choose one failure deterministically, so that a lasting outage is logged only once."""
    failure = min(failures, key=str)
    return Unavailable(str(failure), failure.outage)

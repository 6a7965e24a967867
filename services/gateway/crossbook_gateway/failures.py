"""Maps exceptions to the status codes that gRPC and Connect share."""

from typing import NamedTuple

import structlog

from crossbook_bus.errors import Fault, Unavailable
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway import metrics

# Any other refusal is FAILED_PRECONDITION: the request is valid, but not in the current state.
_CODES = {
    Reason.INVALID_INPUT: "INVALID_ARGUMENT",
    Reason.PRICE_TICK: "INVALID_ARGUMENT",
    Reason.QUANTITY_STEP: "INVALID_ARGUMENT",
    Reason.NOTIONAL: "INVALID_ARGUMENT",
    Reason.SIGNIFICANT_FIGURES: "INVALID_ARGUMENT",
    Reason.UNKNOWN_ASSET: "NOT_FOUND",
    Reason.NOT_FOUND: "NOT_FOUND",
    Reason.ALREADY_EXISTS: "ALREADY_EXISTS",
    Reason.UNAUTHENTICATED: "UNAUTHENTICATED",
    Reason.PERMISSION_DENIED: "PERMISSION_DENIED",
    Reason.OVERLOADED: "RESOURCE_EXHAUSTED",
    Reason.SLOW_READER: "RESOURCE_EXHAUSTED",
    Reason.CURSOR_TOO_OLD: "OUT_OF_RANGE",
    Reason.HISTORY_CHANGED: "OUT_OF_RANGE",
    Reason.HISTORY_UNAVAILABLE: "UNAVAILABLE",
}
_logger = structlog.get_logger()


class Failure(NamedTuple):
    code: str
    message: str
    # gRPC sends these as trailers, and HTTP as headers.
    metadata: tuple[tuple[str, str], ...] = ()


def status_code(reason: Reason) -> str:
    return _CODES.get(reason, "FAILED_PRECONDITION")


def record(method: str, error: Exception) -> Failure:
    """Count a failed call, log it if the error is unexpected, and return what the caller sees."""
    if isinstance(error, Refusal):
        reason = ("crossbook-reason", f"REASON_{error.reason.name}")
        failure = Failure(status_code(error.reason), error.message, (reason,))
        metrics.REFUSALS.labels(error.reason.name).inc()
    elif isinstance(error, Unavailable | Fault):
        failure = Failure("UNAVAILABLE", str(error))
    else:
        failure = Failure("INTERNAL", "the gateway failed, and has logged why")
        _logger.error("call failed", method=method, exc_info=error)
    metrics.CALLS.labels(method, failure.code).inc()
    return failure

"""The gateway's Prometheus metrics. No label holds a value that a user chose."""

import time

from prometheus_client import Counter, Gauge, Histogram

from crossbook_bus.runtime.metrics import BUCKETS, SHARD_LABELS
from crossbook_bus.topology import Address
from crossbook_common.values.errors import Reason

COMMANDS = Counter(
    "crossbook_commands", "Places, cancels and modifies answered.", ["kind", "outcome"]
)
REFUSALS = Counter("crossbook_refusals", "Refused commands and calls.", ["reason"])
CALLS = Counter("crossbook_calls", "Finished calls, over gRPC or HTTP.", ["method", "code"])
REQUEST_SECONDS = Histogram(
    "crossbook_request_seconds",
    "Time to answer a unary call, or one Submit batch.",
    ["method"],
    buckets=BUCKETS,
)
UNANSWERED = Gauge("crossbook_unanswered_commands", "Commands that this gateway is waiting on.")
STREAMS = Gauge("crossbook_open_streams", "Streams open on this gateway.")
HTTP_CONNECTIONS = Gauge("crossbook_http_connections", "Open HTTP connections.")
SUBSCRIPTIONS = Gauge("crossbook_subscriptions", "Streams that are waiting on a shard's changes.")
FEED_RESTARTS = Counter(
    "crossbook_feed_restarts", "Times that a shard's feed was restarted from a checkpoint."
)
_FEED_LAG = Gauge(
    "crossbook_feed_lag_seconds",
    "How long this gateway takes to show what a shard has been sent.",
    SHARD_LABELS,
)


class FeedLag:
    """Reports the duration of the last wait for a feed, or of the current one if that is longer."""

    def __init__(self, shard: Address) -> None:
        self._last, self._began = 0.0, 0.0
        _FEED_LAG.labels(*shard).set_function(lambda: max(self._last, self._waited()))

    def begin(self) -> None:
        self._began = self._began or time.monotonic()

    def end(self) -> None:
        self._last, self._began = self._waited(), 0.0

    def _waited(self) -> float:
        began = self._began
        return began and time.monotonic() - began


def start_call_counts(method: str) -> None:
    """Create the series that alerts use at 0, as Prometheus misses a rise from nothing to 1."""
    for code in ("INTERNAL", "UNAVAILABLE"):
        CALLS.labels(method, code)
    for reason in Reason:
        REFUSALS.labels(reason.name)

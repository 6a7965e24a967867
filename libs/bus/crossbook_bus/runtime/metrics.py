"""The metrics that every process or runner exports. No label holds a value that a user chose."""

from prometheus_client import Counter, Gauge, Histogram, disable_created_metrics

disable_created_metrics()  # type: ignore[no-untyped-call]

BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
SHARD_LABELS = ("role", "shard")

BUILD = Gauge("crossbook_build_info", "Always 1.", ["service", "version", "build"])
READY = Gauge("crossbook_ready", "1 while /readyz passes.")
OUTAGE = Gauge("crossbook_outage", "1 while this keeps the process from being ready.", ["cause"])
CLOCK_ERROR = Gauge(
    "crossbook_clock_error_seconds", "How far this machine's clock is ahead of the agreed time."
)

SHARDS = Gauge("crossbook_shards", "Shards that the exchange has, wherever they run.", ["role"])
BATCH_SECONDS = Histogram(
    "crossbook_batch_seconds", "Time to apply one batch of records.", buckets=BUCKETS
)
RELOADS = Counter(
    "crossbook_shard_reloads", "Times that a shard lost its checkpoint's race.", SHARD_LABELS
)
DAMAGED = Counter("crossbook_damaged_checkpoints", "Checkpoints found damaged, and rebuilt.")

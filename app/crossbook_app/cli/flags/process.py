"""The flags of every server process, and of the shards that it runs."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

from crossbook_app.cli.flags.addresses import host_and_port
from crossbook_app.cli.flags.options import flag
from crossbook_bus.runtime.checkpointer import CheckpointSettings
from crossbook_bus.runtime.process import ProcessSettings
from crossbook_bus.topology import MAX_PARTITIONS

BlockInterval = Annotated[
    float, flag("block-interval", "Seconds from one block to the next.", min=0.01)
]
Partitions = Annotated[
    int | None,
    flag(
        "partitions",
        "Shards of each kind in a new exchange; 8 if unset.",
        min=1,
        max=MAX_PARTITIONS,
    ),
]


class LogLevel(StrEnum):
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


@dataclass(frozen=True)
class ProcessOptions:
    metrics_listen: Annotated[
        str | None,
        flag("metrics-listen", "HOST:PORT for /metrics, /healthz and /readyz.", "Process"),
    ] = None
    log_level: Annotated[
        LogLevel, flag("log-level", "The lowest level to log.", "Process", case_sensitive=False)
    ] = LogLevel.INFO
    stuck_seconds: Annotated[
        float,
        flag("stuck-seconds", "/healthz fails after this long without progress.", "Process", min=1),
    ] = ProcessSettings.stuck_seconds

    def settings(self) -> ProcessSettings:
        listen = (
            host_and_port("metrics-listen", self.metrics_listen) if self.metrics_listen else None
        )
        return ProcessSettings(listen, self.log_level.value, self.stuck_seconds)


@dataclass(frozen=True)
class ShardOptions:
    checkpoint_interval: Annotated[
        float,
        flag(
            "checkpoint-interval",
            "Seconds between checkpoints that nobody asks for.",
            "Shards",
            min=0.01,
        ),
    ] = CheckpointSettings.checkpoint_seconds
    snapshot_bytes: Annotated[
        int,
        flag(
            "snapshot-bytes", "Bytes of a shard's inbox between its snapshots.", "Shards", min=4096
        ),
    ] = CheckpointSettings.snapshot_bytes

    def settings(self) -> CheckpointSettings:
        return CheckpointSettings(self.checkpoint_interval, self.snapshot_bytes)

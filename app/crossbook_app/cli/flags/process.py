"""The flags of every server process, and of the shards that it runs."""

from dataclasses import dataclass
from typing import Annotated, Literal

from crossbook_app.cli.flags.addresses import host_and_port
from crossbook_app.cli.flags.options import flag
from crossbook_bus.runtime.checkpointer import CheckpointSettings
from crossbook_bus.runtime.process import ProcessSettings
from crossbook_bus.topology import MAX_PARTITIONS

LogLevel = Literal["info", "warning", "error"]
BlockInterval = Annotated[float, flag("Seconds from one block to the next.", min=0.01)]
Partitions = Annotated[
    int | None,
    flag("Shards of each kind in a new exchange; 8 if unset.", min=1, max=MAX_PARTITIONS),
]


@dataclass(frozen=True)
class ProcessOptions:
    help_panel = "Process"
    metrics_listen: Annotated[str | None, flag("HOST:PORT for /metrics, /healthz and /readyz.")] = (
        None
    )
    log_level: Annotated[LogLevel, flag("The lowest level to log.", case_sensitive=False)] = "info"
    stuck_seconds: Annotated[
        float, flag("/healthz fails after this long without progress.", min=1)
    ] = ProcessSettings.stuck_seconds

    def settings(self) -> ProcessSettings:
        text = self.metrics_listen
        listen = host_and_port("metrics-listen", text) if text else None
        return ProcessSettings(listen, self.log_level, self.stuck_seconds)


@dataclass(frozen=True)
class ShardOptions:
    help_panel = "Shards"
    checkpoint_interval: Annotated[
        float, flag("Seconds between checkpoints that nobody asks for.", min=0.01)
    ] = CheckpointSettings.checkpoint_seconds
    snapshot_bytes: Annotated[
        int, flag("Bytes of a shard's inbox between its snapshots.", min=4096)
    ] = CheckpointSettings.snapshot_bytes

    def settings(self) -> CheckpointSettings:
        return CheckpointSettings(self.checkpoint_interval, self.snapshot_bytes)

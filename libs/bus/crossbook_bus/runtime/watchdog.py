"""Polls a runner to report its health, and exports its shards' metrics to Prometheus."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Mapping
from weakref import WeakSet

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from crossbook_bus.errors import Outage, Unavailable
from crossbook_bus.runtime.checkpointer import Checkpointer
from crossbook_bus.runtime.health import Health, StallDetector
from crossbook_bus.runtime.metrics import RELOADS, SHARD_LABELS, SHARDS
from crossbook_bus.runtime.runner import Runner
from crossbook_bus.topology import Address

_HELP = {
    "shard_lag_records": "Records in the inbox that the shard has yet to apply.",
    "checkpoint_age_seconds": "Time since the store was last known to hold the shard's state.",
    "messages_total": "Messages applied.",
    "duplicates_dropped_total": "Messages dropped because they had been applied before.",
    "snapshots_total": "Snapshots written.",
    "snapshot_overdue_seconds": "How long a snapshot, or the trim after it, has been under way.",
}


class Watchdog(Collector):
    def __init__(
        self,
        runner: Runner,
        health: Health,
        checkpoint_seconds: float,
        core_metric_help: Mapping[str, str],
    ) -> None:
        self._help = {**_HELP, **core_metric_help}
        self._runner, self._health = runner, health
        self._max_checkpoint_age = checkpoint_seconds + health.stuck_seconds
        self._values: dict[Address, dict[str, float]] = {}
        self._stall_detector = StallDetector(health.stuck_seconds)
        self._known_checkpointers: WeakSet[Checkpointer] = WeakSet()
        # Every role is exported, so that an alert can fire for a role that has no replica left.
        for role, count in Counter(shard.topic for shard in runner.topology.shards()).items():
            SHARDS.labels(role).set(count)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        last_good = loop.time()
        while True:
            try:
                await self._check()
                last_good = loop.time()
            except Unavailable as error:
                self._stall_detector.reset()
                # Another replica may be able to reach the log. If none can, no shard moves.
                cut_off = loop.time() - last_good > self._health.stuck_seconds
                self._runner.withhold_lease = cut_off and error.outage is not Outage.REDIS
                self._health.report("runner", unready=error)
            self._copy_metrics()
            await asyncio.sleep(0.1 if self._health.why_unready() else 1)

    async def _check(self) -> None:
        runner = self._runner
        shards = runner.leased or runner.topology.shards()[:1]
        await runner.store.offsets(shards)
        await runner.log.check()
        ends = await runner.log.ends(shards)
        loaded = {shard: one for shard, one in runner.checkpointers.items() if shard in ends}
        positions = {shard: one.shard.metadata.offset for shard, one in loaded.items()}
        for shard, offset in positions.items():
            self._values.setdefault(shard, {})["shard_lag_records"] = max(0, ends[shard] - offset)
        reloaded = [shard for shard, one in loaded.items() if one not in self._known_checkpointers]
        self._known_checkpointers = WeakSet(runner.checkpointers.values())
        stuck = self._stall_detector.why_stuck(positions, ends, reloaded)
        runner.withhold_lease = bool(stuck)
        self._health.report("runner", self._why_unready(), stuck)

    def _why_unready(self) -> str:
        runner, now = self._runner, asyncio.get_running_loop().time()
        if runner.leased is None:
            return "starting"
        for shard in runner.leased:
            if shard not in runner.checkpointers:
                return f"loading {shard}"
            # A server that is full, or short of replicas, passes the read-only checks.
            if now - runner.checkpointers[shard].saved_at > self._max_checkpoint_age:
                return f"{shard} cannot write its checkpoint; the log says why"
        return ""

    def _copy_metrics(self) -> None:
        """Copy the metrics on the event loop, since scrapes run on another thread."""
        now = asyncio.get_running_loop().time()
        for address in self._runner.checkpointers:
            # Start the counter at 0, or Prometheus would miss the first reload.
            RELOADS.labels(*address)
        self._values = {
            address: {
                **self._values.get(address, {}),
                **checkpointer.shard.core.metric_values(),
                "checkpoint_age_seconds": now - checkpointer.saved_at,
                "messages_total": checkpointer.shard.applied,
                "duplicates_dropped_total": checkpointer.shard.duplicates,
                "snapshots_total": checkpointer.snapshots.count,
                "snapshot_overdue_seconds": checkpointer.snapshots.overdue_seconds(),
            }
            for address, checkpointer in self._runner.checkpointers.items()
        }

    def collect(self) -> Iterator[Metric]:
        for name, text in self._help.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"crossbook_{name}", text, labels=SHARD_LABELS)
            for (role, index), values in list(self._values.items()):
                if name in values:
                    family.add_metric([role, str(index)], values[name])
            yield family

"""Runs the history service, retries after outages, and measures its lag."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from prometheus_client import Gauge

from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.ports import Log
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES
from crossbook_common.values.errors import upgrade_needed
from crossbook_history.database import HistoryDatabase
from crossbook_history.recorder import LogRetention, Recorder

_LAG_POLL_SECONDS = 1
_RETRY_SECONDS = 0.5
# These have a label so that they appear only in a process that runs the history.
_gauge = partial(Gauge, labelnames=["database"])
_LAG_RECORDS = _gauge("crossbook_history_lag_records", "Records not yet in the database.")
_LAG_SECONDS = _gauge("crossbook_history_lag_seconds", "How long the oldest of those has waited.")


async def run_history(
    log: Log,
    database: HistoryDatabase,
    retention: LogRetention,
    report: Callable[[Unavailable | str], None],
) -> None:
    """Record the history until cancelled, which is safe at any point.

    `report` receives the reason whenever recording is impossible, and "" when it works again. Raise
    Fault if the database does not match the log.
    """
    recorder = Recorder(log, await _await_history_format(log, report), database, retention)
    watch = asyncio.create_task(_watch_lag(log, recorder, database.url.get_backend_name()))
    has_failed = False
    try:
        while True:
            try:
                state = await recorder.open()
                # A full or read-only database can be opened, so only a batch ends an outage.
                if not has_failed:
                    report("")
                await recorder.follow(state, on_recorded=partial(report, ""))
            except Unavailable as error:
                has_failed = True
                report(error)
            await asyncio.sleep(_RETRY_SECONDS)
    finally:
        watch.cancel()


async def _await_history_format(log: Log, report: Callable[[Unavailable | str], None]) -> Topology:
    while True:
        try:
            topology = await genesis.discover(log, ROLES)
            if topology.format.has_history:
                return topology
            report(upgrade_needed("the history", topology.format.version).message)
        except Unavailable as error:
            report(error)
        await asyncio.sleep(_RETRY_SECONDS)


async def _watch_lag(log: Log, recorder: Recorder, label: str) -> None:
    target, since = dict.fromkeys(recorder.shards, 0), time.monotonic()
    _LAG_SECONDS.labels(label).set_function(lambda: time.monotonic() - since if is_behind() else 0)

    def is_behind() -> bool:
        return any(recorder.offsets.get(address, 0) < end for address, end in target.items())

    while True:
        with suppress(Unavailable):
            ends = await log.ends(list(recorder.shards))
            behind = [max(0, end - recorder.offsets.get(one, 0)) for one, end in ends.items()]
            _LAG_RECORDS.labels(label).set(sum(behind))
            if not is_behind():
                target, since = ends, time.monotonic()
        await asyncio.sleep(_LAG_POLL_SECONDS)

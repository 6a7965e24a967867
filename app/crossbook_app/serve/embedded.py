"""Runs all the services in one process, on SQLite."""

import asyncio
import math
import os
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import structlog
from sqlalchemy import URL

from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.adapters.sqlite.database import FILE_NAME
from crossbook_bus.errors import Fault
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime import genesis
from crossbook_bus.runtime.checkpointer import CheckpointSettings
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.health import Health
from crossbook_bus.runtime.process import Process
from crossbook_bus.runtime.recovery import require_log_reaches
from crossbook_bus.runtime.runner import Runner
from crossbook_bus.runtime.service import Service, run_shards
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES
from crossbook_expiry.service import service as expiry
from crossbook_gateway.service import run_gateway
from crossbook_gateway.settings import GatewaySettings
from crossbook_history.database import FILE_NAME as HISTORY_FILE
from crossbook_history.database import HistoryDatabase
from crossbook_history.helper import DatabaseWithHelper
from crossbook_history.reader import SqlArchive
from crossbook_history.recorder import LogRetention
from crossbook_history.service import run_history
from crossbook_matcher.service import SERVICE as MATCHER
from crossbook_settlement.service import SERVICE as SETTLEMENT

KEY_FILE, SIGNING_FILE, MOVED_FILE = "operator.key", "signing.key", "moved-to-kafka"
HISTORY_ELSEWHERE_FILE = "history-elsewhere"
_RETRY_SECONDS, _LOAD_POLL_SECONDS = 5, 0.005
# A thread waits this long for the GIL, which SQLite's thread needs between any two statements.
_SWITCH_SECONDS = 0.0002
_logger = structlog.get_logger()


def every_shard(block_interval: float = 1) -> Service:
    return SETTLEMENT | MATCHER | expiry(block_interval)


@dataclass(frozen=True)
class EmbeddedSettings:
    data_dir: Path
    # A key that these settings lack is read from the data folder, where the first start creates it.
    gateway: GatewaySettings
    # This is the history's database, or None to run without a history.
    database: URL | None
    partitions: int | None = None
    block_interval: float = 1
    checkpoints: CheckpointSettings = field(default_factory=CheckpointSettings)


async def run_embedded(
    process: Process,
    settings: EmbeddedSettings,
    on_serving: Callable[[str], None] = lambda address: None,
) -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    _check_not_lost(settings.data_dir)
    gateway, checkpoints = settings.gateway, settings.checkpoints
    with closing(Sqlite(settings.data_dir, checkpoints.snapshot_bytes)) as database:
        if not gateway.operator_key:
            key = _stored_key("operator's", settings.data_dir / KEY_FILE)
            gateway = replace(gateway, operator_key=key)
        if not gateway.signing_key:
            key = _stored_key("signing", settings.data_dir / SIGNING_FILE)
            gateway = replace(gateway, signing_key=key)
        if (moved := settings.data_dir / MOVED_FILE).exists():
            raise Fault(
                f"this exchange has been moved to Kafka, as {moved} says; "
                "to serve this copy too would hold its funds twice"
            )
        clock = Clock()
        topology = await prepare(database, settings.partitions)
        if settings.database is None and await has_history(database, topology):
            raise Fault(
                "this exchange has a history, and with --database none its log would grow for "
                "ever; name its database, or leave --database out if that is history.db"
            )
        _mark_history_location(settings)
        # The shards outlast the gateway, which needs them to answer its last calls.
        drained, loaded = asyncio.Event(), asyncio.Event()
        shards = every_shard(settings.block_interval)
        signal = partial(_signal_when_loaded, loaded)
        shards = replace(shards, background_tasks=[*shards.background_tasks, signal])
        async with asyncio.TaskGroup() as group:
            start = group.create_task
            start(run_shards(process, shards, database, database, clock, checkpoints, drained))
            background = [start(_watch_disk(database, process.health))]
            archive_of = None
            if settings.database is not None:
                history = DatabaseWithHelper(settings.database)
                retention = LogRetention(math.inf, checkpoints.snapshot_bytes)
                archive_of = partial(SqlArchive, history)
                background.append(start(_supervise_history(database, history, retention, loaded)))
            await run_gateway(process, gateway, database, database, clock, archive_of, on_serving)
            drained.set()
            for task in background:
                task.cancel()


def _check_not_lost(folder: Path) -> None:
    """Refuse to start a new exchange in a folder whose exchange's file has gone missing."""
    remains = [name for name in (f"{FILE_NAME}-wal", HISTORY_FILE) if (folder / name).exists()]
    if remains and not (folder / FILE_NAME).exists():
        raise Fault(
            f"{folder} has {remains[0]} but no {FILE_NAME}; put that back, restore a backup, or "
            "start a new exchange in an empty folder"
        )


def _mark_history_location(settings: EmbeddedSettings) -> None:
    """Leave a marker file if the history is not in the data folder's own database.

    A later start that named no database would fill the folder's own, and trim the log past what the
    real one has read. The marker makes the command refuse that.
    """
    marker, url = settings.data_dir / HISTORY_ELSEWHERE_FILE, settings.database
    if url is None:
        return
    own_file = (settings.data_dir / HISTORY_FILE).resolve()
    try:
        if url.drivername == "sqlite" and Path(url.database or "").resolve() == own_file:
            marker.unlink(missing_ok=True)
        else:
            marker.write_text("This exchange's history is in the database that --database names.\n")
    except OSError as error:
        raise Fault(f"cannot write {marker}: {error.strerror}") from None


async def _watch_disk(database: Sqlite, health: Health) -> None:
    limit = health.stuck_seconds
    while True:
        await asyncio.sleep(min(1, limit / 4))
        is_stuck = database.seconds_in_a_commit() > limit
        why = f"a commit has waited over {limit:g} s for the disk"
        health.report("disk", stuck=why if is_stuck else "")


async def _signal_when_loaded(loaded: asyncio.Event, runner: Runner) -> None:
    for shard in runner.topology.shards():
        while runner.shard(shard) is None:
            await asyncio.sleep(_LOAD_POLL_SECONDS)
    loaded.set()


async def _supervise_history(
    log: Sqlite, history: HistoryDatabase, retention: LogRetention, loaded: asyncio.Event
) -> None:
    """Run the history, and restart it after any error, so that trading goes on without it."""
    # Each reason is logged once in an outage.
    logged: set[str] = set()

    def report(problem: object) -> None:
        if not (reason := str(problem)):
            if logged:
                _logger.info("the history has resumed")
            logged.clear()
        elif reason not in logged:
            _logger.error("the history has stopped", reason=reason)
            logged.add(reason)

    with closing(history):
        # The history may write to the shards' logs, and a log that its shard refuses to load must
        # stay as it is.
        await loaded.wait()
        while True:
            try:
                await run_history(log, history, retention, report)
            except Exception as error:
                report(error if isinstance(error, Fault) else repr(error))
                await asyncio.sleep(_RETRY_SECONDS)


async def has_history(log: Sqlite, topology: Topology) -> bool:
    """Return whether any shard has written an entry for the history."""
    if not topology.format.has_history:
        return False
    return any((await log.ends([*map(topology.history, topology.shards())])).values())


async def prepare(database: Sqlite, partitions: int | None = None) -> Topology:
    """Create the exchange, or upgrade it to the newest format."""
    topology = await genesis.create(database, ROLES, partitions)
    # This is checked before any shard runs, since a write to a truncated log would hide the loss.
    for shard, saved in (await database.offsets(topology.shards())).items():
        await require_log_reaches(database, shard, saved, "checkpoint")
    if topology.format is not NEWEST:
        await database.mark_upgraded()
        await genesis.upgrade(database, topology)
        await database.commit()
        _logger.info("upgraded", format=NEWEST.version)
        topology = await genesis.discover(database, ROLES)
    return topology


def _stored_key(name: str, path: Path) -> str:
    """Return the key in `path`, after writing a new one there if it has none."""
    try:
        if not path.exists() or not path.read_bytes().strip():
            path.unlink(missing_ok=True)
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
                file.write(f"{secrets.token_hex(24)}\n")
                file.flush()
                os.fsync(file.fileno())
        key = path.read_text("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise Fault(f"cannot use {path}: {error.strerror}") from None
    if re.fullmatch(r"[!-~]+", key) is None:
        advice = "delete it to have a new key made"
        raise Fault(f"{path} must hold printable ASCII with no spaces; {advice}")
    _logger.info(f"the {name} key is in a file", file=str(path))
    return key

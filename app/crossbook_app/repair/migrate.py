"""Moves a stopped embedded exchange to Kafka and Redis.

At no moment can both sides serve. The target is claimed first, so that no service starts on it, and
each attempt copies everything afresh. Once the copy is audited, the folder is closed for good, and
only then is the target opened.
"""

import asyncio
import math
import os
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from zlib import crc32

import orjson

from crossbook_app.audit.checks import AuditReport
from crossbook_app.audit.live import audit_exchange
from crossbook_app.repair.move_history import copy_history, rebase, restart_positions
from crossbook_app.serve.embedded import MOVED_FILE, every_shard, has_history, prepare
from crossbook_bus import row_keys
from crossbook_bus.adapters.kafka import KafkaLog
from crossbook_bus.adapters.redis import RedisStore
from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.envelope import RecordHeader, empty_record
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime import genesis, snapshots
from crossbook_bus.runtime.checkpointer import CheckpointSettings
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Log, Store
from crossbook_bus.runtime.process import first_cause
from crossbook_bus.runtime.runner import Runner
from crossbook_bus.shard import parse_shard_metadata
from crossbook_bus.topology import GENESIS, Address, Topology
from crossbook_common.sharding import ROLES
from crossbook_history import writer
from crossbook_history.database import HistoryDatabase, file_url
from crossbook_history.reader import SqlArchive
from crossbook_history.recorder import NO_CRC, LedgerMissing, LogRetention, Recorder
from crossbook_history.writer import HistoryState

_POLL_SECONDS = 0.05
_OWN_VOTES = 2
_NOT_EMPTY = "the target is not empty: {}; choose another --namespace"


async def migrate(
    folder: Path,
    source: Sqlite,
    log: KafkaLog,
    store: RedisStore,
    history: HistoryDatabase | None,
    echo: Callable[[str], None],
    leave_history: bool,
) -> bool:
    """Move the exchange, or return False if it is already moved. `history` is the target's."""
    topology, marker = await genesis.discover(source, ROLES), folder / MOVED_FILE
    found = await genesis.records(log) if GENESIS in await log.partitions() else []
    arrival = genesis.incoming_exchange(found)
    if marker.exists():
        if not found or found[0]["exchange_id"] not in marker.read_text(errors="replace"):
            raise Fault(f"this exchange has been moved to other topics, as {marker} says")
        if arrival is not None and arrival.is_done:
            return False
    if arrival is None:
        await _check_empty(log, store, topology)
    else:
        _check_ours(arrival, topology)

    with closing(HistoryDatabase(file_url(folder))) as local_history:
        source_history = None
        if await has_history(source, topology):
            source_history = await _find_history(local_history, history, topology, leave_history)
        topology = await prepare(source)
        is_closed = marker.exists()
        history_state = await _finish_history(source, topology, source_history, is_closed)
        what = "the embedded exchange"
        before = await _audit(what, source, source, topology, source_history, echo)

        topics_id = await _claim(log, topology)
        await _check_unused(store, topology)
        for warning in await log.review(topology.topics()):
            echo(f"warning: {warning}")
        # Voids are dropped: their messages precede every checkpoint, and offsets restart on Kafka.
        target = replace(topology, voided=frozenset())
        moved, copy = None, None
        if history_state is not None and history is not None:
            moved = await restart_positions(history_state, log, target)
            if source_history is local_history:
                await copy_history(local_history, copy := history, moved)
    for shard in topology.shards():
        rows = (await source.load(shard)).rows
        await _copy_shard(rows, shard, log, store, target, with_history=moved is not None)
    if await _audit("its copy", log, store, target, copy, echo) != before:
        raise Fault("the copy differs from the embedded exchange, which stays open")

    note = f"Moved to the Kafka topics whose first genesis record is {topics_id}.\n"
    _write_durably(marker, note)
    if moved is not None and history is not None and copy is None:
        # The positions change last, since `up` needs the old ones while it may still serve again.
        await history.write(partial(writer.store_state, new=moved))
    await genesis.record_incoming_exchange(log, topology, is_done=True)
    return True


async def _check_empty(log: Log, store: Store, topology: Topology) -> None:
    """Raise a Fault unless the target is empty. What `crossbook init` leaves counts as empty."""
    existing = await log.partitions()
    partitions = [Address(topic, n) for topic, count in existing.items() for n in range(count)]
    for address, end in (await log.ends(partitions)).items():
        if end and address.topic != GENESIS:
            raise Fault(_NOT_EMPTY.format(f"its topic {address.topic} has had records"))
    for shard, offset in (await store.offsets(topology.shards())).items():
        if offset != NO_CHECKPOINT:
            raise Fault(_NOT_EMPTY.format(f"Redis has a checkpoint of {shard}"))
    try:
        genesis.check_counts(topology, existing)
    except Fault:
        why = f"its topics are not for this exchange's {topology.partitions} partitions"
        raise Fault(_NOT_EMPTY.format(why)) from None


async def _check_unused(store: RedisStore, topology: Topology) -> None:
    """Raise a Fault if Redis is in use. Every attempt checks, since each may name another Redis."""
    # Every running service votes on the agreed clock, and so do Redis and this command.
    if len(await store.vote("migrate", time.time_ns())) > _OWN_VOTES:
        raise Fault("a service is running on the target; stop it, and run this again")
    for shard in topology.shards():
        metadata = (await store.read(shard, [row_keys.METADATA], [])).rows.get(row_keys.METADATA)
        if metadata is not None and topology.exchange_id not in metadata:
            raise Fault(f"Redis has another exchange's checkpoint of {shard}; check --redis")


def _check_ours(arrival: genesis.IncomingExchange | None, topology: Topology) -> None:
    if arrival != (topology.exchange_id, False):
        raise Fault(_NOT_EMPTY.format("an exchange has been moved there"))


async def _claim(log: Log, topology: Topology) -> str:
    """Claim the target for this exchange, and return the id that its topics were created with."""
    await genesis.begin(log, ROLES, topology.partitions)
    await genesis.record_incoming_exchange(log, topology, is_done=False)
    found = await genesis.records(log)
    _check_ours(genesis.incoming_exchange(found), topology)
    await genesis.add_topics(log, topology)
    return str(found[0]["exchange_id"])


async def _find_history(
    local_history: HistoryDatabase,
    target: HistoryDatabase | None,
    topology: Topology,
    leave_history: bool,
) -> HistoryDatabase | None:
    """Return the database that has the exchange's history, or None if it is left elsewhere."""
    if target is None:
        if not leave_history:
            raise Fault(
                "this exchange has a history; give --database to move it too, or --leave-history "
                "to go on without it"
            )
        return None if local_history.is_not_created_yet() else local_history
    found = await SqlArchive(target, topology.exchange_id).history_state()
    if found is not None and local_history.is_not_created_yet():
        # `up` has been writing to the target's database all along.
        return target
    # A copy that an earlier attempt made has read no record, and may be overwritten.
    if found is not None and any(one.last_crc != NO_CRC for one in found.positions.values()):
        raise Fault(
            f"both the database and {local_history.url.database} have a history of this exchange; "
            "move the file away if the database has the right one, or give an empty database"
        )
    return local_history


async def _finish_history(
    source: Sqlite, topology: Topology, source_history: HistoryDatabase | None, is_closed: bool
) -> HistoryState | None:
    """Finish the shards' work, and write all their entries to the history if there is one."""
    if source_history is None:
        await _finish_work(source, topology)
        return None
    archive = SqlArchive(source_history, topology.exchange_id)
    # An earlier attempt did all this, and may have given the database its new positions.
    if is_closed and (found := await archive.history_state()):
        return found
    recorder = Recorder(source, topology, source_history, LogRetention(math.inf))
    try:
        history_state = await recorder.open()
    except LedgerMissing as missing:
        raise Fault(str(missing)) from None
    await _finish_work(source, topology)
    await recorder.follow(history_state, until_idle=True)
    return await recorder.open()


async def _finish_work(source: Sqlite, topology: Topology) -> None:
    """Run the shards, with no gateway and no blocks, until no message is in transit."""
    shards, checkpoints = topology.shards(), CheckpointSettings(checkpoint_seconds=_POLL_SECONDS)
    runner = Runner("migrate", source, source, topology, every_shard().cores, checkpoints, Clock())
    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(runner.run())
            while len(runner.checkpointers) < len(shards) or (
                await source.offsets(shards) != await source.ends(shards)
            ):
                await asyncio.sleep(_POLL_SECONDS)
            runner.stop()
    except ExceptionGroup as error:
        raise Fault(f"{first_cause(error)}; see `crossbook diagnose`") from None


async def _audit(
    what: str,
    log: Log,
    store: Store,
    topology: Topology,
    history: HistoryDatabase | None,
    echo: Callable[[str], None],
) -> AuditReport:
    report = await audit_exchange(log, store, topology, every_shard().cores, history)
    if report.discrepancies:
        raise Fault(f"{what} fails its audit, so nothing is moved: {report.discrepancies[0]}")
    # With no database, the ledger is left behind, or stays where the first audit checked it.
    gaps = [part for part in report.unchecked if history or not part.startswith("books:")]
    if gaps:
        raise Fault(f"{what} cannot be audited in full, so nothing is moved: {gaps[0]}")
    result = "passes its audit, which left out the history" if report.unchecked else "audits clean"
    echo(
        f"{what} {result}: {len(report.supply)} assets, {report.accounts} funded accounts, "
        f"{report.open_orders} open orders"
    )
    return report


async def _copy_shard(
    rows: dict[str, str],
    shard: Address,
    log: Log,
    store: Store,
    topology: Topology,
    with_history: bool,
) -> None:
    """Write one shard's rows to the target, as a snapshot and as a checkpoint.

    The inbox starts past offset 0, so that a shard that lost its snapshot stops rather than
    starting empty. It also starts past whatever an earlier attempt wrote.
    """
    _, record = first = empty_record(shard, RecordHeader(0, topology.format))
    await log.append([first])
    ends = await log.ends([shard, topology.snapshots(shard)])
    for address, end in ends.items():
        await log.trim(address, end)
    metadata = parse_shard_metadata(rows[row_keys.METADATA], shard, topology)
    # A broker that crashes can forget a trim, and the shard then checks the preceding record.
    metadata.offset, metadata.last_crc = ends[shard], crc32(record)
    rebase(rows, metadata, topology.history(shard), with_history)
    rows[row_keys.METADATA] = metadata.row()
    point = snapshots.SnapshotPosition(metadata.format, metadata.offset, metadata.consumed)
    await snapshots.write(log, topology, shard, point, [orjson.dumps(rows)])
    if not await store.replace(shard, (await store.offsets([shard]))[shard], metadata.offset, rows):
        raise Unavailable(f"something else is writing the checkpoint of {shard}; stop it")


def _write_durably(path: Path, text: str) -> None:
    draft = path.with_suffix(".draft")
    try:
        with draft.open("w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise Fault(f"cannot write {path}: {error.strerror}") from None

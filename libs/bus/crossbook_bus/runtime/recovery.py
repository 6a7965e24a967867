"""Loads a shard from its checkpoint, or else from a snapshot, or else from the start of its log."""

import asyncio
from typing import NamedTuple
from zlib import crc32

import orjson
import structlog
from tenacity import retry, retry_if_exception_type, stop_after_attempt, wait_fixed

from crossbook_bus import row_keys
from crossbook_bus.core import CoreFactory
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.formats import format_of
from crossbook_bus.runtime import metrics, snapshots
from crossbook_bus.runtime.delivery import read_range
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Checkpoint, Log, Store
from crossbook_bus.shard import Shard, parse_shard_metadata
from crossbook_bus.topology import Address, Topology

# A restore yields to the event loop after this many rows, so that the lease is still renewed.
_ROWS_PER_YIELD = 5000
# Parsing raises one of these if a row does not have its table's shape.
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError)
_logger = structlog.get_logger()


class _LogTooShort(Fault):
    """A partition ends before an offset that it is known to have reached."""


class Recovered(NamedTuple):
    shard: Shard
    saved_offset: int
    estimated_bytes: int


async def recover(
    log: Log, store: Store, topology: Topology, address: Address, make_core: CoreFactory
) -> Recovered:
    # Read the start first, the checkpoint next and the end last, so that a live owner's progress
    # cannot make a healthy log look trimmed or too short.
    start = (await log.starts([address]))[address]
    saved, rows, intact = checkpoint = await load_checkpoint(store, address)
    damaged = not is_valid_checkpoint(checkpoint, address, topology)
    if not damaged:
        await require_log_reaches(log, address, saved, "checkpoint")
    else:
        metrics.DAMAGED.inc()
        _logger.error("checkpoint damaged", shard=str(address), offset=saved)

    offset = saved
    if damaged or saved < start:
        offset, rows = await newest_rebuild_point(log, topology, address, start, checkpoint)
    shard = await restore(topology, address, make_core, rows)
    must_replace = damaged or offset != saved or (rows and not intact)
    if must_replace and not await store.replace(address, saved, offset, rows):
        raise Unavailable(f"another owner is rebuilding {address}")
    if rows and rows is not checkpoint.rows:
        _logger.info("restored from snapshot", shard=str(address), offset=offset)
    if offset > start:
        ((_, record),) = await read_range(log, address, offset - 1, offset)
        if crc32(record) != shard.metadata.last_crc:
            raise Fault(
                f"the log of {address} holds another record at offset {offset - 1} than was "
                "applied there: it was cut short and has grown again; restore the log"
            )
    return Recovered(shard, offset, sum(map(len, rows.values())))


def is_valid_checkpoint(checkpoint: Checkpoint, address: Address, topology: Topology) -> bool:
    """Return whether a shard may start from this checkpoint. A wrong row would spread to the log,
    through messages and snapshots. A checkpoint in a format with no checksums is trusted."""
    if checkpoint.offset == NO_CHECKPOINT and not checkpoint.rows:
        return True
    try:
        if checkpoint.intact is False:
            # A newer release may compute checksums differently, so raise and leave its rows alone.
            version = orjson.loads(checkpoint.rows[row_keys.METADATA])["format"]
            format_of(f"the checkpoint of {address}", version)
            return False
        metadata = parse_shard_metadata(checkpoint.rows[row_keys.METADATA], address, topology)
    except _MALFORMED:
        return False
    trusted = checkpoint.intact or not format_of("a checkpoint", metadata.format).has_checksums
    return trusted and metadata.offset == checkpoint.offset


async def newest_rebuild_point(
    log: Log, topology: Topology, address: Address, start: int, unusable: Checkpoint
) -> tuple[int, dict[str, str]]:
    """Return the offset and rows from which the log alone can rebuild the shard: those of its
    newest snapshot, or the empty state if the log has never been trimmed."""
    found = await snapshots.verified(log, topology, address)
    if found and found[-1].offset >= start:
        await require_log_reaches(log, address, found[-1].offset, "snapshot")
        return found[-1].offset, found[-1].rows()
    if start == 0:
        return NO_CHECKPOINT, {}
    if unusable.offset >= start:
        problem = "the checkpoint is damaged"
    elif unusable.offset == NO_CHECKPOINT:
        problem = "there is no checkpoint"
    else:
        problem = f"the checkpoint is at {unusable.offset}"
    raise Fault(
        f"the log of {address} starts at offset {start}, {problem}, and no verified snapshot "
        "covers the gap; restore the log or the store from a backup"
    )


@retry(
    retry=retry_if_exception_type(_LogTooShort),
    stop=stop_after_attempt(4),
    wait=wait_fixed(0.5),
    reraise=True,
)
async def require_log_reaches(log: Log, address: Address, offset: int, what: str) -> int:
    """Return the partition's end, or raise a Fault if that is before `offset`. This retries, since
    one stale answer from a broker would tell the operator to discard a healthy log."""
    if (end := (await log.ends([address]))[address]) >= offset:
        return end
    raise _LogTooShort(
        f"the log of {address} ends at offset {end}, before its {what} at {offset}: "
        "records that were answered are missing; restore the log"
    )


async def load_checkpoint(store: Store, address: Address) -> Checkpoint:
    try:
        return await store.load(address)
    except ValueError as error:
        raise _damage_fault(address, "its offset or its text", error) from None


async def restore(
    topology: Topology, address: Address, make_core: CoreFactory, rows: dict[str, str]
) -> Shard:
    core = make_core(topology, address.partition)
    if not rows:
        return Shard(address, core)
    try:
        metadata = parse_shard_metadata(rows[row_keys.METADATA], address, topology)
    except _MALFORMED as error:
        cause = error if row_keys.METADATA in rows else "it is missing"
        raise _damage_fault(address, "its metadata row", cause) from None
    shard = Shard(address, core, metadata)
    for count, key in enumerate(sorted(rows), 1):
        if key != row_keys.METADATA:
            try:
                core.restore(key, rows[key])
            except _MALFORMED as error:
                raise _damage_fault(address, _printable(key), error) from None
        if count % _ROWS_PER_YIELD == 0:
            await asyncio.sleep(0)
    try:
        core.restored()
    except _MALFORMED as error:
        raise _damage_fault(address, "a row that `crossbook audit` can name", error) from None
    return shard


def _damage_fault(address: Address, where: str, cause: object) -> Fault:
    return Fault(
        f"the checkpoint of {address} is damaged at {where} ({_printable(str(cause))}); "
        "delete the checkpoint to have it rebuilt from the log"
    )


def _printable(text: str) -> str:
    """Shorten and escape text for a terminal, since a damaged row can hold anything."""
    return ascii(text[:200])

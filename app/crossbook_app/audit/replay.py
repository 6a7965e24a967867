"""Rebuilds a shard from a snapshot and its log, and compares the result with its checkpoint.

This names any damaged row, even one that leaves the totals right, and proves that recovery would
work if the store were lost.
"""

from crossbook_bus.core import CoreFactory
from crossbook_bus.runtime import snapshots
from crossbook_bus.runtime.delivery import Trimmed, read_range
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Log, Store
from crossbook_bus.runtime.recovery import load_checkpoint, require_log_reaches, restore
from crossbook_bus.topology import Address, Topology
from crossbook_common.values.errors import quoted

_MAX_ROWS_REPORTED = 20
_ROW_WIDTH = 400


async def compare_with_log(
    log: Log, store: Store, topology: Topology, address: Address, make_core: CoreFactory
) -> list[str]:
    offset, stored, _ = await load_checkpoint(store, address)
    if offset == NO_CHECKPOINT and not stored:
        return []
    start = (await log.starts([address]))[address]
    await require_log_reaches(log, address, offset, "checkpoint")
    usable = [s for s in await snapshots.verified(log, topology, address) if s.offset >= start]
    if start and not usable:
        return [
            f"{address} could not be rebuilt: its log starts at offset {start}, and no verified "
            "snapshot reaches that far; keep its checkpoint safe until the next snapshot"
        ]
    earlier = [snapshot for snapshot in usable if snapshot.offset <= offset]
    shard = await restore(topology, address, make_core, earlier[-1].rows() if earlier else {})
    if shard.metadata.offset < start:
        raise Trimmed(address, shard.metadata.offset)
    for _, record in await read_range(log, address, shard.metadata.offset, offset):
        shard.apply(record)
        shard.take_output(0)

    rebuilt = shard.dump()
    differing = sorted({key for key, _ in stored.items() ^ rebuilt.items()})
    findings = [
        f"{address} stores {_printable(stored.get(key))} under {quoted(key)}, "
        f"but its log gives {_printable(rebuilt.get(key))}"
        for key in differing[:_MAX_ROWS_REPORTED]
    ]
    if unlisted := len(differing) - len(findings):
        findings.append(f"{address} differs from its log in {unlisted} more rows")
    return findings


def _printable(row: str | None) -> str:
    """Escape and truncate a row, since a damaged one can hold anything and goes to a terminal."""
    return "nothing" if row is None else ascii(row[:_ROW_WIDTH])

"""Takes a consistent cut of a running exchange, without pausing it or writing to it.

Checkpoints are taken at different moments, so one may show a message as received that its sender's
has yet to send. Local copies of the shards replay their inboxes until none is ahead of its senders.
The messages then in transit are delivered, with no new command, until none is left.
"""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from crossbook_bus.core import CoreFactory, ShardCore
from crossbook_bus.envelope import Envelope, decode_record
from crossbook_bus.errors import Fault
from crossbook_bus.message import Row
from crossbook_bus.runtime.delivery import read_ranges
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Log, Store
from crossbook_bus.runtime.recovery import load_checkpoint, require_log_reaches, restore
from crossbook_bus.shard import Shard
from crossbook_bus.topology import HISTORY, Address, Topology


class ConsistentCut(NamedTuple):
    cores: list[ShardCore]
    # For each shard, `written` counts the history entries in its checkpoint, and `entries` holds
    # those that the replay made after it.
    written: dict[Address, int]
    entries: dict[Address, list[Row]]
    # These shards have records but no checkpoint, so the cut may show none of their state.
    unsaved: list[Address]


async def take_cut(
    log: Log, store: Store, topology: Topology, cores: Mapping[str, CoreFactory]
) -> ConsistentCut:
    checkpoints = {address: await load_checkpoint(store, address) for address in topology.shards()}
    # The ends are read after the checkpoints, so that the logs cover all that any of those has sent
    # or received.
    ends = await log.ends(list(checkpoints))
    for address, (offset, *_) in checkpoints.items():
        if offset > ends[address]:
            ends[address] = await require_log_reaches(log, address, offset, "checkpoint")
    offsets = {address: checkpoint.offset for address, checkpoint in checkpoints.items()}
    unsaved = [one for one, offset in offsets.items() if offset == NO_CHECKPOINT and ends[one]]
    ranges = {address: (max(offset, 0), ends[address]) for address, offset in offsets.items()}
    unread = {
        str(address): deque(record for _, record in records)
        for address, records in (await read_ranges(log, ranges)).items()
    }

    shards, written = {}, {}
    for address in topology.shards():
        make_core = cores[address.topic]
        shard = await restore(topology, address, make_core, checkpoints.pop(address).rows)
        shards[str(address)] = shard
        written[address] = shard.metadata.sent.get(str(topology.history(address)), 0)
    entries = _advance_to_cut(shards, unread)
    return ConsistentCut([shard.core for shard in shards.values()], written, entries, unsaved)


def _advance_to_cut(
    shards: dict[str, Shard], unread: dict[str, deque[bytes]]
) -> dict[Address, list[Row]]:
    """Advance the shards to a consistent cut, and return the history entries that they make."""
    entries: dict[Address, list[Row]] = {shard.address: [] for shard in shards.values()}
    in_transit: deque[tuple[Shard, Envelope]] = deque()

    def collect(sender: Shard) -> None:
        for address, record in sender.take_output(sender.metadata.now):
            if str(address) in shards:
                in_transit.append((shards[str(address)], decode_record(record)))
            elif address.topic == HISTORY:
                entries[sender.address] += decode_record(record).rows

    while (lagging := _lagging_sender(shards)) is not None:
        if not unread[name := lagging.name]:
            raise Fault(f"another shard has messages from {name} that its log does not give")
        lagging.apply(unread[name].popleft())
        collect(lagging)

    # Messages sent before the cut are read from the logs, and their effects are computed here.
    logged: list[tuple[Shard, Envelope]] = []
    for name, records in unread.items():
        for envelope in map(decode_record, records):
            if envelope.sender in shards:
                sent = shards[envelope.sender].metadata.sent.get(name, 0)
                envelope.rows = envelope.rows[: max(0, sent - envelope.number)]
                if envelope.rows:
                    logged.append((shards[name], envelope))
    in_transit.extendleft(reversed(logged))
    while in_transit:
        receiver, envelope = in_transit.popleft()
        receiver.deliver(envelope)
        collect(receiver)
    return entries


def _lagging_sender(shards: dict[str, Shard]) -> Shard | None:
    """Return a shard that has yet to send a message that another has already received."""
    for name, receiver in shards.items():
        for sender, number in receiver.metadata.received.items():
            if sender in shards and shards[sender].metadata.sent.get(name, 0) < number:
                return shards[sender]
    return None

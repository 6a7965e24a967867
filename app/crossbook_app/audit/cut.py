"""Takes a consistent cut of a running exchange, without pausing it or writing to it.

Checkpoints are taken at different moments, so one shard may have heard what another has yet to
say. Local copies of the shards replay their inboxes until none is ahead of its senders. What is
then on its way between them is delivered, with no new command, until all is quiet.
"""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from crossbook_bus.core import Core, MakeCore
from crossbook_bus.envelope import Envelope, unseal
from crossbook_bus.errors import Fault
from crossbook_bus.message import Row
from crossbook_bus.runtime.delivery import read_ranges
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Log, Store
from crossbook_bus.runtime.recovery import load_checkpoint, require_log, restore
from crossbook_bus.shard import Shard
from crossbook_bus.topology import HISTORY, Address, Topology


class Cut(NamedTuple):
    cores: list[Core]
    # By shard: how many entries its checkpoint had written for the history, and those made since.
    written: dict[Address, int]
    entries: dict[Address, list[Row]]
    # The shards that have records but no checkpoint, so that the cut may show none of their state.
    unsaved: list[Address]


async def take_cut(
    log: Log, store: Store, topology: Topology, cores: Mapping[str, MakeCore]
) -> Cut:
    stored = {address: await load_checkpoint(store, address) for address in topology.shards()}
    # After every checkpoint, so that the tails hold all that any of them has sent or heard of.
    ends = await log.ends(list(stored))
    for address, (offset, *_) in stored.items():
        if offset > ends[address]:
            ends[address] = await require_log(log, address, offset, "checkpoint")
    unsaved = [at for at, one in stored.items() if one.offset == NO_CHECKPOINT and ends[at]]
    ranges = {address: (max(one.offset, 0), ends[address]) for address, one in stored.items()}
    tails = {
        str(address): deque(record for _, record in records)
        for address, records in (await read_ranges(log, ranges)).items()
    }

    shards = {
        str(address): await restore(
            topology, address, cores[address.topic], stored.pop(address).rows
        )
        for address in topology.shards()
    }
    written = {
        shard.address: shard.head.sent.get(str(topology.history(shard.address)), 0)
        for shard in shards.values()
    }
    entries = _settle(shards, tails)
    return Cut([shard.core for shard in shards.values()], written, entries, unsaved)


def _settle(shards: dict[str, Shard], tails: dict[str, deque[bytes]]) -> dict[Address, list[Row]]:
    entries: dict[Address, list[Row]] = {shard.address: [] for shard in shards.values()}
    on_the_way: deque[tuple[Shard, Envelope]] = deque()

    def collect(sender: Shard) -> None:
        for address, record in sender.take_output(sender.head.now):
            if str(address) in shards:
                on_the_way.append((shards[str(address)], unseal(record)))
            elif address.topic == HISTORY:
                entries[sender.address] += unseal(record).rows

    while (behind := _a_sender_behind(shards)) is not None:
        if not tails[behind.name]:
            raise Fault(f"another shard has messages from {behind.name} that its log does not give")
        behind.apply(tails[behind.name].popleft())
        collect(behind)

    # What was sent before the cut is in the logs; what comes of it is made here.
    logged: list[tuple[Shard, Envelope]] = []
    for name, tail in tails.items():
        for envelope in map(unseal, tail):
            if envelope.sender in shards:
                sent = shards[envelope.sender].head.sent.get(name, 0)
                envelope.rows = envelope.rows[: max(0, sent - envelope.number)]
                if envelope.rows:
                    logged.append((shards[name], envelope))
    on_the_way.extendleft(reversed(logged))
    while on_the_way:
        receiver, envelope = on_the_way.popleft()
        receiver.deliver(envelope)
        collect(receiver)
    return entries


def _a_sender_behind(shards: dict[str, Shard]) -> Shard | None:
    for name, receiver in shards.items():
        for sender, number in receiver.head.received.items():
            if sender in shards and shards[sender].head.sent.get(name, 0) < number:
                return shards[sender]
    return None

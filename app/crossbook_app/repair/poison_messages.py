"""Finds the message that stops a shard, by replaying a copy of it.

The replay runs in a child process, so that a message that hangs, crashes the interpreter or takes
all the memory is found like one that raises.
"""

import multiprocessing
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import orjson

from crossbook_bus.core import MakeCore
from crossbook_bus.envelope import ANONYMOUS, Envelope, unseal
from crossbook_bus.errors import Fault
from crossbook_bus.formats import NEWEST
from crossbook_bus.row_keys import HEAD
from crossbook_bus.runtime.delivery import read_range
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.runtime.recovery import is_sound, load_checkpoint, newest_base, restore
from crossbook_bus.shard import Shard, parse_head
from crossbook_bus.topology import Address, Topology, Void

_WHOLE_RECORD = -1
_APPLYING, _SAVING = 0, 1
_SHOWN_CHARACTERS = 2000


@dataclass(frozen=True)
class PoisonMessage:
    offset: int
    # What a decision to void it would name.
    void: Void
    # The message, or the start of a record that cannot be read. Safe for a terminal.
    content: str
    cause: str
    # Why it must not be voided, if so.
    objection: str


@dataclass(frozen=True)
class Replay:
    shard: Shard
    records: list[bytes]

    def find_stop(self, patience: float, voiding: Void | None = None) -> PoisonMessage | None:
        """`patience` is the seconds that one message may take."""
        context = multiprocessing.get_context("fork")
        # The record and the message that the child is at, and what it is doing with that.
        position: Any = context.RawArray("q", [0, _WHOLE_RECORD, _APPLYING])
        report, childs_end = context.Pipe(duplex=False)
        child = context.Process(target=self._run, args=(voiding, position, childs_end))
        child.start()
        childs_end.close()
        try:
            cause = _await_cause(report, position, patience)
        finally:
            child.kill()
            child.join()
        if cause is None:
            cause = f"the process died, with status {child.exitcode}"
        return self._stop(cause, *position[:]) if cause else None

    def _run(self, voiding: Void | None, position: Any, report: Connection) -> None:
        shard = self.shard
        if voiding is not None:
            shard.voided.add((voiding.sender, voiding.number))
        try:
            for position[0], record in enumerate(self.records):
                position[1] = _WHOLE_RECORD
                if (ANONYMOUS, shard.head.offset) not in shard.voided:
                    whole = unseal(record)
                    shard.deliver(Envelope(whole.sender, whole.number, whole.stamp, []))
                    for position[1], row in enumerate(whole.rows):
                        number = whole.number + position[1]
                        shard.deliver(Envelope(whole.sender, number, whole.stamp, [row]))
                        shard.take_output(0)
                        position[2] = _SAVING
                        shard.take_changes()
                        position[2] = _APPLYING
                shard.head.offset += 1
        except Exception as error:
            report.send(str(error) if isinstance(error, Fault) else repr(error))
        else:
            report.send("")

    def _stop(self, cause: str, at: int, index: int, doing: int) -> PoisonMessage:
        record, offset = self.records[at], self.shard.head.offset + at
        void, cause = Void(self.shard.name, ANONYMOUS, offset), _shown(cause)
        if index == _WHOLE_RECORD:
            text = _shown(record[:_SHOWN_CHARACTERS].decode(errors="replace"))
            objection = "" if _is_foreign(record) else "voiding it would hide the cause"
            return PoisonMessage(offset, void, text, cause, objection)
        envelope = unseal(record)
        if envelope.sender != ANONYMOUS:
            void = Void(void.shard, envelope.sender, envelope.number + index)
        # A checkpoint is written after the output, so callers and shards may have had that.
        objection = "it fails only when saved, so it has taken effect" if doing == _SAVING else ""
        return PoisonMessage(
            offset, void, _shown(orjson.dumps(envelope.rows[index]).decode()), cause, objection
        )

    def sent_before(self, stop: PoisonMessage) -> dict[str, int]:
        """How many messages the shard had sent to each other. This uses the replay up."""
        shard, at = self.shard, stop.offset - self.shard.head.offset
        for record in self.records[:at]:
            shard.apply(record)
            shard.take_output(0)
        if stop.void.sender != ANONYMOUS:
            envelope = unseal(self.records[at])
            envelope.rows = envelope.rows[: stop.void.number - envelope.number]
            shard.deliver(envelope)
            shard.take_output(0)
        return shard.head.sent


async def heard_from(log: Log, store: Store, topology: Topology, sender: str) -> dict[str, int]:
    """How many of the sender's messages are in each shard's inbox."""
    heard = {}
    for address in topology.shards():
        reading = await store.read(address, [HEAD], [])
        head = parse_head(reading.rows[HEAD], address, topology) if reading.rows else None
        start = max(reading.offset, (await log.starts([address]))[address])
        count = 0 if head is None else head.received.get(sender, 0)
        for _, record in await read_range(
            log, address, start, (await log.ends([address]))[address]
        ):
            with suppress(Fault):
                if (envelope := unseal(record)).sender == sender:
                    count = max(count, envelope.number + len(envelope.rows))
        heard[str(address)] = count
    return heard


async def prepare_replay(
    log: Log, store: Store, topology: Topology, address: Address, cores: Mapping[str, MakeCore]
) -> Replay:
    """From where recovery would start. It writes nothing."""
    start = (await log.starts([address]))[address]
    saved, rows, _ = checkpoint = await load_checkpoint(store, address)
    if saved < start or not is_sound(checkpoint, address, topology):
        _, rows = await newest_base(log, topology, address, start, checkpoint)
    shard = await restore(topology, address, cores[address.topic], rows)
    end = (await log.ends([address]))[address]
    records = await read_range(log, address, shard.head.offset, end)
    return Replay(shard, [record for _, record in records])


def _await_cause(report: Connection, position: Any, patience: float) -> str | None:
    """Empty if the replay reached its end, and None if the child died."""
    while True:
        before = position[:]
        if report.poll(patience):
            try:
                return str(report.recv())
            except EOFError:
                return None
        if position[:] == before:
            return f"it had not finished after {patience:g} s"


def _is_foreign(record: bytes) -> bool:
    """As against a record after a gap, or one that a newer release wrote."""
    try:
        if orjson.loads(record)["format"] > NEWEST.version:
            return False
    except (ValueError, LookupError, TypeError):
        return True
    try:
        unseal(record)
    except Fault:
        return True
    return False


def _shown(text: str) -> str:
    return ascii(text[:_SHOWN_CHARACTERS])[1:-1]

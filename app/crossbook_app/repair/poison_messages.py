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

from crossbook_bus.core import CoreFactory
from crossbook_bus.envelope import ANONYMOUS, Envelope, decode_record
from crossbook_bus.errors import Fault
from crossbook_bus.formats import NEWEST
from crossbook_bus.row_keys import METADATA
from crossbook_bus.runtime import recovery
from crossbook_bus.runtime.delivery import read_range
from crossbook_bus.runtime.ports import Log, Store
from crossbook_bus.shard import Shard, parse_shard_metadata
from crossbook_bus.topology import Address, Topology, Void

_WHOLE_RECORD = -1
_APPLYING, _SAVING = 0, 1
_MAX_SHOWN_CHARACTERS = 2000


@dataclass(frozen=True)
class PoisonMessage:
    offset: int
    # A decision to void the message would record this.
    void: Void
    # This is the message, or the start of an unreadable record, escaped for a terminal.
    content: str
    cause: str
    # This says why the message must not be voided, and is empty if it may be.
    objection: str


@dataclass(frozen=True)
class ShardReplay:
    """A restored copy of a shard, and the records of its inbox that it has yet to apply."""

    shard: Shard
    records: list[bytes]

    def find_poison(self, timeout: float, voiding: Void | None = None) -> PoisonMessage | None:
        """Return the first message that fails or takes over `timeout` seconds, if any.

        The message that `voiding` names is skipped.
        """
        context = multiprocessing.get_context("fork")
        # The child shares the index of its record, the index of its message, and its phase.
        position: Any = context.RawArray("q", [0, _WHOLE_RECORD, _APPLYING])
        report, child_end = context.Pipe(duplex=False)
        child = context.Process(target=self._run, args=(voiding, position, child_end))
        child.start()
        child_end.close()
        try:
            cause = _await_cause(report, position, timeout)
        finally:
            child.kill()
            child.join()
        if cause is None:
            cause = f"the process died, with status {child.exitcode}"
        return self._describe(cause, *position[:]) if cause else None

    def _run(self, voiding: Void | None, position: Any, report: Connection) -> None:
        shard = self.shard
        if voiding is not None:
            shard.voided.add((voiding.sender, voiding.number))
        try:
            for position[0], record in enumerate(self.records):
                position[1] = _WHOLE_RECORD
                if (ANONYMOUS, shard.metadata.offset) not in shard.voided:
                    envelope = decode_record(record)
                    shard.deliver(Envelope(envelope.sender, envelope.number, envelope.header, []))
                    for position[1], row in enumerate(envelope.rows):
                        number = envelope.number + position[1]
                        shard.deliver(Envelope(envelope.sender, number, envelope.header, [row]))
                        shard.take_output(0)
                        position[2] = _SAVING
                        shard.take_changes()
                        position[2] = _APPLYING
                shard.metadata.offset += 1
        except Exception as error:
            report.send(str(error) if isinstance(error, Fault) else repr(error))
        else:
            report.send("")

    def _describe(self, cause: str, record_index: int, index: int, phase: int) -> PoisonMessage:
        record, offset = self.records[record_index], self.shard.metadata.offset + record_index
        void, cause = Void(self.shard.name, ANONYMOUS, offset), _printable(cause)
        if index == _WHOLE_RECORD:
            text = _printable(record[:_MAX_SHOWN_CHARACTERS].decode(errors="replace"))
            objection = "" if _is_foreign(record) else "voiding it would hide the cause"
            return PoisonMessage(offset, void, text, cause, objection)
        envelope = decode_record(record)
        if envelope.sender != ANONYMOUS:
            void = Void(void.shard, envelope.sender, envelope.number + index)
        # A checkpoint is written after the output, which callers and shards may already have.
        objection = "it fails only when saved, so it has taken effect" if phase == _SAVING else ""
        text = _printable(orjson.dumps(envelope.rows[index]).decode())
        return PoisonMessage(offset, void, text, cause, objection)

    def sent_before(self, poison: PoisonMessage) -> dict[str, int]:
        """Return how many messages the shard had sent to each receiver before `poison`.

        This advances the shard, so the replay cannot be used again.
        """
        shard, record_index = self.shard, poison.offset - self.shard.metadata.offset
        for record in self.records[:record_index]:
            shard.apply(record)
            shard.take_output(0)
        if poison.void.sender != ANONYMOUS:
            envelope = decode_record(self.records[record_index])
            envelope.rows = envelope.rows[: poison.void.number - envelope.number]
            shard.deliver(envelope)
            shard.take_output(0)
        return shard.metadata.sent


async def received_counts(
    log: Log, store: Store, topology: Topology, sender: str
) -> dict[str, int]:
    """Return how many of the sender's messages have reached each shard's inbox."""
    received = {}
    for address in topology.shards():
        stored = await store.read(address, [METADATA], [])
        count = 0
        if stored.rows:
            metadata = parse_shard_metadata(stored.rows[METADATA], address, topology)
            count = metadata.received.get(sender, 0)
        start = max(stored.offset, (await log.starts([address]))[address])
        end = (await log.ends([address]))[address]
        for _, record in await read_range(log, address, start, end):
            with suppress(Fault):
                if (envelope := decode_record(record)).sender == sender:
                    count = max(count, envelope.number + len(envelope.rows))
        received[str(address)] = count
    return received


async def prepare_replay(
    log: Log, store: Store, topology: Topology, address: Address, cores: Mapping[str, CoreFactory]
) -> ShardReplay:
    """Restore a copy of the shard from where recovery would start, without writing anything."""
    start = (await log.starts([address]))[address]
    saved, rows, _ = checkpoint = await recovery.load_checkpoint(store, address)
    if saved < start or not recovery.is_valid_checkpoint(checkpoint, address, topology):
        _, rows = await recovery.newest_rebuild_point(log, topology, address, start, checkpoint)
    shard = await recovery.restore(topology, address, cores[address.topic], rows)
    end = (await log.ends([address]))[address]
    records = await read_range(log, address, shard.metadata.offset, end)
    return ShardReplay(shard, [record for _, record in records])


def _await_cause(report: Connection, position: Any, timeout: float) -> str | None:
    """Return why the replay stopped, "" if it reached its end, or None if the child died."""
    while True:
        before = position[:]
        if report.poll(timeout):
            try:
                return str(report.recv())
            except EOFError:
                return None
        if position[:] == before:
            return f"it had not finished after {timeout:g} s"


def _is_foreign(record: bytes) -> bool:
    """Return whether the record is unreadable for any reason but a newer format."""
    try:
        if orjson.loads(record)["format"] > NEWEST.version:
            return False
    except (ValueError, LookupError, TypeError):
        return True
    try:
        decode_record(record)
    except Fault:
        return True
    return False


def _printable(text: str) -> str:
    return ascii(text[:_MAX_SHOWN_CHARACTERS])[1:-1]

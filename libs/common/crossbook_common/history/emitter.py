"""Writes a shard's entries, which proto/records/history_entries.py declares, to the history."""

import json
from collections.abc import Iterator
from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_bus.core import Changes, Outbox, RowTable
from crossbook_bus.envelope import ANONYMOUS, Record, RecordHeader, encode_records
from crossbook_bus.formats import Format
from crossbook_bus.message import Message
from crossbook_bus.topology import Address, Topology
from crossbook_common.records.history_entries import (
    CarriedOver,
    EmitterRow,
    HistoryEntry,
    LedgerOpened,
    OperatorAction,
)
from crossbook_common.records.messages import OpenLedger
from crossbook_common.sharding import MATCHER, REGISTRY, SETTLEMENT
from crossbook_common.values import row_keys


@final
@mypyc_attr(acyclic=True)
class _EncodedEntry(Message):
    """An entry's text, which takes less memory than its objects while it waits to be sent."""

    def __init__(self, text: str) -> None:
        self._text = text

    def json(self) -> str:
        return self._text


@final
class HistoryEmitter:
    """Until the shard opens the ledger, `epoch` is 0 and the emitter writes and stores nothing."""

    def __init__(self, topology: Topology, shard: Address, outbox: Outbox) -> None:
        self.epoch = 0
        self._table: Final = RowTable()
        self._written = 0
        self._saved = 0
        self._entries: Final = outbox.to(topology.history(shard))
        can_pay = shard.topic != REGISTRY
        # These are the outgoing queues of the shards to which this one can send money.
        self._payees: Final = outbox.to_each(topology, SETTLEMENT) if can_pay else []

    def open(self, message: OpenLedger, sender: str) -> bool:
        """Handle an OpenLedger. Return True if the caller must now carry over all of its state."""
        if sender and message.epoch > self.epoch_of(sender):
            self._table.put(f"{row_keys.EMITTER} from {sender}", str(message.epoch))
        if message.epoch <= self.epoch:
            return False
        self.epoch = message.epoch
        self.write(LedgerOpened(self.epoch))
        for queue in self._payees:
            queue.append(message)
        return True

    def epoch_of(self, sender: str) -> int:
        """Return the epoch that `sender` was in when it sent the message that is being handled."""
        return int(self._table.rows.get(f"{row_keys.EMITTER} from {sender}", "0"))

    def write(self, entry: HistoryEntry) -> None:
        if self.epoch:
            self._entries.append(_EncodedEntry(entry.json()))
            self._written += 1

    def carry_over(self, entry: HistoryEntry) -> None:
        """Write an entry for something that the shard already had when it opened the ledger."""
        self.write(CarriedOver(self.epoch, entry))

    def write_action(self, now: int, signer: str, name: str, details: dict[str, object]) -> None:
        """Record an operator's action in ASCII, which a database of any encoding can hold."""
        if signer:
            self.write(OperatorAction(now, signer, name, json.dumps(details, sort_keys=True)))

    def mark_evicted(self, table: str, owner: str) -> None:
        """Mark that a row of `owner` was evicted. With no mark, a query can skip the history."""
        if self.epoch and (key := row_keys.evicted(table, owner)) not in self._table.rows:
            self._table.put(key, "true")

    def take_changes(self) -> Changes:
        changes = self._table.take_changes()
        if self._saved != self._written:
            changes[row_keys.EMITTER] = EmitterRow(self.epoch, self._written).json()
            self._saved = self._written
        return changes

    def rows(self) -> Iterator[tuple[str, str]]:
        if self.epoch:
            yield row_keys.EMITTER, EmitterRow(self.epoch, self._written).json()
        yield from self._table.rows.items()

    def restore(self, key: str, row: str) -> None:
        if key == row_keys.EMITTER:
            stored = EmitterRow.loads(row)
            self.epoch, self._written = stored.epoch, stored.entries
            self._saved = self._written
        else:
            self._table.rows[key] = row


def emitting_shards(topology: Topology) -> list[Address]:
    return topology.shards(REGISTRY, SETTLEMENT, MATCHER)


def opening_records(shards: list[Address], epoch: int, format: Format) -> list[Record]:
    """Return the records that open the ledger, for a format that has a history."""
    header, message = RecordHeader(0, format), OpenLedger(epoch)
    return [(to, encode_records(str(to), ANONYMOUS, 0, header, [message])[0]) for to in shards]

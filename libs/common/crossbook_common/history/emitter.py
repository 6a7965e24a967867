"""What shards tell the history: each entry is a kind, and then these fields. A stored format.

    open     epoch
    kept     epoch, an entry of what the shard had when its books opened
    asset    denom, symbol, decimals
    action   time, signer, name, details as JSON
    order    an Order's row, and its serial among the closed orders or None
    fill     account, serial, a FillRow
    line     epoch, time, account, denom, change, balance, event, reference
    trade    first, second, id, a TradeRow, and unless it is kept: the taker's base, the taker's
             account and order number, and the maker's
    candle   first, second, width, a Candle's row (only kept ones)

Books open when the first history asks, in epoch 1, and again in a higher epoch for each database
that has to start anew. Shards open one by one while money is on its way between them, so a line
has the epoch of the shard where its event began. If that is older than a database's books, the
event's other lines are part of their opening balances, and this one joins them.
"""

import json
from collections.abc import Iterator
from typing import Final, NamedTuple, final

import orjson
from mypy_extensions import mypyc_attr

from crossbook_bus.core import Changes, Outbox, Table, encode
from crossbook_bus.envelope import ANONYMOUS, Record, Stamp, seal
from crossbook_bus.message import Message, Row
from crossbook_bus.topology import Address, Topology
from crossbook_common.records.messages import OpenBooks
from crossbook_common.sharding import MATCHER, REGISTRY, SETTLEMENT
from crossbook_common.values import row_keys

FIRST_EPOCH: Final = 1
# An event's name starts with its kind: one of these, or a Transfer's.
TRADE: Final = "trade"
FEE: Final = "fee"
OPENING: Final = "opening"


class EmitterRow(NamedTuple):
    epoch: int
    # How many entries the shard has written.
    entries: int


@final
@mypyc_attr(acyclic=True)
class HistoryEntry(Message):
    def __init__(self, text: str) -> None:
        self._text = text

    def json(self) -> str:
        return self._text


@final
class HistoryEmitter:
    """Writes a shard's entries. Until its books open, it writes nothing and keeps nothing."""

    def __init__(self, topology: Topology, shard: Address, outbox: Outbox) -> None:
        self.epoch = 0
        self._table: Final = Table()
        self._written = 0
        self._saved = 0
        self._entries: Final = outbox.to(topology.history(shard))
        # Those to which this shard can send money.
        self._payees: Final = (
            [] if shard.topic == REGISTRY else outbox.to_each(topology, SETTLEMENT)
        )

    def open(self, message: OpenBooks, sender: str) -> bool:
        """True if the caller must now `keep` all that it has."""
        if sender and message.epoch > self.epoch_of(sender):
            self._table.put(f"{row_keys.EMITTER} from {sender}", str(message.epoch))
        if message.epoch <= self.epoch:
            return False
        self.epoch = message.epoch
        self.write(["open", self.epoch])
        for queue in self._payees:
            queue.append(message)
        return True

    def epoch_of(self, sender: str) -> int:
        """When it sent the message that is being handled."""
        return int(self._table.rows.get(f"{row_keys.EMITTER} from {sender}", "0"))

    def write(self, entry: Row) -> None:
        if self.epoch:
            self.write_json(encode(entry))

    def write_json(self, entry: str) -> None:
        if self.epoch:
            self._entries.append(HistoryEntry(entry))
            self._written += 1

    def keep(self, entry: str) -> None:
        self.write_json(f'["kept",{self.epoch},{entry}]')

    def act(self, now: int, signer: str, name: str, details: dict[str, object]) -> None:
        """In ASCII, which a database of any encoding can hold."""
        if signer:
            self.write(["action", now, signer, name, json.dumps(details, sort_keys=True)])

    def note_loss(self, table: str, owner: str) -> None:
        """So that a query needs the history only if that has more than the shard."""
        if self.epoch and (key := row_keys.lost(table, owner)) not in self._table.rows:
            self._table.put(key, "true")

    def take_changes(self) -> Changes:
        changes = self._table.take_changes()
        if self._saved != self._written:
            changes[row_keys.EMITTER], self._saved = (
                encode([self.epoch, self._written]),
                self._written,
            )
        return changes

    def rows(self) -> Iterator[tuple[str, str]]:
        if self.epoch:
            yield row_keys.EMITTER, encode([self.epoch, self._written])
        yield from self._table.rows.items()

    def restore(self, key: str, row: str) -> None:
        if key == row_keys.EMITTER:
            self.epoch, self._written = orjson.loads(row)
            self._saved = self._written
        else:
            self._table.rows[key] = row


def order_entry(row: str, closed_serial: int | None = None) -> str:
    if closed_serial is None:
        return f'["order",{row},null]'
    return f'["order",{row},{closed_serial}]'


def emitting_shards(topology: Topology) -> list[Address]:
    return topology.shards(REGISTRY, SETTLEMENT, MATCHER)


def opening_records(shards: list[Address], epoch: int) -> list[Record]:
    """They tell no time. Send them only to an exchange that has been switched to format 2."""
    return [
        (shard, seal(str(shard), ANONYMOUS, 0, Stamp(0), [OpenBooks(epoch)])[0]) for shard in shards
    ]

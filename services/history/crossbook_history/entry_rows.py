"""Turns the shards' history entries into SQL rows, and drops repeated entries. It does no I/O."""

from collections.abc import Mapping
from zlib import crc32

from crossbook_bus.envelope import decode_record
from crossbook_bus.errors import Fault
from crossbook_bus.message import Message, Row
from crossbook_bus.topology import Address
from crossbook_common.history.sql_records import (
    OUTSIDE,
    ActionRecord,
    AssetRecord,
    FillRecord,
    MovementRecord,
    OrderRecord,
    TradeRecord,
)
from crossbook_common.records import history_entries
from crossbook_common.records.history_entries import OPENING, LedgerLine, LedgerOpened, parse
from crossbook_common.records.matcher_rows import Candle
from crossbook_common.records.messages import DEPOSIT, WITHDRAWAL
from crossbook_history.tables import ShardPosition
from crossbook_history.totals import Totals

# A movement's position is twice its entry's number, plus one for the OUTSIDE account's line.
LINES_PER_ENTRY = 2


class EntryRows:
    """The rows that a batch of entries adds to each table, and the positions after the batch."""

    def __init__(self, epoch: int, positions: Mapping[str, ShardPosition]) -> None:
        self.positions = dict(positions)
        self.assets: list[AssetRecord] = []
        self.movements: list[MovementRecord] = []
        self.fills: list[FillRecord] = []
        self.trades: list[TradeRecord] = []
        self.actions: list[ActionRecord] = []
        self.totals = Totals()
        self._epoch = epoch
        # Only the last entry of each order is written. The key is the order's number.
        self._orders: dict[int, history_entries.OrderChanged] = {}

    def take(self, shard: Address, record: bytes) -> None:
        """Add the next record of the shard's partition."""
        position, envelope = self.positions[str(shard)], decode_record(record)
        self.positions[position.shard] = position._replace(
            next_offset=position.next_offset + 1,
            last_crc=crc32(record),
            entries=self.add_entries(shard, position.entries, envelope.number, envelope.rows),
            bytes_since_mark=position.bytes_since_mark + len(record),
        )

    def add_entries(self, shard: Address, done: int, first: int, entries: list[Row]) -> int:
        """Add entries numbered from `first`, skipping those below `done`. Return the new `done`."""
        done = done or self._find_opening(shard, first, entries)
        if not done:
            return 0
        if first > done:
            raise Fault(
                f"the history expected entry {done} from {shard} and got {first}: "
                "the log has lost records"
            )
        for number, row in enumerate(entries[done - first :], done):
            self._add_entry(shard, number, parse(row))
        return max(done, first + len(entries))

    def _find_opening(self, shard: Address, first: int, entries: list[Row]) -> int:
        """Return the number of the entry after the one that opens this epoch's ledger, or 0."""
        for count, entry in enumerate(map(parse, entries), first + 1):
            if isinstance(entry, LedgerOpened) and entry.epoch == self._epoch:
                return count
            if isinstance(entry, LedgerOpened) and entry.epoch > self._epoch:
                raise Fault(f"another database opened its ledger at {shard} before this one could")
        return 0

    def _add_entry(self, shard: Address, number: int, entry: Message) -> None:
        if isinstance(entry, history_entries.OrderChanged):
            self._orders[entry.order.ref] = entry
        elif isinstance(entry, LedgerLine):
            self._add_line(shard.partition, number * LINES_PER_ENTRY, entry)
        elif isinstance(entry, history_entries.OrderFilled):
            self.fills.append(FillRecord.of(entry))
            self.totals.add_fee(entry.fill)
        elif isinstance(entry, history_entries.TradeMade):
            self.trades.append(TradeRecord.of(entry))
            # A trade with no parties was carried over, and so were the candles that count it.
            if entry.taker_base:
                self.totals.add_trade(entry.first, entry.second, entry.taker_base, entry.trade)
        elif isinstance(entry, history_entries.CarriedOver):
            if entry.epoch == self._epoch:
                self._add_entry(shard, number, entry.entry)
        elif isinstance(entry, history_entries.CandleMade):
            candle = Candle.loads(entry.candle_json)
            self.totals.add_candle(entry.first, entry.second, None, entry.width, candle)
        elif isinstance(entry, history_entries.OperatorAction):
            key_id, account = entry.signer.split(" ")
            action = (key_id, account, entry.name, entry.details_json)
            self.actions.append(ActionRecord(entry.time, str(shard), number, *action))
        elif isinstance(entry, history_entries.AssetCreated):
            self.assets.append(AssetRecord(entry.denom, entry.symbol, entry.decimals))
        elif not isinstance(entry, LedgerOpened):
            raise Fault(f"the history has no table for the {type(entry).__name__} from {shard}")

    def _add_line(self, shard: int, position: int, line: LedgerLine) -> None:
        event, reference = line.event, line.reference
        if line.epoch < self._epoch:
            event, reference = f"{OPENING} {line.account} {line.denom}", ""
        kind = event.partition(" ")[0]
        movement = MovementRecord(
            shard, position, line.time, line.account, line.denom, kind, str(line.change),
            str(line.balance), event, reference,
        )  # fmt: skip
        self.movements.append(movement)
        if kind in (DEPOSIT, WITHDRAWAL, OPENING):
            outside = movement._replace(account=OUTSIDE, change=str(-line.change), balance=None)
            self.movements.append(outside._replace(position=position + 1))

    def orders(self) -> list[OrderRecord]:
        return [OrderRecord.of(one.order, one.closed_serial) for one in self._orders.values()]

"""Turns shards' entries into rows, each once. It has no I/O."""

from collections.abc import Mapping
from typing import Any
from zlib import crc32

from crossbook_bus.envelope import unseal
from crossbook_bus.errors import Fault
from crossbook_bus.message import Row
from crossbook_bus.topology import Address
from crossbook_common.domain.order import SelfTrade, Shortfall, Status, TimeInForce
from crossbook_common.history.archive import OUTSIDE
from crossbook_common.history.emitter import OPENING
from crossbook_common.records.messages import DEPOSIT, WITHDRAWAL
from crossbook_common.records.rows import Candle, FillRow, TradeRow
from crossbook_history.tables import Position
from crossbook_history.totals import Totals

# A movement's position is twice its entry's number, and one more for the outside's side of it.
LINES_AN_ENTRY = 2
_FORCES, _SELF_TRADES, _STATUSES, _SHORTFALLS = (
    {one.value: one.name.lower() for one in kind}
    for kind in (TimeInForce, SelfTrade, Status, Shortfall)
)
_PLAIN = ("", "0", "0")


class EntryRows:
    """Its rows are in the order of their records' fields."""

    def __init__(self, epoch: int, positions: Mapping[str, Position]) -> None:
        self.positions = dict(positions)
        self.assets: list[Row] = []
        self.movements: list[Row] = []
        self.fills: list[Row] = []
        self.trades: list[Row] = []
        self.actions: list[Row] = []
        self.totals = Totals()
        self._epoch = epoch
        # Each order's last entry, by its number.
        self._orders: dict[int, Row] = {}

    def take(self, shard: Address, record: bytes) -> None:
        """The next record of the shard's partition."""
        at, envelope = self.positions[str(shard)], unseal(record)
        self.positions[at.shard] = at._replace(
            next_offset=at.next_offset + 1,
            last_crc=crc32(record),
            entries=self.take_entries(shard, at.entries, envelope.number, envelope.rows),
            bytes_since_mark=at.bytes_since_mark + len(record),
        )

    def take_entries(self, shard: Address, done: int, first: int, entries: list[Row]) -> int:
        """They are numbered from `first`, and `done` have been dealt with. Gives the new count."""
        done = done or self._opening_in(shard, first, entries)
        if not done:
            return 0
        if first > done:
            raise Fault(
                f"the history expected entry {done} from {shard} and got {first}: "
                "the log has lost records"
            )
        orders = self._orders
        for number, entry in enumerate(entries[done - first :], done):
            if entry[0] == "order":
                orders[entry[1][0]] = entry
            else:
                self._take_entry(shard, number, entry)
        return max(done, first + len(entries))

    def _opening_in(self, shard: Address, first: int, entries: list[Row]) -> int:
        """The count of entries up to where these books open, or 0."""
        for count, entry in enumerate(entries, first + 1):
            if entry[0] == "open" and entry[1] == self._epoch:
                return count
            if entry[0] == "open" and entry[1] > self._epoch:
                raise Fault(f"another database opened its books at {shard} before this one could")
        return 0

    def _take_entry(self, shard: Address, number: int, entry: Row) -> None:
        match entry:
            case ["line", *fields]:
                self._take_line(shard.partition, number * LINES_AN_ENTRY, *fields)
            case ["fill", account, serial, row]:
                fill = FillRow(*row)
                self.fills.append([account, serial, fill.order_number or None, *fill[:-1]])
                self.totals.add_fee(fill)
            case ["trade", first, second, trade_id, trade]:
                # A kept one, which the kept candles have counted.
                self.trades.append([first, second, trade_id, *trade, *[None] * 5])
            case ["trade", first, second, trade_id, trade, base, *parties]:
                self.trades.append([first, second, trade_id, *trade, base, *parties])
                self.totals.add_trade(first, second, base, TradeRow(*trade))
            case ["kept", epoch, kept]:
                if epoch == self._epoch:
                    self._take_entry(shard, number, kept)
            case ["order", order, _]:
                self._orders[order[0]] = entry
            case ["candle", first, second, width, candle]:
                self.totals.add_candle(first, second, None, width, Candle.parse(candle))
            case ["action", time, signer, *action]:
                self.actions.append([time, str(shard), number, *signer.split(" "), *action])
            case ["asset", *fields]:
                self.assets.append(fields)
            case ["open", _]:
                pass
            case _:
                raise Fault(f"{shard} wrote an entry {entry[0]!r} that this release does not know")

    def _take_line(self, shard: int, position: int, *fields: Any) -> None:
        epoch, time, account, denom, change, balance, event, reference = fields
        if epoch < self._epoch:
            event, reference = f"{OPENING} {account} {denom}", ""
        kind = event.partition(" ")[0]
        line = [shard, position, time, account, denom, kind, change, balance, event, reference]
        self.movements.append(line)
        if kind in (DEPOSIT, WITHDRAWAL, OPENING):
            other = [OUTSIDE, denom, kind, str(-int(change)), None, event, reference]
            self.movements.append([shard, position + 1, time, *other])

    def orders(self) -> list[tuple[Any, ...]]:
        return [_order_record(order, serial) for _, order, serial in self._orders.values()]


def _order_record(order: Row, closed_serial: int | None) -> tuple[Any, ...]:
    """From an Order's row. Parsing that first would double what the history costs."""
    if len(order) < 15:
        order = [*order, 0, 0, 0]
    number, terms, maker_bps, taker_bps, price, quantity, status, sequence, *rest = order
    locked, sent, received, fee, shortfall, created, updated = rest[:7]
    account, name, base, quote, buy, market, force, first_price, first_quantity, *rest = terms
    height, time, self_trade, *kind = rest
    stop_price, display_quantity, quote_quantity = kind or _PLAIN
    return (
        number, account, name, base, quote, "buy" if buy else "sell",
        "market" if market else "limit", _FORCES[force], _SELF_TRADES[self_trade], first_price,
        first_quantity, stop_price, display_quantity, quote_quantity, str(height), time, maker_bps,
        taker_bps, created, updated, price, quantity, _STATUSES[status], _SHORTFALLS[shortfall],
        sequence, locked, sent, received, fee, closed_serial,
    )  # fmt: skip

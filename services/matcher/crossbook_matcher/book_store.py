"""Holds a shard's order books, and tracks every change to them for the next checkpoint."""

import sys
from collections.abc import Iterator
from typing import Final, final

from crossbook_bus.core import Changes, RowTable
from crossbook_bus.errors import Fault
from crossbook_bus.formats import Format
from crossbook_common.records.matcher_rows import (
    Candle,
    ControlsRow,
    LevelRow,
    PairRow,
    RestingRow,
    TradeRow,
)
from crossbook_common.records.messages import UpdatePair
from crossbook_common.values import row_keys
from crossbook_matcher.book import SAVED, Ladder, Pair, PriceLevel, RestingOrder
from crossbook_matcher.controls import Controls


@final
class BookStore:
    def __init__(self, format: Format) -> None:
        self.format = format
        self.orders: Final[dict[int, RestingOrder]] = {}
        # Pairs are keyed by first and then second denom. Unused pairs are not registered here.
        self._pairs: Final[dict[str, dict[str, Pair]]] = {}
        self.controls: Final = RowTable()
        self._unsaved_orders: Final[list[RestingOrder]] = []
        self._unsaved_levels: Final[list[PriceLevel]] = []
        self._dropped_keys: Final[list[str]] = []
        self._changed_pairs: Final[list[Pair]] = []
        # A restore reads rows in key order, so this caches the ladder of the previous order.
        self._restoring: Ladder | None = None

    def __del__(self) -> None:
        for pairs in self._pairs.values():
            for pair in pairs.values():
                for ladder in pair.ladders:
                    ladder.break_cycles()

    def rewrite_levels_with_dust(self) -> None:
        for order in self.orders.values():
            level = _level_of(order)
            if level.dust:
                self._mark_unsaved(order, level)

    def ladder(self, base: str, quote: str, buy: bool) -> Ladder:
        if base < quote:
            return self._pair(base, quote).ladder(True, buy)
        return self._pair(quote, base).ladder(False, buy)

    def pair(self, one: str, other: str) -> Pair:
        return self._pair(min(one, other), max(one, other))

    def _pair(self, first: str, second: str) -> Pair:
        pairs = self._pairs.get(first)
        pair = None if pairs is None else pairs.get(second)
        return Pair(first, second) if pair is None else pair

    def register(self, pair: Pair) -> None:
        """Register a pair. Its version, which the public can see, does not change."""
        pairs = self._pairs.setdefault(pair.first, {})
        if pair.second not in pairs:
            pairs[pair.second] = pair
            pair.changed = True
            self._changed_pairs.append(pair)

    def update(self, change: UpdatePair) -> Pair:
        pair = self.pair(change.base, change.quote)
        self.register(pair)
        controls = pair.controls = pair.controls or Controls()
        controls.update(change, pair.tape)
        key = row_keys.of_pair(row_keys.CONTROLS, pair.first, pair.second)
        self.controls.put(key, controls.row().json())
        return pair

    def next_sequence(self, pair: Pair) -> int:
        if not pair.sequence:
            self._pairs.setdefault(pair.first, {})[pair.second] = pair
        pair.sequence += 1
        self._mark_pair_changed(pair)
        return pair.sequence

    def add(self, order: RestingOrder) -> None:
        self.orders[order.ref] = order
        self._mark_unsaved(order, order.ladder.add(order))

    def reduce(self, order: RestingOrder, base_atoms: int) -> None:
        level = _level_of(order)
        level.adjust(order.remaining, order.remaining - base_atoms)
        order.remaining -= base_atoms
        self._mark_unsaved(order, level)

    def refill(self, iceberg: RestingOrder) -> None:
        """Show an iceberg's next part, at the back of its level."""
        self.remove(iceberg)
        iceberg.unsaved_index, iceberg.stored = SAVED, False
        iceberg.first_sequence = iceberg.original_sequence()
        iceberg.sequence = self.next_sequence(iceberg.ladder.pair)
        iceberg.show_next_part()
        self.add(iceberg)

    def shrink(self, order: RestingOrder, quantity: int) -> None:
        """Lower an order's quantity. The hidden part is cut first, which the public cannot see."""
        cut, order.quantity = order.quantity - quantity, quantity
        if order.hidden and cut <= order.hidden:
            order.hidden -= cut
            if order.unsaved_index == SAVED:
                order.unsaved_index = len(self._unsaved_orders)
                self._unsaved_orders.append(order)
        else:
            cut, order.hidden = cut - order.hidden, 0
            self.reduce(order, cut)

    def remove(self, order: RestingOrder) -> None:
        """Remove an order. An order or level added and removed in one batch is never written."""
        level = _level_of(order)
        del self.orders[order.ref]
        order.ladder.remove(order, level)
        self._mark_unsaved(order, level)
        last_order = self._unsaved_orders.pop()
        if last_order is not order:
            last_order.unsaved_index = order.unsaved_index
            self._unsaved_orders[order.unsaved_index] = last_order
        if order.stored:
            self._dropped_keys.append(_order_key(order))
        if level.orders:
            return
        last_level = self._unsaved_levels.pop()
        if last_level is not level:
            last_level.unsaved_index = level.unsaved_index
            self._unsaved_levels[level.unsaved_index] = last_level
        if level.stored:
            self._dropped_keys.append(_level_key(level))

    def _mark_unsaved(self, order: RestingOrder, level: PriceLevel) -> None:
        if order.unsaved_index == SAVED:
            order.unsaved_index = len(self._unsaved_orders)
            self._unsaved_orders.append(order)
        if level.unsaved_index == SAVED:
            level.unsaved_index = len(self._unsaved_levels)
            self._unsaved_levels.append(level)
        self._mark_pair_changed(order.ladder.pair)

    def _mark_pair_changed(self, pair: Pair) -> None:
        pair.version += 1
        if not pair.changed:
            pair.changed = True
            self._changed_pairs.append(pair)

    def take_changes(self, new_keys: list[str]) -> Changes:
        changes: Changes = {}
        # Deletions come first, since a level may have been emptied and then created again.
        for key in self._dropped_keys:
            changes[key] = None
        for order in self._unsaved_orders:
            key = _order_key(order)
            if not order.stored:
                _intern_fields(order)
                new_keys.append(key)
            changes[key] = _order_row(order)
            order.unsaved_index, order.stored = SAVED, True
        for level in self._unsaved_levels:
            key = _level_key(level)
            if not level.stored and key not in changes:
                new_keys.append(key)
            changes[key] = _level_row(level, self.format.stores_dust)
            level.unsaved_index, level.stored = SAVED, True
        for pair in self._changed_pairs:
            pair.changed = False
            changes.update(_pair_rows(pair))
            pair.tape.take_changes(changes)
        self._dropped_keys.clear()
        self._unsaved_orders.clear()
        self._unsaved_levels.clear()
        self._changed_pairs.clear()
        return changes

    def rows(self) -> Iterator[tuple[str, str]]:
        for order in self.orders.values():
            yield _order_key(order), _order_row(order)
        yield from self.controls.rows.items()
        for pairs in self._pairs.values():
            for pair in pairs.values():
                yield from [(key, row) for key, row in _pair_rows(pair).items() if row is not None]
                yield from pair.tape.rows()
                for ladder in pair.ladders:
                    for level in ladder.levels():
                        yield _level_key(level), _level_row(level, self.format.stores_dust)

    def pairs(self) -> list[Pair]:
        pairs = self._pairs
        return [pairs[first][second] for first in sorted(pairs) for second in sorted(pairs[first])]

    def restore(self, key: str, row: str) -> None:
        """Load one row. Levels and the index of books derive from orders, and are skipped."""
        table = key[0]
        if table == row_keys.RESTING:
            self._restore_order(key, row)
        elif table == row_keys.PAIR:
            counts, pair = PairRow.loads(row), self.pair_for_key(key)
            pair.sequence, pair.version = counts.sequence, counts.version
        elif table == row_keys.CONTROLS:
            self.controls.rows[key] = row
            self.pair_for_key(key).controls = Controls.restored(ControlsRow.loads(row))
        elif table == row_keys.TRADE:
            trade_id = row_keys.trailing_number(key)
            self.pair_for_key(key).tape.restore_trade(trade_id, TradeRow.loads(row))
        elif table == row_keys.CANDLE:
            self.pair_for_key(key).tape.restore_candle(int(key.split(" ")[3]), Candle.loads(row))

    def pair_for_key(self, key: str) -> Pair:
        one, other = key.split(" ")[1:3]
        pair = self.pair(one, other)
        return self._pairs.setdefault(pair.first, {}).setdefault(pair.second, pair)

    def _restore_order(self, key: str, row: str) -> None:
        ladder = self._restoring
        if ladder is None or not key.startswith(ladder.order_prefix):
            base, quote, side = key.split(" ")[1:4]
            ladder = self._restoring = self.pair_for_key(key).ladder(base < quote, side == "b")
        stored = RestingRow.loads(row)
        price, quantity = stored.price, stored.quantity
        order = RestingOrder(stored.ref, stored.account, stored.order_id, ladder, price, quantity)
        order.remaining, order.sequence = stored.remaining, stored.sequence
        order.time_in_force, order.self_trade = stored.time_in_force, stored.self_trade
        order.good_til_height, order.good_til_time = stored.good_til_height, stored.good_til_time
        order.display, order.hidden = stored.display, stored.hidden
        order.first_sequence = stored.first_sequence
        order.stored = ladder.add(order).stored = True
        _intern_fields(order)
        self.orders[order.ref] = order


def _intern_fields(order: RestingOrder) -> None:
    """Save memory by sharing the account's name and the level's price between orders."""
    order.account, order.price = sys.intern(order.account), _level_of(order).price


def _level_of(order: RestingOrder) -> PriceLevel:
    if order.level is None:
        raise Fault(f"order {order.order_id} of {order.account} is not on its book")
    return order.level


def _order_key(order: RestingOrder) -> str:
    ladder = order.ladder
    price = row_keys.best_first(ladder.buy, order.price)
    return f"{ladder.order_prefix}{price} {row_keys.sortable_number(order.sequence)}"


def _order_row(order: RestingOrder) -> str:
    return RestingRow(
        order.ref, order.account, order.order_id, order.price, order.quantity, order.remaining,
        order.sequence, order.time_in_force, order.self_trade, order.good_til_height,
        order.good_til_time, order.display, order.hidden, order.first_sequence,
    ).json()  # fmt: skip


def _level_key(level: PriceLevel) -> str:
    return level.ladder.level_prefix + row_keys.best_first(level.ladder.buy, level.price)


def _level_row(level: PriceLevel, with_dust: bool) -> str:
    dust = level.dust if with_dust else 0
    return LevelRow(level.price, level.quantity, level.orders, dust).json()


def _pair_rows(pair: Pair) -> Changes:
    """Return the pair's PairRow, and an index entry for each of its books that has an order."""
    counts = PairRow(pair.sequence, pair.tape.count, pair.version).json()
    rows: Changes = {row_keys.of_pair(row_keys.PAIR, pair.first, pair.second): counts}
    for base_is_first in (True, False):
        bids, asks = pair.ladder(base_is_first, True), pair.ladder(base_is_first, False)
        empty = bids.best is None and asks.best is None
        rows[f"{row_keys.BOOK} {bids.base} {bids.quote}"] = None if empty else "true"
    return rows

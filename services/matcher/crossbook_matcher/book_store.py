"""All of a shard's books, and their stored form. Every change goes through here to be saved."""

import sys
from collections.abc import Iterator
from typing import Final, final

from crossbook_bus.core import Changes, Table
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
from crossbook_matcher.book import SAVED, Ladder, Level, Pair, Resting
from crossbook_matcher.controls import Controls


@final
class BookStore:
    def __init__(self, format: Format) -> None:
        self.format = format
        self.orders: Final[dict[int, Resting]] = {}
        # By first denom, then second. A pair is kept once it has had an order, or controls.
        self._pairs: Final[dict[str, dict[str, Pair]]] = {}
        self.controls: Final = Table()
        self._unsaved_orders: Final[list[Resting]] = []
        self._unsaved_levels: Final[list[Level]] = []
        self._dropped_keys: Final[list[str]] = []
        self._changed_pairs: Final[list[Pair]] = []
        # While restoring: rows come in key order, so one ladder's orders come together.
        self._restoring: Ladder | None = None

    def __del__(self) -> None:
        for pairs in self._pairs.values():
            for pair in pairs.values():
                for ladder in pair.ladders:
                    ladder.dismantle()

    def rewrite_levels_with_dust(self) -> None:
        for order in self.orders.values():
            level = _level_of(order)
            if level.dust:
                self._note(order, level)

    def ladder(self, base: str, quote: str, buy: bool) -> Ladder:
        if base < quote:
            return self._pair(base, quote).ladder(True, buy)
        return self._pair(quote, base).ladder(False, buy)

    def _pair(self, first: str, second: str) -> Pair:
        pairs = self._pairs.get(first)
        pair = None if pairs is None else pairs.get(second)
        return Pair(first, second) if pair is None else pair

    def _kept_pair(self, first: str, second: str) -> Pair:
        pair = self._pair(first, second)
        self._pairs.setdefault(first, {})[second] = pair
        return pair

    def keep(self, pair: Pair) -> None:
        """With no sign of it in public."""
        pairs = self._pairs.setdefault(pair.first, {})
        if pair.second not in pairs:
            pairs[pair.second] = pair
            pair.changed = True
            self._changed_pairs.append(pair)

    def update(self, change: UpdatePair) -> Pair:
        pair = self.ladder(change.base, change.quote, True).pair
        self.keep(pair)
        controls = pair.controls = pair.controls or Controls()
        controls.update(change, pair.tape)
        self.controls.put(
            row_keys.of_pair(row_keys.CONTROLS, pair.first, pair.second), controls.row().json()
        )
        return pair

    def next_sequence(self, pair: Pair) -> int:
        if not pair.sequence:
            self._pairs.setdefault(pair.first, {})[pair.second] = pair
        pair.sequence += 1
        self._note_pair(pair)
        return pair.sequence

    def add(self, order: Resting) -> None:
        self.orders[order.ref] = order
        self._note(order, order.ladder.add(order))

    def reduce(self, order: Resting, base_atoms: int) -> None:
        level = _level_of(order)
        level.count(order.remaining, order.remaining - base_atoms)
        order.remaining -= base_atoms
        self._note(order, level)

    def refill(self, iceberg: Resting) -> None:
        """Its next part goes to the back of its price."""
        self.remove(iceberg)
        iceberg.unsaved_at, iceberg.stored = SAVED, False
        iceberg.first_sequence = iceberg.known_sequence()
        iceberg.sequence = self.next_sequence(iceberg.ladder.pair)
        iceberg.show_a_part()
        self.add(iceberg)

    def shrink(self, order: Resting, quantity: int) -> None:
        """A hidden quantity goes first, and leaves no sign in public."""
        cut, order.quantity = order.quantity - quantity, quantity
        if order.hidden and cut <= order.hidden:
            order.hidden -= cut
            if order.unsaved_at == SAVED:
                order.unsaved_at = len(self._unsaved_orders)
                self._unsaved_orders.append(order)
        else:
            cut, order.hidden = cut - order.hidden, 0
            self.reduce(order, cut)

    def remove(self, order: Resting) -> None:
        """What comes and goes within one batch is forgotten here, and never written."""
        level = _level_of(order)
        del self.orders[order.ref]
        order.ladder.remove(order, level)
        self._note(order, level)
        last_order = self._unsaved_orders.pop()
        if last_order is not order:
            last_order.unsaved_at = order.unsaved_at
            self._unsaved_orders[order.unsaved_at] = last_order
        if order.stored:
            self._dropped_keys.append(_order_key(order))
        if level.orders:
            return
        last_level = self._unsaved_levels.pop()
        if last_level is not level:
            last_level.unsaved_at = level.unsaved_at
            self._unsaved_levels[level.unsaved_at] = last_level
        if level.stored:
            self._dropped_keys.append(_level_key(level))

    def _note(self, order: Resting, level: Level) -> None:
        if order.unsaved_at == SAVED:
            order.unsaved_at = len(self._unsaved_orders)
            self._unsaved_orders.append(order)
        if level.unsaved_at == SAVED:
            level.unsaved_at = len(self._unsaved_levels)
            self._unsaved_levels.append(level)
        self._note_pair(order.ladder.pair)

    def _note_pair(self, pair: Pair) -> None:
        pair.version += 1
        if not pair.changed:
            pair.changed = True
            self._changed_pairs.append(pair)

    def take_changes(self, new_keys: list[str]) -> Changes:
        changes: Changes = {}
        # First, since a price may have been emptied and then taken up again.
        for key in self._dropped_keys:
            changes[key] = None
        for order in self._unsaved_orders:
            key = _order_key(order)
            if not order.stored:
                _share_parts(order)
                new_keys.append(key)
            changes[key] = _order_row(order)
            order.unsaved_at, order.stored = SAVED, True
        for level in self._unsaved_levels:
            key = _level_key(level)
            if not level.stored and key not in changes:
                new_keys.append(key)
            changes[key] = _level_row(level, self.format.stores_dust)
            level.unsaved_at, level.stored = SAVED, True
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
        """Levels and the index of books follow from the orders, so their rows are passed over."""
        table = key[0]
        if table == row_keys.RESTING:
            self._restore_order(key, row)
        elif table == row_keys.PAIR:
            counts, pair = PairRow.loads(row), self.pair_in(key)
            pair.sequence, pair.version = counts.sequence, counts.version
        elif table == row_keys.CONTROLS:
            self.controls.rows[key] = row
            self.pair_in(key).controls = Controls.restored(ControlsRow.loads(row))
        elif table == row_keys.TRADE:
            self.pair_in(key).tape.restore_trade(row_keys.count_of(key), TradeRow.loads(row))
        elif table == row_keys.CANDLE:
            self.pair_in(key).tape.restore_candle(int(key.split(" ")[3]), Candle.loads(row))

    def pair_in(self, key: str) -> Pair:
        one, other = key.split(" ")[1:3]
        return self._kept_pair(min(one, other), max(one, other))

    def _restore_order(self, key: str, row: str) -> None:
        ladder = self._restoring
        if ladder is None or not key.startswith(ladder.order_prefix):
            base, quote, side = key.split(" ")[1:4]
            ladder = self._restoring = self.pair_in(key).ladder(base < quote, side == "b")
        stored = RestingRow.loads(row)
        price, quantity = stored.price, stored.quantity
        order = Resting(stored.ref, stored.account, stored.order_id, ladder, price, quantity)
        order.remaining, order.sequence = stored.remaining, stored.sequence
        order.time_in_force, order.self_trade = stored.time_in_force, stored.self_trade
        order.good_til_height, order.good_til_time = stored.good_til_height, stored.good_til_time
        order.display, order.hidden = stored.display, stored.hidden
        order.first_sequence = stored.first_sequence
        order.stored = ladder.add(order).stored = True
        _share_parts(order)
        self.orders[order.ref] = order


def _share_parts(order: Resting) -> None:
    """One that stays on the book needs no copy of its own of its account's name, or its price."""
    order.account, order.price = sys.intern(order.account), _level_of(order).price


def _level_of(order: Resting) -> Level:
    if order.level is None:
        raise Fault(f"order {order.order_id} of {order.account} is not on its book")
    return order.level


def _order_key(order: Resting) -> str:
    ladder = order.ladder
    price = row_keys.best_first(ladder.buy, order.price)
    return f"{ladder.order_prefix}{price} {row_keys.counted(order.sequence)}"


def _order_row(order: Resting) -> str:
    return RestingRow(
        order.ref, order.account, order.order_id, order.price, order.quantity, order.remaining,
        order.sequence, order.time_in_force, order.self_trade, order.good_til_height,
        order.good_til_time, order.display, order.hidden, order.first_sequence,
    ).json()  # fmt: skip


def _level_key(level: Level) -> str:
    return level.ladder.level_prefix + row_keys.best_first(level.ladder.buy, level.price)


def _level_row(level: Level, with_dust: bool) -> str:
    dust = level.dust if with_dust else 0
    return LevelRow(level.price, level.quantity, level.orders, dust).json()


def _pair_rows(pair: Pair) -> Changes:
    """Its PairRow, and an entry in the index for each of its books that holds an order."""
    counts = PairRow(pair.sequence, pair.tape.count, pair.version).json()
    rows: Changes = {row_keys.of_pair(row_keys.PAIR, pair.first, pair.second): counts}
    for base_is_first in (True, False):
        bids, asks = pair.ladder(base_is_first, True), pair.ladder(base_is_first, False)
        empty = bids.best is None and asks.best is None
        rows[f"{row_keys.BOOK} {bids.base} {bids.quote}"] = None if empty else "true"
    return rows

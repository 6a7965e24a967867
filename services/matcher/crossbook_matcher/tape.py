"""Keeps a pair's newest trades and candles."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from typing import Final, final

from crossbook_bus.core import Changes
from crossbook_common.records.history_entries import CandleMade, HistoryEntry, TradeMade
from crossbook_common.records.matcher_rows import CANDLE_WIDTHS, Candle, TradeRow
from crossbook_common.values import row_keys
from crossbook_common.values.times import DAY, HOUR

# Legs give a price as the atoms of a trade at it: (first, second), or (base, quote).
Legs = tuple[int, int]


def orient(base_is_first: bool, legs: Legs) -> Legs:
    """Convert legs from (first, second) to (base, quote), or back."""
    return legs if base_is_first else (legs[1], legs[0])


@final
class _CandleSeries:
    """The candles of one width, oldest first."""

    def __init__(self, prefix: str, width: int) -> None:
        self.prefix: Final = f"{prefix}{width} "
        self.width: Final = width
        self.candles: Final[deque[Candle]] = deque()
        # The last trade went into this candle. It is the newest, unless the clock was set back.
        self.current: Candle | None = None
        self.changed: Final[dict[int, Candle | None]] = {}
        self._has_evicted = False

    def add(self, trade: Candle, limit: int) -> bool:
        """Add a trade to its candle, and return whether that evicted an old candle."""
        current, self._has_evicted = self.current, False
        if current is None or not current.start <= trade.start < current.start + self.width:
            current = self._move_to(trade, limit)
        current.absorb(trade)
        if self.current is current:
            self.changed[current.start] = current
        return self._has_evicted

    def _move_to(self, trade: Candle, limit: int) -> Candle:
        candles, start = self.candles, trade.start - trade.start % self.width
        index = bisect_left(candles, start, key=_start_of)
        if index < len(candles) and candles[index].start == start:
            self.current = candles[index]
            return candles[index]
        candle = self.current = Candle.empty(start, trade.open)
        candles.insert(index, candle)
        if len(candles) > limit:
            # Minutes are evicted by the hour and hours by the day, so merged candles are whole.
            oldest_kept = candles[-limit].start
            oldest_kept -= oldest_kept % (HOUR if self.width < HOUR else DAY)
            while candles[0].start < oldest_kept:
                self.changed[candles.popleft().start] = None
                self._has_evicted = True
            if start < oldest_kept:
                self.current = None
        return candle


def _start_of(candle: Candle) -> int:
    return candle.start


@final
class Tape:
    def __init__(self, first: str, second: str) -> None:
        # The number of trades is also the newest trade's id.
        self.count = 0
        # This says whether the newest trade evicted a candle.
        self.evicted_candle = False
        self._prefix: Final = row_keys.of_pair(row_keys.TRADE, first, second)
        self._trades: Final[deque[TradeRow]] = deque()
        # The store holds the trades after the first of these ids, through the second.
        self._saved_after = 0
        self._saved_through = 0
        candles = row_keys.of_pair(row_keys.CANDLE, first, second)
        self._series: Final = [_CandleSeries(candles, width) for width in CANDLE_WIDTHS]

    def record(self, trade: TradeRow, keep_trades: int, keep_candles: int) -> int:
        """Append a trade, and return its id."""
        self.count += 1
        self._trades.append(trade)
        while len(self._trades) > keep_trades:
            self._trades.popleft()
        single = Candle.of(trade)
        self.evicted_candle = False
        for series in self._series:
            self.evicted_candle |= series.add(single, keep_candles)
        return self.count

    def last_legs(self) -> Legs:
        """Return the last trade's legs, or zeros if the pair has never traded."""
        if not self._trades:
            return (0, 0)
        return (self._trades[-1].first_atoms, self._trades[-1].second_atoms)

    def take_changes(self, changes: Changes) -> None:
        kept_after = self.count - len(self._trades)
        # Also delete the first trade that was evicted unsaved, since streams wait for its row.
        for dropped in range(self._saved_after, min(kept_after, self._saved_through + 1)):
            changes[self._prefix + row_keys.sortable_number(dropped + 1)] = None
        changes.update(self._rows_after(max(kept_after, self._saved_through)))
        self._saved_after, self._saved_through = kept_after, self.count
        for series in self._series:
            for start, candle in series.changed.items():
                key = series.prefix + row_keys.sortable_number(start)
                changes[key] = candle.json() if candle else None
            series.changed.clear()

    def rows(self) -> Iterator[tuple[str, str]]:
        yield from self._rows_after(self.count - len(self._trades)).items()
        for series in self._series:
            for candle in series.candles:
                yield series.prefix + row_keys.sortable_number(candle.start), candle.json()

    def entries(self, first: str, second: str) -> Iterator[HistoryEntry]:
        """Yield every retained trade and candle as a history entry."""
        for trade_id, trade in enumerate(self._trades, self.count - len(self._trades) + 1):
            yield TradeMade(first, second, trade_id, trade)
        for series in self._series:
            for candle in series.candles:
                yield CandleMade(first, second, series.width, candle.json())

    def _rows_after(self, after: int) -> dict[str, str]:
        rows: dict[str, str] = {}
        trade_id = self.count
        for trade in reversed(self._trades):
            if trade_id == after:
                break
            rows[self._prefix + row_keys.sortable_number(trade_id)] = trade.json()
            trade_id -= 1
        return rows

    def restore_trade(self, trade_id: int, trade: TradeRow) -> None:
        self._trades.append(trade)
        self.count = self._saved_through = trade_id
        self._saved_after = trade_id - len(self._trades)

    def restore_candle(self, width: int, candle: Candle) -> None:
        self._series[CANDLE_WIDTHS.index(width)].candles.append(candle)

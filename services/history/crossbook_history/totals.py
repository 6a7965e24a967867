"""Adds up a batch's candles, and its volume and fees for each day.

SQLite cannot add large amounts exactly, so the stored rows are read and merged here.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from crossbook_common.history.sql_records import CandleRecord, DayRecord
from crossbook_common.records.matcher_rows import CANDLE_WIDTHS, Candle, TradeRow
from crossbook_common.records.settlement_rows import Fill
from crossbook_common.values.times import DAY, NANOSECONDS


@dataclass
class _DayTotals:
    base: str | None = None
    trades: int = 0
    first_atoms: int = 0
    second_atoms: int = 0
    first_fees: int = 0
    second_fees: int = 0


class Totals:
    def __init__(self) -> None:
        # Each of these is keyed by its table's primary key.
        self.candles: dict[tuple[str, str, int, int], Candle] = {}
        self.days = defaultdict[tuple[int, str, str], _DayTotals](_DayTotals)

    def add_trade(self, first: str, second: str, base: str, trade: TradeRow) -> None:
        single = Candle.of(trade)
        for width in CANDLE_WIDTHS:
            self.add_candle(first, second, base, width, single)

    def add_candle(
        self, first: str, second: str, base: str | None, width: int, part: Candle
    ) -> None:
        start = part.start - part.start % width
        if (key := (first, second, width, start)) not in self.candles:
            self.candles[key] = Candle.empty(start, part.open)
        self.candles[key].absorb(part)
        if width == DAY:
            day = self._day(start * NANOSECONDS, first, second, base)
            day.trades += part.trades
            day.first_atoms += part.first_atoms
            day.second_atoms += part.second_atoms

    def add_fee(self, fill: Fill) -> None:
        if fill.fee:
            first, second = sorted((fill.base, fill.quote))
            day = self._day(fill.time, first, second, fill.base)
            if fill.buy == (fill.base == first):
                day.first_fees += fill.fee
            else:
                day.second_fees += fill.fee

    def _day(self, time: int, first: str, second: str, base: str | None) -> _DayTotals:
        day = self.days[time - time % (DAY * NANOSECONDS), first, second]
        day.base = day.base or base
        return day

    def merged_candles(self, stored: Iterable[CandleRecord]) -> list[tuple[object, ...]]:
        """Return the batch's candles as rows, each merged with its stored one."""
        candles = dict(self.candles)
        for record in stored:
            candles[record[:4]] = record.candle()
            candles[record[:4]].absorb(self.candles[record[:4]])
        rows: list[tuple[object, ...]] = []
        for key, one in candles.items():
            prices = (*one.open, *one.high, *one.low, *one.close)
            amounts = map(str, (*prices, one.first_atoms, one.second_atoms))
            rows.append((*key, *amounts, one.trades))
        return rows

    def merged_days(self, stored: Iterable[DayRecord]) -> list[DayRecord]:
        before, days = {record[:3]: record for record in stored}, []
        for key, day in self.days.items():
            old = before.get(key) or DayRecord(*key, None, 0, "0", "0", "0", "0")
            added = (day.first_atoms, day.second_atoms, day.first_fees, day.second_fees)
            sums = [str(int(total) + amount) for total, amount in zip(old[5:], added, strict=True)]
            days.append(DayRecord(*key, old.base or day.base, old.trades + day.trades, *sums))
        return days

"""Computes each pair's volume and fees for each day in UTC, exactly, for any range of time.

The history keeps a running total for each whole day. A day that the range covers only partly is
summed again from its trades. That can take longer than one call may, so the partial sum is kept for
a while, and a retry of the call resumes from it.
"""

import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from crossbook_common.history.search import MAX_INTEGER, Key, Search
from crossbook_common.history.sql_records import DayRecord, TradeFeesRecord, pair_columns
from crossbook_common.values.errors import Reason, Refusal
from crossbook_common.values.times import DAY, NANOSECONDS
from crossbook_gateway.history.page_tokens import Bookmark, Find, HistoryPage, read_page

_DAY = DAY * NANOSECONDS
_TRADES_PER_SEARCH = 2000
# A page ends early once it has added up this many trades.
_TRADES_PER_PAGE = 100_000
_KEEP_SECONDS = 60


@dataclass
class _PartialSum:
    # This is the sort key of the last trade that has been added.
    after: Key
    trades: int = 0
    first_atoms: int = 0
    second_atoms: int = 0
    first_fees: int = 0
    second_fees: int = 0

    def add(self, trade: TradeFeesRecord) -> None:
        """Each side pays its fee in the asset that it receives."""
        taker, maker = int(trade.taker_fee or 0), int(trade.maker_fee or 0)
        self.first_fees += taker if trade.taker_bought_first else maker
        self.second_fees += maker if trade.taker_bought_first else taker
        self.first_atoms += int(trade.first_atoms)
        self.second_atoms += int(trade.second_atoms)
        self.trades += 1
        self.after = trade.time, trade.trade_id


class DailyTotals:
    def __init__(self) -> None:
        # This counts the trades that all calls have summed, to show whether a call made progress.
        self.trades_summed = 0
        # This keeps the sums of interrupted calls by pair and range, with the time of interruption.
        self._unfinished: dict[Key, tuple[_PartialSum, float]] = {}

    async def read(
        self, search: Search[DayRecord], size: int, find: Find, bookmark: Bookmark
    ) -> HistoryPage[DayRecord]:
        """Return a page of the totals of the trades between the bounds of `search`. Only the last
        page can be empty, since clients take an empty page for the end."""
        start, end = int(search.after[0]) + 1, int(search.before[0])
        days, totals, summed = replace(search, after=(start - _DAY,)), list[DayRecord](), 0
        while True:
            page = await read_page(days, size, find, bookmark)
            bookmark = bookmark._replace(last=page.last_time)
            for day in page.rows:
                if len(totals) == size or summed >= _TRADES_PER_PAGE:
                    return HistoryPage(totals, bookmark.token(), bookmark.last)
                bookmark = bookmark.after(day, days)
                if start <= day.time and day.time + _DAY <= end:
                    totals.append(day)
                elif (part := await self._sum_part_of(day, start, end, find)).trades:
                    totals.append(part)
                    summed += part.trades
            if not page.next_page_token:
                return HistoryPage(totals, "", bookmark.last)

    async def _sum_part_of(self, day: DayRecord, start: int, end: int, find: Find) -> DayRecord:
        start, end = max(start, day.time), min(end, day.time + _DAY)
        pair = pair_columns(day.first_denom, day.second_denom)
        # The history lacks the trades that the matcher evicted before the ledger was opened.
        oldest = await find(Search(TradeFeesRecord, pair, ("trade_id",), before=(MAX_INTEGER,)), 1)
        if oldest and oldest[0].trade_id > 1 and oldest[0].time >= start:
            raise _needs_whole_day(day)
        name: Key = (day.first_denom, day.second_denom, start, end)
        since = time.monotonic() - _KEEP_SECONDS
        self._unfinished = {one: kept for one, kept in self._unfinished.items() if kept[1] > since}
        total, _ = self._unfinished.pop(name, (_PartialSum((start - 1,)), 0))
        search = Search(TradeFeesRecord, pair, ("time", "trade_id"), before=(end,))
        while True:
            try:
                trades = await find(replace(search, after=total.after), _TRADES_PER_SEARCH)
            except BaseException:
                self._unfinished[name] = total, time.monotonic()
                raise
            for trade in trades:
                if trade.taker_order is None:
                    raise _needs_whole_day(day)
                total.add(trade)
            self.trades_summed += len(trades)
            if len(trades) < _TRADES_PER_SEARCH:
                sums = (total.first_atoms, total.second_atoms, total.first_fees, total.second_fees)
                return DayRecord(*day[:4], total.trades, *map(str, sums))


def _needs_whole_day(day: DayRecord) -> Refusal:
    date = datetime.fromtimestamp(day.time // NANOSECONDS, UTC).date()
    return Refusal(
        Reason.NO_HISTORY,
        f"the range cuts {date}, and of trades from before the ledger was opened the history has "
        "only each day's total; ask for that whole day in UTC, or start after the opening",
    )

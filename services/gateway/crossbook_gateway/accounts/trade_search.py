"""Finds a market's trades, an account's fills in a market, and an order's fills, oldest first."""

from crossbook_bus.runtime.ports import Rows, Scan
from crossbook_common.history.search import Search
from crossbook_common.history.sql_records import FillRecord, TradeRecord, pair_columns
from crossbook_common.records.matcher_rows import TradeRow
from crossbook_common.records.settlement_rows import Fill, FillRow
from crossbook_common.sharding import matcher_of
from crossbook_common.values import row_keys
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.accounts.order_search import order_keys, stored_order
from crossbook_gateway.history.query_range import QueryRange
from crossbook_gateway.history.reader import HistoryReader
from crossbook_gateway.replica.market_list import Pair
from crossbook_gateway.replica.paging import numbered_trades
from crossbook_gateway.replica.state import StateReader

# Most orders' fills are among their account's newest few, so the first read is small.
_FIRST_READ_ROWS = 8


class TradeSearch:
    def __init__(self, state: StateReader, history: HistoryReader) -> None:
        self._state, self._history, self._topology = state, history, state.topology

    async def trades(
        self, caller: Caller, pair: Pair, bounds: QueryRange
    ) -> list[tuple[int, TradeRow]]:
        """Return trades with their ids, from the history only if the shard lacks some of them."""
        shard, prefix = matcher_of(self._topology, *pair), row_keys.of_pair(row_keys.TRADE, *pair)
        if self._history.is_enabled:
            bounds = await self._in_trade_ids(caller, pair, bounds)
        skipped = max(0, bounds.first - 1) if bounds.forward else bounds.after_last
        after = row_keys.sortable_number(skipped)
        found: list[tuple[int, TradeRow]] = []
        async for rows in self._state.pages(shard, prefix, caller, after, not bounds.forward):
            page = numbered_trades(rows)
            found += [one for one in page if bounds.contains(one[0], one[1].time)]
            is_past_range = page and not bounds.first <= page[-1][0] < bounds.after_last
            if len(found) >= bounds.limit or is_past_range:
                break
        found = bounds.truncate(sorted(found))
        has_first = found and found[0][0] <= max(1, bounds.first)
        has_enough = len(found) == bounds.limit and not bounds.forward
        if has_first or has_enough or not self._history.is_enabled:
            return found
        oldest = await self._state.scan(shard, Scan.of(prefix, 1))
        if not oldest or row_keys.trailing_number(oldest[0][0]) <= max(1, bounds.first):
            return found
        search = bounds.restrict(Search(TradeRecord, pair_columns(*pair), ("trade_id",)))
        records = await self._history.rows(shard, search, bounds.limit, caller)
        return sorted((one.trade_id, one.row()) for one in records)

    async def _in_trade_ids(self, caller: Caller, pair: Pair, bounds: QueryRange) -> QueryRange:
        by_time = Search(TradeRecord, pair_columns(*pair), ("time", "trade_id"))
        shard = matcher_of(self._topology, *pair)
        return await bounds.in_numbers(self._history, shard, by_time, caller)

    async def fills(self, caller: Caller, pair: Pair, bounds: QueryRange) -> list[Fill]:
        """Return the caller's fills in a market. The range's numbers are trade ids."""
        account = caller.act_for("")
        shard = self._state.shard_of(account)
        if self._history.is_enabled:
            given = {"account": account, "base": pair[0], "quote": pair[1]}
            bounds = await self._in_trade_ids(caller, pair, bounds)
            search = bounds.restrict(Search(FillRecord, given, ("trade_id", "serial")))
            records = await self._history.rows(shard, search, bounds.limit, caller)
            return [one.row() for one in (records if bounds.forward else records[::-1])]
        found: list[Fill] = []
        prefix = row_keys.of_account(row_keys.FILL, account)
        async for rows in self._state.pages(shard, prefix, caller, backwards=True):
            fills = [one for one in _fills(rows) if (one.base, one.quote) == pair]
            found += [one for one in fills if bounds.contains(one.trade_id, one.time)]
            is_early = any(one.trade_id < bounds.first or one.time < bounds.start for one in fills)
            if is_early or (len(found) >= bounds.limit and not bounds.forward):
                break
        return bounds.truncate(found[::-1])

    async def recent_fills_of(
        self, caller: Caller, number: int, order_id: str
    ) -> list[Fill] | None:
        """Return all of an order's fills from its shard alone, or None if any has been evicted."""
        account = caller.act_for("")
        shard = self._state.shard_of(account)
        prefix = row_keys.of_account(row_keys.FILL, account)
        keys = order_keys(account, order_id)
        # The order and its fills come from one read, so its total says how much there is to find.
        newest = Scan.of(prefix, _FIRST_READ_ROWS, backwards=True)
        result = await self._state.read(shard, keys, [newest], caller)
        order, rows = stored_order(result.rows, *keys), result.scans[0]
        if order is None or order.ref != number:
            return None
        after = rows[-1][0].removeprefix(prefix) if rows else ""
        pages = self._state.pages(shard, prefix, caller, after, backwards=True)
        found, missing = [], order.sent
        while rows:
            found += (own := [one for one in _fills(rows) if one.order_number == number])
            missing -= sum(one.sent for one in own)
            rows = await anext(pages, []) if missing else []
        return None if missing else found[::-1]

    async def fills_of(self, caller: Caller, number: int, bounds: QueryRange) -> list[Fill]:
        """Return an order's fills, starting at the range's first trade id."""
        account = caller.act_for("")
        shard, found = self._state.shard_of(account), list[Fill]()
        if self._history.is_enabled:
            search = bounds.restrict(Search(FillRecord, {"order_number": number}, ("trade_id",)))
            records = await self._history.rows(shard, search, bounds.limit, caller)
            return [one.row() for one in records if one.account == account]
        prefix = row_keys.of_account(row_keys.FILL, account)
        async for rows in self._state.pages(shard, prefix, caller):
            found += [one for one in _fills(rows) if one.order_number == number]
        return bounds.truncate([one for one in found if bounds.contains(one.trade_id, one.time)])


def _fills(rows: Rows) -> list[Fill]:
    return [FillRow.loads(row).fill for _, row in rows]

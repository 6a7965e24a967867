"""Finds a market's trades, an account's fills in it, and one order's. All come oldest first."""

from crossbook_bus.runtime.ports import Scan
from crossbook_common.history.archive import FillRecord, Search, TradeRecord, pair_columns
from crossbook_common.records.matcher_rows import TradeRow
from crossbook_common.records.settlement_rows import ClosedOrderRow, Fill, FillRow, OpenOrderRow
from crossbook_common.sharding import matcher_of, settlement_of
from crossbook_common.values import row_keys
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.history.query_range import QueryRange, walk
from crossbook_gateway.history.reader import HistoryReader
from crossbook_gateway.replica.market_list import Pair
from crossbook_gateway.replica.state import State

# Most orders' fills are among their account's newest few.
_FIRST_LOOK = 8


class TradeSearch:
    def __init__(self, state: State, past: HistoryReader) -> None:
        self._state, self._past, self._topology = state, past, state.topology

    async def trades(
        self, caller: Caller, pair: Pair, span: QueryRange
    ) -> list[tuple[int, TradeRow]]:
        """With their ids. The newest need no history."""
        shard, prefix = matcher_of(self._topology, *pair), row_keys.of_pair(row_keys.TRADE, *pair)
        if self._past.is_kept:
            span = await self._in_trade_ids(caller, pair, span)
        after = row_keys.counted(max(0, span.first - 1) if span.forward else span.beyond)
        found: list[tuple[int, TradeRow]] = []
        async for rows in walk(self._state, shard, prefix, caller, after, not span.forward):
            page = [(row_keys.count_of(key), TradeRow.loads(row)) for key, row in rows]
            found += [one for one in page if span.holds(one[0], one[1].time)]
            if len(found) >= span.limit or (page and not span.first <= page[-1][0] < span.beyond):
                break
        found = span.cut(sorted(found))
        is_whole = (found and found[0][0] <= max(1, span.first)) or (
            len(found) == span.limit and not span.forward
        )
        if is_whole or not self._past.is_kept:
            return found
        (oldest,) = (await self._state.read(shard, scans=[Scan.of(prefix, 1)])).scans
        if not oldest or row_keys.count_of(oldest[0][0]) <= max(1, span.first):
            return found
        search = span.narrow(Search(TradeRecord, pair_columns(*pair), ("trade_id",)))
        kept = (await self._past.page([shard], search, span.limit, caller)).rows
        return sorted((one.trade_id, one.row()) for one in kept)

    async def _in_trade_ids(self, caller: Caller, pair: Pair, span: QueryRange) -> QueryRange:
        by_time = Search(TradeRecord, pair_columns(*pair), ("time", "trade_id"))
        return await span.in_numbers(self._past, matcher_of(self._topology, *pair), by_time, caller)

    async def fills(self, caller: Caller, pair: Pair, span: QueryRange) -> list[Fill]:
        """The span's numbers are trade ids."""
        account = caller.act_for("")
        shard = settlement_of(self._topology, account)
        if self._past.is_kept:
            given = {"account": account, "base": pair[0], "quote": pair[1]}
            span = await self._in_trade_ids(caller, pair, span)
            search = span.narrow(Search(FillRecord, given, ("trade_id", "serial")))
            kept = (await self._past.page([shard], search, span.limit, caller)).rows
            return [one.row() for one in (kept if span.forward else kept[::-1])]
        found: list[Fill] = []
        prefix = row_keys.of_account(row_keys.FILL, account)
        async for rows in walk(self._state, shard, prefix, caller, backwards=True):
            fills = [FillRow.loads(row).fill for _, row in rows]
            fills = [one for one in fills if (one.base, one.quote) == pair]
            found += [one for one in fills if span.holds(one.trade_id, one.time)]
            is_past = any(one.trade_id < span.first or one.time < span.start for one in fills)
            if is_past or (len(found) >= span.limit and not span.forward):
                break
        return span.cut(found[::-1])

    async def recent_fills_of(
        self, caller: Caller, number: int, order_id: str
    ) -> list[Fill] | None:
        """All of an order's, if its shard still has them. It needs no history."""
        account = caller.act_for("")
        shard, prefix = (
            settlement_of(self._topology, account),
            row_keys.of_account(row_keys.FILL, account),
        )
        is_open = row_keys.of_account(row_keys.OPEN_ORDER, account, order_id)
        is_closed = row_keys.of_account(row_keys.CLOSED_ORDER, account, order_id)
        # In one read, so that the order says how much there is to find.
        newest = Scan.of(prefix, _FIRST_LOOK, backwards=True)
        reading = await self._state.read(shard, [is_open, is_closed], [newest], caller)
        stored, rows = reading.rows, reading.scans[0]
        if not stored:
            return None
        order = (
            OpenOrderRow.loads(stored[is_open]).order
            if is_open in stored
            else ClosedOrderRow.loads(stored[is_closed]).order
        )
        after = rows[-1][0].removeprefix(prefix) if rows else ""
        pages, found = walk(self._state, shard, prefix, caller, after, backwards=True), []
        missing = order.sent
        while rows and order.ref == number:
            fills = [FillRow.loads(row).fill for _, row in rows]
            found += (own := [one for one in fills if one.order_number == number])
            missing -= sum(int(one.sent) for one in own)
            rows = await anext(pages, []) if missing else []
        return None if missing or order.ref != number else found[::-1]

    async def fills_of(self, caller: Caller, number: int, span: QueryRange) -> list[Fill]:
        """The first of an order's, from the span's first trade id on."""
        account = caller.act_for("")
        shard, found = settlement_of(self._topology, account), list[Fill]()
        if self._past.is_kept:
            search = span.narrow(Search(FillRecord, {"order_number": number}, ("trade_id",)))
            kept = (await self._past.page([shard], search, span.limit, caller)).rows
            return [one.row() for one in kept if one.account == account]
        async for rows in walk(
            self._state, shard, row_keys.of_account(row_keys.FILL, account), caller
        ):
            fills = [FillRow.loads(row).fill for _, row in rows]
            found += [one for one in fills if one.order_number == number]
        return span.cut([one for one in found if span.holds(one.trade_id, one.time)])

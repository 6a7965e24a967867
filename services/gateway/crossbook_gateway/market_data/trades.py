"""Serves a pair's trades and candles. No response names an account."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from crossbook_bus.feed.update import Update
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.ports import Scan
from crossbook_bus.topology import Address
from crossbook_common.history.search import Search
from crossbook_common.history.sql_records import CandleRecord, TradeRecord, pair_columns
from crossbook_common.records.matcher_rows import Candle, PairRow, TradeRow
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values import row_keys
from crossbook_common.values.names import pair_name
from crossbook_common.values.times import NANOSECONDS
from crossbook_gateway import fields, metrics
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.access.streams import ServerStream
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.history.reader import HistoryReader, RecentPage
from crossbook_gateway.market_data import candles
from crossbook_gateway.market_data.pairs import PairRequest, find_pair, follow_pair, key_of
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.feeds import Watcher
from crossbook_gateway.replica.paging import Page, numbered_trades
from crossbook_gateway.replica.state import StateReader
from crossbook_gateway.streaming.cursor import EntrySequence, StreamCursor, mark_of
from crossbook_gateway.streaming.latest_value import Entries, LatestValueSource, LatestValueStreams
from crossbook_gateway.streaming.pacing import Lane, Pacer

# A matcher's clock may be a second ahead of this one, and the current second is included.
_SKEW_SECONDS = 2
_MAX_CANDLES_PER_POLL = 100


@dataclass
class TradeViews:
    _state: StateReader
    _catalog: CatalogCache
    _pacer: Pacer
    _history: HistoryReader
    _clock: Clock

    def __post_init__(self) -> None:
        self._latest_values = LatestValueStreams(self._pacer)

    @rpc(Who.ANYONE)
    async def list_trades(
        self, request: api.ListTradesRequest, caller: Caller
    ) -> api.ListTradesResponse:
        shard, units = await find_pair(self._catalog, request)

        async def recent() -> RecentPage[tuple[int, TradeRow]]:
            page = Page(request, key_of(row_keys.TRADE, request), backwards=True)
            rows, token = page.take(await self._state.scan(shard, page.scan, caller))
            # A shard never evicts a pair's newest trade, and trade ids start at 1.
            oldest = page.oldest_number(rows) if rows or request.page_token else 1
            return RecentPage(numbered_trades(rows), token, oldest if oldest > 1 else 0)

        pair = pair_columns(request.base_denom, request.quote_denom)
        search = Search(TradeRecord, pair, ("time", "trade_id"), backwards=True)
        rows, token = await self._history.newest_first(
            request, shard, search, caller, recent, lambda one: (one.trade_id, one.row())
        )
        trades = [to_proto.trade(trade_id, row, units) for trade_id, row in rows]
        return api.ListTradesResponse(trades=trades, next_page_token=token)

    @rpc(Who.ANYONE)
    async def stream_trades(self, request: api.StreamTradesRequest, stream: ServerStream) -> None:
        shard, units = await follow_pair(self._catalog, request, stream)
        prefix, pair_key = key_of(row_keys.TRADE, request), key_of(row_keys.PAIR, request)
        sequence = EntrySequence(
            shard,
            prefix,
            pair_key,
            parse_end=lambda row: PairRow.loads(row).trades,
            count_entries=lambda _: 1,
            # Watch the next trade's row, since the pair's row changes with every order.
            watch_key=lambda end: prefix + row_keys.sortable_number(end + 1),
        )

        async def encode(rows: list[tuple[int, str]]) -> list[bytes]:
            return [
                api.StreamTradesResponse(
                    trades=[to_proto.trade(number, TradeRow.loads(row), units)],
                    last_trade_id=number,
                    marks=[mark_of(row)],
                ).SerializeToString()
                for number, row in rows
            ]

        with metrics.SUBSCRIPTIONS.track_inprogress():
            variant = (request.base_denom, units.form)
            cursor = StreamCursor(self._state, self._pacer, sequence, variant, encode)
            after = request.after_trade_id if request.HasField("after_trade_id") else None
            mark = await cursor.start(after, request.mark, "after_trade_id", stream.caller)
            first = api.StreamTradesResponse(last_trade_id=cursor.position, marks=[mark])
            await stream.write(first)
            while True:
                await stream.write(await cursor.next(stream.caller))

    @rpc(Who.ANYONE)
    async def list_candles(
        self, request: api.ListCandlesRequest, caller: Caller
    ) -> api.ListCandlesResponse:
        shard, units = await find_pair(self._catalog, request)
        width = candles.width_of(request.interval)
        limit = fields.bounded("limit", request.limit, 100, 1000)
        start = -(-fields.nanoseconds("start_time", request.start_time) // NANOSECONDS)
        end = -(-fields.nanoseconds("end_time", request.end_time) // NANOSECONDS)
        end = min(end, self._horizon()) if request.HasField("end_time") else self._horizon()
        scan = candles.scan(request.base_denom, request.quote_denom, width, start, end, limit)
        scan = replace(scan, backwards=not request.forward)
        parts = await self._stored_candles(shard, request, scan, caller)
        if request.forward:
            merged = candles.merge(parts[::-1], width)[:limit]
        else:
            merged = candles.merge(parts, width)[-limit:]
        return api.ListCandlesResponse(candles=[to_proto.candle(one, units) for one in merged])

    async def _stored_candles(
        self, shard: Address, request: PairRequest, scan: Scan, caller: Caller
    ) -> list[Candle]:
        """Read candles from the shard, or from the history if the scan may cover evicted ones."""
        pair = (request.base_denom, request.quote_denom)
        evicted = row_keys.evicted(row_keys.CANDLE, pair_name(*pair))
        prefix = scan.before[: scan.before.rindex(" ") + 1]
        result = await self._state.read(shard, [evicted], [scan, Scan.of(prefix, 1)], caller)
        rows, oldest = result.scans
        is_complete = (scan.backwards and len(rows) == scan.limit) or evicted not in result.rows
        if is_complete or not self._history.is_enabled or oldest[0][0] <= scan.after:
            return candles.parsed(rows)
        given: dict[str, str | int] = {**pair_columns(*pair), "width": int(prefix.split()[-1])}
        after = -1 if scan.after == prefix else row_keys.trailing_number(scan.after)
        before = row_keys.trailing_number(scan.before)
        search = Search(CandleRecord, given, ("start",), scan.backwards, (after,), (before,))
        return [one.candle() for one in await self._history.rows(shard, search, scan.limit, caller)]

    @rpc(Who.ANYONE)
    async def stream_candles(self, request: api.StreamCandlesRequest, stream: ServerStream) -> None:
        shard, units = await follow_pair(self._catalog, request, stream)
        base, quote = request.base_denom, request.quote_denom
        width = candles.width_of(request.interval)
        # This is the start of the newest candle that has been polled.
        newest: int | None = None

        async def poll() -> Entries:
            """Read again from the newest candle seen, so that its final values are sent too."""
            nonlocal newest
            end = self._horizon()
            start, limit = 0, 1
            if newest is not None and newest < end:
                start, limit = newest, _MAX_CANDLES_PER_POLL
            scan = candles.scan(base, quote, width, start, end, limit)
            rows = await self._state.scan(shard, scan)
            self._pacer.charge_read(Lane.LATEST_VALUES, len(rows))
            merged = candles.merge(candles.parsed(rows), width)[-limit:]
            newest = merged[-1].start if merged else start
            return {
                one.start: api.StreamCandlesResponse(
                    candles=[to_proto.candle(one, units)]
                ).SerializeToString()
                for one in merged
            }

        def watch(watcher: Watcher) -> AbstractContextManager[None]:
            def if_traded(update: Update | None) -> None:
                if update is None or update.keys_under(trades):
                    watcher(update)

            trades = key_of(row_keys.TRADE, request)
            return self._state.feeds[shard].watch([key_of(row_keys.PAIR, request)], if_traded)

        # A candle from a fast clock can pass the horizon even if nothing trades.
        source = LatestValueSource(poll, watch, max_wait_seconds=30, newest_only=True)
        await self._latest_values.serve((base, quote, width, units.form), source, stream)

    def _horizon(self) -> int:
        """Return the Unix second from which any stored candle must come from a wrong clock."""
        return self._clock.now() // NANOSECONDS + _SKEW_SECONDS

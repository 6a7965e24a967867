"""Serves what only the history has: statements, exports, daily totals and the audit log."""

from dataclasses import replace
from functools import partial
from typing import Any

from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import Address
from crossbook_common.domain.units import Converter, Units, amount_to_display
from crossbook_common.history import sql_records
from crossbook_common.history.search import Record, Search
from crossbook_common.sharding import MATCHER, REGISTRY, SETTLEMENT, settlement_of
from crossbook_common.v1 import history_pb2 as api
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway import fields
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.history.daily_totals import DailyTotals
from crossbook_gateway.history.page_tokens import HistoryPage
from crossbook_gateway.history.reader import HistoryReader, ListRequest, within
from crossbook_gateway.replica.catalog_cache import CatalogCache

_PAIR = ("first_denom", "second_denom")


def _paging(found: HistoryPage[Any]) -> dict[str, Any]:
    """Return the fields that every list's response has besides its rows."""
    return {
        "next_page_token": found.next_page_token,
        "last_time": to_proto.timestamp(found.last_time) if found.rows else None,
    }


class ReportViews:
    def __init__(self, history: HistoryReader, catalog: CatalogCache) -> None:
        self._history, self._catalog, self._topology = history, catalog, catalog.topology
        self._totals = DailyTotals()

    @rpc(Who.KEY_HOLDER)
    async def get_statement(
        self, request: api.GetStatementRequest, caller: Caller
    ) -> api.GetStatementResponse:
        account, units = caller.act_for(request.account), fields.asset_units(request.units)
        search = Search(sql_records.MovementRecord, {"account": account}, ("time", "position"))
        rows, paging = await self._page(request, self._shards_of(account), search, caller)
        lines = [await self._line(one, units) for one in rows]
        return api.GetStatementResponse(lines=lines, **paging)

    @rpc(Who.KEY_HOLDER)
    async def export_orders(
        self, request: api.ExportOrdersRequest, caller: Caller
    ) -> api.ExportOrdersResponse:
        units = fields.asset_units(request.units)
        search = Search(sql_records.OrderRecord, {}, ("created", "number"))
        shards = self._topology.shards(SETTLEMENT)
        if request.account or not caller.operator:
            account = caller.act_for(request.account)
            shards, search = self._shards_of(account), replace(search, given={"account": account})
        rows, paging = await self._page(request, shards, search, caller)
        orders = [
            to_proto.order(one.order(), await self._catalog.converter(one.base, one.quote, units))
            for one in rows
        ]
        return api.ExportOrdersResponse(orders=orders, **paging)

    @rpc(Who.KEY_HOLDER)
    async def export_fills(
        self, request: api.ExportFillsRequest, caller: Caller
    ) -> api.ExportFillsResponse:
        account, units = caller.act_for(request.account), fields.asset_units(request.units)
        search = Search(sql_records.FillRecord, {"account": account}, ("time", "serial"))
        rows, paging = await self._page(request, self._shards_of(account), search, caller)
        fills = [
            to_proto.fill(one.row(), await self._catalog.converter(one.base, one.quote, units))
            for one in rows
        ]
        return api.ExportFillsResponse(fills=fills, **paging)

    @rpc(Who.OPERATOR)
    async def export_trades(
        self, request: api.ExportTradesRequest, caller: Caller
    ) -> api.ExportTradesResponse:
        units = fields.asset_units(request.units)
        search = Search(sql_records.TradeRecord, {}, ("time", *_PAIR, "trade_id"))
        rows, paging = await self._page(request, self._topology.shards(MATCHER), search, caller)
        trades = [await self._trade(one, units) for one in rows]
        return api.ExportTradesResponse(trades=trades, **paging)

    @rpc(Who.OPERATOR)
    async def list_daily_totals(
        self, request: api.ListDailyTotalsRequest, caller: Caller
    ) -> api.ListDailyTotalsResponse:
        units = fields.asset_units(request.units)
        shards = self._topology.shards(SETTLEMENT, MATCHER)
        search = within(Search(sql_records.DayRecord, {}, ("time", *_PAIR)), request)
        read = partial(self._totals.read, search, fields.page_size(request.page_size))
        summed = self._totals.trades_summed
        try:
            found = await self._history.query(shards, search, caller, request.page_token, read)
        except Refusal as refusal:
            has_progressed = summed != self._totals.trades_summed
            if refusal.reason is not Reason.HISTORY_UNAVAILABLE or not has_progressed:
                raise
            # Clients retry a call that fails without a reason, and the retry resumes the sum.
            raise Unavailable("the range's trades are still being added up; ask again") from None
        totals = [await self._total(one, units) for one in found.rows]
        return api.ListDailyTotalsResponse(totals=totals, **_paging(found))

    @rpc(Who.OPERATOR)
    async def list_actions(
        self, request: api.ListActionsRequest, caller: Caller
    ) -> api.ListActionsResponse:
        search = Search(sql_records.ActionRecord, {}, ("time", "shard", "position"))
        shards = self._topology.shards(REGISTRY, SETTLEMENT)
        rows, paging = await self._page(request, shards, search, caller)
        actions = [
            api.Action(
                time=to_proto.timestamp(one.time),
                key_id=one.key_id,
                key_account=one.key_account,
                name=one.action,
                details=one.details,
            )
            for one in rows
        ]
        return api.ListActionsResponse(actions=actions, **paging)

    def _shards_of(self, account: str) -> list[Address]:
        return [settlement_of(self._topology, account)]

    async def _page(
        self, request: ListRequest, shards: list[Address], search: Search[Record], caller: Caller
    ) -> tuple[list[Record], dict[str, Any]]:
        found = await self._history.page_for(request, shards, within(search, request), caller)
        return found.rows, _paging(found)

    async def _line(self, line: sql_records.MovementRecord, units: Units) -> api.StatementLine:
        places = await self._catalog.decimals(line.denom, units)
        change = int(line.change)
        return api.StatementLine(
            time=to_proto.timestamp(line.time),
            denom=line.denom,
            kind=api.LineKind.Value(f"LINE_KIND_{line.kind.upper()}"),
            change=("-" if change < 0 else "") + amount_to_display(abs(change), places),
            balance=amount_to_display(int(line.balance or 0), places),
            reference=line.reference,
            event=line.event,
        )

    async def _converter(
        self, first: str, second: str, base: str | None, units: Units
    ) -> Converter:
        """Return a converter with this base, or else with the base of the pair's opened market."""
        converter = await self._catalog.converter(first, second, units)
        opened = converter.grid.market
        if (base or (opened and opened.base)) == second:
            return await self._catalog.converter(second, first, units)
        return converter

    async def _trade(self, trade: sql_records.TradeRecord, units: Units) -> api.BookedTrade:
        pair = (trade.first_denom, trade.second_denom)
        converter = await self._converter(*pair, trade.taker_base, units)
        return api.BookedTrade(
            base_denom=converter.grid.base.denom,
            quote_denom=converter.grid.quote.denom,
            trade=to_proto.trade(trade.trade_id, trade.row(), converter),
            taker_account=trade.taker_account or "",
            maker_account=trade.maker_account or "",
            taker_order=trade.taker_order or 0,
            maker_order=trade.maker_order or 0,
        )

    async def _total(self, day: sql_records.DayRecord, units: Units) -> api.DailyTotal:
        converter = await self._converter(day.first_denom, day.second_denom, day.base, units)
        sides = [(day.first_atoms, day.first_fees), (day.second_atoms, day.second_fees)]
        of_base, of_quote = sides if converter.grid.base.denom == day.first_denom else sides[::-1]
        return api.DailyTotal(
            day=to_proto.timestamp(day.time),
            base_denom=converter.grid.base.denom,
            quote_denom=converter.grid.quote.denom,
            trades=day.trades,
            volume=converter.amount(int(of_base[0]), True),
            quote_volume=converter.amount(int(of_quote[0]), False),
            base_fees=converter.amount(int(of_base[1]), True),
            quote_fees=converter.amount(int(of_quote[1]), False),
        )

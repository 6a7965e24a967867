"""These methods query the SQL history. Each lists the range [start, end), oldest first."""

import json
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import datetime
from functools import partial
from typing import Any

from crossbook import records
from crossbook.calls import action_details
from crossbook.calls.session import Session
from crossbook.conversion import from_proto
from crossbook.orders import Order, order_from_proto
from crossbook.transport.connection import PAGE_SIZE, Connection, T
from crossbook.values import LINE_KIND, SIDE, time_range, to_datetime
from crossbook_common.v1 import history_pb2 as api


class Listing(AsyncIterator[T]):
    """A Listing iterates over a long list with `async for`, and holds one page at a time.

    It ends where the list ended when the first page was read.
    """

    def __init__(
        self,
        connection: Connection,
        method: str,
        request: Any,
        field: str,
        convert: Callable[[Any], Awaitable[T]],
    ) -> None:
        # This is the time of the whole list's last entry. It is None until a page has been read.
        self.last_time: datetime | None = None
        self._connection, self._method, self._request = connection, method, request
        self._field, self._convert = field, convert
        self._page = deque[T]()
        self._has_more = True

    async def __anext__(self) -> T:
        if not self._page:
            self._page += await self.next_page()
        if not self._page:
            raise StopAsyncIteration
        return self._page.popleft()

    async def next_page(self) -> list[T]:
        """Return the next page, or an empty list at the end. It may be retried after an error."""
        if not self._has_more:
            return []
        self._request.page_size = PAGE_SIZE
        method = getattr(self._connection.history, self._method)
        response = await self._connection.query(method, self._request)
        page = [await self._convert(one) for one in getattr(response, self._field)]
        self._request.page_token = response.next_page_token
        self._has_more = bool(response.next_page_token)
        self.last_time = to_datetime(response.last_time) if page else self.last_time
        return page


class HistoryCalls(Session):
    def statement(
        self, *, start: datetime | None = None, end: datetime | None = None, account: str = ""
    ) -> Listing[records.StatementLine]:
        """List every change of the account's totals from `start` to `end`, oldest first."""
        account = self._acting_for(account)
        request = api.GetStatementRequest(account=account, **time_range(start, end))
        return Listing(self._connection, "GetStatement", request, "lines", self._line)

    def export_orders(
        self, *, start: datetime | None = None, end: datetime | None = None, account: str = ""
    ) -> Listing[Order]:
        """List the open and closed orders that were placed from `start` to `end`, oldest first.

        The operator gets the orders of every account by naming none.
        """
        account = self._acting_for(account)
        request = api.ExportOrdersRequest(account=account, **time_range(start, end))
        convert = partial(order_from_proto, assets=self._assets)
        return Listing(self._connection, "ExportOrders", request, "orders", convert)

    def export_fills(
        self, *, start: datetime | None = None, end: datetime | None = None, account: str = ""
    ) -> Listing[records.Fill]:
        """List the account's fills from `start` to `end`, oldest first."""
        account = self._acting_for(account)
        request = api.ExportFillsRequest(account=account, **time_range(start, end))
        convert = partial(from_proto.fill, assets=self._assets)
        return Listing(self._connection, "ExportFills", request, "fills", convert)

    def export_trades(
        self, *, start: datetime | None = None, end: datetime | None = None
    ) -> Listing[records.BookedTrade]:
        """List every pair's trades with both parties, oldest first. This is for the operator."""
        request = api.ExportTradesRequest(**time_range(start, end))
        return Listing(self._connection, "ExportTrades", request, "trades", self._booked_trade)

    def daily_totals(
        self, *, start: datetime | None = None, end: datetime | None = None
    ) -> Listing[records.DailyTotal]:
        """List volume and fees by UTC day and by pair. This is for the operator."""
        request = api.ListDailyTotalsRequest(**time_range(start, end))
        return Listing(self._connection, "ListDailyTotals", request, "totals", self._total)

    def actions(
        self, *, start: datetime | None = None, end: datetime | None = None
    ) -> Listing[records.Action]:
        """List what operators and asset admins changed, oldest first. This is for the operator."""
        request = api.ListActionsRequest(**time_range(start, end))
        return Listing(self._connection, "ListActions", request, "actions", self._action)

    async def _line(self, line: api.StatementLine) -> records.StatementLine:
        asset = await self._assets.resolve_asset(line.denom)
        size = asset.amount(line.change.removeprefix("-"))
        return records.StatementLine(
            time=to_datetime(line.time),
            asset=asset.name,
            denom=asset.denom,
            kind=LINE_KIND.words[line.kind],
            change=size.copy_negate() if line.change.startswith("-") else size,
            balance=asset.amount(line.balance),
            reference=line.reference,
            event=line.event,
        )

    async def _booked_trade(self, booked: api.BookedTrade) -> records.BookedTrade:
        pair = await self._assets.resolve_pair((booked.base_denom, booked.quote_denom))
        trade = booked.trade
        return records.BookedTrade(
            time=to_datetime(trade.time),
            pair=pair.name,
            trade_id=trade.trade_id,
            taker_side=SIDE.words[trade.taker_side],
            price=pair.price(trade.price.value),
            quantity=pair.base.amount(trade.quantity),
            quote_quantity=pair.quote.amount(trade.quote_quantity),
            taker_account=booked.taker_account,
            taker_order=booked.taker_order if booked.taker_account else None,
            maker_account=booked.maker_account,
            maker_order=booked.maker_order if booked.maker_account else None,
        )

    async def _total(self, total: api.DailyTotal) -> records.DailyTotal:
        pair = await self._assets.resolve_pair((total.base_denom, total.quote_denom))
        return records.DailyTotal(
            day=to_datetime(total.day).date(),
            pair=pair.name,
            trades=total.trades,
            volume=pair.base.amount(total.volume),
            quote_volume=pair.quote.amount(total.quote_volume),
            base_fees=pair.base.amount(total.base_fees),
            quote_fees=pair.quote.amount(total.quote_fees),
        )

    async def _action(self, action: api.Action) -> records.Action:
        stored = json.loads(action.details)
        details = await action_details.convert_details(action.name, stored, self._assets)
        time = to_datetime(action.time)
        return records.Action(time, action.key_id, action.key_account, action.name, details)

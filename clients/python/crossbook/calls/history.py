"""The calls that need the exchange's history. Each lists what happened from `start` on and before
`end`, oldest first."""

import json
from collections import deque
from collections.abc import Awaitable, Callable
from datetime import datetime
from functools import partial
from typing import Any, Generic, Self, TypeVar

from crossbook import records
from crossbook.calls import action_details
from crossbook.calls.session import Session
from crossbook.conversion import from_proto
from crossbook.transport.connection import PAGE, Connection
from crossbook.values import LINE_KIND, SIDE, time_range, to_datetime
from crossbook_common.v1 import history_pb2 as api

T = TypeVar("T")


class Listing(Generic[T]):
    """For `async for`. It holds one page at a time, and ends where the list did at its first."""

    def __init__(
        self,
        connection: Connection,
        method: str,
        request: Any,
        field: str,
        convert: Callable[[Any], Awaitable[T]],
    ) -> None:
        # That of the list's last entry, once one has been read.
        self.last_time: datetime | None = None
        self._connection, self._method, self._request = connection, method, request
        self._field, self._convert = field, convert
        self._page = deque[T]()
        self._has_more = True

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        if not self._page:
            self._page += await self.next_page()
        if not self._page:
            raise StopAsyncIteration
        return self._page.popleft()

    async def next_page(self) -> list[T]:
        """Empty at the end. After an error, it goes on from where it was."""
        if not self._has_more:
            return []
        self._request.page_size = PAGE
        method = getattr(self._connection.history, self._method)
        response = await self._connection.ask(method, self._request)
        page = [await self._convert(one) for one in getattr(response, self._field)]
        self._request.page_token = response.next_page_token
        self._has_more = bool(response.next_page_token)
        self.last_time = to_datetime(response.last_time) if page else self.last_time
        return page


class HistoryCalls(Session):
    def statement(
        self, *, start: datetime | None = None, end: datetime | None = None, account: str = ""
    ) -> Listing[records.StatementLine]:
        """Every change of the account's totals."""
        request = api.GetStatementRequest(
            account=self._acting_for(account), **time_range(start, end)
        )
        return Listing(self._connection, "GetStatement", request, "lines", self._line)

    def export_orders(
        self, *, start: datetime | None = None, end: datetime | None = None, account: str = ""
    ) -> Listing[records.Order]:
        """Open and closed, by when they were placed. The operator, with no account, gets all."""
        request = api.ExportOrdersRequest(
            account=self._acting_for(account), **time_range(start, end)
        )
        convert = partial(from_proto.order, directory=self._directory)
        return Listing(self._connection, "ExportOrders", request, "orders", convert)

    def export_fills(
        self, *, start: datetime | None = None, end: datetime | None = None, account: str = ""
    ) -> Listing[records.Fill]:
        request = api.ExportFillsRequest(
            account=self._acting_for(account), **time_range(start, end)
        )
        convert = partial(from_proto.fill, directory=self._directory)
        return Listing(self._connection, "ExportFills", request, "fills", convert)

    def export_trades(
        self, *, start: datetime | None = None, end: datetime | None = None
    ) -> Listing[records.BookedTrade]:
        """For the operator: every pair's, with both parties."""
        request = api.ExportTradesRequest(**time_range(start, end))
        return Listing(self._connection, "ExportTrades", request, "trades", self._booked_trade)

    def daily_totals(
        self, *, start: datetime | None = None, end: datetime | None = None
    ) -> Listing[records.DailyTotal]:
        """For the operator: the volume and fees within the range, by day in UTC and by pair."""
        request = api.ListDailyTotalsRequest(**time_range(start, end))
        return Listing(self._connection, "ListDailyTotals", request, "totals", self._total)

    def actions(
        self, *, start: datetime | None = None, end: datetime | None = None
    ) -> Listing[records.Action]:
        """For the operator: what operators and assets' admins have changed."""
        request = api.ListActionsRequest(**time_range(start, end))
        return Listing(self._connection, "ListActions", request, "actions", self._action)

    async def _line(self, line: api.StatementLine) -> records.StatementLine:
        coin = await self._directory.coin(line.denom)
        size = coin.amount(line.change.removeprefix("-"))
        return records.StatementLine(
            time=to_datetime(line.time),
            asset=coin.name,
            denom=coin.denom,
            kind=LINE_KIND.words[line.kind],
            change=size.copy_negate() if line.change.startswith("-") else size,
            balance=coin.amount(line.balance),
            reference=line.reference,
            event=line.event,
        )

    async def _booked_trade(self, booked: api.BookedTrade) -> records.BookedTrade:
        book, trade = (
            await self._directory.book((booked.base_denom, booked.quote_denom)),
            booked.trade,
        )
        return records.BookedTrade(
            time=to_datetime(trade.time),
            pair=book.name,
            trade_id=trade.trade_id,
            taker_side=SIDE.words[trade.taker_side],
            price=book.price(trade.price.value),
            quantity=book.base.amount(trade.quantity),
            quote_quantity=book.quote.amount(trade.quote_quantity),
            taker_account=booked.taker_account,
            taker_order=booked.taker_order if booked.taker_account else None,
            maker_account=booked.maker_account,
            maker_order=booked.maker_order if booked.maker_account else None,
        )

    async def _total(self, total: api.DailyTotal) -> records.DailyTotal:
        book = await self._directory.book((total.base_denom, total.quote_denom))
        return records.DailyTotal(
            day=to_datetime(total.day).date(),
            pair=book.name,
            trades=total.trades,
            volume=book.base.amount(total.volume),
            quote_volume=book.quote.amount(total.quote_volume),
            base_fees=book.base.amount(total.base_fees),
            quote_fees=book.quote.amount(total.quote_fees),
        )

    async def _action(self, action: api.Action) -> records.Action:
        stored = json.loads(action.details)
        details = await action_details.presented(action.name, stored, self._directory)
        return records.Action(
            to_datetime(action.time), action.key_id, action.key_account, action.name, details
        )

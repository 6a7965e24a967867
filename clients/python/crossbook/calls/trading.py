"""An account's calls. Its commands take effect in the order in which they are started."""

import asyncio
from collections.abc import Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Unpack

from crossbook.batching.batcher import Outcome
from crossbook.calls.market_data import MarketDataCalls
from crossbook.conversion import from_proto
from crossbook.conversion.commands import Cancel, Command, Modify, OrderOptions, Place
from crossbook.errors import CrossbookError, InvalidInput
from crossbook.records import Balance, Fill, Identity, Order
from crossbook.transport.asset_directory import Pair
from crossbook.transport.streams import Feed, Stream
from crossbook.values import Number, time_range, to_datetime
from crossbook_common.v1 import trading_pb2 as api

AccountUpdate = Order | Fill | Balance
_DAY_SECONDS = 86_400


class TradingCalls(MarketDataCalls):
    async def identity(self) -> Identity:
        """Whose the key is, and which exchange this is."""
        found = await self._connection.ask(
            self._connection.trading.GetIdentity, api.GetIdentityRequest()
        )
        time = to_datetime(found.time) if found.HasField("time") else None
        return Identity(found.account, found.exchange_id, time)

    async def buy(
        self,
        pair: Pair,
        quantity: Number | None = None,
        price: Number | None = None,
        **options: Unpack[OrderOptions],
    ) -> Order:
        """Returns once the order has been matched, and this side of it settled."""
        return await self._run(Place(pair, "buy", quantity, price, **options))

    async def sell(
        self,
        pair: Pair,
        quantity: Number | None = None,
        price: Number | None = None,
        **options: Unpack[OrderOptions],
    ) -> Order:
        return await self._run(Place(pair, "sell", quantity, price, **options))

    async def cancel(
        self, order_id: str, *, account: str = "", deadline: datetime | None = None
    ) -> Order:
        """An order that has already closed comes back as it ended."""
        return await self._run(Cancel(order_id, account=account, deadline=deadline))

    async def modify(
        self,
        order_id: str,
        *,
        price: Number | None = None,
        quantity: Number | None = None,
        account: str = "",
        deadline: datetime | None = None,
    ) -> Order:
        """`quantity` is the new total, what has already traded included."""
        return await self._run(
            Modify(order_id, price=price, quantity=quantity, account=account, deadline=deadline)
        )

    async def submit(self, commands: Iterable[Command]) -> list[Order | CrossbookError]:
        """Any number of commands. Each gives its order, or the error that it would have raised."""
        listed = list(commands)
        for command in listed:
            if not isinstance(command, Command):
                raise TypeError(f"{command!r} is not a Place, a Cancel or a Modify")
        try:
            outcomes = await asyncio.gather(*map(self._send, listed))
        except asyncio.CancelledError:
            self._remember_unanswered(listed)
            raise
        results: list[Order | CrossbookError] = []
        for outcome in outcomes:
            if not isinstance(outcome, (Order, CrossbookError)):
                raise outcome
            results.append(outcome)
        return results

    async def _run(self, command: Command) -> Order:
        try:
            outcome = await self._send(command)
        except asyncio.CancelledError:
            self._remember_unanswered([command])
            raise
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _send(self, command: Command) -> Outcome:
        return self._batcher.send(command, command.account or self.account)

    def _remember_unanswered(self, commands: list[Command]) -> None:
        """A caller that stops waiting gets no error to take `first_sent` from."""
        for command in commands:
            self._batcher.first_tries.remember(command, command.account or self.account)

    async def cancel_all(self, pair: Pair | None = None, *, account: str = "") -> int:
        """Cancels every open order, or those of one pair in both directions, and counts them.
        It waits for this client's earlier commands, so that none of them outlives it."""
        await self._batcher.drain()
        denoms = {} if pair is None else await self._denoms(pair)
        request = api.CancelAllRequest(account=self._acting_for(account), **denoms)
        return (await self._connection.change(self._connection.trading.CancelAll, request)).canceled

    async def cancel_all_after(self, seconds: float, *, account: str = "") -> datetime | None:
        """A dead man's switch: unless this is called again in time, every open order is
        cancelled. Gives the time at which that happens. 0 turns it off."""
        if not 0 <= seconds <= _DAY_SECONDS:
            raise InvalidInput(f"seconds is {seconds}; use 0 (off) to {_DAY_SECONDS}")
        request = api.CancelAllAfterRequest(account=self._acting_for(account))
        request.timeout.FromTimedelta(timedelta(seconds=seconds))
        response = await self._connection.change(self._connection.trading.CancelAllAfter, request)
        return to_datetime(response.trigger_time) if response.HasField("trigger_time") else None

    async def order(self, order_id: str, *, account: str = "") -> Order:
        """Open or closed."""
        request = api.GetOrderRequest(account=self._acting_for(account), order_id=order_id)
        response = await self._connection.ask(self._connection.trading.GetOrder, request)
        return await from_proto.order(response.order, self._directory)

    async def orders(self, *, limit: int | None = None, account: str = "") -> list[Order]:
        """The open and the waiting ones, by id."""
        request = api.ListOrdersRequest(account=self._acting_for(account))
        method = self._connection.trading.ListOrders
        found = await self._connection.pages(method, request, "orders", limit)
        return [await from_proto.order(order, self._directory) for order in found]

    async def closed_orders(
        self,
        *,
        limit: int | None = 100,
        account: str = "",
        start: datetime | None = None,
        end: datetime | None = None,
    ) -> list[Order]:
        """The last to close first. `start` and `end` need the history."""
        request = api.ListClosedOrdersRequest(
            account=self._acting_for(account), **time_range(start, end)
        )
        method = self._connection.trading.ListClosedOrders
        found = await self._connection.pages(method, request, "orders", limit)
        return [await from_proto.order(order, self._directory) for order in found]

    async def fills(
        self,
        *,
        limit: int | None = 100,
        account: str = "",
        start: datetime | None = None,
        end: datetime | None = None,
    ) -> list[Fill]:
        """Newest first. `start` and `end` need the history."""
        request = api.ListFillsRequest(account=self._acting_for(account), **time_range(start, end))
        method = self._connection.trading.ListFills
        found = await self._connection.pages(method, request, "fills", limit)
        return [await from_proto.fill(fill, self._directory) for fill in found]

    async def balances(self, *, account: str = "") -> list[Balance]:
        """Those that are not all zero, by denom."""
        request = api.GetBalancesRequest(account=self._acting_for(account))
        response = await self._connection.ask(self._connection.trading.GetBalances, request)
        return [await from_proto.balance(balance, self._directory) for balance in response.balances]

    async def balance(self, asset: str, *, account: str = "") -> Balance:
        coin = await self._directory.coin(asset)
        held = {balance.denom: balance for balance in await self.balances(account=account)}
        return held.get(coin.denom) or Balance(coin.name, coin.denom, *[Decimal(0)] * 5)

    def stream_account(
        self, *, cursor: int | None = None, mark: int = 0, account: str = ""
    ) -> Stream[AccountUpdate]:
        """Each change of an order or a balance, and each fill: after `cursor`, or from now on."""

        async def request(after: int | None, mark: int) -> api.StreamAccountRequest:
            return api.StreamAccountRequest(
                account=self._acting_for(account), cursor=after, mark=mark
            )

        async def unpack(response: api.StreamAccountResponse) -> tuple[list[AccountUpdate], int]:
            return [await self._update(update) for update in response.updates], response.cursor

        connection = self._connection
        return Stream(
            lambda: Feed(connection, connection.trading.StreamAccount),
            request,
            unpack,
            cursor,
            mark,
        )

    async def _update(self, update: api.AccountUpdate) -> AccountUpdate:
        if update.HasField("order"):
            return await from_proto.order(update.order, self._directory)
        if update.HasField("fill"):
            return await from_proto.fill(update.fill, self._directory)
        return await from_proto.balance(update.balance, self._directory)

"""These methods trade for an account. Commands take effect in the order in which they start."""

import asyncio
from collections.abc import Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Unpack

from crossbook.batching.batcher import Outcome
from crossbook.calls.market_data import MarketDataCalls
from crossbook.conversion import from_proto
from crossbook.errors import CrossbookError, InvalidInput
from crossbook.orders import Cancel, Command, Modify, Order, OrderOptions, Place, order_from_proto
from crossbook.records import Balance, Fill, Identity
from crossbook.transport.asset_directory import Pair
from crossbook.transport.streams import ServerStream, Stream
from crossbook.values import Number, time_range, to_datetime
from crossbook_common.v1 import trading_pb2 as api

AccountUpdate = Order | Fill | Balance
_DAY_SECONDS = 86_400


class TradingCalls(MarketDataCalls):
    async def identity(self) -> Identity:
        """Return the key's account, the exchange's id and the exchange's time."""
        request = api.GetIdentityRequest()
        found = await self._connection.query(self._connection.trading.GetIdentity, request)
        time = to_datetime(found.time) if found.HasField("time") else None
        return Identity(found.account, found.exchange_id, time)

    async def buy(
        self,
        pair: Pair,
        quantity: Number | None = None,
        price: Number | None = None,
        **options: Unpack[OrderOptions],
    ) -> Order:
        """Place a buy order, and return it once it is matched and this account's side is settled.

        `quantity` is in the base asset, and `price` is in the quote for one base. A limit order
        needs a price; give `market=True` for a market order. `Place` describes the keywords.
        """
        return await self._run(Place(pair, "buy", quantity, price, **options))

    async def sell(
        self,
        pair: Pair,
        quantity: Number | None = None,
        price: Number | None = None,
        **options: Unpack[OrderOptions],
    ) -> Order:
        """Place a sell order. The arguments and the result are those of `buy`."""
        return await self._run(Place(pair, "sell", quantity, price, **options))

    async def cancel(
        self, order_id: str, *, account: str = "", deadline: datetime | None = None
    ) -> Order:
        """Cancel an order and return it. An order that has already closed is returned as it is."""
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
        """Change an open order. `quantity` is the new total, including what has already traded."""
        edit = Modify(order_id, price=price, quantity=quantity, account=account, deadline=deadline)
        return await self._run(edit)

    async def submit(self, commands: Iterable[Command]) -> list[Order | CrossbookError]:
        """Send any number of Place, Modify and Cancel commands, in order.

        Return a list that has each command's Order, or the error that it would have raised.
        """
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
        """Keep `first_sent` for a caller that stopped waiting, and so gets no error that has it."""
        for command in commands:
            self._batcher.first_tries.remember(command, command.account or self.account)

    async def cancel_all(self, pair: Pair | None = None, *, account: str = "") -> int:
        """Cancel every open order, or those of one pair and its inverse, and return their number.

        It first waits for this client's earlier commands, so that none of their orders survives it.
        """
        await self._batcher.drain()
        denoms = {} if pair is None else await self._denoms(pair)
        request = api.CancelAllRequest(account=self._acting_for(account), **denoms)
        return (await self._connection.change(self._connection.trading.CancelAll, request)).canceled

    async def cancel_all_after(self, seconds: float, *, account: str = "") -> datetime | None:
        """Arm a dead man's switch, and return the time at which it fires.

        Unless this is called again within `seconds`, every open order is cancelled. 0 disarms the
        switch, and returns None.
        """
        if not 0 <= seconds <= _DAY_SECONDS:
            raise InvalidInput(f"seconds is {seconds}; use 0 (off) to {_DAY_SECONDS}")
        request = api.CancelAllAfterRequest(account=self._acting_for(account))
        request.timeout.FromTimedelta(timedelta(seconds=seconds))
        response = await self._connection.change(self._connection.trading.CancelAllAfter, request)
        return to_datetime(response.trigger_time) if response.HasField("trigger_time") else None

    async def order(self, order_id: str, *, account: str = "") -> Order:
        """Return an order, whether it is open or closed."""
        request = api.GetOrderRequest(account=self._acting_for(account), order_id=order_id)
        response = await self._connection.query(self._connection.trading.GetOrder, request)
        return await order_from_proto(response.order, self._assets)

    async def orders(self, *, limit: int | None = None, account: str = "") -> list[Order]:
        """Return the open orders and the waiting stop orders, sorted by id."""
        request = api.ListOrdersRequest(account=self._acting_for(account))
        method = self._connection.trading.ListOrders
        found = await self._connection.read_pages(method, request, "orders", limit)
        return [await order_from_proto(order, self._assets) for order in found]

    async def closed_orders(
        self,
        *,
        limit: int | None = 100,
        account: str = "",
        start: datetime | None = None,
        end: datetime | None = None,
    ) -> list[Order]:
        """Return closed orders, the last to close first. `start` and `end` need the SQL history."""
        account = self._acting_for(account)
        request = api.ListClosedOrdersRequest(account=account, **time_range(start, end))
        method = self._connection.trading.ListClosedOrders
        found = await self._connection.read_pages(method, request, "orders", limit)
        return [await order_from_proto(order, self._assets) for order in found]

    async def fills(
        self,
        *,
        limit: int | None = 100,
        account: str = "",
        start: datetime | None = None,
        end: datetime | None = None,
    ) -> list[Fill]:
        """Return the account's fills, newest first. `start` and `end` need the SQL history."""
        request = api.ListFillsRequest(account=self._acting_for(account), **time_range(start, end))
        method = self._connection.trading.ListFills
        found = await self._connection.read_pages(method, request, "fills", limit)
        return [await from_proto.fill(fill, self._assets) for fill in found]

    async def balances(self, *, account: str = "") -> list[Balance]:
        """Return the account's balances, sorted by denom, except those that are all zero."""
        request = api.GetBalancesRequest(account=self._acting_for(account))
        response = await self._connection.query(self._connection.trading.GetBalances, request)
        return [await from_proto.balance(balance, self._assets) for balance in response.balances]

    async def balance(self, asset: str, *, account: str = "") -> Balance:
        """Return the account's balance of an asset, which is all zero if it holds none."""
        resolved = await self._assets.resolve_asset(asset)
        held = {balance.denom: balance for balance in await self.balances(account=account)}
        return held.get(resolved.denom) or Balance(resolved.name, resolved.denom, *[Decimal(0)] * 5)

    def stream_account(
        self, *, cursor: int | None = None, mark: int = 0, account: str = ""
    ) -> Stream[AccountUpdate]:
        """Stream each fill, and each change of an order or a balance, from now on.

        To resume an earlier stream, give both its `cursor` and its `mark`.
        """

        async def request(after: int | None, mark: int) -> api.StreamAccountRequest:
            acting_for = self._acting_for(account)
            return api.StreamAccountRequest(account=acting_for, cursor=after, mark=mark)

        async def unpack(response: api.StreamAccountResponse) -> tuple[list[AccountUpdate], int]:
            return [await self._update(update) for update in response.updates], response.cursor

        def source() -> ServerStream[api.StreamAccountResponse]:
            return ServerStream(self._connection, self._connection.trading.StreamAccount)

        return Stream(source, request, unpack, cursor, mark)

    async def _update(self, update: api.AccountUpdate) -> AccountUpdate:
        if update.HasField("order"):
            return await order_from_proto(update.order, self._assets)
        if update.HasField("fill"):
            return await from_proto.fill(update.fill, self._assets)
        return await from_proto.balance(update.balance, self._assets)

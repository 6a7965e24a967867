"""Finds an account's orders by their numbers and by their market."""

from collections.abc import AsyncGenerator

from crossbook_bus.runtime.ports import Scan
from crossbook_bus.topology import Address
from crossbook_common.history.archive import LARGEST, OrderRecord, Search
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import (
    CLOSED_A_RUN,
    ClosedOrderRow,
    OpenOrderRow,
    closed_entries,
    serial_of,
)
from crossbook_common.sharding import settlement_of
from crossbook_common.values import row_keys
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.history.query_range import QueryRange, walk
from crossbook_gateway.history.reader import HistoryReader
from crossbook_gateway.replica.market_list import Pair
from crossbook_gateway.replica.slices import mapped
from crossbook_gateway.replica.state import State

_MOST_NAMES = 200_000
# Closed orders that are looked through before the history is asked.
_RECENT = 200


class OrderSearch:
    def __init__(self, state: State, past: HistoryReader) -> None:
        self._state, self._past = state, past
        # Shards know orders by their ids. These are the ids of the numbers that were seen lately.
        self._ids: dict[int, str] = {}

    def note(self, number: int, order_id: str) -> None:
        if len(self._ids) >= _MOST_NAMES:
            self._ids.clear()
        self._ids[number] = order_id

    def _home_of(self, caller: Caller) -> tuple[Address, str]:
        account = caller.act_for("")
        return settlement_of(self._state.topology, account), account

    async def by_id(
        self, caller: Caller, account: str, order_id: str, only_open: bool = False
    ) -> Order | None:
        is_open = row_keys.of_account(row_keys.OPEN_ORDER, account, order_id)
        is_closed = row_keys.of_account(row_keys.CLOSED_ORDER, account, order_id)
        shard = settlement_of(self._state.topology, account)
        lost = row_keys.lost(row_keys.CLOSED_ORDER, account)
        rows = (await self._state.read(shard, [is_open, is_closed, lost])).rows
        if is_open in rows:
            return OpenOrderRow.loads(rows[is_open]).order
        if is_closed in rows:
            return ClosedOrderRow.loads(rows[is_closed]).order
        if only_open or lost not in rows or not self._past.is_kept:
            return None
        given = {"account": account, "order_id": order_id}
        newest = Search(OrderRecord, given, ("number",), backwards=True)
        found = (await self._past.page([shard], newest, 1, caller)).rows
        return found[0].order() if found else None

    async def by_number(self, caller: Caller, number: int, only_open: bool) -> Order | None:
        """With `only_open`, a closed one may be missed, and the history is never asked."""
        shard, account = self._home_of(caller)
        if number in self._ids:
            order = await self.by_id(caller, account, self._ids[number], only_open)
            if order is not None and order.ref == number:
                return order
        found = next((one for one in await self.open(caller) if one.ref == number), None)
        if found is not None or only_open:
            return found
        seen = 0
        async for order in self.closed(caller):
            if order.ref == number:
                return order
            if (seen := seen + 1) == _RECENT and self._past.is_kept:
                break
        if not self._past.is_kept:
            return None
        search = Search(OrderRecord, {"number": number}, ("number",), backwards=True)
        kept = (await self._past.page([shard], search, 1, caller)).rows
        return next((one.order() for one in kept if one.account == account), None)

    async def open(self, caller: Caller) -> list[Order]:
        """By number."""
        shard, account = self._home_of(caller)
        orders: list[Order] = []
        async for rows in walk(
            self._state, shard, row_keys.of_account(row_keys.OPEN_ORDER, account), caller
        ):
            orders += await mapped(
                lambda row: OpenOrderRow.loads(row).order, (row for _, row in rows)
            )
        for order in orders:
            self.note(order.ref, order.terms.order_id)
        return sorted(orders, key=_number)

    async def closed(self, caller: Caller) -> AsyncGenerator[Order]:
        """Those that the shard still has, the last to close first."""
        account, before, size = caller.act_for(""), LARGEST, CLOSED_A_RUN
        while before:
            found, _ = await self.closed_before(caller, account, before, size)
            for _, order in found:
                self.note(order.ref, order.terms.order_id)
                yield order
            before, size = found[-1][0] if len(found) == size else 0, min(4 * size, 256)

    async def closed_before(
        self, caller: Caller, account: str, before: int, most: int
    ) -> tuple[list[tuple[int, Order]], bool]:
        """Each with its serial; and whether the shard has lost any of the account's."""
        shard = settlement_of(self._state.topology, account)
        prefix = row_keys.of_account(row_keys.CLOSED_INDEX, account)
        scan = Scan.of(prefix, most // CLOSED_A_RUN + 2, row_keys.counted(before), backwards=True)
        runs = await self._state.scan(shard, scan, caller)
        entries = [one for _, run in runs for one in closed_entries(run)[::-1] if one[0] < before]
        wanted = {
            serial: row_keys.of_account(row_keys.CLOSED_ORDER, account, order_id)
            for serial, order_id in entries[:most]
        }
        lost = row_keys.lost(row_keys.CLOSED_ORDER, account)
        rows = (await self._state.read(shard, [*wanted.values(), lost], payer=caller)).rows
        kept = [at for at, key in wanted.items() if key in rows and serial_of(rows[key]) == at]
        return [(at, ClosedOrderRow.loads(rows[wanted[at]]).order) for at in kept], lost in rows

    async def of_market(self, caller: Caller, pair: Pair, span: QueryRange) -> list[Order]:
        """Open and closed, by number. Their times are those of their placing."""
        shard, account = self._home_of(caller)
        if self._past.is_kept:
            by_time = Search(OrderRecord, {"account": account}, ("created", "number"))
            given = {"account": account, "base": pair[0], "quote": pair[1]}
            span = await span.in_numbers(self._past, shard, by_time, caller)
            search = span.narrow(Search(OrderRecord, given, ("number",)))
            found = (await self._past.page([shard], search, span.limit, caller)).rows
            return sorted(await mapped(OrderRecord.order, found), key=_number)

        def is_wanted(order: Order) -> bool:
            terms = order.terms
            return (terms.base, terms.quote) == pair and span.holds(order.ref, order.created)

        # One that closes meanwhile is found twice.
        orders = {one.ref: one for one in await self.open(caller) if is_wanted(one)}
        orders |= {one.ref: one async for one in self.closed(caller) if is_wanted(one)}
        return span.cut(sorted(orders.values(), key=_number))


def _number(order: Order) -> int:
    return order.ref

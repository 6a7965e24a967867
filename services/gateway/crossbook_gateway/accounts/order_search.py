"""Finds an account's orders by id, number or market, in its shard and then in the history."""

from collections.abc import AsyncGenerator

from cachetools import LRUCache

from crossbook_bus.runtime.ports import Scan
from crossbook_common.history.search import MAX_INTEGER, Search
from crossbook_common.history.sql_records import OrderRecord
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import (
    CLOSED_PER_INDEX_ROW,
    ClosedOrderRow,
    OpenOrderRow,
    closed_entries,
    serial_of,
)
from crossbook_common.values import row_keys
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.history.query_range import QueryRange
from crossbook_gateway.history.reader import HistoryReader
from crossbook_gateway.replica.market_list import Pair
from crossbook_gateway.replica.slices import map_in_slices
from crossbook_gateway.replica.state import StateReader

_MAX_CACHED_IDS = 200_000
# A search by number scans this many closed orders in the shard before it queries the history.
_MAX_CLOSED_SCANNED = 200


class OrderSearch:
    def __init__(self, state: StateReader, history: HistoryReader) -> None:
        self._state, self._history = state, history
        # Shards key orders by id, so this caches the id of each recently seen order number.
        self._ids = LRUCache[int, str](_MAX_CACHED_IDS)

    def remember_id(self, number: int, order_id: str) -> None:
        self._ids[number] = order_id

    async def by_id(
        self, caller: Caller, account: str, order_id: str, only_open: bool = False
    ) -> Order | None:
        shard, keys = self._state.shard_of(account), order_keys(account, order_id)
        evicted = row_keys.evicted(row_keys.CLOSED_ORDER, account)
        rows = (await self._state.read(shard, [*keys, evicted])).rows
        order = stored_order(rows, *keys)
        if order is not None or only_open or evicted not in rows or not self._history.is_enabled:
            return order
        given = {"account": account, "order_id": order_id}
        newest = Search(OrderRecord, given, ("number",), backwards=True)
        found = await self._history.rows(shard, newest, 1, caller)
        return found[0].order() if found else None

    async def by_number(self, caller: Caller, number: int, only_open: bool) -> Order | None:
        """Find an order. `only_open` skips the history, and may miss a closed order."""
        account = caller.act_for("")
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
            if (seen := seen + 1) == _MAX_CLOSED_SCANNED and self._history.is_enabled:
                break
        if not self._history.is_enabled:
            return None
        search = Search(OrderRecord, {"number": number}, ("number",), backwards=True)
        kept = await self._history.rows(self._state.shard_of(account), search, 1, caller)
        return next((one.order() for one in kept if one.account == account), None)

    async def open(self, caller: Caller) -> list[Order]:
        """Return the caller's open orders, sorted by number."""
        account = caller.act_for("")
        prefix = row_keys.of_account(row_keys.OPEN_ORDER, account)
        orders: list[Order] = []
        async for rows in self._state.pages(self._state.shard_of(account), prefix, caller):
            orders += await map_in_slices(lambda row: OpenOrderRow.loads(row[1]).order, rows)
        for order in orders:
            self.remember_id(order.ref, order.terms.order_id)
        return sorted(orders, key=_number)

    async def closed(self, caller: Caller) -> AsyncGenerator[Order]:
        """Yield the closed orders that the shard still has, most recently closed first."""
        account, before, size = caller.act_for(""), MAX_INTEGER, CLOSED_PER_INDEX_ROW
        while before:
            found, _ = await self.closed_before(caller, account, before, size)
            for _, order in found:
                self.remember_id(order.ref, order.terms.order_id)
                yield order
            before, size = found[-1][0] if len(found) == size else 0, min(4 * size, 256)

    async def closed_before(
        self, caller: Caller, account: str, before: int, limit: int
    ) -> tuple[list[tuple[int, Order]], bool]:
        """Return up to `limit` closed orders with serials below `before`, newest first and each
        with its serial, and whether the shard has evicted any of the account's."""
        shard = self._state.shard_of(account)
        prefix = row_keys.of_account(row_keys.CLOSED_INDEX, account)
        index_rows = limit // CLOSED_PER_INDEX_ROW + 2
        scan = Scan.of(prefix, index_rows, row_keys.sortable_number(before), backwards=True)
        runs = await self._state.scan(shard, scan, caller)
        entries = [one for _, run in runs for one in closed_entries(run)[::-1] if one[0] < before]
        wanted = {
            serial: row_keys.of_account(row_keys.CLOSED_ORDER, account, order_id)
            for serial, order_id in entries[:limit]
        }
        evicted = row_keys.evicted(row_keys.CLOSED_ORDER, account)
        rows = (await self._state.read(shard, [*wanted.values(), evicted], payer=caller)).rows
        orders = [
            (serial, ClosedOrderRow.loads(rows[key]).order)
            for serial, key in wanted.items()
            if key in rows and serial_of(rows[key]) == serial
        ]
        return orders, evicted in rows

    async def of_market(self, caller: Caller, pair: Pair, bounds: QueryRange) -> list[Order]:
        """Return a market's open and closed orders by number. Times are those of their creation."""
        account = caller.act_for("")
        if self._history.is_enabled:
            shard = self._state.shard_of(account)
            by_time = Search(OrderRecord, {"account": account}, ("created", "number"))
            given = {"account": account, "base": pair[0], "quote": pair[1]}
            bounds = await bounds.in_numbers(self._history, shard, by_time, caller)
            search = bounds.restrict(Search(OrderRecord, given, ("number",)))
            found = await self._history.rows(shard, search, bounds.limit, caller)
            return sorted(await map_in_slices(OrderRecord.order, found), key=_number)

        def is_wanted(order: Order) -> bool:
            terms = order.terms
            return (terms.base, terms.quote) == pair and bounds.contains(order.ref, order.created)

        # An order that closes between these two reads is found twice.
        orders = {one.ref: one for one in await self.open(caller) if is_wanted(one)}
        orders |= {one.ref: one async for one in self.closed(caller) if is_wanted(one)}
        return bounds.truncate(sorted(orders.values(), key=_number))


def order_keys(account: str, order_id: str) -> list[str]:
    """Return the keys of an order's row while it is open, and once it has closed."""
    tables = (row_keys.OPEN_ORDER, row_keys.CLOSED_ORDER)
    return [row_keys.of_account(table, account, order_id) for table in tables]


def stored_order(rows: dict[str, str], open_key: str, closed_key: str) -> Order | None:
    if open_key in rows:
        return OpenOrderRow.loads(rows[open_key]).order
    return ClosedOrderRow.loads(rows[closed_key]).order if closed_key in rows else None


def _number(order: Order) -> int:
    return order.ref

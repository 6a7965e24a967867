"""Serves an account's orders, balances, fills and API keys, and the stream of its updates."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from crossbook_bus.runtime.ports import Scan
from crossbook_common.domain.catalog import ApiKey
from crossbook_common.domain.units import Units
from crossbook_common.history.search import MAX_INTEGER, Search
from crossbook_common.history.sql_records import FillRecord, OrderRecord
from crossbook_common.records.account_updates import count_updates
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import BalanceRow, Fill, FillRow, OpenOrderRow
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_common.v1 import admin_pb2, types_pb2
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.values import names, row_keys
from crossbook_common.values.errors import Reason, Refusal, invalid, quoted, upgrade_needed
from crossbook_gateway import fields, metrics
from crossbook_gateway.access import api_keys
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.access.streams import ServerStream
from crossbook_gateway.accounts.order_search import OrderSearch
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.encoding.update_bytes import UpdateWriter
from crossbook_gateway.history.reader import HistoryReader, RecentPage
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.paging import ALL_ROWS, Page
from crossbook_gateway.replica.state import StateReader
from crossbook_gateway.streaming.cursor import EntrySequence, StreamCursor, mark_of
from crossbook_gateway.streaming.pacing import Pacer


class _CacheMiss(Exception):
    """The synchronous encoder needs a catalog entry that is not cached. `load` fetches it."""

    def __init__(self, load: Callable[[], Awaitable[object]]) -> None:
        self.load = load


@dataclass
class AccountViews:
    _state: StateReader
    _catalog: CatalogCache
    _pacer: Pacer
    _history: HistoryReader
    _orders: OrderSearch
    _record_updates: Callable[[Caller, str], Awaitable[None]]

    @rpc(Who.KEY_HOLDER)
    async def get_order(self, request: api.GetOrderRequest, caller: Caller) -> api.GetOrderResponse:
        account, units = caller.act_for(request.account), fields.units(request.units)
        order_id = names.ORDER_ID.check("order_id", request.order_id)
        order = await self._orders.by_id(caller, account, order_id)
        if order is None:
            raise Refusal(Reason.NOT_FOUND, f"{account} has no order {order_id}")
        return api.GetOrderResponse(order=await self._order(order, units))

    @rpc(Who.KEY_HOLDER)
    async def list_orders(
        self, request: api.ListOrdersRequest, caller: Caller
    ) -> api.ListOrdersResponse:
        account, units = caller.act_for(request.account), fields.units(request.units)
        page = Page(request, row_keys.of_account(row_keys.OPEN_ORDER, account))
        shard = self._state.shard_of(account)
        rows, token = page.take(await self._state.scan(shard, page.scan, caller))
        orders = [await self._order(OpenOrderRow.loads(row).order, units) for _, row in rows]
        return api.ListOrdersResponse(orders=orders, next_page_token=token)

    @rpc(Who.KEY_HOLDER)
    async def list_closed_orders(
        self, request: api.ListClosedOrdersRequest, caller: Caller
    ) -> api.ListClosedOrdersResponse:
        account, units = caller.act_for(request.account), fields.units(request.units)
        if not self._history.format().has_order_details:
            raise upgrade_needed("ListClosedOrders", self._history.format().version)
        shard = self._state.shard_of(account)
        search = Search(OrderRecord, {"account": account}, ("updated", "closed_serial"), True)
        recent = partial(self._recently_closed, request, account, caller)
        rows, token = await self._history.newest_first(
            request, shard, search, caller, recent, OrderRecord.order
        )
        orders = [await self._order(order, units) for order in rows]
        return api.ListClosedOrdersResponse(orders=orders, next_page_token=token)

    async def _recently_closed(
        self, request: api.ListClosedOrdersRequest, account: str, caller: Caller
    ) -> RecentPage[Order]:
        """Return a page of the shard's closed orders. A token is the last serial shown."""
        size, token = fields.page_size(request.page_size), request.page_token
        if token and not (token.isascii() and token.isdigit() and len(token) < 19):
            raise invalid(f"page_token {quoted(token)} is not a next_page_token")
        before = int(token or MAX_INTEGER)
        kept, has_evicted = await self._orders.closed_before(caller, account, before, size + 1)
        return RecentPage(
            [order for _, order in kept[:size]],
            str(kept[size - 1][0]) if len(kept) > size else "",
            (kept[-1][0] if kept else before) if has_evicted else 0,
        )

    @rpc(Who.KEY_HOLDER)
    async def get_balances(
        self, request: api.GetBalancesRequest, caller: Caller
    ) -> api.GetBalancesResponse:
        account, units = caller.act_for(request.account), fields.asset_units(request.units)
        prefix = row_keys.of_account(row_keys.BALANCE, account)
        shard = self._state.shard_of(account)
        balances = []
        for key, row in await self._state.scan(shard, Scan.of(prefix, ALL_ROWS), caller):
            denom, stored = key.removeprefix(prefix), BalanceRow.loads(row)
            if stored.total or stored.frozen or stored.expected:
                decimals = await self._catalog.decimals(denom, units)
                balances.append(to_proto.balance(denom, stored, decimals))
        return api.GetBalancesResponse(balances=balances)

    @rpc(Who.KEY_HOLDER)
    async def list_fills(
        self, request: api.ListFillsRequest, caller: Caller
    ) -> api.ListFillsResponse:
        account, units = caller.act_for(request.account), fields.units(request.units)
        shard, evicted = self._state.shard_of(account), row_keys.evicted(row_keys.FILL, account)

        async def recent() -> RecentPage[Fill]:
            page = Page(request, row_keys.of_account(row_keys.FILL, account), backwards=True)
            result = await self._state.read(shard, [evicted], [page.scan], caller)
            rows, token = page.take(result.scans[0])
            oldest = page.oldest_number(rows) if evicted in result.rows else 0
            return RecentPage([FillRow.loads(row).fill for _, row in rows], token, oldest)

        search = Search(FillRecord, {"account": account}, ("time", "serial"), backwards=True)
        rows, token = await self._history.newest_first(
            request, shard, search, caller, recent, FillRecord.row
        )
        fills = [await self._fill(row, units) for row in rows]
        return api.ListFillsResponse(fills=fills, next_page_token=token)

    @rpc(Who.KEY_HOLDER)
    async def stream_account(self, request: api.StreamAccountRequest, stream: ServerStream) -> None:
        account, units = stream.caller.act_for(request.account), fields.asset_units(request.units)
        shard = self._state.shard_of(account)
        end_key = row_keys.of_account(row_keys.ACCOUNT_CURSOR, account)
        prefix = row_keys.of_account(row_keys.ACCOUNT_UPDATES, account)
        sequence = EntrySequence(shard, prefix, end_key, int, count_updates, lambda _: end_key)
        encode = partial(self._encode, self._writer(units))
        await self._record_updates(stream.caller, account)
        with metrics.SUBSCRIPTIONS.track_inprogress():
            cursor = StreamCursor(self._state, self._pacer, sequence, units, encode)
            after = request.cursor if request.HasField("cursor") else None
            mark = await cursor.start(after, request.mark, "cursor", stream.caller)
            await stream.write(api.StreamAccountResponse(cursor=cursor.position, marks=[mark]))
            while True:
                updates = await cursor.next(stream.caller, stream.updates_per_write)
                await stream.caller.check_key()
                await stream.write(updates)

    @rpc(Who.OPERATOR)
    async def list_api_keys(
        self, request: admin_pb2.ListApiKeysRequest, caller: Caller
    ) -> admin_pb2.ListApiKeysResponse:
        prefix = row_keys.of_account(row_keys.ACCOUNT_KEY, api_keys.key_account_in(request))
        rows = await self._state.scan(REGISTRY_SHARD, Scan.of(prefix, ALL_ROWS), caller)
        found = [to_proto.api_key(ApiKey.parse(row)) for _, row in rows]
        return admin_pb2.ListApiKeysResponse(keys=found)

    def _writer(self, units: Units) -> UpdateWriter:
        catalog = self._catalog

        def fill(row: Fill) -> bytes:
            converter = catalog.cached_converter(row.base, row.quote, units)
            if converter is None:
                raise _CacheMiss(partial(catalog.converter, row.base, row.quote, units))
            return to_proto.fill(row, converter).SerializeToString()

        def decimals(denom: str) -> int:
            asset = catalog.cached_asset(denom)
            if asset is None:
                raise _CacheMiss(partial(catalog.asset, denom))
            return asset.decimals

        return UpdateWriter(units is Units.DISPLAY, decimals, fill)

    async def _encode(self, writer: UpdateWriter, rows: list[tuple[int, str]]) -> list[bytes]:
        parts: list[bytes] = []
        done = 0
        while done < len(rows):
            try:
                for cursor, row in rows[done:]:
                    parts += writer.responses(cursor, row, mark_of(row))
                    done += 1
            except _CacheMiss as miss:
                await miss.load()
        return parts

    async def _order(self, order: Order, units: Units) -> types_pb2.Order:
        converter = await self._catalog.converter(order.terms.base, order.terms.quote, units)
        return to_proto.order(order, converter)

    async def _fill(self, row: Fill, units: Units) -> types_pb2.Fill:
        return to_proto.fill(row, await self._catalog.converter(row.base, row.quote, units))

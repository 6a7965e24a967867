"""Serves the exchange's parameters, assets, markets and newest block."""

import asyncio

import orjson

from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime.ports import Rows
from crossbook_common.domain.catalog import CORE, Catalog, parse_asset
from crossbook_common.domain.grid import Grid, normalized
from crossbook_common.records.expiry_rows import BlockRow
from crossbook_common.sharding import EXPIRY_SHARD, MATCHER, REGISTRY_SHARD
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.values import names, row_keys
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.paging import Page
from crossbook_gateway.replica.state import StateReader

_BLOCK_TIMEOUT_SECONDS = 2
_ROWS_PER_MARKET = 10


class CatalogViews:
    def __init__(self, state: StateReader, catalog: CatalogCache) -> None:
        self._state, self._catalog = state, catalog
        self._newest_block = BlockRow(0, 0)

    @rpc(Who.ANYONE)
    async def get_params(self, request: api.GetParamsRequest, _: Caller) -> api.GetParamsResponse:
        catalog = await self._catalog.read([row_keys.PARAMS])
        return api.GetParamsResponse(params=to_proto.params(catalog.params()))

    @rpc(Who.ANYONE)
    async def get_asset(self, request: api.GetAssetRequest, _: Caller) -> api.GetAssetResponse:
        denom = names.DENOM.check("denom", request.denom)
        catalog = await self._catalog.read([row_keys.asset(denom)])
        return api.GetAssetResponse(asset=to_proto.asset(catalog.asset(denom)))

    @rpc(Who.ANYONE)
    async def list_assets(
        self, request: api.ListAssetsRequest, caller: Caller
    ) -> api.ListAssetsResponse:
        page = Page(request, row_keys.asset(""))
        found = dict(await self._state.scan(REGISTRY_SHARD, page.scan, caller))
        # The built-in asset has no row until it is changed.
        if page.scan.after < row_keys.asset(CORE.denom):
            found.setdefault(row_keys.asset(CORE.denom), orjson.dumps(CORE).decode())
        rows, token = page.take(sorted(found.items()))
        assets = [to_proto.asset(parse_asset(row)) for _, row in rows]
        return api.ListAssetsResponse(assets=assets, next_page_token=token)

    @rpc(Who.ANYONE)
    async def get_market(self, request: api.GetMarketRequest, _: Caller) -> api.GetMarketResponse:
        base, quote = request.base_denom, request.quote_denom
        catalog = await self._catalog.read_pair(base, quote)
        grid = Grid(catalog, base, quote)
        return api.GetMarketResponse(
            price_tick=normalized(grid.tick),
            quantity_step=str(grid.step),
            quote_quantity_step=normalized(grid.tick * grid.step),
            market=to_proto.market(catalog, base, quote),
        )

    @rpc(Who.ANYONE)
    async def list_markets(
        self, request: api.ListMarketsRequest, caller: Caller
    ) -> api.ListMarketsResponse:
        page = Page(request, f"{row_keys.MARKET} ")
        rows, token = page.take(await self._state.scan(REGISTRY_SHARD, page.scan, caller))
        markets = await self._markets(rows, caller)
        return api.ListMarketsResponse(markets=markets, next_page_token=token)

    @rpc(Who.ANYONE)
    async def list_books(
        self, request: api.ListBooksRequest, caller: Caller
    ) -> api.ListBooksResponse:
        page, shards = Page(request, f"{row_keys.BOOK} "), self._state.topology.shards(MATCHER)
        found = await asyncio.gather(*(self._state.scan(one, page.scan, caller) for one in shards))
        rows, token = page.take(sorted(row for rows in found for row in rows))
        return api.ListBooksResponse(books=await self._markets(rows, caller), next_page_token=token)

    async def _markets(self, rows: Rows, payer: Caller) -> list[api.Market]:
        self._state.budgets.debit_rows(payer, _ROWS_PER_MARKET * len(rows))
        books = [key.split(" ")[1:] for key, _ in rows]
        catalog = await self._catalog.read(key for book in books for key in Catalog.keys_for(*book))
        return [to_proto.market(catalog, *book) for book in books]

    @rpc(Who.ANYONE)
    async def get_block(self, request: api.GetBlockRequest, _: Caller) -> api.GetBlockResponse:
        """Return the newest block, or the last checkpointed one while the expiry worker is down."""
        try:
            async with asyncio.timeout(_BLOCK_TIMEOUT_SECONDS):
                result = await self._state.read(EXPIRY_SHARD, [row_keys.COUNTERS])
        except TimeoutError:
            result = await self._state.read_checkpoint(EXPIRY_SHARD, [row_keys.COUNTERS])
        row = result.rows.get(row_keys.COUNTERS)
        if row is None:
            raise Unavailable("no block is known yet; is the expiry worker running?")
        seen = (self._newest_block, BlockRow.loads(row))
        block = self._newest_block = max(seen, key=lambda one: (one.height, one.time))
        return api.GetBlockResponse(height=block.height, time=to_proto.timestamp(block.time))

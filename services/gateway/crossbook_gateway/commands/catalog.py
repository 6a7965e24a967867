"""Serves the commands that change the registry's parameters, assets, markets and fees."""

import asyncio
from base64 import b64encode
from dataclasses import asdict
from typing import Any

import orjson

from crossbook_common.domain.catalog import Feature, MarketState, Params, Scope
from crossbook_common.domain.units import amount_from_display
from crossbook_common.records import messages
from crossbook_common.sharding import MATCHER, matcher_of
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.values import names
from crossbook_common.values.money import BASIS_POINTS
from crossbook_gateway.access.caller import Caller, denied
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.commands import catalog_input
from crossbook_gateway.commands.catalog_input import in_range, ref_amount, require
from crossbook_gateway.commands.registry_client import RegistryClient
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.replica.catalog_cache import LOTS_CACHE_SECONDS, CatalogCache
from crossbook_gateway.replica.sync_barrier import SyncBarrier

_ROW_COST, _LONG_ROW_COST = 5, 130


class CatalogCommands:
    def __init__(
        self, registry: RegistryClient, catalog: CatalogCache, barrier: SyncBarrier
    ) -> None:
        self._change, self._dispatcher = registry.change, registry.dispatcher
        self._catalog, self._barrier, self._topology = catalog, barrier, catalog.topology

    @rpc(Who.OPERATOR, Scope.MARKETS, priority=True)
    async def update_params(
        self, request: api.UpdateParamsRequest, caller: Caller
    ) -> api.UpdateParamsResponse:
        changes = catalog_input.param_changes(request.params)
        if not self._dispatcher.format().has_market_controls:
            for name in catalog_input.SWITCHES:
                self._dispatcher.require(not changes.pop(name, False), name)
        if "fee_account" in changes:
            caller.require_scope(Scope.FUNDS)
        row = await self._change(caller, lambda call: messages.UpdateParams(call, changes))
        if changes.get("halted"):
            await self._barrier.await_applied(self._topology.shards(MATCHER))
        return api.UpdateParamsResponse(params=to_proto.params(Params(**orjson.loads(row))))

    @rpc(Who.OPERATOR, Scope.MARKETS)
    async def create_asset(
        self, request: api.CreateAssetRequest, caller: Caller
    ) -> api.CreateAssetResponse:
        asset = catalog_input.new_asset(request)
        if request.extension:
            await asyncio.to_thread(_check_module, request.extension)
        code = b64encode(request.extension).decode()
        await self._change(caller, lambda call: messages.CreateAsset(call, asdict(asset), code))
        return api.CreateAssetResponse()

    @rpc(Who.KEY_HOLDER, Scope.MARKETS)
    async def update_asset(
        self, request: api.UpdateAssetRequest, caller: Caller
    ) -> api.UpdateAssetResponse:
        asset = await self._catalog.administered_asset(request.denom, caller)
        changes: dict[str, Any] = {}
        if request.HasField("unified_ref_amount"):
            text = request.unified_ref_amount
            changes["unified_ref_amount"] = text and ref_amount("unified_ref_amount", text)
        if request.HasField("denoms_to_trade_with"):
            require(asset, Feature.RESTRICT_DEX)
            denoms = list(request.denoms_to_trade_with.denoms)
            changes["denoms_to_trade_with"] = catalog_input.trade_with(denoms)
        if request.HasField("globally_frozen"):
            require(asset, Feature.FREEZING)
            changes["globally_frozen"] = request.globally_frozen
        if request.HasField("quote_min_quantity"):
            if not caller.operator:
                raise denied("only the operator may set quote_min_quantity")
            text = request.quote_min_quantity
            min_atoms = amount_from_display("quote_min_quantity", text, asset.decimals)
            changes["quote_min_atoms"] = str(min_atoms)
        # Every settlement shard receives the asset's whole row, which `denoms_to_trade_with` can
        # make long, so the update is charged as several commands per shard.
        cost = _LONG_ROW_COST if asset.has(Feature.RESTRICT_DEX) else _ROW_COST
        self._dispatcher.budgets.debit(caller, cost * self._topology.partitions)
        await self._change(caller, lambda call: messages.UpdateAsset(call, asset.denom, changes))
        return api.UpdateAssetResponse()

    @rpc(Who.OPERATOR, Scope.MARKETS)
    async def open_market(
        self, request: api.OpenMarketRequest, caller: Caller
    ) -> api.OpenMarketResponse:
        market = catalog_input.new_market(request)
        await self._change(caller, lambda call: messages.OpenMarket(call, asdict(market)))
        if not self._dispatcher.format().has_market_controls:
            return api.OpenMarketResponse()
        return api.OpenMarketResponse(cancelling=await self._is_cancelling(request, caller))

    @rpc(Who.OPERATOR, Scope.MARKETS, priority=True)
    async def update_market(
        self, request: api.UpdateMarketRequest, caller: Caller
    ) -> api.UpdateMarketResponse:
        self._dispatcher.require(self._dispatcher.format().has_market_controls, "UpdateMarket")
        base, quote = request.base_denom, request.quote_denom
        names.check_pair(base, quote)
        status = catalog_input.status_changes(request)
        reference = catalog_input.reference(request)
        market = asdict(catalog_input.new_market(request)) if request.WhichOneof("grid") else {}
        await self._change(
            caller, lambda call: messages.UpdateMarket(call, base, quote, status, reference, market)
        )
        await self._barrier.await_applied([matcher_of(self._topology, base, quote)])
        if market:
            await asyncio.sleep(LOTS_CACHE_SECONDS)
        cancels_orders = bool(market) or status.get("state") == MarketState.CLOSED
        cancelling = cancels_orders and await self._is_cancelling(request, caller)
        return api.UpdateMarketResponse(cancelling=cancelling)

    async def _is_cancelling(
        self, request: api.OpenMarketRequest | api.UpdateMarketRequest, caller: Caller
    ) -> bool:
        pair = (request.base_denom, request.quote_denom)
        return not await self._barrier.has_cancelled_within(*pair, caller.timeout_seconds / 2)

    @rpc(Who.OPERATOR, Scope.MARKETS)
    async def set_fees(self, request: api.SetFeesRequest, caller: Caller) -> api.SetFeesResponse:
        base, quote = request.base_denom, request.quote_denom
        names.check_pair(base, quote)
        maker = in_range("maker_fee_bps", request.maker_fee_bps, 0, BASIS_POINTS)
        taker = in_range("taker_fee_bps", request.taker_fee_bps, 0, BASIS_POINTS)
        await self._change(caller, lambda call: messages.SetFees(call, base, quote, maker, taker))
        return api.SetFeesResponse()


def _check_module(code: bytes) -> None:
    # The import is deferred, so that an exchange with no extension never loads wasmtime.
    from crossbook_common.extensions.sandbox import check_module  # noqa: PLC0415

    check_module(code)

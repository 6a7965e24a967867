"""Serves deposits, withdrawals and transfers, and the controls that an asset's admin has."""

from typing import Any

from crossbook_common.domain.catalog import Feature, Scope
from crossbook_common.records import messages
from crossbook_common.records.settlement_rows import MovementResult
from crossbook_common.sharding import REGISTRY_SHARD, settlement_of
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.values import names
from crossbook_common.values.errors import invalid
from crossbook_common.values.money import parse_amount
from crossbook_gateway.access.caller import Caller, denied
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.commands.catalog_input import require
from crossbook_gateway.commands.dispatcher import Dispatcher, MakeRequest
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.replica.catalog_cache import CatalogCache

_Movement = api.DepositRequest | api.WithdrawRequest | api.ClawbackRequest | api.TransferRequest
_Control = api.SetWhitelistLimitRequest | api.SetFrozenRequest


class FundsCommands:
    def __init__(self, dispatcher: Dispatcher, catalog: CatalogCache) -> None:
        self._dispatcher, self._catalog = dispatcher, catalog
        self._topology = dispatcher.topology

    @rpc(Who.OPERATOR, Scope.FUNDS)
    async def deposit(self, request: api.DepositRequest, caller: Caller) -> api.DepositResponse:
        return api.DepositResponse(**await self._move(caller, messages.DEPOSIT, request))

    @rpc(Who.OPERATOR, Scope.FUNDS)
    async def withdraw(self, request: api.WithdrawRequest, caller: Caller) -> api.WithdrawResponse:
        return api.WithdrawResponse(**await self._move(caller, messages.WITHDRAWAL, request))

    @rpc(Who.OPERATOR, Scope.FUNDS)
    async def transfer(self, request: api.TransferRequest, caller: Caller) -> api.TransferResponse:
        self._dispatcher.require(self._dispatcher.format().has_account_transfers, "Transfer")
        payee = names.ACCOUNT.check("to_account", request.to_account)
        if payee == request.account:
            raise invalid(f"to_account is {payee}, the payer; a transfer needs two accounts")
        repeated = await self._transfer(caller, messages.PAYMENT, request, payee)
        return api.TransferResponse(repeated=repeated)

    @rpc(Who.KEY_HOLDER, Scope.FUNDS, priority=True)
    async def clawback(self, request: api.ClawbackRequest, caller: Caller) -> api.ClawbackResponse:
        asset = await self._catalog.administered_asset(request.coin.denom, caller)
        require(asset, Feature.CLAWBACK)
        if not asset.admin:
            raise denied(f"{asset.denom} has no admin to claw funds back to")
        repeated = await self._transfer(caller, messages.CLAWBACK, request)
        return api.ClawbackResponse(repeated=repeated)

    @rpc(Who.KEY_HOLDER, Scope.FUNDS)
    async def set_whitelist_limit(
        self, request: api.SetWhitelistLimitRequest, caller: Caller
    ) -> api.SetWhitelistLimitResponse:
        await self._set_control(request, caller, Feature.WHITELISTING)
        return api.SetWhitelistLimitResponse()

    @rpc(Who.KEY_HOLDER, Scope.FUNDS, priority=True)
    async def set_frozen(
        self, request: api.SetFrozenRequest, caller: Caller
    ) -> api.SetFrozenResponse:
        await self._set_control(request, caller, Feature.FREEZING)
        return api.SetFrozenResponse()

    @rpc(Who.KEY_HOLDER, Scope.TRADE, priority=True)
    async def cancel_orders_by_denom(
        self, request: api.CancelOrdersByDenomRequest, caller: Caller
    ) -> api.CancelOrdersByDenomResponse:
        asset = await self._catalog.administered_asset(request.denom, caller)
        if not caller.operator:
            require(asset, Feature.DEX_ORDER_CANCELLATION)
        account = names.ACCOUNT.check("account", request.account)
        canceled = await self._request(
            caller, account, lambda call: messages.CancelAll(call, account, [asset.denom])
        )
        return api.CancelOrdersByDenomResponse(canceled=canceled)

    async def _move(self, caller: Caller, kind: str, request: _Movement) -> dict[str, Any]:
        result = MovementResult.parse(await self._transfer(caller, kind, request))
        balance = to_proto.balance(request.coin.denom, result.balance)
        return {"balance": balance, "repeated": result.repeated}

    async def _transfer(
        self, caller: Caller, kind: str, request: _Movement, payee: str = ""
    ) -> Any:
        account = names.ACCOUNT.check("account", request.account)
        denom = names.DENOM.check("coin.denom", request.coin.denom)
        amount = parse_amount("coin.amount", request.coin.amount, 1)
        reference = names.REFERENCE.check("reference", request.reference)
        gateway = self._dispatcher.name
        return await self._dispatcher.request(
            caller,
            REGISTRY_SHARD if kind == messages.DEPOSIT else settlement_of(self._topology, account),
            lambda call: messages.Transfer(
                call, gateway, kind, account, denom, amount, reference, payee=payee
            ),
            audited=True,
        )

    async def _set_control(self, request: _Control, caller: Caller, feature: Feature) -> None:
        denom = request.coin.denom
        require(await self._catalog.administered_asset(denom, caller), feature)
        account = names.ACCOUNT.check("account", request.account)
        amount = parse_amount("coin.amount", request.coin.amount)
        freeze = feature is Feature.FREEZING
        await self._request(
            caller, account, lambda call: messages.SetControl(call, account, denom, freeze, amount)
        )

    async def _request(self, caller: Caller, account: str, make: MakeRequest) -> Any:
        shard = settlement_of(self._topology, account)
        return await self._dispatcher.request(caller, shard, make, audited=True)

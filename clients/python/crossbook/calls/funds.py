"""These methods move, limit and query funds, for the operator or an asset's admin."""

from dataclasses import replace
from decimal import Decimal
from typing import Any, cast

import grpc

from crossbook.calls.session import Session
from crossbook.conversion import from_proto
from crossbook.errors import InvalidInput, OutcomeUnknown, Unavailable
from crossbook.orders import new_id
from crossbook.records import Balance, Holder, Movement
from crossbook.transport.connection import from_rpc_error
from crossbook.values import Number
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.v1 import types_pb2


class FundsCalls(Session):
    async def deposit(
        self, account: str, amount: Number, asset: str, *, reference: str | None = None
    ) -> Balance:
        """Add funds to an account, and return its new balance.

        Money moves once for each `reference`. Give your own, such as the wire transfer's, if the
        call must be safe to repeat after your program restarts.
        """
        method, request = self._connection.admin.Deposit, api.DepositRequest(account=account)
        return await self._new_balance(await self._move(method, request, amount, asset, reference))

    async def withdraw(
        self, account: str, amount: Number, asset: str, *, reference: str | None = None
    ) -> Balance:
        """Remove available funds, once for each `reference`, and return the new balance."""
        method, request = self._connection.admin.Withdraw, api.WithdrawRequest(account=account)
        return await self._new_balance(await self._move(method, request, amount, asset, reference))

    async def transfer(
        self,
        account: str,
        to_account: str,
        amount: Number,
        asset: str,
        *,
        reference: str | None = None,
    ) -> bool:
        """Move available funds to another account, all or none, once for each `reference`.

        Return True if this was a repeat, and the funds had already moved.
        """
        method = self._connection.admin.Transfer
        request = api.TransferRequest(account=account, to_account=to_account)
        return bool((await self._move(method, request, amount, asset, reference)).repeated)

    async def clawback(
        self, account: str, amount: Number, asset: str, *, reference: str | None = None
    ) -> bool:
        """Move unlocked funds to the asset's admin. Return True if they had already moved."""
        method, request = self._connection.admin.Clawback, api.ClawbackRequest(account=account)
        return bool((await self._move(method, request, amount, asset, reference)).repeated)

    async def set_frozen(self, account: str, amount: Number, asset: str) -> None:
        """Set how much of the asset the account may not spend."""
        request = api.SetFrozenRequest(account=account, coin=await self._coin(amount, asset))
        await self._change(self._connection.admin.SetFrozen, request)

    async def set_whitelist_limit(self, account: str, amount: Number, asset: str) -> None:
        """Set the most of the asset that the account may hold."""
        coin = await self._coin(amount, asset)
        request = api.SetWhitelistLimitRequest(account=account, coin=coin)
        await self._change(self._connection.admin.SetWhitelistLimit, request)

    async def accounts(self, *, limit: int | None = None) -> list[str]:
        """Return the names of the accounts that hold anything, in order."""
        method, request = self._connection.admin.ListAccounts, api.ListAccountsRequest()
        return await self._connection.read_pages(method, request, "accounts", limit)

    async def holders(self, asset: str, *, limit: int | None = None) -> list[Holder]:
        """Return the asset's holders. While money moves, they may not add up to `supply`."""
        request = api.ListHoldersRequest(denom=(await self._assets.resolve_asset(asset)).denom)
        method = self._connection.admin.ListHolders
        return [
            Holder(holder.account, await from_proto.balance(holder.balance, self._assets))
            for holder in await self._connection.read_pages(method, request, "holders", limit)
        ]

    async def supply(self, asset: str) -> Decimal:
        """Return the asset's deposits less its withdrawals."""
        resolved = await self._assets.resolve_asset(asset)
        request = api.GetSupplyRequest(denom=resolved.denom)
        response = await self._connection.query(self._connection.admin.GetSupply, request)
        return resolved.amount(response.supply.amount)

    async def reference(
        self, account: str, reference: str, *, clawback_asset: str | None = None
    ) -> Movement:
        """Return what moved under a reference, or raise NotFound if nothing did.

        A transfer's reference belongs to the payer. Clawbacks have separate references for each
        asset, so give `clawback_asset` to find one.
        """
        request = api.GetReferenceRequest(account=account, reference=reference)
        if clawback_asset is not None:
            request.clawback_denom = (await self._assets.resolve_asset(clawback_asset)).denom
        response = await self._connection.query(self._connection.admin.GetReference, request)
        return await from_proto.movement(response, self._assets)

    async def _coin(self, amount: Number, asset: str) -> types_pb2.Coin:
        return (await self._assets.resolve_asset(asset)).to_coin(amount)

    async def _move(
        self, method: Any, request: Any, amount: Number, asset: str, reference: str | None
    ) -> Any:
        """Add the coin and the reference to a request that moves money, and send it."""
        request.coin.CopyFrom(await self._coin(amount, asset))
        request.reference = reference = new_id() if reference is None else reference
        # The exchange's own refusal would ask for at least 1, by which it means one atom.
        if request.coin.amount == "0":
            raise InvalidInput("amount is 0; it must be above 0")
        is_response_lost = False

        async def call_and_detect_loss(*arguments: Any, **options: Any) -> Any:
            nonlocal is_response_lost
            try:
                return await method(*arguments, **options)
            except grpc.aio.AioRpcError as error:
                is_response_lost |= isinstance(from_rpc_error(error), Unavailable)
                raise

        try:
            response = await self._change(cast(Any, call_and_detect_loss), request)
        except OutcomeUnknown as error:
            message = f"{error}; repeat it with the reference {reference}"
            raise OutcomeUnknown(message, reference=reference) from None
        # After a lost response, the exchange has probably found this call's own first try.
        response.repeated = response.repeated and not is_response_lost
        return response

    async def _new_balance(self, response: api.DepositResponse | api.WithdrawResponse) -> Balance:
        balance = await from_proto.balance(response.balance, self._assets)
        return replace(balance, repeated=response.repeated)

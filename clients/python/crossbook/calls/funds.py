"""Moves money, limits it, and asks where it is: for the operator and, in part, an asset's admin."""

from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any, cast

import grpc

from crossbook.calls.session import Session
from crossbook.conversion import from_proto
from crossbook.conversion.commands import new_id
from crossbook.errors import InvalidInput, OutcomeUnknown, Unavailable
from crossbook.records import Balance, Holder, Movement
from crossbook.transport.connection import translated
from crossbook.values import Number
from crossbook_common.v1 import admin_pb2 as api


class FundsCalls(Session):
    async def deposit(
        self, account: str, amount: Number, asset: str, *, reference: str | None = None
    ) -> Balance:
        """Money moves once under a reference. Give your own, such as the wire's, to keep that
        true when your program starts again."""
        method, kind = self._connection.admin.Deposit, api.DepositRequest
        return await self._balance_after(
            await self._move(method, kind, account, amount, asset, reference)
        )

    async def withdraw(
        self, account: str, amount: Number, asset: str, *, reference: str | None = None
    ) -> Balance:
        method, kind = self._connection.admin.Withdraw, api.WithdrawRequest
        return await self._balance_after(
            await self._move(method, kind, account, amount, asset, reference)
        )

    async def transfer(
        self,
        account: str,
        to_account: str,
        amount: Number,
        asset: str,
        *,
        reference: str | None = None,
    ) -> bool:
        """Moves available funds, all or none. True if they had moved before this call."""
        method = self._connection.admin.Transfer
        kind = partial(api.TransferRequest, to_account=to_account)
        return bool((await self._move(method, kind, account, amount, asset, reference)).repeated)

    async def clawback(
        self, account: str, amount: Number, asset: str, *, reference: str | None = None
    ) -> bool:
        """Moves unlocked funds to the asset's admin. True if they had moved before this call."""
        method, kind = self._connection.admin.Clawback, api.ClawbackRequest
        return bool((await self._move(method, kind, account, amount, asset, reference)).repeated)

    async def set_frozen(self, account: str, amount: Number, asset: str) -> None:
        request = api.SetFrozenRequest(account=account, coin=await self._coin(amount, asset))
        await self._change(self._connection.admin.SetFrozen, request)

    async def set_whitelist_limit(self, account: str, amount: Number, asset: str) -> None:
        coin = await self._coin(amount, asset)
        request = api.SetWhitelistLimitRequest(account=account, coin=coin)
        await self._change(self._connection.admin.SetWhitelistLimit, request)

    async def accounts(self, *, limit: int | None = None) -> list[str]:
        """Those that hold anything, by name."""
        method = self._connection.admin.ListAccounts
        return await self._connection.pages(method, api.ListAccountsRequest(), "accounts", limit)

    async def holders(self, asset: str, *, limit: int | None = None) -> list[Holder]:
        """By account. While money moves, they need not add up to the supply."""
        request = api.ListHoldersRequest(denom=(await self._directory.coin(asset)).denom)
        method = self._connection.admin.ListHolders
        return [
            Holder(holder.account, await from_proto.balance(holder.balance, self._directory))
            for holder in await self._connection.pages(method, request, "holders", limit)
        ]

    async def supply(self, asset: str) -> Decimal:
        """Deposits less withdrawals."""
        coin = await self._directory.coin(asset)
        request = api.GetSupplyRequest(denom=coin.denom)
        response = await self._connection.ask(self._connection.admin.GetSupply, request)
        return coin.amount(response.supply.amount)

    async def reference(
        self, account: str, reference: str, *, clawback_asset: str | None = None
    ) -> Movement:
        """Raises NotFound if nothing has moved under it. A transfer's reference is the payer's,
        and a clawback's is kept apart for each asset."""
        request = api.GetReferenceRequest(account=account, reference=reference)
        if clawback_asset is not None:
            request.clawback_denom = (await self._directory.coin(clawback_asset)).denom
        response = await self._connection.ask(self._connection.admin.GetReference, request)
        return await from_proto.movement(response, self._directory)

    async def _coin(self, amount: Number, asset: str) -> Any:
        return (await self._directory.coin(asset)).message(amount)

    async def _move(
        self,
        method: Any,
        kind: Any,
        account: str,
        amount: Number,
        asset: str,
        reference: str | None,
    ) -> Any:
        coin, pending_calls = await self._directory.coin(asset), False
        reference = new_id() if reference is None else reference
        request = kind(account=account, coin=coin.message(amount), reference=reference)
        # The exchange would ask for at least 1, by which it means one atom.
        if request.coin.amount == "0":
            raise InvalidInput("amount is 0; it must be above 0")

        async def watched(*arguments: Any, **options: Any) -> Any:
            nonlocal pending_calls
            try:
                return await method(*arguments, **options)
            except grpc.aio.AioRpcError as error:
                pending_calls |= isinstance(translated(error), Unavailable)
                raise

        try:
            response = await self._change(cast(Any, watched), request)
        except OutcomeUnknown as error:
            message = f"{error}; repeat it with the reference {reference}"
            raise OutcomeUnknown(message, reference=reference) from None
        # After a lost answer, it is most likely this call's own first try that was found.
        response.repeated = response.repeated and not pending_calls
        return response

    async def _balance_after(self, response: api.DepositResponse | api.WithdrawResponse) -> Balance:
        balance = await from_proto.balance(response.balance, self._directory)
        return replace(balance, repeated=response.repeated)

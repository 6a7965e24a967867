"""Serves the operator's queries across accounts: holders, supply, and the status of a reference."""

import asyncio
from collections.abc import Callable

import orjson

from crossbook_bus.row_keys import LAST
from crossbook_bus.runtime.ports import Scan
from crossbook_common.records.settlement_rows import BalanceRow, ReferenceRow
from crossbook_common.sharding import REGISTRY_SHARD, SETTLEMENT
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.v1 import types_pb2
from crossbook_common.values import names, row_keys
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.encoding import to_proto
from crossbook_gateway.replica.catalog_cache import CatalogCache
from crossbook_gateway.replica.paging import Page
from crossbook_gateway.replica.state import StateReader

_BALANCES = f"{row_keys.BALANCE} "
# Balances are keyed by account, so a query by asset must scan. These bound one call's scanning.
_ROWS_PER_READ, _MAX_READS = 1000, 10


class HoldingViews:
    def __init__(self, state: StateReader, catalog: CatalogCache) -> None:
        self._state, self._catalog, self._topology = state, catalog, state.topology

    @rpc(Who.OPERATOR)
    async def list_accounts(
        self, request: api.ListAccountsRequest, _: Caller
    ) -> api.ListAccountsResponse:
        found, token = await self._holders(Page(request, _BALANCES), lambda _: True)
        return api.ListAccountsResponse(accounts=found, next_page_token=token)

    @rpc(Who.OPERATOR)
    async def list_holders(
        self, request: api.ListHoldersRequest, _: Caller
    ) -> api.ListHoldersResponse:
        denom = (await self._catalog.asset(request.denom)).denom
        found, token = await self._holders(Page(request, _BALANCES), denom.__eq__)
        holders = [
            api.Holder(account=account, balance=to_proto.balance(denom, balance))
            for account, balance in found.items()
        ]
        return api.ListHoldersResponse(holders=holders, next_page_token=token)

    async def _holders(
        self, page: Page, matches: Callable[[str], bool]
    ) -> tuple[dict[str, BalanceRow], str]:
        """Return a page of accounts, each with its first nonzero balance in a matching denom, and
        the next page's token."""
        found: dict[str, BalanceRow] = {}
        shards, after = self._topology.shards(SETTLEMENT), page.scan.after.removeprefix(_BALANCES)
        for _ in range(_MAX_READS):
            scan = Scan.of(_BALANCES, _ROWS_PER_READ, after)
            parts = await asyncio.gather(*(self._state.scan(one, scan) for one in shards))
            # After this key, some shard may have rows that were not read.
            cut_at = [part[-1][0] for part in parts if len(part) == _ROWS_PER_READ]
            read_up_to = min(cut_at, default=LAST)
            for key, row in sorted(one for part in parts for one in part if one[0] <= read_up_to):
                account, denom = key.split(" ")[1:]
                if account in found or not matches(denom):
                    continue
                if (balance := BalanceRow.loads(row)).total:
                    if len(found) == page.size:
                        return found, _token_after(next(reversed(found)))
                    found[account] = balance
            if read_up_to == LAST:
                return found, ""
            after = max(read_up_to.removeprefix(_BALANCES), _token_after(next(reversed(found), "")))
        return found, after

    @rpc(Who.OPERATOR)
    async def get_supply(self, request: api.GetSupplyRequest, _: Caller) -> api.GetSupplyResponse:
        denom = (await self._catalog.asset(request.denom)).denom
        # Settlement answers a withdrawal before the registry has heard of it.
        await self._state.flush(self._topology.shards(SETTLEMENT))
        row = await self._state.row(REGISTRY_SHARD, row_keys.supply(denom))
        amount = "0" if row is None else orjson.loads(row)
        return api.GetSupplyResponse(supply=types_pb2.Coin(denom=denom, amount=amount))

    @rpc(Who.OPERATOR)
    async def get_reference(
        self, request: api.GetReferenceRequest, _: Caller
    ) -> api.GetReferenceResponse:
        account = names.ACCOUNT.check("account", request.account)
        reference = names.REFERENCE.check("reference", request.reference)
        key = row_keys.of_account(row_keys.REFERENCE, account, reference)
        if request.clawback_denom:
            denom = names.DENOM.check("clawback_denom", request.clawback_denom)
            key = row_keys.clawback(account, denom, reference)
        # A deposit passes through the registry, and may still be there.
        await self._state.flush([REGISTRY_SHARD])
        row = await self._state.row(self._state.shard_of(account), key)
        if row is None:
            raise Refusal(Reason.NOT_FOUND, f"nothing has moved under {account}'s {reference}")
        moved = ReferenceRow.loads(row)
        return api.GetReferenceResponse(
            kind=api.MovementKind.Value(f"MOVEMENT_KIND_{moved.kind.upper()}"),
            coin=types_pb2.Coin(denom=moved.denom, amount=str(moved.amount)),
            to_account=moved.payee,
            pending=moved.pending,
        )


def _token_after(account: str) -> str:
    """Return a token that sorts after all of the account's rows, and before the next account's."""
    return f"{account}!"

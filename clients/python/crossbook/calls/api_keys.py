"""These methods let the operator create, list and revoke API keys."""

from collections.abc import Iterable
from datetime import datetime

from crossbook.calls.session import Session
from crossbook.conversion import from_proto
from crossbook.errors import InvalidInput, too_old
from crossbook.records import ApiKey, NewKey, Scope
from crossbook.values import SCOPE, to_timestamp
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.v1 import market_data_pb2


class KeyCalls(Session):
    async def create_key(
        self,
        account: str = "",
        *,
        operator: bool = False,
        label: str = "",
        scopes: Iterable[Scope] | None = None,
        expire_time: datetime | None = None,
    ) -> NewKey:
        """Create a key for an account, or with `operator=True` for an operator.

        Without `scopes`, the key has all of its holder's rights. If a response is lost, the retry
        can leave an extra key that nobody holds, which `keys` lists.
        """
        request = api.CreateApiKeyRequest(
            account=account,
            operator=operator,
            label=label,
            scopes=None if scopes is None else _numbers(scopes),
            expire_time=None if expire_time is None else to_timestamp("expire_time", expire_time),
        )
        if (request.scopes or expire_time) and not await self._knows_limited_keys():
            raise too_old("a key with a scope or an end")
        response = await self._connection.change(self._connection.admin.CreateApiKey, request)
        return NewKey(response.key_id, account, response.key, response.signing_secret)

    async def revoke_key(self, key_id: str) -> None:
        """Revoke a key, so that the exchange accepts it no more."""
        request = api.RevokeApiKeyRequest(key_id=key_id)
        await self._connection.change(self._connection.admin.RevokeApiKey, request)

    async def keys(self, account: str = "", *, operator: bool = False) -> list[ApiKey]:
        """Return an account's keys, or with `operator=True` the keys created for operators."""
        request = api.ListApiKeysRequest(account=account, operator=operator)
        response = await self._connection.query(self._connection.admin.ListApiKeys, request)
        return [*map(from_proto.api_key, response.keys)]

    async def _knows_limited_keys(self) -> bool:
        """Return whether the gateway knows scopes and expiry, which came together with `halted`.

        An older gateway would ignore them, and create a key with every right.
        """
        method = self._connection.market_data.GetParams
        response = await self._connection.query(method, market_data_pb2.GetParamsRequest())
        return response.params.HasField("halted")


def _numbers(scopes: Iterable[Scope]) -> list[api.KeyScope.ValueType]:
    if isinstance(scopes, str):
        raise TypeError(f"scopes is one string; give a list, such as [{scopes!r}]")
    # To the exchange, an empty list means every right.
    if not (numbers := sorted({SCOPE.number(scope) for scope in scopes})):
        raise InvalidInput("scopes is empty; give ['read'] for the fewest rights, or None for all")
    return numbers

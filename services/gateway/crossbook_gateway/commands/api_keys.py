"""Creates and revokes API keys. Both need every scope, or a key could escalate its own rights."""

import asyncio
from typing import Any

from crossbook_common.domain.catalog import Scope
from crossbook_common.records import messages
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.values import names
from crossbook_common.values.errors import invalid, quoted
from crossbook_gateway import fields
from crossbook_gateway.access import api_keys
from crossbook_gateway.access.caller import Caller, denied
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.commands.catalog_input import in_range
from crossbook_gateway.commands.registry_client import RegistryClient

_EVERY_SCOPE = (Scope.TRADE, Scope.FUNDS, Scope.MARKETS)
_MAX_LABEL_LENGTH = 100


class KeyCommands:
    def __init__(self, registry: RegistryClient, keys: api_keys.Authenticator) -> None:
        self._signing_secret = keys.signing_secret
        self._change, self._dispatcher = registry.change, registry.dispatcher

    @rpc(Who.OPERATOR, *_EVERY_SCOPE)
    async def create_api_key(
        self, request: api.CreateApiKeyRequest, caller: Caller
    ) -> api.CreateApiKeyResponse:
        account, details = api_keys.key_account_in(request), self._details(request)
        if not account and caller.expires and not 0 < details["expires"] <= caller.expires:
            raise denied(
                "this key has an end, so an operator's key that it makes must end no later"
            )
        key, key_id = api_keys.new_key()
        sha256 = api_keys.hash_key(key)
        has_details = self._dispatcher.format().has_key_details
        if not has_details and account and not any(details.values()):
            await self._change(caller, lambda call: messages.AddKey(call, key_id, account, sha256))
        else:
            self._dispatcher.require(has_details, "an operator's key, a label, an end or a scope")
            details.update(key_id=key_id, account=account, sha256=sha256)
            await self._change(caller, lambda call: messages.IssueKey(call, details))
        secret = self._signing_secret(key_id)
        return api.CreateApiKeyResponse(key=key, key_id=key_id, signing_secret=secret)

    def _details(self, request: api.CreateApiKeyRequest) -> dict[str, Any]:
        label, expires = request.label, 0
        if len(label) > _MAX_LABEL_LENGTH or not label.isprintable():
            raise invalid(
                f"label {quoted(label)} must be up to {_MAX_LABEL_LENGTH} printable characters"
            )
        if request.HasField("expire_time"):
            expires = fields.nanoseconds("expire_time", request.expire_time)
            if not self._dispatcher.clock.now() < expires < 2**63:
                raise invalid("expire_time must be in the future, and before the year 2262")
        scopes = sorted({in_range("a scope", number, 1, len(Scope)) for number in request.scopes})
        if request.account and scopes and scopes[-1] > Scope.TRADE:
            name = Scope(scopes[-1]).name.lower()
            raise invalid(
                f"the scope {name} is for an operator's key; an account's has read or trade"
            )
        return {"label": label, "expires": expires, "scopes": scopes}

    @rpc(Who.OPERATOR, *_EVERY_SCOPE, priority=True)
    async def revoke_api_key(
        self, request: api.RevokeApiKeyRequest, caller: Caller
    ) -> api.RevokeApiKeyResponse:
        if request.key_id.startswith("cb_"):
            raise invalid("key_id holds a whole key; give the 16 hex digits after its cb_")
        key_id = names.KEY_ID.check("key_id", request.key_id)
        await self._change(caller, lambda call: messages.RevokeKey(call, key_id))
        # Wait until every gateway's cached copy of the key has expired.
        await asyncio.sleep(api_keys.TRUST_SECONDS)
        return api.RevokeApiKeyResponse()

"""API keys, and the authentication of requests by bearer token or by signature.

The registry stores only a hash of each key. A gateway caches what it reads from the registry for
TRUST_SECONDS, which bounds how long a revoked key keeps working.
"""

import asyncio
import hmac
import re
import secrets
import time
from collections.abc import Awaitable, Callable
from hashlib import sha256
from weakref import WeakValueDictionary

from cachetools import LRUCache

from crossbook_bus.errors import Unavailable
from crossbook_common.domain.catalog import ApiKey
from crossbook_common.v1 import admin_pb2
from crossbook_common.values import names
from crossbook_common.values.errors import Reason, Refusal, invalid
from crossbook_gateway.access.origin import Origin, RequestSignature
from crossbook_gateway.settings import GatewaySettings

# Such a function reads a key from the registry by its id.
FindKey = Callable[[str], Awaitable[ApiKey | None]]
# A cached key is valid for this long. RevokeApiKey waits as long before it answers.
TRUST_SECONDS = 0.5
_KEY = re.compile(r"cb_([0-9a-f]{16})_[0-9a-f]{48}")
_CACHE_SIZE = 100_000
_NOT_CACHED = (None, 0.0)


def hash_key(key: str) -> str:
    """Return the hash to store. A key has 192 random bits, so a slow hash would add nothing."""
    return sha256(key.encode(errors="replace")).hexdigest()


def new_key() -> tuple[str, str]:
    """Return a new key and its id."""
    key_id = secrets.token_hex(8)
    return f"cb_{key_id}_{secrets.token_hex(24)}", key_id


def key_account_in(request: admin_pb2.CreateApiKeyRequest | admin_pb2.ListApiKeysRequest) -> str:
    """Return the account whose keys the request is about, or "" for the operator's."""
    if not request.operator:
        return names.ACCOUNT.check("account", request.account)
    if request.account:
        raise invalid("an operator's key has no account; set only one of the two")
    return ""


class BadSignature(Refusal):
    def __init__(self, message: str) -> None:
        super().__init__(Reason.UNAUTHENTICATED, message)


class Authenticator:
    def __init__(self, find: FindKey, settings: GatewaySettings, now: Callable[[], int]) -> None:
        self._find, self._now, self._signing_key = find, now, settings.signing_key
        # The operator's key from the gateway's settings has no id, and cannot be revoked.
        self._configured_key = ApiKey("", "", hash_key(settings.operator_key))
        self._timeout_seconds = settings.limits.answer_seconds
        # This maps a key's id to the key and the monotonic time at which the entry becomes stale.
        self._cache = LRUCache[str, tuple[ApiKey, float]](_CACHE_SIZE)
        self._lookup_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def signing_secret(self, key_id: str) -> str:
        """Derive the key's signing secret, which is never stored. It is "" with no signing key."""
        return self._signing_key and _hmac(self._signing_key, key_id.encode())

    def _verify(self, signature: RequestSignature) -> bool:
        if not (self._signing_key and signature.key_id.isascii() and signature.digest.isascii()):
            return False
        secret, given = self.signing_secret(signature.key_id), signature.digest.lower()
        return any(hmac.compare_digest(_hmac(secret, one), given) for one in signature.payloads)

    def configured_key_in(self, origin: Origin) -> ApiKey | None:
        """Return the operator's key from the gateway's settings, if the request presents it."""
        token = _bearer_token(origin)
        return self._configured_key if token and _is_token_of(self._configured_key, token) else None

    def cached_key_in(self, origin: Origin) -> ApiKey | None:
        """Return the request's key if it was valid when it was cached, even if that entry is stale.
        The result decides who is charged; `confirm` decides whether the key may act."""
        if origin.signature is not None:
            key, _ = self._cache.get(origin.signature.key_id, _NOT_CACHED)
            is_authentic = self._verify(origin.signature)
        elif configured := self.configured_key_in(origin):
            return configured
        else:
            token = _bearer_token(origin)
            key, _ = self._cache.get(_id_in(token), _NOT_CACHED)
            is_authentic = _is_token_of(key, token)
        return key if is_authentic and key and not (key.revoked or self._has_expired(key)) else None

    def _has_expired(self, key: ApiKey) -> bool:
        return key.expires > 0 and key.expires <= self._now()

    async def authenticate(self, origin: Origin) -> ApiKey:
        """Look up the request's key in the registry, and refuse the request unless it is valid."""
        if origin.signature is not None:
            if not self._signing_key:
                raise _unauthenticated(
                    "this gateway takes no signed requests; its operator sets CROSSBOOK_SIGNING_KEY"
                )
            if not self._verify(origin.signature):
                raise BadSignature(
                    "the signature is not this request's HMAC-SHA256 under the key's signing_secret"
                )
            return self._require_valid(await self._current(origin.signature.key_id))
        if not (token := _bearer_token(origin)):
            raise _unauthenticated("this call needs the metadata `authorization: Bearer <key>`")
        key = await self._current(key_id) if (key_id := _id_in(token)) else None
        return self._require_valid(key if _is_token_of(key, token) else None)

    async def confirm(self, key_id: str) -> None:
        """Raise unless the key is valid. The result holds only until the caller's next await."""
        self._require_valid(await self._current(key_id))

    def _require_valid(self, key: ApiKey | None) -> ApiKey:
        if key is None:
            message = "this key is not known here; the operator makes one with CreateApiKey"
            raise _unauthenticated(message)
        if key.revoked or self._has_expired(key):
            what = "been revoked" if key.revoked else "expired"
            raise _unauthenticated(f"key {key.key_id} has {what}")
        return key

    async def _current(self, key_id: str) -> ApiKey | None:
        """Return the key from a read that began under TRUST_SECONDS ago.

        A slower read is repeated, since RevokeApiKey may have revoked the key and answered in the
        meantime. Concurrent calls for one key share a read.
        """
        if key := self._cached_if_fresh(key_id):
            return key
        lock = self._lookup_locks.setdefault(key_id, asyncio.Lock())
        try:
            async with asyncio.timeout(self._timeout_seconds), lock:
                while not (key := self._cached_if_fresh(key_id)):
                    began = time.monotonic()
                    if (key := await self._find(key_id)) is None:
                        break
                    self._cache[key_id] = key, began + TRUST_SECONDS
        except TimeoutError:
            raise Unavailable(
                f"the registry did not confirm this key in {self._timeout_seconds:g} s; try again"
            ) from None
        return key

    def _cached_if_fresh(self, key_id: str) -> ApiKey | None:
        key, until = self._cache.get(key_id, _NOT_CACHED)
        return key if time.monotonic() < until else None


def _bearer_token(origin: Origin) -> str:
    scheme, _, token = origin.authorization.partition(" ")
    return token if scheme.lower() == "bearer" else ""


def _is_token_of(key: ApiKey | None, token: str) -> bool:
    return key is not None and hmac.compare_digest(hash_key(token), key.sha256)


def _id_in(token: str) -> str:
    match = _KEY.fullmatch(token)
    return match[1] if match else ""


def _hmac(key: str, message: bytes) -> str:
    return hmac.digest(key.encode(), message, "sha256").hex()


def _unauthenticated(message: str) -> Refusal:
    return Refusal(Reason.UNAUTHENTICATED, message)

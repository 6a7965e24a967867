"""Makes API keys, and tells whose a key is."""

import asyncio
import hmac
import re
import secrets
import time
from collections.abc import Awaitable, Callable
from hashlib import sha256
from weakref import WeakValueDictionary

from crossbook_bus.errors import Unavailable
from crossbook_common.domain.catalog import ApiKey
from crossbook_common.v1 import admin_pb2
from crossbook_common.values import names
from crossbook_common.values.errors import Reason, Refusal, invalid
from crossbook_gateway.access.origin import Origin, Signature
from crossbook_gateway.settings import GatewaySettings

# How long a gateway trusts what it has read about a key. RevokeApiKey waits this long.
TRUST_SECONDS = 0.5
_KEY = re.compile(r"cb_([0-9a-f]{16})_[0-9a-f]{48}")
_CACHE_SIZE = 100_000
_UNREAD = (None, 0.0)


def digest(key: str) -> str:
    """A key has 192 random bits, so a plain hash is as hard to undo as a slow one."""
    return sha256(key.encode(errors="replace")).hexdigest()


def new_key() -> tuple[str, str]:
    """A key and its id."""
    key_id = secrets.token_hex(8)
    return f"cb_{key_id}_{secrets.token_hex(24)}", key_id


def holder_in(request: admin_pb2.CreateApiKeyRequest | admin_pb2.ListApiKeysRequest) -> str:
    """An account, or nothing for the operator."""
    if not request.operator:
        return names.ACCOUNT.check("account", request.account)
    if request.account:
        raise invalid("an operator's key has no account; set only one of the two")
    return ""


class BadSignature(Refusal):
    def __init__(self, message: str) -> None:
        super().__init__(Reason.UNAUTHENTICATED, message)


class Keys:
    def __init__(
        self,
        find: Callable[[str], Awaitable[ApiKey | None]],
        settings: GatewaySettings,
        now: Callable[[], int],
    ) -> None:
        """`find` looks a key up by its id."""
        self._find, self._now, self._signing_key = find, now, settings.signing_key
        # The one from the gateway's settings. It has no id, and nothing can revoke it.
        self._first = ApiKey("", "", digest(settings.operator_key))
        self._patience = settings.limits.answer_seconds
        # Each key that was read lately is kept by its id, with the time at which trust in it ends.
        self._read: dict[str, tuple[ApiKey, float]] = {}
        self._lookups: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def signing_secret(self, key_id: str) -> str:
        """Derived, so that none is stored. Empty if the gateway has no signing key."""
        return self._signing_key and _hmac(self._signing_key, key_id.encode())

    def _is_genuine(self, signature: Signature) -> bool:
        if not (self._signing_key and signature.key_id.isascii() and signature.digest.isascii()):
            return False
        secret, given = self.signing_secret(signature.key_id), signature.digest.lower()
        return any(hmac.compare_digest(_hmac(secret, one), given) for one in signature.payloads)

    def first_key_in(self, origin: Origin) -> ApiKey | None:
        """Return the operator's key from the gateway's settings, if the request presents it."""
        token = _bearer_token(origin)
        return self._first if token and _is_token_of(self._first, token) else None

    def recall(self, origin: Origin) -> ApiKey | None:
        """Return the request's key if it was good when it was last read, however long ago."""
        if origin.signature is not None:
            key, _ = self._read.get(origin.signature.key_id, _UNREAD)
            is_shown = self._is_genuine(origin.signature)
        elif first := self.first_key_in(origin):
            return first
        else:
            token = _bearer_token(origin)
            key, _ = self._read.get(_id_in(token), _UNREAD)
            is_shown = _is_token_of(key, token)
        return key if is_shown and key and not (key.revoked or self._has_expired(key)) else None

    def _has_expired(self, key: ApiKey) -> bool:
        return key.expires > 0 and key.expires <= self._now()

    async def identify(self, origin: Origin) -> ApiKey:
        """Look up the key of a request that `recall` does not know, or refuse the request."""
        if origin.signature is not None:
            if not self._signing_key:
                raise _unauthenticated(
                    "this gateway takes no signed requests; its operator sets CROSSBOOK_SIGNING_KEY"
                )
            if not self._is_genuine(origin.signature):
                raise BadSignature(
                    "the signature is not this request's HMAC-SHA256 under the key's signing_secret"
                )
            return self._require_good(await self._current(origin.signature.key_id))
        if not (token := _bearer_token(origin)):
            raise _unauthenticated("this call needs the metadata `authorization: Bearer <key>`")
        key = await self._current(key_id) if (key_id := _id_in(token)) else None
        return self._require_good(key if _is_token_of(key, token) else None)

    async def confirm(self, key_id: str) -> None:
        """Raise unless the key may act. That holds until the caller next waits for anything."""
        self._require_good(await self._current(key_id))

    def _require_good(self, key: ApiKey | None) -> ApiKey:
        if key is None:
            raise _unauthenticated(
                "this key is not known here; the operator makes one with CreateApiKey"
            )
        if key.revoked or self._has_expired(key):
            raise _unauthenticated(
                f"key {key.key_id} has {'been revoked' if key.revoked else 'expired'}"
            )
        return key

    async def _current(self, key_id: str) -> ApiKey | None:
        """Return the key from a read that began under TRUST_SECONDS ago. A slower read is repeated,
        since the key may have been revoked, and its revocation answered, in the meantime."""
        if key := self._trusted(key_id):
            return key
        lookup = self._lookups.setdefault(key_id, asyncio.Lock())
        try:
            async with asyncio.timeout(self._patience), lookup:
                while not (key := self._trusted(key_id)):
                    began = time.monotonic()
                    if (key := await self._find(key_id)) is None:
                        break
                    if len(self._read) >= _CACHE_SIZE:
                        self._read.clear()
                    self._read[key_id] = key, began + TRUST_SECONDS
        except TimeoutError:
            raise Unavailable(
                f"the registry did not confirm this key in {self._patience:g} s; try again"
            ) from None
        return key

    def _trusted(self, key_id: str) -> ApiKey | None:
        key, until = self._read.get(key_id, _UNREAD)
        return key if time.monotonic() < until else None


def _bearer_token(origin: Origin) -> str:
    scheme, _, token = origin.authorization.partition(" ")
    return token if scheme.lower() == "bearer" else ""


def _is_token_of(key: ApiKey | None, token: str) -> bool:
    return key is not None and hmac.compare_digest(digest(token), key.sha256)


def _id_in(token: str) -> str:
    match = _KEY.fullmatch(token)
    return match[1] if match else ""


def _hmac(key: str, message: bytes) -> str:
    return hmac.digest(key.encode(), message, "sha256").hex()


def _unauthenticated(message: str) -> Refusal:
    return Refusal(Reason.UNAUTHENTICATED, message)

"""A Caller holds the identity, the rights and the limits of whoever made a request."""

from collections.abc import Awaitable, Callable
from typing import Final, final

from crossbook_common.domain.catalog import Scope
from crossbook_common.values import names
from crossbook_common.values.errors import Reason, Refusal, quoted


async def _no_key_check() -> None:
    """Stand in for the key check of a caller that has no revocable key."""


@final
class Caller:
    def __init__(self, name: str, account: str = "", operator: bool = False) -> None:
        """A caller that has no account and is not the operator is anonymous."""
        # The caller's limits are counted under this name.
        self.name: Final = name
        self.account: Final = account
        self.operator: Final = operator
        # The rate is in calls or commands a second, and 0 means unlimited.
        self.rate = 0
        # The caller waits at most this many seconds for an answer.
        self.timeout_seconds = 0.0
        # A priority call, such as a cancel, has its own allowance in every limit.
        self.is_priority = False
        # A key with no scopes has all of its owner's rights.
        self.scopes: list[int] = []
        # The id is empty if there is no key, or if it is the one from the gateway's settings.
        self.key_id = ""
        # The key expires at this time in Unix nanoseconds, or never if this is 0.
        self.expires = 0
        # This raises once the key has been revoked or has expired. Code that acts for the caller
        # must await it last, since the key may have become invalid during any earlier await.
        self.check_key: Callable[[], Awaitable[None]] = _no_key_check
        # A call that has sent a command gets its answer, even if its key is revoked meanwhile.
        self.has_sent = False

    def with_own_budget(self, purpose: str) -> "Caller":
        """Return a caller whose reads are charged and queued separately from this one's."""
        payer = Caller(f"{self.name}, {purpose}", self.account)
        payer.rate, payer.timeout_seconds = self.rate, self.timeout_seconds
        return payer

    def require_scope(self, scope: Scope) -> None:
        if self.scopes and scope not in self.scopes:
            has = ", ".join([Scope(one).name.lower() for one in self.scopes])
            message = f"this needs a key with the scope {scope.name.lower()}; this one has {has}"
            raise denied(message)

    def signer(self) -> str:
        """Return the key id and the account that the audit log records for this caller."""
        return f"{self.key_id or 'operator'} {self.account}"

    def pool_owner(self) -> str:
        """Return the name that pools count this call under. Priority calls are counted apart."""
        return f"{self.name}, priority" if self.is_priority else self.name

    def act_for(self, account: str) -> str:
        """Return the account that a request acts on, or refuse it. An account's key may leave
        `account` empty, and the operator's may name any."""
        if self.operator:
            return names.ACCOUNT.check("account", account)
        if self.account and (not account or account == self.account):
            return self.account
        raise denied(f"this key acts for {self.account} only, not for {quoted(account)}")


def denied(message: str) -> Refusal:
    return Refusal(Reason.PERMISSION_DENIED, message)

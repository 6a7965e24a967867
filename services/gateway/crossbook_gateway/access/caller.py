"""Who is calling, and for whom they may act."""

from collections.abc import Awaitable, Callable
from typing import Final, final

from crossbook_common.domain.catalog import Scope
from crossbook_common.values import names
from crossbook_common.values.errors import Reason, Refusal, quoted


async def _never_ends() -> None:
    """Stand in for the check of a caller who has no key that could be revoked."""


@final
class Caller:
    def __init__(self, name: str, account: str = "", operator: bool = False) -> None:
        """With no account, and not the operator: a member of the public."""
        # What its limits are counted under.
        self.name: Final = name
        self.account: Final = account
        self.operator: Final = operator
        # Calls or commands a second; 0 for any number.
        self.rate = 0
        # The longest that it waits for an answer.
        self.patience = 0.0
        # Whether this call can only stop things. Those have room of their own in every limit.
        self.braking = False
        # With none, it has all of its holder's rights.
        self.scopes: list[int] = []
        # Empty for the operator's key that the gateway was started with, which cannot be revoked.
        self.key_id = ""
        # When its key ends, in Unix nanoseconds; or 0.
        self.expires = 0
        # This raises once the key has been revoked or has expired. Whatever acts for the caller
        # awaits it last, since any earlier wait may have outlasted the key.
        self.check_key: Callable[[], Awaitable[None]] = _never_ends
        # A call that has sent a command is owed its answer, even if its key ends meanwhile.
        self.has_sent = False

    def with_own_budget(self, purpose: str) -> "Caller":
        """Return a payer whose reads are counted and queued apart from this caller's."""
        payer = Caller(f"{self.name}, {purpose}", self.account)
        payer.rate, payer.patience = self.rate, self.patience
        return payer

    def need(self, scope: Scope) -> None:
        if self.scopes and scope not in self.scopes:
            has = ", ".join([Scope(one).name.lower() for one in self.scopes])
            raise denied(
                f"this needs a key with the scope {scope.name.lower()}; this one has {has}"
            )

    def signer(self) -> str:
        return f"{self.key_id or 'operator'} {self.account}"

    def holder(self) -> str:
        return f"{self.name}, braking" if self.braking else self.name

    def act_for(self, account: str) -> str:
        """The account that a request naming this one is about."""
        if self.operator:
            return names.ACCOUNT.check("account", account)
        if self.account and (not account or account == self.account):
            return self.account
        raise denied(f"this key acts for {self.account} only, not for {quoted(account)}")


def denied(message: str) -> Refusal:
    return Refusal(Reason.PERMISSION_DENIED, message)

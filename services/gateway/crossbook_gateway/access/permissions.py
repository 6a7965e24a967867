"""A method of the API declares who may call it with this module's `rpc` decorator."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

from crossbook_common.domain.catalog import Scope
from crossbook_gateway.access.caller import Caller, denied

Handler = TypeVar("Handler", bound=Callable[..., Any])


class Who(Enum):
    ANYONE = auto()
    # Any valid key is admitted. The handler then checks the account or asset in the request.
    KEY_HOLDER = auto()
    OPERATOR = auto()


class Permission(NamedTuple):
    who: Who
    # A priority method can only stop activity, so it is admitted when others are at a limit.
    priority: bool = False
    scopes: tuple[Scope, ...] = ()

    def check(self, caller: Caller) -> None:
        if not caller.operator and self.who is Who.OPERATOR:
            raise denied("only the operator's key may make this call")
        if not (caller.operator or caller.account or self.who is Who.ANYONE):
            raise denied("this call needs a key")
        for scope in self.scopes:
            caller.require_scope(scope)


def rpc(who: Who, *scopes: Scope, priority: bool = False) -> Callable[[Handler], Handler]:
    """Mark a method as the handler of the RPC of the same name. A gateway does not start unless
    every RPC has a marked handler."""

    def mark(handler: Handler) -> Handler:
        vars(handler).update(permission=Permission(who, priority, scopes))
        return handler

    return mark

"""How a method of the API says who may call it."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

from crossbook_common.domain.catalog import Scope
from crossbook_gateway.access.caller import Caller, denied

Handler = TypeVar("Handler", bound=Callable[..., Any])


class Who(Enum):
    ANYONE = auto()
    # Any key gets in; the handler then checks the account or the asset that is named.
    KEY_HOLDER = auto()
    OPERATOR = auto()


class Permission(NamedTuple):
    who: Who
    # A brake can only stop things, so it gets through when its caller is otherwise at a limit.
    priority: bool = False
    needs: tuple[Scope, ...] = ()

    def check(self, caller: Caller) -> None:
        if not caller.operator and self.who is Who.OPERATOR:
            raise denied("only the operator's key may make this call")
        if not (caller.operator or caller.account or self.who is Who.ANYONE):
            raise denied("this call needs a key")
        for scope in self.needs:
            caller.need(scope)


def rpc(who: Who, *needs: Scope, priority: bool = False) -> Callable[[Handler], Handler]:
    """Marks the method that serves the RPC of its name. A gateway with one unmarked won't start."""

    def mark(handler: Handler) -> Handler:
        vars(handler).update(permission=Permission(who, priority, needs))
        return handler

    return mark

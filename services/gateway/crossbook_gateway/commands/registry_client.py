"""Sends a change to the registry, and waits until it is on its way to every shard."""

from collections.abc import Callable
from typing import Any

from crossbook_common.records.messages import Request
from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.commands.dispatcher import Dispatcher
from crossbook_gateway.replica.state import State


class RegistryClient:
    def __init__(self, dispatcher: Dispatcher, state: State) -> None:
        self.dispatcher, self._state = dispatcher, state

    async def change(self, caller: Caller, make: Callable[[int], Request]) -> Any:
        """Returns once the change is in every shard's inbox, ahead of any later command. A refusal
        waits too: it may be the answer to a repeat whose first try is still on its way."""
        try:
            value = await self.dispatcher.ask(caller, REGISTRY_SHARD, make, signed=True)
        except Refusal as refusal:
            if refusal.reason is Reason.ALREADY_EXISTS:
                await self._state.flush([REGISTRY_SHARD])
            raise
        await self._state.flush([REGISTRY_SHARD])
        return value

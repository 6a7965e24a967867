"""Sends changes to the registry, and waits until it has forwarded them to the other shards."""

from typing import Any

from crossbook_common.sharding import REGISTRY_SHARD
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.commands.dispatcher import Dispatcher, MakeRequest
from crossbook_gateway.replica.state import StateReader


class RegistryClient:
    def __init__(self, dispatcher: Dispatcher, state: StateReader) -> None:
        self.dispatcher, self._state = dispatcher, state

    async def change(self, caller: Caller, make: MakeRequest) -> Any:
        """Return once the change is in every shard's inbox, ahead of any later command. A retry's
        ALREADY_EXISTS waits too, since the first attempt may not have been forwarded yet."""
        try:
            value = await self.dispatcher.request(caller, REGISTRY_SHARD, make, audited=True)
        except Refusal as refusal:
            if refusal.reason is Reason.ALREADY_EXISTS:
                await self._state.flush([REGISTRY_SHARD])
            raise
        await self._state.flush([REGISTRY_SHARD])
        return value

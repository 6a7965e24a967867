"""Asks a server for shards' offsets, once for all who want them."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import Address

Offsets = dict[Address, int]


class SharedQuestion:
    """One question at a time for all who ask. Nobody gets an answer to one put before they came."""

    def __init__(self, ask: Callable[[Sequence[Address]], Awaitable[Offsets]]) -> None:
        self._ask = ask
        self._turn = asyncio.Lock()
        self._shards: dict[Address, None] = {}
        self._next: asyncio.Task[Offsets | Unavailable] | None = None

    async def __call__(self, shards: Sequence[Address]) -> Offsets:
        self._shards.update(dict.fromkeys(shards))
        if self._next is None:
            self._next = asyncio.create_task(self._round())
        answer = await asyncio.shield(self._next)
        if isinstance(answer, Unavailable):
            raise Unavailable(str(answer))
        return {shard: answer[shard] for shard in shards}

    async def _round(self) -> Offsets | Unavailable:
        async with self._turn:
            shards, self._shards, self._next = list(self._shards), {}, None
            try:
                return await self._ask(shards)
            except Unavailable as error:
                return error

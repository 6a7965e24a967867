"""Coalesces concurrent queries for shards' offsets into one request to the server."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from crossbook_bus.errors import Unavailable
from crossbook_bus.topology import Address

Shards = Sequence[Address]
Offsets = dict[Address, int]


class CoalescedQuery:
    """Runs one query at a time for all waiting callers. A caller never gets the result of a query
    that began before its call, since that could be stale."""

    def __init__(self, query: Callable[[Shards], Awaitable[Offsets]]) -> None:
        self._query = query
        self._lock = asyncio.Lock()
        self._shards: dict[Address, None] = {}
        self._next: asyncio.Task[Offsets | Unavailable] | None = None

    async def __call__(self, shards: Shards) -> Offsets:
        self._shards.update(dict.fromkeys(shards))
        if self._next is None:
            self._next = asyncio.create_task(self._run_next())
        result = await asyncio.shield(self._next)
        if isinstance(result, Unavailable):
            raise Unavailable(str(result))
        return {shard: result[shard] for shard in shards}

    async def _run_next(self) -> Offsets | Unavailable:
        async with self._lock:
            shards, self._shards, self._next = list(self._shards), {}, None
            try:
                return await self._query(shards)
            except Unavailable as error:
                return error

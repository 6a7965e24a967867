"""Waits until answered commands have had all of their effects on other shards."""

import asyncio
from collections.abc import Sequence

from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime.ports import Scan
from crossbook_bus.topology import Address
from crossbook_common.records.matcher_rows import BacklogRow
from crossbook_common.sharding import MATCHER, REGISTRY, SETTLEMENT, matcher_of
from crossbook_common.v1 import admin_pb2 as api
from crossbook_common.values import row_keys
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.permissions import Who, rpc
from crossbook_gateway.replica.paging import ALL_ROWS
from crossbook_gateway.replica.state import StateReader

_POLL_SECONDS = 0.02


class SyncBarrier:
    def __init__(self, state: StateReader) -> None:
        self._state, self._topology = state, state.topology

    @rpc(Who.OPERATOR)
    async def sync(self, request: api.SyncRequest, caller: Caller) -> api.SyncResponse:
        """Flush the shards in causal order: matchers send fills, and settlement then sends fees."""
        matchers, seconds = self._topology.shards(MATCHER), caller.timeout_seconds
        try:
            async with asyncio.timeout(seconds + 1):
                await asyncio.gather(*(self._await_all_backlogs(one) for one in matchers))
        except TimeoutError:
            raise Unavailable("a pair is still cancelling orders or entering stops") from None
        for roles in ([MATCHER], [SETTLEMENT], [SETTLEMENT, REGISTRY]):
            await self._state.flush(self._topology.shards(*roles))
        return api.SyncResponse()

    async def await_applied(self, shards: Sequence[Address]) -> None:
        """Wait until the shards have applied every record that is in their inboxes now."""
        await asyncio.gather(*map(self._state.catch_up, shards))

    async def has_cancelled_within(self, base: str, quote: str, seconds: float) -> bool:
        """Return whether the pair's mass cancel, if any, releases its funds within `seconds`."""
        matcher = matcher_of(self._topology, base, quote)
        try:
            async with asyncio.timeout(seconds):
                wanted = [row_keys.of_pair(row_keys.BACKLOG, base, quote)]
                await self._await_backlogs(matcher, (await self._state.read(matcher, wanted)).rows)
                await self._state.flush([matcher])
        except (TimeoutError, Unavailable):
            return False
        return True

    async def _await_all_backlogs(self, matcher: Address) -> None:
        rows = await self._state.scan(matcher, Scan.of(f"{row_keys.BACKLOG} ", ALL_ROWS))
        await self._await_backlogs(matcher, dict(rows))

    async def _await_backlogs(self, matcher: Address, rows: dict[str, str]) -> None:
        """Wait for these backlogs but no later ones, which steady trading could start for ever."""
        while rows:
            await asyncio.sleep(_POLL_SECONDS)
            newer = (await self._state.read(matcher, list(rows))).rows
            rows = {key: row for key, row in newer.items() if _since(row) == _since(rows[key])}


def _since(row: str) -> int:
    return BacklogRow.loads(row).since

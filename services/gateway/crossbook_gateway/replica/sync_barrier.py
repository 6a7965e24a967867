"""Waits until what has been answered has had all of its effects."""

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
from crossbook_gateway.replica.state import State

_LOOK_SECONDS = 0.02


class SyncBarrier:
    def __init__(self, state: State) -> None:
        self._state, self._topology = state, state.topology

    @rpc(Who.OPERATOR)
    async def sync(self, request: api.SyncRequest, caller: Caller) -> api.SyncResponse:
        """Follows the money: matchers send fills, which send fees, which end in a balance."""
        matchers, seconds = self._topology.shards(MATCHER), caller.patience
        try:
            async with asyncio.timeout(seconds + 1):
                await asyncio.gather(*(self._all_backlogs(one) for one in matchers))
        except TimeoutError:
            raise Unavailable("a pair is still cancelling orders or entering stops") from None
        for roles in ([MATCHER], [SETTLEMENT], [SETTLEMENT, REGISTRY]):
            await self._state.flush(self._topology.shards(*roles))
        return api.SyncResponse()

    async def applied(self, shards: Sequence[Address]) -> None:
        """Returns once they have acted on all that they have been sent."""
        await asyncio.gather(*map(self._state.reach, shards))

    async def is_swept_within(self, base: str, quote: str, seconds: float) -> bool:
        """Whether the pair's cancelled orders have got their funds back by then."""
        matcher = matcher_of(self._topology, base, quote)
        try:
            async with asyncio.timeout(seconds):
                wanted = [row_keys.of_pair(row_keys.BACKLOG, base, quote)]
                await self._backlogs(matcher, (await self._state.read(matcher, wanted)).rows)
                await self._state.flush([matcher])
        except (TimeoutError, Unavailable):
            return False
        return True

    async def _all_backlogs(self, matcher: Address) -> None:
        reading = await self._state.read(matcher, scans=[Scan.of(f"{row_keys.BACKLOG} ", ALL_ROWS)])
        await self._backlogs(matcher, dict(reading.scans[0]))

    async def _backlogs(self, matcher: Address, rows: dict[str, str]) -> None:
        """Only for the work that these rows show, or steady trading could keep it waiting."""
        while rows:
            await asyncio.sleep(_LOOK_SECONDS)
            newer = (await self._state.read(matcher, list(rows))).rows
            rows = {key: row for key, row in newer.items() if _since(row) == _since(rows[key])}


def _since(row: str) -> int:
    return BacklogRow.loads(row).since

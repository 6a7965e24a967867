"""Admission decides whether a call or a stream may start, for both gRPC and HTTP.

A caller is identified by its API key, or else by its address. It is then charged against its rate
limit, counted against the gateway's capacity, and checked for permission to call the method.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from functools import partial

from crossbook_bus.errors import Unavailable
from crossbook_common.domain.catalog import ApiKey
from crossbook_common.values.errors import Refusal, overloaded
from crossbook_common.values.times import DAY
from crossbook_gateway import metrics
from crossbook_gateway.access.api_keys import Authenticator
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.origin import Origin, address_of
from crossbook_gateway.access.permissions import Permission, Who
from crossbook_gateway.access.pool import FairPool
from crossbook_gateway.access.streams import ServerStream, StreamTransport
from crossbook_gateway.settings import Limits

_STOPPING = "this gateway is stopping; open the stream again"
EVICTED = "this gateway is full, and this caller had the most in it"
# This is added to a client's deadline, so that a shard whose clock is slightly ahead does not
# expire a short call's command at once.
_SKEW_SECONDS = 0.5


class Admission:
    def __init__(self, limits: Limits, keys: Authenticator, budgets: Budgets) -> None:
        self._limits, self._keys, self._budgets = limits, keys, budgets
        self._streams: set[ServerStream] = set()
        self._stopping = False
        # The pools are keyed by whether the method is public, so that public traffic cannot take
        # the capacity that trading needs.
        kinds = (True, False)
        self._call_pools = {kind: FairPool("open calls", limits.calls) for kind in kinds}
        self._stream_pools = {kind: FairPool("open streams", limits.streams) for kind in kinds}

    @asynccontextmanager
    async def open_call(
        self, permission: Permission, origin: Origin, request_bytes: int
    ) -> AsyncIterator[Caller]:
        """Admit a call for the length of the block, and yield its caller.

        A key lookup can be slow, so the call takes its place in the pool before that. If the pool
        evicts the call, the block is cancelled and Unavailable is raised.
        """
        public, priority = permission.who is Who.ANYONE, permission.priority
        key = self._keys.configured_key_in(origin) if public else self._keys.cached_key_in(origin)
        caller, pool = self._new_caller(key, priority, origin), self._call_pools[public]
        if key or public:
            self._budgets.charge(caller, 1, request_bytes)
        else:
            self._budgets.check_bad_key_limit(caller)
        pool.make_room(caller.pool_owner(), 1)
        try:
            async with asyncio.timeout(None) as eviction:
                allocation = pool.acquire(caller.pool_owner(), 1, lambda: eviction.reschedule(0))
                try:
                    if key is None and not public:
                        caller = await self._authenticate(caller, origin, request_bytes)
                    await caller.check_key()
                    permission.check(caller)
                    yield caller
                    # The key may have expired or been revoked while a query waited.
                    if not caller.has_sent:
                        await caller.check_key()
                finally:
                    pool.release(allocation)
        except TimeoutError:
            if not eviction.expired():
                raise
            raise Unavailable(f"{EVICTED}, so the outcome is unknown; try again") from None

    async def _authenticate(self, anonymous: Caller, origin: Origin, size: int) -> Caller:
        try:
            key = await self._keys.authenticate(origin)
        except Refusal:
            self._budgets.debit_bad_key(anonymous)
            raise
        caller = self._new_caller(key, anonymous.is_priority, origin)
        self._budgets.charge(caller, 1, size)
        return caller

    def _new_caller(self, key: ApiKey | None, priority: bool, origin: Origin) -> Caller:
        limits = self._limits
        if key is None:
            address, exempt = address_of(origin, limits.exempt, limits.proxies)
            caller = Caller(f"the address {address}")
            caller.rate = 0 if exempt else limits.keyless_calls_per_second
        else:
            # Account names have no spaces, so "the operator" cannot clash with one.
            caller = Caller(key.account or "the operator", key.account, operator=not key.account)
            caller.rate = limits.commands_per_second if key.account else 0
            caller.scopes, caller.key_id, caller.expires = key.scopes, key.key_id, key.expires
            if key.key_id:
                caller.check_key = partial(self._keys.confirm, key.key_id)
        caller.is_priority = priority
        seconds_left = DAY if origin.seconds_left is None else origin.seconds_left + _SKEW_SECONDS
        caller.timeout_seconds = min(seconds_left, limits.answer_seconds, DAY)
        return caller

    async def open_stream(
        self,
        permission: Permission,
        origin: Origin,
        request_bytes: int,
        transport: StreamTransport,
        resources: ExitStack,
    ) -> ServerStream:
        """Admit a stream, which counts against the limits until `resources` is closed."""
        # A stream's deadline does not apply to the commands that it carries.
        origin = origin._replace(seconds_left=None)
        async with self.open_call(permission, origin, request_bytes) as caller:
            pass
        if self._stopping:
            raise Unavailable(_STOPPING)
        stream = ServerStream(transport, caller, self._limits.slow_reader_seconds)
        self.count_stream(stream, resources, permission.who is Who.ANYONE)
        self._streams.add(stream)
        resources.callback(self._streams.remove, stream)
        return stream

    def count_stream(self, stream: ServerStream, resources: ExitStack, public: bool = True) -> None:
        """Count the stream against the limits until `resources` is closed. A WebSocket is counted
        once more for each of its subscriptions."""
        limits, pool, caller = self._limits, self._stream_pools[public], stream.caller
        kind = "account" if caller.account else "address"
        limit = limits.streams_per_account if caller.account else limits.streams_per_address
        if (caller.account or caller.rate) and pool.held_by(caller.name) >= limit:
            message = f"this gateway takes {limit} open streams of one {kind}; close one first"
            raise overloaded(message)
        pool.make_room(caller.name, 1)
        evict = partial(stream.end, Unavailable(f"{EVICTED}; open the stream again later"))
        resources.callback(pool.release, pool.acquire(caller.name, 1, evict))
        resources.enter_context(metrics.STREAMS.track_inprogress())

    def end_streams(self) -> None:
        """End every open stream, and refuse new ones."""
        self._stopping = True
        for stream in self._streams:
            stream.end(Unavailable(_STOPPING))

"""Lets calls and streams in: by their key or address, their rate, and the room that there is."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from functools import partial

from crossbook_bus.errors import Unavailable
from crossbook_common.domain.catalog import ApiKey
from crossbook_common.values.errors import Refusal, overloaded
from crossbook_common.values.times import DAY
from crossbook_gateway import metrics
from crossbook_gateway.access.api_keys import Keys
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.origin import Origin, address_of
from crossbook_gateway.access.permissions import Permission, Who
from crossbook_gateway.access.pool import Pool
from crossbook_gateway.access.streams import Stream, Transport
from crossbook_gateway.settings import Limits

_STOPPING = "this gateway is stopping; open the stream again"
GAVE_WAY = "this gateway is full, and this caller had the most in it"
# Other machines' clocks may be a little ahead, and must not end a brief call's command at once.
_SKEW_SECONDS = 0.5


class Admission:
    def __init__(self, limits: Limits, keys: Keys, budgets: Budgets) -> None:
        self._limits, self._keys, self._budgets = limits, keys, budgets
        self._streams: set[Stream] = set()
        self._stopping = False
        # By whether the method is public.
        self._call_pools = {public: Pool("open calls", limits.calls) for public in (True, False)}
        self._stream_pools = {one: Pool("open streams", limits.streams) for one in (True, False)}

    @asynccontextmanager
    async def open_call(
        self, permission: Permission, origin: Origin, request_bytes: int
    ) -> AsyncIterator[Caller]:
        """Looking a key up can take a while, so the call counts from before that."""
        public, priority = permission.who is Who.ANYONE, permission.priority
        key = self._keys.first_key_in(origin) if public else self._keys.recall(origin)
        caller, pool = self._caller(key, priority, origin), self._call_pools[public]
        if key or public:
            self._budgets.charge(caller, 1, request_bytes)
        else:
            self._budgets.check_keys_tried(caller)
        pool.make_room(caller.holder(), 1)
        try:
            async with asyncio.timeout(None) as eviction:
                seat = pool.take(caller.holder(), 1, lambda: eviction.reschedule(0))
                try:
                    if key is None and not public:
                        caller = await self._look_up(caller, priority, origin, request_bytes)
                    await caller.check_key()
                    permission.check(caller)
                    yield caller
                    # A query may have waited past the end of its key.
                    if not caller.has_sent:
                        await caller.check_key()
                finally:
                    pool.leave(seat)
        except TimeoutError:
            if not eviction.expired():
                raise
            raise Unavailable(f"{GAVE_WAY}, so the outcome is unknown; try again") from None

    async def _look_up(self, stranger: Caller, priority: bool, origin: Origin, size: int) -> Caller:
        try:
            caller = self._caller(await self._keys.identify(origin), priority, origin)
        except Refusal:
            self._budgets.note_bad_key(stranger)
            raise
        self._budgets.charge(caller, 1, size)
        return caller

    def _caller(self, key: ApiKey | None, priority: bool, origin: Origin) -> Caller:
        limits = self._limits
        if key is None:
            address, exempt = address_of(origin, limits.exempt, limits.proxies)
            caller = Caller(f"the address {address}")
            caller.rate = 0 if exempt else limits.keyless_calls_per_second
        else:
            # No account's name holds a space.
            caller = Caller(key.account or "the operator", key.account, operator=not key.account)
            caller.rate = limits.commands_per_second if key.account else 0
            caller.scopes, caller.key_id, caller.expires = key.scopes, key.key_id, key.expires
            if key.key_id:
                caller.check_key = partial(self._keys.confirm, key.key_id)
        left = (
            limits.answer_seconds
            if origin.seconds_left is None
            else origin.seconds_left + _SKEW_SECONDS
        )
        caller.patience, caller.braking = min(left, limits.answer_seconds, DAY), priority
        return caller

    async def open_stream(
        self,
        permission: Permission,
        origin: Origin,
        request_bytes: int,
        transport: Transport,
        held: ExitStack,
    ) -> Stream:
        """The stream counts against the limits until `held` is closed."""
        # A stream's own deadline says nothing of its commands.
        origin = origin._replace(seconds_left=None)
        async with self.open_call(permission, origin, request_bytes) as caller:
            pass
        if self._stopping:
            raise Unavailable(_STOPPING)
        stream = Stream(transport, caller, self._limits.slow_reader_seconds)
        self.count_stream(stream, held, permission.who is Who.ANYONE)
        self._streams.add(stream)
        held.callback(self._streams.remove, stream)
        return stream

    def count_stream(self, stream: Stream, held: ExitStack, public: bool = True) -> None:
        """Once more, until `held` is closed: a stream that carries several counts for each."""
        limits, pool, caller = self._limits, self._stream_pools[public], stream.caller
        kind, most = (
            ("account", limits.streams_per_account)
            if caller.account
            else ("address", limits.streams_per_address)
        )
        if (caller.account or caller.rate) and pool.held_by(caller.name) >= most:
            raise overloaded(
                f"this gateway takes {most} open streams of one {kind}; close one first"
            )
        pool.make_room(caller.name, 1)
        evict = partial(stream.end, Unavailable(f"{GAVE_WAY}; open the stream again later"))
        held.callback(pool.leave, pool.take(caller.name, 1, evict))
        held.enter_context(metrics.STREAMS.track_inprogress())

    def end_streams(self) -> None:
        """Those that are open, and any that come."""
        self._stopping = True
        for stream in self._streams:
            stream.end(Unavailable(_STOPPING))

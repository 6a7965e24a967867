"""Publishes a gateway's requests to the shards, and reads their replies. Requests that arrive while
the log is busy are published together."""

import asyncio
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any

from crossbook_bus.envelope import is_for
from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import Format
from crossbook_bus.runtime.clock import Clock
from crossbook_bus.runtime.delivery import publish, retry_unavailable
from crossbook_bus.runtime.ports import Log, LogReader
from crossbook_bus.shard import GATEWAY_PREFIX
from crossbook_bus.topology import Address, Topology
from crossbook_common.records.messages import Rejection, Reply, Request, ValueReply
from crossbook_common.records.request_context import RequestContext
from crossbook_common.values.errors import Reason, Refusal, overloaded, upgrade_needed
from crossbook_common.values.times import NANOSECONDS
from crossbook_gateway.access.admission import EVICTED
from crossbook_gateway.access.budgets import Budgets
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.pool import FairPool
from crossbook_gateway.commands.pending_calls import Batch, PendingCalls
from crossbook_gateway.settings import Limits

_TIMEOUT_CHECK_SECONDS = 0.25
_LARGE_BATCH, _ENOUGH_COMMANDS, _POLL_SECONDS = 50, 600, 0.001
# This builds a request from its call number.
MakeRequest = Callable[[int], Request]


class Dispatcher:
    def __init__(
        self, log: Log, clock: Clock, topology: Topology, limits: Limits, budgets: Budgets
    ) -> None:
        self.name = GATEWAY_PREFIX + secrets.token_hex(6)
        self.pending_calls = PendingCalls(self.name, topology, budgets.debit)
        self.topology, self.clock, self._log = topology, clock, log
        self.limits, self.budgets = limits, budgets
        self._pool = FairPool("unanswered commands", limits.unanswered_commands)
        self.replies = topology.replies(self.name)
        self.next_reply = 0
        self._loop = asyncio.get_running_loop()
        self._queued = asyncio.Event()
        self.reading_replies = asyncio.Event()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._read_replies())
            group.create_task(self._publish())
            why = f"no answer in {self.limits.answer_seconds:g} s"
            while True:
                await asyncio.sleep(_TIMEOUT_CHECK_SECONDS)
                self.pending_calls.abandon_overdue(self._loop.time(), why)

    async def _publish(self) -> None:
        await self.reading_replies.wait()
        while True:
            await self._queued.wait()
            await self._linger()
            self._queued.clear()
            records = self.pending_calls.take_output(self.clock.now(), self.clock.is_single_process)
            await publish(self._log, records, now=self.clock.now)

    async def _linger(self) -> None:
        """After a large batch, poll for more commands until a poll finds none. gRPC delivers a
        stream's messages one at a time, without saying whether more are waiting, and publishing
        each one separately is expensive."""
        seen = _LARGE_BATCH - 1
        while seen < self.pending_calls.unpublished < _ENOUGH_COMMANDS:
            seen = self.pending_calls.unpublished
            await asyncio.sleep(_POLL_SECONDS)

    async def _read_replies(self) -> None:
        reader = self._log.reader()
        try:
            await self._skip_to_end(reader)
            self.reading_replies.set()
            while True:
                for _, offset, record in await retry_unavailable(lambda: reader.poll(1)):
                    self.next_reply = offset + 1
                    if record is None:
                        # Unread replies were trimmed. Their calls timed out long ago.
                        await self._skip_to_end(reader)
                    elif is_for(self.name, record):
                        self.pending_calls.receive(record)
        finally:
            await reader.close()

    async def _skip_to_end(self, reader: LogReader) -> None:
        ends = await retry_unavailable(lambda: self._log.ends([self.replies]))
        self.next_reply = ends[self.replies]
        reader.follow(self.replies, self.next_reply)

    def make_room(self, caller: Caller, count: int) -> None:
        self._pool.make_room(caller.pool_owner(), count)
        # Abandoned requests stay queued while the log is unreachable, so they are bounded too.
        backlog = self.pending_calls.unpublished
        if backlog + count > self.limits.unanswered_commands:
            raise overloaded(
                f"this gateway has {backlog} commands to publish; nothing was done, so try again"
            )

    def format(self) -> Format:
        """Return the format that the exchange is on. An upgrade can change it at any await."""
        return self.pending_calls.format

    def require(self, is_supported: bool, what: str) -> None:
        """Refuse `what` unless the flag of the exchange's format that it needs is set."""
        if not is_supported:
            raise upgrade_needed(what, self.format().version)

    def context(self, caller: Caller) -> RequestContext:
        until = self.clock.now() + int(caller.timeout_seconds * NANOSECONDS)
        return RequestContext(until, caller.rate)

    def time_for_repeats(self) -> int:
        """Return the time on which clients base `first_sent`, or 0 if the format lacks it."""
        return self.clock.now() if self.format().has_request_context else 0

    def begin(self, caller: Caller, context: RequestContext) -> Batch:
        """Start a batch. The caller must fill it through `pending_calls` and `send` it before it
        next awaits, so that the batch's call numbers are consecutive."""
        deadline = self._loop.time() + self.limits.answer_seconds
        first = self.pending_calls.next_call
        return Batch(first, caller, context, self._loop.create_future(), deadline)

    def send(self, batch: Batch) -> None:
        if batch.unanswered:
            batch.caller.has_sent = True
            evict = partial(self.pending_calls.abandon, batch, EVICTED)
            reservation = self._pool.acquire(batch.caller.pool_owner(), batch.unanswered, evict)
            batch.answered.add_done_callback(lambda _: self._pool.release(reservation))
            self._queued.set()

    async def finish(self, batch: Batch) -> None:
        # Without the shield, a cancelled caller would free the room that its commands still take.
        if batch.unanswered and (why := await asyncio.shield(batch.answered)):
            raise Unavailable(f"{why}, so the outcome is unknown; repeating the request is safe")

    async def request(
        self, caller: Caller, shard: Address, make: MakeRequest, audited: bool = False
    ) -> Any:
        """Send a request and return its reply's value. An audited request that takes effect enters
        the audit log."""
        await caller.check_key()
        self.make_room(caller, 1)
        request = make(self.pending_calls.next_call)
        batch = self.begin(caller, self.context(caller))
        batch.context.signer = caller.signer() if audited else ""
        self.pending_calls.send(batch, self.pending_calls.outbox.to(shard), request, batch.context)
        self.send(batch)
        await self.finish(batch)
        reply = accepted(batch.replies[0])
        return reply.value if isinstance(reply, ValueReply) else None


def accepted(reply: Reply | None) -> Reply | None:
    if isinstance(reply, Rejection):
        raise Refusal(Reason(reply.reason), reply.message)
    return reply

"""Matches the replies of shards to a gateway's pending requests, by call number."""

from asyncio import Future
from collections.abc import Callable
from typing import Final, final

from crossbook_bus.core import Outbox
from crossbook_bus.envelope import Record, RecordHeader, received
from crossbook_bus.errors import Fault
from crossbook_bus.formats import Format
from crossbook_bus.message import Message
from crossbook_bus.topology import Topology
from crossbook_common.records.messages import Charge, Reply, Request, Timed, parse, rejection
from crossbook_common.records.request_context import RequestContext
from crossbook_common.sharding import SETTLEMENT
from crossbook_common.values.errors import Refusal
from crossbook_gateway.access.caller import Caller


@final
class Batch:
    """Requests with consecutive call numbers, whose caller waits for all of their replies."""

    def __init__(
        self,
        first: int,
        caller: Caller,
        context: RequestContext,
        answered: "Future[str]",
        deadline: float,
    ) -> None:
        self.first: Final = first
        self.caller: Final = caller
        self.context: Final = context
        # The result is "" once all replies have arrived, or else why the gateway stopped waiting.
        self.answered: Final = answered
        self.deadline: Final = deadline
        self.replies: Final[list[Reply | None]] = []
        self.unanswered = 0


@final
class PendingCalls:
    def __init__(self, name: str, topology: Topology, debit: Callable[[Caller, int], None]) -> None:
        self.name: Final = name
        self.format: Format = topology.format
        self._debit: Final = debit
        self.next_call = 1
        # This maps each unanswered call number to its batch, oldest first.
        self.batches: Final[dict[int, Batch]] = {}
        self.outbox: Final = Outbox()
        self.settlements: Final = self.outbox.to_each(topology, SETTLEMENT)
        self.unpublished = 0
        self._sent: Final[dict[str, int]] = {}

    def send(
        self, batch: Batch, queue: list[Message], request: Request, context: RequestContext
    ) -> None:
        """Queue a request for publication. Its call number must be `next_call`."""
        self.batches[self.next_call] = batch
        self.next_call += 1
        self.unpublished += 1
        batch.replies.append(None)
        batch.unanswered += 1
        queue.append(Timed(request, context) if self.format.has_request_context else request)

    def refuse(self, batch: Batch, refusal: Refusal) -> None:
        batch.replies.append(rejection(self.next_call, refusal))
        self.next_call += 1

    def take_output(self, time: int, is_single_process: bool) -> list[Record]:
        self.unpublished, header = 0, RecordHeader(time, self.format, is_single_process)
        return self.outbox.take_numbered(self.name, self._sent, header, is_single_process)

    def receive(self, record: bytes) -> None:
        envelope = received(record)
        for reply in envelope.messages or [parse(row) for row in envelope.rows]:
            if not isinstance(reply, Reply):
                raise Fault(f"a gateway got {type(reply).__name__} as a reply")
            if isinstance(reply, Charge):
                if reply.call in self.batches:
                    self._debit(self.batches[reply.call].caller, reply.commands)
                continue
            # There is no batch for a reply that a replay repeats, or whose call was abandoned.
            batch = self.batches.pop(reply.call, None)
            if batch is not None:
                batch.replies[reply.call - batch.first] = reply
                batch.unanswered -= 1
                if not batch.unanswered and not batch.answered.done():
                    batch.answered.set_result("")

    def abandon(self, batch: Batch, why: str) -> None:
        for call in range(batch.first, batch.first + len(batch.replies)):
            self.batches.pop(call, None)
        if not batch.answered.done():
            batch.answered.set_result(why)

    def abandon_overdue(self, now: float, why: str) -> None:
        overdue: list[Batch] = []
        for batch in self.batches.values():
            if batch.deadline > now:
                break
            if not overdue or overdue[-1] is not batch:
                overdue.append(batch)
        for batch in overdue:
            self.abandon(batch, why)

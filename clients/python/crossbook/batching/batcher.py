"""Sends commands through one Submit stream, in the order in which they were given.

One batch is in flight at a time, and whatever arrives meanwhile forms the next. So when a batch
has to be repeated, after an outage or a rate limit, nothing has overtaken it. A batch's answers are
read while the exchange works on the next.

A repeat is safe only while the exchange remembers the order's id. So each says when it was first
sent, and the exchange turns it away if it may have forgotten.
"""

import asyncio
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import TypeAlias

import grpc

from crossbook.batching import first_tries, retry_rules
from crossbook.conversion import from_proto
from crossbook.conversion.commands import Command, Modify, Place, request_for
from crossbook.conversion.error_messages import Wording
from crossbook.errors import (
    CrossbookError,
    Forgotten,
    InvalidInput,
    NotFound,
    OutcomeUnknown,
    Overloaded,
    Refused,
    Unauthenticated,
    Unavailable,
    UnknownAsset,
    refusal,
    too_old,
)
from crossbook.records import Order
from crossbook.transport.asset_directory import Directory, Pair
from crossbook.transport.connection import Connection, translated
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import types_pb2

_MAX_BATCH = 1000
_Call: TypeAlias = "grpc.aio.StreamStreamCall[api.SubmitRequest, api.SubmitResponse]"
# An error is a result here, so that one whose caller has gone is not logged as unretrieved.
Outcome = asyncio.Future[Order | Exception]


@dataclass(slots=True)
class _Entry:
    command: Command
    account: str
    outcome: Outcome
    request: api.Command | None = None
    result: api.Result | None = None
    # The times that it was sent and not turned away for overload.
    tries: int = 0
    # Before the first of them: the steady clock, and how far the exchange's was ahead of it. They
    # stay unset on a caller's repeat.
    first_try: int = 0
    clock_offset: int | None = None
    # Whether this is a place that an earlier call has sent, so that it has its `first_sent`.
    is_callers_repeat: bool = False

    def note_first_sent(self, offset_now: int | None) -> int | None:
        """Work out the exchange's time at the first try of a new order, and keep it for repeats."""
        since = retry_rules.first_sent(self.first_try, self.clock_offset, offset_now)
        if since is not None and isinstance(self.command, Place):
            first_tries.note(self.command, since)
        return since

    def settle(self, outcome: Order | Exception) -> None:
        # An order that is refused at its only try is a new order when it is submitted again.
        is_only_try = self.first_try and self.tries <= 1
        if isinstance(outcome, Refused) and is_only_try and isinstance(self.command, Place):
            first_tries.note(self.command, None)
        if not self.outcome.done():
            self.outcome.set_result(outcome)


class Batcher:
    def __init__(self, connection: Connection, directory: Directory) -> None:
        self._connection, self._directory = connection, directory
        self.first_tries = first_tries.FirstTries()
        self._queue: deque[_Entry] = deque()
        self._batch: list[_Entry] = []
        # The batch before, and the task that hands out its answers.
        self._answered: list[_Entry] = []
        self._settling: asyncio.Task[None] | None = None
        # How many commands it has been given, and how many of the first can no longer be sent.
        self._given = self._dealt_with = 0
        self._moved_on = asyncio.Event()
        self._worker: asyncio.Task[None] | None = None
        self._call: _Call | None = None
        # The exchange's clock less the steady one, at the least. None if the gateway does not say.
        self._clock_offset: int | None = None

    def send(self, command: Command, account: str) -> Outcome:
        """Takes the command's place in line at once. Cancelling the future withdraws a command
        that has not left yet."""
        entry = _Entry(command, account, asyncio.get_running_loop().create_future())
        self._queue.append(entry)
        self._given += 1
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._work())
        return entry.outcome

    async def drain(self) -> None:
        """Waits for the commands given so far, even those whose callers have stopped waiting."""
        given = self._given
        while self._dealt_with < given:
            self._moved_on.clear()
            await self._moved_on.wait()

    async def close(self) -> None:
        if tasks := [task for task in (self._worker, self._settling) if task is not None]:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        self._batch[:0], self._answered = self._answered, []
        self._fail(Unavailable("the client was closed"))

    async def _work(self) -> None:
        while self._queue:
            try:
                self._take_batch()
                await self._prepare()
                try:
                    await self._connection.persist(self._attempt, changes=True)
                except Overloaded:
                    await self._hand_over()
                    raise
                await self._hand_over()
                self._move_on()
            except Exception as error:
                self._fail(error)

    def _move_on(self) -> None:
        self._batch, self._dealt_with = [], self._given - len(self._queue)
        self._moved_on.set()

    async def _hand_over(self) -> None:
        """Takes what has been answered out of the batch, to be settled in order."""
        if self._settling is not None and not self._settling.done():
            await asyncio.wait([self._settling])
        self._answered = [entry for entry in self._batch if entry.result is not None]
        self._batch = [entry for entry in self._batch if entry.result is None]
        self._settling = asyncio.create_task(self._settle_answered())
        # A repeated modify may be looked up, which must come before its order's next command.
        if any(entry.tries > 1 for entry in self._answered):
            await asyncio.wait([self._settling])

    async def _settle_answered(self) -> None:
        try:
            for entry in self._answered:
                if entry.result is not None:
                    entry.settle(await self._outcome(entry, entry.result))
        except Exception as error:
            for entry in self._answered:
                entry.settle(self._unknown(entry, _cause(error)))
        self._answered = []

    def _take_batch(self) -> None:
        commands = (entry.command for entry in islice(self._queue, _MAX_BATCH))
        count = retry_rules.together((_kind_of(one), one.order_id) for one in commands)
        self._batch = [self._queue.popleft() for _ in range(count)]

    async def _prepare(self) -> None:
        unknown: dict[Pair, Refused] = {}
        for entry in self._batch:
            pair = entry.command.pair if isinstance(entry.command, Place) else ""
            if pair in unknown and isinstance(entry.command, Place):
                entry.settle(unknown[pair])
                continue
            try:
                entry.request = await request_for(entry.command, entry.account, self._directory)
            except (InvalidInput, UnknownAsset) as error:
                entry.settle(unknown.setdefault(pair, error))
            else:
                self._recognize_repeat(entry, entry.request)

    def _recognize_repeat(self, entry: _Entry, request: api.Command) -> None:
        """Give an order that an earlier call has sent the `first_sent` of that call."""
        if not isinstance(place := entry.command, Place):
            return
        if place.first_sent is not None:
            since: int | None = request.place.first_sent.ToNanoseconds()
        else:
            since = self.first_tries.find(place, entry.account)
        if since is not None:
            request.place.first_sent.FromNanoseconds(since)
            first_tries.note(place, since)
            entry.is_callers_repeat = True

    async def _attempt(self) -> None:
        due = [entry for entry in self._batch if entry.result is None and not entry.outcome.done()]
        if not due:
            return
        if self._call is None or self._call.done():
            metadata = self._connection.metadata
            self._call = self._connection.trading.Submit(metadata=metadata, wait_for_ready=True)
            # An empty batch first: a refusal of the key then says nothing of any command.
            await self._exchange(self._call, [])
        due = [
            entry
            for entry in due
            # It may have been withdrawn while the stream waited for the gateway.
            if not entry.outcome.done()
            and (self._mark_as_repeat(entry) if entry.tries else self._is_understood(entry))
        ]
        now = time.monotonic_ns()
        for entry in due:
            if not entry.tries and not entry.is_callers_repeat:
                entry.first_try, entry.clock_offset = now, self._clock_offset
                entry.note_first_sent(self._clock_offset)
            entry.tries += 1
        try:
            response = await self._exchange(self._call, [e.request for e in due if e.request])
        except Unauthenticated as error:
            raise Unavailable(f"the stream was cut with a batch in flight: {error}") from None
        results = list(response.results)
        again = retry_rules.again_from(
            [one.rejection.reason if one.HasField("rejection") else None for one in results]
        )
        for entry, result in zip(due[:again], results[:again], strict=True):
            entry.result = result
        for entry in due[again:]:
            entry.tries -= 1
        if again < len(results):
            raise Overloaded(results[again].rejection.message)

    def _is_understood(self, entry: _Entry) -> bool:
        """A gateway from before format 2 would skip these fields, and place a plain order."""
        if self._clock_offset is not None or entry.request is None:
            return True
        place = entry.request.place
        if place.stop_price or place.display_quantity or place.quote_quantity:
            entry.settle(too_old("a stop_price, display_quantity or quote_quantity"))
            return False
        return True

    def _mark_as_repeat(self, entry: _Entry) -> bool:
        """False, with its outcome unknown, if sending it again could place it twice."""
        if entry.request is None or not isinstance(entry.command, Place) or entry.is_callers_repeat:
            return True
        since = entry.note_first_sent(self._clock_offset)
        if since is None:
            cause = "no answer came, and this exchange cannot check a repeat"
            entry.settle(self._unknown(entry, cause))
            return False
        entry.request.place.first_sent.FromNanoseconds(since)
        return True

    async def _exchange(self, call: _Call, commands: list[api.Command]) -> api.SubmitResponse:
        try:
            # The read tells why a write failed.
            with suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):
                await call.write(api.SubmitRequest(commands=commands))
            response = await call.read()
            if not isinstance(response, api.SubmitResponse):
                raise Unavailable("the gateway ended the stream")
        except BaseException as error:
            call.cancel()
            if isinstance(error, grpc.aio.AioRpcError):
                raise translated(error) from None
            raise
        told = response.time.ToNanoseconds()
        self._clock_offset = told - time.monotonic_ns() if told else None
        return response

    async def _outcome(self, entry: _Entry, result: api.Result) -> Order | CrossbookError:
        if result.HasField("order"):
            # After a lost answer, it is most likely this call's own first try that was found.
            repeated = result.repeated and entry.tries == 1
            return await from_proto.order(result.order, self._directory, repeated)
        reason, known = result.rejection.reason, types_pb2.Reason.DESCRIPTOR.values_by_number
        is_dated = entry.request is not None and entry.request.place.HasField("first_sent")
        verdict = retry_rules.verdict(reason, entry.tries, is_dated)
        if verdict == "forgotten":
            return self._unknown(entry, result.rejection.message, Forgotten)
        message = Wording(self._directory).of_command(result.rejection.message)
        error = refusal(known[reason].name if reason in known else "", message)
        if entry.tries > 1 and isinstance(entry.command, Modify):
            order = await self._already_modified(entry.command, entry.account)
            if order is not None:
                return order
        if verdict == "unknown":
            return self._unknown(entry, f"no answer came, and for the repeat: {error}")
        return error

    async def _already_modified(self, modify: Modify, account: str) -> Order | None:
        """The first try may have worked and filled the order, for which the repeat is refused."""
        request = api.GetOrderRequest(account=account, order_id=modify.order_id)
        try:
            response = await self._connection.ask(self._connection.trading.GetOrder, request)
        except NotFound:
            return None
        order = await from_proto.order(response.order, self._directory)
        wishes = ((modify.price, order.price), (modify.quantity, order.quantity))
        return order if all(new is None or Decimal(new) == now for new, now in wishes) else None

    def _fail(self, error: Exception) -> None:
        """What waits behind a failed batch fails too, since it may not go first."""
        doubt, cause, unsent = not isinstance(error, Refused), _cause(error), error
        if isinstance(error, OutcomeUnknown):
            # The attempt that went unanswered may have carried none of these.
            refused = error.__cause__
            unsent = refused if isinstance(refused, Refused) else Unavailable(cause)
        for entry in (*self._batch, *self._queue):
            if entry.result is not None or (doubt and entry.tries):
                entry.settle(self._unknown(entry, cause))
            else:
                entry.settle(unsent)
        self._queue.clear()
        self._move_on()

    def _unknown(
        self, entry: _Entry, cause: str, kind: type[OutcomeUnknown] = OutcomeUnknown
    ) -> OutcomeUnknown:
        command = entry.command
        self.first_tries.remember(command, entry.account)
        return kind(
            f"{cause}; the outcome for order {command.order_id} is unknown",
            order_id=command.order_id,
            first_sent=first_tries.first_sent(command),
        )


def _cause(error: Exception) -> str:
    return str(error).removesuffix("; the outcome is unknown")


def _kind_of(command: Command) -> str:
    if isinstance(command, Place):
        return "place"
    return "modify" if isinstance(command, Modify) else "cancel"

"""The batcher sends commands through one Submit stream, in the order in which they were given.

One batch is in flight at a time, and whatever arrives meanwhile forms the next. So when a batch has
to be repeated, after an outage or a rate limit, nothing has overtaken it. A batch's results are
decoded while the exchange works on the next batch.

Repeating an order is safe only while the exchange remembers its id. So each repeat says when the
order was first sent, and the exchange refuses it if it may have forgotten the order.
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
from crossbook.conversion.error_messages import MessageRewriter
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
)
from crossbook.orders import (
    Command,
    Modify,
    Order,
    Place,
    command_to_proto,
    old_gateway_refusal,
    order_from_proto,
)
from crossbook.transport.asset_directory import AssetDirectory, Pair
from crossbook.transport.connection import Connection, from_rpc_error
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import types_pb2

_MAX_BATCH = 1000
_Call: TypeAlias = "grpc.aio.StreamStreamCall[api.SubmitRequest, api.SubmitResponse]"
# An error is set as the future's result, so that asyncio does not log it if the caller has gone.
Outcome = asyncio.Future[Order | Exception]


@dataclass(slots=True)
class _PendingCommand:
    command: Command
    account: str
    outcome: Outcome
    request: api.Command | None = None
    result: api.Result | None = None
    # This counts the times that it was sent and not refused for overload.
    tries: int = 0
    # These are the monotonic clock at the first try, and how far the exchange's clock was then
    # ahead of it, in nanoseconds. They stay unset on a caller's repeat.
    first_try: int = 0
    clock_offset: int | None = None
    # A caller's repeat is a Place that an earlier call has sent, so it already has a `first_sent`.
    is_callers_repeat: bool = False

    def record_first_sent(self, offset_now: int | None) -> int | None:
        """Compute the exchange's time at the first try of a new order, and keep it for repeats."""
        since = retry_rules.first_sent(self.first_try, self.clock_offset, offset_now)
        if since is not None and isinstance(self.command, Place):
            first_tries.set_first_sent(self.command, since)
        return since

    def resolve(self, outcome: Order | Exception) -> None:
        # An order that is refused at its only try is a new order when it is submitted again.
        is_only_try = self.first_try and self.tries <= 1
        if isinstance(outcome, Refused) and is_only_try and isinstance(self.command, Place):
            first_tries.set_first_sent(self.command, None)
        if not self.outcome.done():
            self.outcome.set_result(outcome)


class Batcher:
    def __init__(self, connection: Connection, assets: AssetDirectory) -> None:
        self._connection, self._assets = connection, assets
        self.first_tries = first_tries.FirstTries()
        self._queue: deque[_PendingCommand] = deque()
        self._batch: list[_PendingCommand] = []
        # These are the previous batch, and the task that resolves its futures.
        self._answered: list[_PendingCommand] = []
        self._resolving: asyncio.Task[None] | None = None
        # These count the commands ever queued, and those of them that will not be sent again.
        self._queued_count = self._finished_count = 0
        self._batch_finished = asyncio.Event()
        self._worker: asyncio.Task[None] | None = None
        self._call: _Call | None = None
        # This is a lower bound on the exchange's clock minus the monotonic one, in nanoseconds. It
        # is None if the gateway reports no time.
        self._clock_offset: int | None = None

    def send(self, command: Command, account: str) -> Outcome:
        """Queue a command. Cancelling the future withdraws it if it has not been sent yet."""
        entry = _PendingCommand(command, account, asyncio.get_running_loop().create_future())
        self._queue.append(entry)
        self._queued_count += 1
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._send_queued())
        return entry.outcome

    async def drain(self) -> None:
        """Wait for the commands queued so far, even those whose callers have stopped waiting."""
        queued = self._queued_count
        while self._finished_count < queued:
            self._batch_finished.clear()
            await self._batch_finished.wait()

    async def close(self) -> None:
        if tasks := [task for task in (self._worker, self._resolving) if task is not None]:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        self._batch[:0], self._answered = self._answered, []
        self._fail(Unavailable("the client was closed"))

    async def _send_queued(self) -> None:
        while self._queue:
            try:
                self._take_batch()
                await self._prepare()
                try:
                    await self._connection.retry(self._attempt, changes=True)
                except Overloaded:
                    await self._start_resolving()
                    raise
                await self._start_resolving()
                self._finish_batch()
            except Exception as error:
                self._fail(error)

    def _finish_batch(self) -> None:
        self._batch, self._finished_count = [], self._queued_count - len(self._queue)
        self._batch_finished.set()

    async def _start_resolving(self) -> None:
        """Take the answered commands out of the batch, and resolve them in the background."""
        if self._resolving is not None and not self._resolving.done():
            await asyncio.wait([self._resolving])
        self._answered = [entry for entry in self._batch if entry.result is not None]
        self._batch = [entry for entry in self._batch if entry.result is None]
        self._resolving = asyncio.create_task(self._resolve_answered())
        # Resolving a repeated modify may query its order, which must come before the next command.
        if any(entry.tries > 1 for entry in self._answered):
            await asyncio.wait([self._resolving])

    async def _resolve_answered(self) -> None:
        try:
            for entry in self._answered:
                if entry.result is not None:
                    entry.resolve(await self._outcome(entry, entry.result))
        except Exception as error:
            for entry in self._answered:
                entry.resolve(self._outcome_unknown(entry, _cause(error)))
        self._answered = []

    def _take_batch(self) -> None:
        commands = (entry.command for entry in islice(self._queue, _MAX_BATCH))
        count = retry_rules.batch_length((_kind_of(one), one.order_id) for one in commands)
        self._batch = [self._queue.popleft() for _ in range(count)]

    async def _prepare(self) -> None:
        unknown: dict[Pair, Refused] = {}
        for entry in self._batch:
            pair = entry.command.pair if isinstance(entry.command, Place) else ""
            if pair in unknown and isinstance(entry.command, Place):
                entry.resolve(unknown[pair])
                continue
            try:
                entry.request = await command_to_proto(entry.command, entry.account, self._assets)
            except (InvalidInput, UnknownAsset) as error:
                entry.resolve(unknown.setdefault(pair, error))
            else:
                self._recognize_repeat(entry, entry.request)

    def _recognize_repeat(self, entry: _PendingCommand, request: api.Command) -> None:
        """Give an order that an earlier call has sent the `first_sent` of that call."""
        if not isinstance(place := entry.command, Place):
            return
        if place.first_sent is not None:
            since: int | None = request.place.first_sent.ToNanoseconds()
        else:
            since = self.first_tries.find(place, entry.account)
        if since is not None:
            request.place.first_sent.FromNanoseconds(since)
            first_tries.set_first_sent(place, since)
            entry.is_callers_repeat = True

    async def _attempt(self) -> None:
        to_send = [one for one in self._batch if one.result is None and not one.outcome.done()]
        if not to_send:
            return
        if self._call is None or self._call.done():
            metadata = self._connection.metadata
            self._call = self._connection.trading.Submit(metadata=metadata, wait_for_ready=True)
            # An empty batch goes first, so that a refused key leaves no command's outcome in doubt.
            await self._round_trip(self._call, [])
        to_send = [
            entry
            for entry in to_send
            # A command may have been withdrawn while the stream waited for the gateway.
            if not entry.outcome.done()
            and (self._mark_as_repeat(entry) if entry.tries else self._check_supported(entry))
        ]
        now = time.monotonic_ns()
        for entry in to_send:
            if not entry.tries and not entry.is_callers_repeat:
                entry.first_try, entry.clock_offset = now, self._clock_offset
                entry.record_first_sent(self._clock_offset)
            entry.tries += 1
        try:
            response = await self._round_trip(self._call, [e.request for e in to_send if e.request])
        except Unauthenticated as error:
            raise Unavailable(f"the stream was cut with a batch in flight: {error}") from None
        results = list(response.results)
        resend = retry_rules.resend_from(
            [one.rejection.reason if one.HasField("rejection") else None for one in results]
        )
        for entry, result in zip(to_send[:resend], results[:resend], strict=True):
            entry.result = result
        for entry in to_send[resend:]:
            entry.tries -= 1
        if resend < len(results):
            raise Overloaded(results[resend].rejection.message)

    def _check_supported(self, entry: _PendingCommand) -> bool:
        """Return whether the gateway knows the command's fields, and refuse the command if not."""
        # A gateway that reports no time may be of an older release.
        if self._clock_offset is None and (error := old_gateway_refusal(entry.command)):
            entry.resolve(error)
            return False
        return True

    def _mark_as_repeat(self, entry: _PendingCommand) -> bool:
        """Add `first_sent` to an order that is about to be repeated, and return True.

        If a repeat could place the order twice, resolve it as unknown and return False.
        """
        if entry.request is None or not isinstance(entry.command, Place) or entry.is_callers_repeat:
            return True
        since = entry.record_first_sent(self._clock_offset)
        if since is None:
            cause = "no answer came, and this exchange cannot check a repeat"
            entry.resolve(self._outcome_unknown(entry, cause))
            return False
        entry.request.place.first_sent.FromNanoseconds(since)
        return True

    async def _round_trip(self, call: _Call, commands: list[api.Command]) -> api.SubmitResponse:
        try:
            # If the write fails, the read raises an error that says why.
            with suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):
                await call.write(api.SubmitRequest(commands=commands))
            response = await call.read()
            if not isinstance(response, api.SubmitResponse):
                raise Unavailable("the gateway ended the stream")
        except BaseException as error:
            call.cancel()
            if isinstance(error, grpc.aio.AioRpcError):
                raise from_rpc_error(error) from None
            raise
        exchange_time = response.time.ToNanoseconds()
        self._clock_offset = exchange_time - time.monotonic_ns() if exchange_time else None
        return response

    async def _outcome(self, entry: _PendingCommand, result: api.Result) -> Order | CrossbookError:
        if result.HasField("order"):
            # After a lost response, the exchange has probably found this call's own first try.
            repeated = result.repeated and entry.tries == 1
            return await order_from_proto(result.order, self._assets, repeated)
        reason, known = result.rejection.reason, types_pb2.Reason.DESCRIPTOR.values_by_number
        has_first_sent = entry.request is not None and entry.request.place.HasField("first_sent")
        kind = retry_rules.classify_refusal(reason, entry.tries, has_first_sent)
        if kind == "forgotten":
            return self._outcome_unknown(entry, result.rejection.message, Forgotten)
        message = MessageRewriter(self._assets).rewrite_command_refusal(result.rejection.message)
        error = refusal(known[reason].name if reason in known else "", message)
        if entry.tries > 1 and isinstance(entry.command, Modify):
            order = await self._already_modified(entry.command, entry.account)
            if order is not None:
                return order
        if kind == "unknown":
            return self._outcome_unknown(entry, f"no answer came, and for the repeat: {error}")
        return error

    async def _already_modified(self, modify: Modify, account: str) -> Order | None:
        """Return the order if it already has the new terms.

        The first try may have succeeded and filled the order, so that the repeat is refused.
        """
        request = api.GetOrderRequest(account=account, order_id=modify.order_id)
        try:
            response = await self._connection.query(self._connection.trading.GetOrder, request)
        except NotFound:
            return None
        order = await order_from_proto(response.order, self._assets)
        changes = ((modify.price, order.price), (modify.quantity, order.quantity))
        return order if all(new is None or Decimal(new) == now for new, now in changes) else None

    def _fail(self, error: Exception) -> None:
        """Fail the batch and every queued command, since none may overtake the batch."""
        is_in_doubt, cause, unsent = not isinstance(error, Refused), _cause(error), error
        if isinstance(error, OutcomeUnknown):
            # The unanswered attempt may have carried none of these commands.
            refused = error.__cause__
            unsent = refused if isinstance(refused, Refused) else Unavailable(cause)
        for entry in (*self._batch, *self._queue):
            if entry.result is not None or (is_in_doubt and entry.tries):
                entry.resolve(self._outcome_unknown(entry, cause))
            else:
                entry.resolve(unsent)
        self._queue.clear()
        self._finish_batch()

    def _outcome_unknown(
        self, entry: _PendingCommand, cause: str, kind: type[OutcomeUnknown] = OutcomeUnknown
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

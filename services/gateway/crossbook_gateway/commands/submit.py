"""Serves one Submit stream: it reads batches as they arrive, and answers them in order."""

import asyncio
import time
from collections import deque

from crossbook_bus.errors import Unavailable
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.values.errors import Refusal, invalid
from crossbook_gateway import metrics
from crossbook_gateway.access.streams import ServerStream
from crossbook_gateway.commands.dispatcher import Dispatcher
from crossbook_gateway.commands.outcomes import count_refusals
from crossbook_gateway.commands.pipeline import Pipeline, SentCommands
from crossbook_gateway.encoding import result_bytes

MAX_BATCH = 1000
_SECONDS = metrics.REQUEST_SECONDS.labels("Submit")


class SubmitStream:
    def __init__(self, pipeline: Pipeline, dispatcher: Dispatcher, stream: ServerStream) -> None:
        self._pipeline, self._stream = pipeline, stream
        self._dispatcher, self._budgets = dispatcher, dispatcher.budgets
        # This holds each unanswered request with the time at which it was read.
        self._pending: deque[tuple[SentCommands, float]] = deque()
        self._outstanding = 0
        self._has_work, self._has_room = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        reader = asyncio.create_task(self._read())
        reader.add_done_callback(lambda _: self._has_work.set())
        try:
            # Requests that were sent before an error are still answered.
            while self._pending or not reader.done():
                if self._pending:
                    await self._answer()
                else:
                    self._has_work.clear()
                    await self._has_work.wait()
            if (error := reader.result()) is not None:
                raise error
        finally:
            reader.cancel()

    async def _read(self) -> Exception | None:
        try:
            while (request := await self._stream.read()) is not None:
                began = time.perf_counter()
                sent = await self._send(request)
                self._pending.append((sent, began))
                self._outstanding += _weight(sent)
                self._has_work.set()
                while self._outstanding >= self._dispatcher.limits.stream_window:
                    self._has_room.clear()
                    await self._has_room.wait()
        except (Refusal, Unavailable) as error:
            return error
        return None

    async def _send(self, request: api.SubmitRequest) -> SentCommands:
        caller, count, refusal = self._stream.caller, len(request.commands), None
        size = request.ByteSize() if caller.rate else 0
        if count > MAX_BATCH:
            self._budgets.debit(caller, MAX_BATCH)
            raise invalid(f"a batch of {count} commands is too long; the most is {MAX_BATCH}")
        commands = list(request.commands)
        caller.is_priority = all(command.HasField("cancel") for command in commands)
        try:
            self._budgets.charge(caller, count, size)
        except Refusal as too_fast:
            refusal = too_fast
            await self._budgets.throttle_refusal(caller, count, size)
        return await self._pipeline.send(caller, commands, refusal)

    async def _answer(self) -> None:
        sent, began = self._pending[0]
        replies = await self._pipeline.replies(sent)
        self._pending.popleft()
        response = result_bytes.submit_response(replies, self._dispatcher.time_for_repeats())
        await self._stream.write(response)
        self._outstanding -= _weight(sent)
        self._has_room.set()
        _SECONDS.observe(time.perf_counter() - began)
        count_refusals(replies)


def _weight(sent: SentCommands) -> int:
    return len(sent.kinds) or 1

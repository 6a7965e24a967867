"""The server's side of an open stream, over any transport.

A stream ends when its key is revoked or expires, when its client stops reading, or when the gateway
evicts it or shuts down.
"""

import asyncio
from asyncio import FIRST_COMPLETED
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from google.protobuf.message import Message

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway.access.api_keys import TRUST_SECONDS
from crossbook_gateway.access.caller import Caller

# A response that is bytes is already in protobuf's wire format.
Response = Message | bytes
Handler = Callable[[], Coroutine[None, None, None]]


def parse_response(message_type: type[Message], response: Response) -> Message:
    return message_type.FromString(response) if isinstance(response, bytes) else response


class StreamTransport:
    """The gRPC and HTTP APIs each extend this to carry one stream."""

    # This bounds the account updates in one write. With None, a write holds all that are waiting.
    updates_per_write: int | None = None

    async def accept(self) -> None:
        """Start the stream. This is called after admission and before any write."""

    async def read(self) -> Any:
        """Return the next request, or None once the client has finished writing."""

    async def write(self, response: Response) -> None:
        raise NotImplementedError


@dataclass
class CallbackTransport(StreamTransport):
    """This transport passes each response, parsed, to a callback in the same process."""

    message_type: type[Message]
    callback: Callable[[Any], Awaitable[None]]
    # Parsed updates are much larger than their bytes, and each stream has its own copy.
    updates_per_write = 100

    async def write(self, response: Response) -> None:
        await self.callback(parse_response(self.message_type, response))


class ServerStream:
    def __init__(
        self, transport: StreamTransport, caller: Caller, slow_reader_seconds: float | None
    ) -> None:
        self.caller, self.updates_per_write = caller, transport.updates_per_write
        self._transport = transport
        self._slow_reader_seconds = slow_reader_seconds
        self._ended: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._read_timeout: asyncio.Timeout | None = None
        self._monitors: list[asyncio.Task[None]] = []

    async def serve(self, handler: Handler, two_way: bool) -> None:
        """Run the handler until it returns, the key becomes invalid or `end` is called.

        A two-way handler is not cancelled. Its next `read` raises the error, so that it can first
        answer the requests that it has already read.
        """
        await self._transport.accept()
        task = asyncio.create_task(handler())
        either: list[asyncio.Future[Any]] = [task, self._ended]
        recheck = TRUST_SECONDS if self.caller.key_id else None
        try:
            while not (await asyncio.wait(either, timeout=recheck, return_when=FIRST_COMPLETED))[0]:
                try:
                    await self.caller.check_key()
                except (Refusal, Unavailable) as error:
                    self.end(error)
            if not (two_way or task.done()):
                raise self._ended.result()
            await task
        finally:
            for one in (task, *self._monitors):
                one.cancel()

    def add_monitor(self, monitor: Coroutine[None, None, None]) -> None:
        """Run a task beside the handler. If it raises Refusal or Unavailable, the stream ends."""

        def on_done(task: asyncio.Task[None]) -> None:
            error = None if task.cancelled() else task.exception()
            if isinstance(error, Refusal | Unavailable):
                self.end(error)

        self._monitors.append(asyncio.create_task(monitor))
        self._monitors[-1].add_done_callback(on_done)

    def end(self, error: Refusal | Unavailable) -> None:
        if not self._ended.done():
            self._ended.set_result(error)
            if self._read_timeout is not None:
                self._read_timeout.reschedule(0)

    async def read(self) -> Any:
        """Return the next request, or None once the client has finished writing."""
        if not self._ended.done():
            try:
                async with asyncio.timeout(None) as self._read_timeout:
                    return await self._transport.read()
            except TimeoutError:
                pass
            finally:
                self._read_timeout = None
        raise self._ended.result()

    async def write(self, response: Response) -> None:
        seconds = self._slow_reader_seconds
        try:
            async with asyncio.timeout(seconds):
                await self._transport.write(response)
        except TimeoutError:
            message = f"this stream was not read for {seconds:g} s; open it again and keep reading"
            raise Refusal(Reason.SLOW_READER, message) from None

"""An open stream, through any door. It ends when its key is revoked or its client stops reading."""

import asyncio
from asyncio import FIRST_COMPLETED
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Protocol

from google.protobuf.message import Message

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway.access.api_keys import TRUST_SECONDS
from crossbook_gateway.access.caller import Caller

# As bytes, it is the message in protobuf's wire format.
Response = Message | bytes


def parsed(kind: type[Message], response: Response) -> Message:
    return kind.FromString(response) if isinstance(response, bytes) else response


class Transport(Protocol):
    """A door's end of one stream."""

    # This bounds the account updates in one write. With None, a write holds all that are waiting.
    updates_per_write: int | None = None

    async def accept(self) -> None:
        """Called once the stream has been let in, before anything is written."""

    async def read(self) -> Any:
        """The next request, or None when the client has finished writing."""

    async def write(self, response: Response) -> None: ...


class Sink(Transport):
    """A Transport that hands each response, parsed, to a function."""

    # A parsed update, with what is made from it, is many times the size of its bytes, and each
    # stream has a copy of its own.
    updates_per_write = 100

    def __init__(self, kind: type[Message], take: Callable[[Any], Awaitable[None]]) -> None:
        self._kind, self._take = kind, take

    async def accept(self) -> None:
        pass

    async def read(self) -> None:
        return None

    async def write(self, response: Response) -> None:
        await self._take(parsed(self._kind, response))


class Stream:
    def __init__(
        self, transport: Transport, caller: Caller, slow_reader_seconds: float | None
    ) -> None:
        self.caller, self.updates_per_write = caller, transport.updates_per_write
        self._transport = transport
        self._patience = slow_reader_seconds
        self._ended: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._reading: asyncio.Timeout | None = None
        self._guards: list[asyncio.Task[None]] = []

    async def serve(self, work: Callable[[], Coroutine[None, None, None]], two_way: bool) -> None:
        """Runs the handler until it returns, the key is revoked or `end` is called. A two-way
        handler hears of that from `read`, so it can first answer what it has read."""
        await self._transport.accept()
        task = asyncio.create_task(work())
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
            for one in (task, *self._guards):
                one.cancel()

    def guard(self, watch: Coroutine[None, None, None]) -> None:
        """Runs beside the handler, and ends the stream with what it raises."""

        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and isinstance(
                error := task.exception(), Refusal | Unavailable
            ):
                self.end(error)

        self._guards.append(asyncio.create_task(watch))
        self._guards[-1].add_done_callback(ended)

    def end(self, error: Refusal | Unavailable) -> None:
        if not self._ended.done():
            self._ended.set_result(error)
            if self._reading is not None:
                self._reading.reschedule(0)

    async def read(self) -> Any:
        """None when the client has finished writing."""
        if not self._ended.done():
            try:
                async with asyncio.timeout(None) as self._reading:
                    return await self._transport.read()
            except TimeoutError:
                pass
            finally:
                self._reading = None
        raise self._ended.result()

    async def write(self, response: Response) -> None:
        patience = self._patience
        try:
            async with asyncio.timeout(patience):
                await self._transport.write(response)
        except TimeoutError:
            message = f"this stream was not read for {patience:g} s; open it again and keep reading"
            raise Refusal(Reason.SLOW_READER, message) from None

"""Each market stream is shared among its subscribers.

One task computes and encodes a stream's events, and every subscribed socket is sent the same bytes.
The task stops when the last socket unsubscribes.
"""

import asyncio
from collections.abc import Callable, Coroutine, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

import orjson

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import Refusal
from crossbook_gateway import failures
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.http.binance.context import BinanceContext
from crossbook_gateway.http.frames import framed
from crossbook_gateway.http.sockets import WebSocket
from crossbook_gateway.streaming.pacing import Lane, Pacer

T = TypeVar("T")
U = TypeVar("U")
Source = Callable[["SharedStream"], Coroutine[None, None, None]]
_ITEMS_PER_SLICE = 200


async def paced(
    pacer: Pacer, caller: Caller, work: Callable[[T], U], items: Iterable[T]
) -> list[U]:
    """Map `work` over the items in slices, within the CPU time that the pacer gives to streams."""
    done, left = list[U](), iter(items)
    while True:
        with pacer.charged(Lane.CURSORS):
            done += (part := list(map(work, islice(left, _ITEMS_PER_SLICE))))
        if len(part) < _ITEMS_PER_SLICE:
            return done
        await pacer.acquire(Lane.CURSORS, caller.name)
        await asyncio.sleep(0)


class SharedStream:
    def __init__(self, context: BinanceContext, name: str, source: Source, opener: Caller) -> None:
        self.context, self.name, self.references = context, name, 0
        # The stream is paced under the name of the caller that opened it. It has none of that
        # caller's limits, which would otherwise end it for everyone.
        self.caller = Caller(opener.name)
        self.failure: Unavailable | None = None
        # Each socket maps to whether it wants events wrapped with the stream's name.
        self.subscribers: dict[WebSocket, bool] = {}
        self._started = asyncio.Event()
        self._snapshot: bytes | None = None
        self._wrapper = b'{"stream":%b,"data":' % orjson.dumps(name)
        self.task = asyncio.create_task(self._run(source))

    async def _run(self, source: Source) -> None:
        try:
            await source(self)
        except Exception as error:
            expected = isinstance(error, Refusal | Unavailable)
            why = str(error) if expected else failures.record("stream", error).message
            self.failure = Unavailable(f"{self.name} has ended: {why}")
            self._started.set()
            for socket in self.subscribers:
                socket.stream.end(self.failure)

    async def started(self) -> None:
        """Wait until the stream has started. A subscriber then gets every change that a later query
        does not include."""
        await self._started.wait()
        if self.failure is not None:
            raise Unavailable(str(self.failure))

    def subscribe(self, socket: WebSocket, is_wrapped: bool) -> None:
        self.subscribers[socket] = is_wrapped
        if self.failure is not None:
            socket.stream.end(self.failure)
        elif self._snapshot is not None:
            socket.post(self._frames([self._snapshot], is_wrapped))

    def publish(self, events: list[bytes], snapshot: bytes | None = None) -> None:
        """Send events to every subscriber. The first call marks the stream as started, and
        `snapshot` is the first event that later subscribers get."""
        self._started.set()
        self._snapshot = snapshot
        if events:
            with self.context.api.pacer.charged(Lane.WRITES):
                frames = {one: self._frames(events, one) for one in set(self.subscribers.values())}
                for socket, is_wrapped in self.subscribers.items():
                    socket.post(frames[is_wrapped])

    def _frames(self, events: list[bytes], is_wrapped: bool) -> bytes:
        return framed([self._wrapper + one + b"}" for one in events] if is_wrapped else events)


class SharedStreams:
    def __init__(self, context: BinanceContext) -> None:
        self.context = context
        self._open: dict[str, SharedStream] = {}

    @contextmanager
    def acquire(self, name: str, source: Source, socket: WebSocket) -> Iterator[SharedStream]:
        stream, opener = self._open.get(name), socket.stream.caller
        if stream is None or stream.failure is not None:
            stream = self._open[name] = SharedStream(self.context, name, source, opener)
        stream.references += 1
        try:
            yield stream
        finally:
            stream.subscribers.pop(socket, None)
            stream.references -= 1
            if not stream.references:
                stream.task.cancel()
                if self._open.get(name) is stream:
                    del self._open[name]

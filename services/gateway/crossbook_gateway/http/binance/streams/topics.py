"""The market streams that have watchers. Each is worked out and encoded once, for all of them."""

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
from crossbook_gateway.http.sockets import Socket
from crossbook_gateway.streaming.pacing import Lane, Pacer

T = TypeVar("T")
U = TypeVar("U")
Source = Callable[["Topic"], Coroutine[None, None, None]]
_A_TURN = 200


async def paced(pace: Pacer, caller: Caller, work: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Out of the time that streams get."""
    done, left = list[U](), iter(items)
    while True:
        with pace.charged(Lane.CURSORS):
            done += (part := list(map(work, islice(left, _A_TURN))))
        if len(part) < _A_TURN:
            return done
        await pace.turn(Lane.CURSORS, caller.name)
        await asyncio.sleep(0)


class Topic:
    def __init__(self, venue: BinanceContext, name: str, source: Source, opener: Caller) -> None:
        self.venue, self.name, self.holders = venue, name, 0
        # It takes its turns as the one who opened it, but no limit of theirs may end it for others.
        self.caller = Caller(opener.name)
        self.failure: Unavailable | None = None
        # Each with whether it wants events wrapped with their stream's name.
        self.watchers: dict[Socket, bool] = {}
        self._started = asyncio.Event()
        self._state: bytes | None = None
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
            for socket in self.watchers:
                socket.stream.end(self.failure)

    async def started(self) -> None:
        """From then on, a watcher misses nothing that a later query would not show."""
        await self._started.wait()
        if self.failure is not None:
            raise Unavailable(str(self.failure))

    def watch(self, socket: Socket, is_wrapped: bool) -> None:
        self.watchers[socket] = is_wrapped
        if self.failure is not None:
            socket.stream.end(self.failure)
        elif self._state is not None:
            socket.post(self._frames([self._state], is_wrapped))

    def publish(self, events: list[bytes], state: bytes | None = None) -> None:
        """The first call starts the topic. `state` is the event that later watchers begin with."""
        self._started.set()
        self._state = state
        if events:
            with self.venue.api.pace.charged(Lane.WRITES):
                frames = {one: self._frames(events, one) for one in set(self.watchers.values())}
                for socket, is_wrapped in self.watchers.items():
                    socket.post(frames[is_wrapped])

    def _frames(self, events: list[bytes], is_wrapped: bool) -> bytes:
        return framed([self._wrapper + one + b"}" for one in events] if is_wrapped else events)


class Topics:
    def __init__(self, venue: BinanceContext) -> None:
        self.venue = venue
        self._open: dict[str, Topic] = {}

    @contextmanager
    def holding(self, name: str, source: Source, socket: Socket) -> Iterator[Topic]:
        topic = self._open.get(name)
        if topic is None or topic.failure is not None:
            topic = self._open[name] = Topic(self.venue, name, source, socket.stream.caller)
        topic.holders += 1
        try:
            yield topic
        finally:
            topic.watchers.pop(socket, None)
            topic.holders -= 1
            if not topic.holders:
                topic.task.cancel()
                if self._open.get(name) is topic:
                    del self._open[name]

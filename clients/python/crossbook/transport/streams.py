"""Streams that open again by themselves, from where they were."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, Generic, Self, TypeVar

import grpc

from crossbook.errors import Unavailable
from crossbook.transport.connection import PASSING, Connection, translated

T = TypeVar("T")
Response = TypeVar("Response")


class Feed(Generic[Response]):
    """One server stream at a time."""

    def __init__(self, connection: Connection, method: Any) -> None:
        self._connection, self._method = connection, method
        self._call: grpc.aio.UnaryStreamCall[Any, Response] | None = None

    @property
    def is_open(self) -> bool:
        return self._call is not None

    async def open(self, request: object) -> Response:
        """Gives the first response."""

        async def attempt() -> Response:
            metadata = self._connection.metadata
            self._call = self._method(request, metadata=metadata, wait_for_ready=True)
            return await self._read()

        return await self._connection.persist(attempt)

    async def read(self) -> Response | None:
        """None when the stream has broken in a way that opening it again can mend."""
        try:
            return await self._read()
        except PASSING:
            return None

    async def _read(self) -> Response:
        call = self._call
        try:
            response: Any = grpc.aio.EOF if call is None else await call.read()
            if response is grpc.aio.EOF:
                raise Unavailable("the gateway ended the stream")
        except BaseException as error:
            self.close()
            if isinstance(error, grpc.aio.AioRpcError):
                raise translated(error) from None
            # gRPC reports a call that was closed under its reader as the reader's cancellation.
            task = asyncio.current_task()
            if isinstance(error, asyncio.CancelledError) and task and not task.cancelling():
                raise Unavailable("the stream was closed") from None
            raise
        return response  # type: ignore[no-any-return]

    def close(self) -> None:
        if self._call is not None:
            self._call.cancel()
            self._call = None


class _Reopening(Generic[T]):
    def __init__(self, feed: Callable[[], Feed[Any]]) -> None:
        self._new_feed = feed
        self._feed: Feed[Any] | None = None
        # Each with its mark, if it has one.
        self._ready: deque[tuple[T, int]] = deque()
        self._receiving: asyncio.Task[None] | None = None
        self._closed = False

    async def _opening_request(self) -> object:
        raise NotImplementedError

    async def _keep(self, response: Any) -> None:
        raise NotImplementedError

    def _hand_out(self) -> T:
        return self._ready.popleft()[0]

    async def __aenter__(self) -> Self:
        if self._feed is None:
            await self._await_response()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._closed = True
        if self._receiving is not None:
            self._receiving.cancel()
            await asyncio.gather(self._receiving, return_exceptions=True)
        if self._feed is not None:
            self._feed.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        while not self._closed:
            if self._ready:
                return self._hand_out()
            await self._await_response()
        raise StopAsyncIteration

    async def _await_response(self) -> None:
        """In a task, because gRPC ends a stream whose reader is cancelled, as by a timeout."""
        task = self._receiving = self._receiving or asyncio.create_task(self._receive())
        await asyncio.wait([task])
        if self._receiving is task and not self._closed:
            self._receiving = None
            task.result()

    async def _receive(self) -> None:
        feed = self._feed = self._feed or self._new_feed()
        try:
            if feed.is_open:
                response = await feed.read()
            else:
                response = await feed.open(await self._opening_request())
            if response is not None:
                await self._keep(response)
        except BaseException:
            # A response may have been read and not kept.
            feed.close()
            raise


class Stream(_Reopening[T]):
    """Numbered entries with no gap and no repeat, across lost connections and restarts.

    Entering it with `async with` fixes its start. If the exchange stays away for the client's
    timeout, it raises Unavailable; iterating again goes on from the same place.
    """

    def __init__(
        self,
        feed: Callable[[], Feed[Any]],
        request: Callable[[int | None, int], Awaitable[object]],
        unpack: Callable[[Any], Awaitable[tuple[list[T], int]]],
        cursor: int | None,
        mark: int = 0,
    ) -> None:
        """`unpack` gives a response's entries and the number of the last."""
        super().__init__(feed)
        # The number of the last entry handed out. A later stream can start from it.
        self.cursor = cursor
        # That entry's mark, or 0. Given with the cursor, it lets the exchange tell another history.
        self.mark = mark
        self._request, self._unpack = request, unpack

    async def _opening_request(self) -> object:
        return await self._request(self.cursor, self.mark)

    async def _keep(self, response: Any) -> None:
        entries, last = await self._unpack(response)
        self.cursor = last - len(entries)
        marks = list(response.marks) or [0] * max(1, len(entries))
        if entries:
            self._ready += zip(entries, marks, strict=True)
        else:
            self.mark = marks[0]

    def _hand_out(self) -> T:
        self.cursor = (self.cursor or 0) + 1
        entry, self.mark = self._ready.popleft()
        return entry


class Updates(_Reopening[T]):
    """Things as they stand, and then each again when it has changed. After a lost connection it
    starts over from how they stand then."""

    def __init__(
        self,
        feed: Callable[[], Feed[Any]],
        request: Callable[[], Awaitable[object]],
        unpack: Callable[[Any], Awaitable[list[T]]],
    ) -> None:
        super().__init__(feed)
        self._request, self._unpack = request, unpack

    async def _opening_request(self) -> object:
        return await self._request()

    async def _keep(self, response: Any) -> None:
        self._ready += [(entry, 0) for entry in await self._unpack(response)]

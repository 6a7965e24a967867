"""These streams reopen by themselves after a failure, and resume where they were."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, Generic, Self, TypeVar

import grpc

from crossbook.errors import Unavailable
from crossbook.transport.connection import RETRYABLE, Connection, from_rpc_error

T = TypeVar("T")
Response = TypeVar("Response")


class ServerStream(Generic[Response]):
    """This wraps a server-streaming RPC, and has at most one call of it open at a time."""

    def __init__(self, connection: Connection, method: Any) -> None:
        self._connection, self._method = connection, method
        self._call: grpc.aio.UnaryStreamCall[Any, Response] | None = None

    @property
    def is_open(self) -> bool:
        return self._call is not None

    async def open(self, request: object) -> Response:
        """Open a call, with retries, and return its first response."""

        async def attempt() -> Response:
            metadata = self._connection.metadata
            self._call = self._method(request, metadata=metadata, wait_for_ready=True)
            return await self._read()

        return await self._connection.retry(attempt)

    async def read(self) -> Response | None:
        """Return the next response, or None if the stream broke and should be reopened."""
        try:
            return await self._read()
        except RETRYABLE:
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
                raise from_rpc_error(error) from None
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


class _ReopeningStream(AsyncIterator[T]):
    """This is an async iterator over a server stream, which it reopens when that breaks."""

    def __init__(self, source: Callable[[], ServerStream[Any]]) -> None:
        self._new_source = source
        self._source: ServerStream[Any] | None = None
        # Each buffered entry is paired with its mark, or with 0 if it has none.
        self._buffer: deque[tuple[T, int]] = deque()
        self._receiving: asyncio.Task[None] | None = None
        self._closed = False

    async def _opening_request(self) -> object:
        raise NotImplementedError

    async def _buffer_entries(self, response: Any) -> None:
        raise NotImplementedError

    def _pop_entry(self) -> T:
        return self._buffer.popleft()[0]

    async def __aenter__(self) -> Self:
        if self._source is None:
            await self._await_response()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._closed = True
        if self._receiving is not None:
            self._receiving.cancel()
            await asyncio.gather(self._receiving, return_exceptions=True)
        if self._source is not None:
            self._source.close()

    async def __anext__(self) -> T:
        while not self._closed:
            if self._buffer:
                return self._pop_entry()
            await self._await_response()
        raise StopAsyncIteration

    async def _await_response(self) -> None:
        """Receive in a separate task, since gRPC ends a stream whose reader is cancelled."""
        task = self._receiving = self._receiving or asyncio.create_task(self._receive())
        await asyncio.wait([task])
        if self._receiving is task and not self._closed:
            self._receiving = None
            task.result()

    async def _receive(self) -> None:
        source = self._source = self._source or self._new_source()
        try:
            if source.is_open:
                response = await source.read()
            else:
                response = await source.open(await self._opening_request())
            if response is not None:
                await self._buffer_entries(response)
        except BaseException:
            # A response may have been read but not buffered, so the stream must be reopened.
            source.close()
            raise


class Stream(_ReopeningStream[T]):
    """A Stream yields numbered entries with no gap or repeat, across reconnections and restarts.

    Entering it with `async with` fixes its start. If the exchange is unreachable for the client's
    timeout, it raises Unavailable, and iterating again resumes from the same place.
    """

    def __init__(
        self,
        feed: Callable[[], ServerStream[Any]],
        request: Callable[[int | None, int], Awaitable[object]],
        unpack: Callable[[Any], Awaitable[tuple[list[T], int]]],
        cursor: int | None,
        mark: int = 0,
    ) -> None:
        """`unpack` returns a response's entries and the number of the last one."""
        super().__init__(feed)
        # This is the number of the last entry that was yielded. A later stream can resume from it.
        self.cursor = cursor
        # This is that entry's mark, or 0. Given with the cursor, it lets the exchange detect that
        # it has been restored from a backup and has another entry there.
        self.mark = mark
        self._request, self._unpack = request, unpack

    async def _opening_request(self) -> object:
        return await self._request(self.cursor, self.mark)

    async def _buffer_entries(self, response: Any) -> None:
        entries, last = await self._unpack(response)
        self.cursor = last - len(entries)
        marks = list(response.marks) or [0] * max(1, len(entries))
        if entries:
            self._buffer += zip(entries, marks, strict=True)
        else:
            self.mark = marks[0]

    def _pop_entry(self) -> T:
        self.cursor = (self.cursor or 0) + 1
        entry, self.mark = self._buffer.popleft()
        return entry


class Updates(_ReopeningStream[T]):
    """An Updates stream yields the current values, and then each again when it changes.

    After a lost connection, it starts over with the values that are current then.
    """

    def __init__(
        self,
        feed: Callable[[], ServerStream[Any]],
        request: Callable[[], Awaitable[object]],
        unpack: Callable[[Any], Awaitable[list[T]]],
    ) -> None:
        super().__init__(feed)
        self._request, self._unpack = request, unpack

    async def _opening_request(self) -> object:
        return await self._request()

    async def _buffer_entries(self, response: Any) -> None:
        self._buffer += [(entry, 0) for entry in await self._unpack(response)]

"""A WebSocket is limited and paced like any other anonymous stream."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from http import HTTPStatus

import orjson
from aiohttp import WSCloseCode, WSMsgType, web

from crossbook_common.values.errors import Reason, Refusal, invalid
from crossbook_gateway import failures, metrics
from crossbook_gateway.access.permissions import Permission, Who
from crossbook_gateway.access.streams import Response, ServerStream, StreamTransport
from crossbook_gateway.api import Api
from crossbook_gateway.http.frames import framed
from crossbook_gateway.http.messages import BadHttp, connection_of, origin_of
from crossbook_gateway.streaming.pacing import Lane

_MAX_MESSAGE_BYTES = 64 * 1024
_MAX_BACKLOG_BYTES = 8 * 1024 * 1024
_BYTES_PER_WRITE = 64 * 1024
# A ping goes out after this much silence, and its pong is due in half as long.
_HEARTBEAT_SECONDS = 60
_CLOSING_SECONDS = 1
# A close frame has room for a reason of this many bytes.
_MAX_REASON_BYTES = 123


class WebSocket(StreamTransport):
    stream: ServerStream

    def __init__(self, api: Api, request: web.BaseRequest) -> None:
        self._api, self._request, self._connection = api, request, connection_of(request)
        self.origin = origin_of(request)
        self._socket = web.WebSocketResponse(
            timeout=_CLOSING_SECONDS,
            autoping=False,
            heartbeat=_HEARTBEAT_SECONDS,
            compress=False,
            max_msg_size=_MAX_MESSAGE_BYTES,
        )
        self._backlog, self._backlog_bytes = deque[bytes](), 0
        self._has_backlog = asyncio.Event()

    async def admit(self, resources: ExitStack) -> None:
        """Admit the socket, which counts against the limits until `resources` is closed."""
        if self._request.method != "GET" or not self._socket.can_prepare(self._request):
            raise BadHttp(HTTPStatus.UPGRADE_REQUIRED, "this path takes a WebSocket")
        size, anyone = len(self._request.raw_path), Permission(Who.ANYONE)
        admission = self._api.admission
        self.stream = await admission.open_stream(anyone, self.origin, size, self, resources)

    async def serve(
        self, name: str, answer: Callable[[str], Awaitable[None]]
    ) -> web.StreamResponse:
        """Answer one message at a time until either side closes. `name` labels the metrics."""

        async def handler() -> None:
            self.stream.add_monitor(self._send_backlog())
            while (message := await self.stream.read()) is not None:
                await answer(message)
                await asyncio.sleep(0)

        code, reason = WSCloseCode.OK, ""
        try:
            with suppress(ConnectionError):
                await self.stream.serve(handler, two_way=True)
            metrics.CALLS.labels(name, "OK").inc()
        except Exception as error:
            reason, is_refusal = failures.record(name, error).message, isinstance(error, Refusal)
            code = WSCloseCode.POLICY_VIOLATION if is_refusal else WSCloseCode.TRY_AGAIN_LATER
        if self._socket.prepared:
            encoded = reason.encode("ascii", "replace")[:_MAX_REASON_BYTES]
            await self._socket.close(code=code, message=encoded)
        return self._socket

    def charge(self, commands: int, size: int = 0) -> None:
        self._api.budgets.charge(self.stream.caller, commands, size)

    def post(self, frames: bytes) -> None:
        """Buffer frames for a paced write, or end the stream if its buffer is full."""
        if self._backlog_bytes > _MAX_BACKLOG_BYTES:
            message = f"this socket fell {_MAX_BACKLOG_BYTES} bytes behind; connect again"
            self.stream.end(Refusal(Reason.SLOW_READER, message))
            return
        self._backlog.append(frames)
        self._backlog_bytes += len(frames)
        self._has_backlog.set()

    async def reply(self, content: object) -> None:
        await self.write(framed([orjson.dumps(content)]))

    async def _send_backlog(self) -> None:
        pacer, backlog = self._api.pacer, self._backlog
        while True:
            await self._has_backlog.wait()
            await pacer.acquire(Lane.WRITES, self.stream.caller.name)
            parts, size = [], 0
            while backlog and size < _BYTES_PER_WRITE:
                parts.append(backlog.popleft())
                size += len(parts[-1])
            self._backlog_bytes -= size
            if not backlog:
                self._has_backlog.clear()
            await self.write(pacer.charge_bytes(Lane.WRITES, b"".join(parts)))

    async def accept(self) -> None:
        await self._socket.prepare(self._request)

    async def read(self) -> str | None:
        while True:
            message = await self._socket.receive()
            if message.type is WSMsgType.TEXT:
                return str(message.data)
            if message.type is WSMsgType.BINARY:
                raise invalid("send JSON in text frames")
            if message.type not in (WSMsgType.PING, WSMsgType.PONG):
                return None
            self.charge(1)
            if message.type is WSMsgType.PING:
                await self._socket.pong(message.data)
            await asyncio.sleep(0)

    async def write(self, response: Response) -> None:
        """Write complete frames, unpaced. The connection drops a client that is slow to read."""
        transport = self._connection.transport
        if transport is not None and not (transport.is_closing() or self._socket.closed):
            assert isinstance(response, bytes)
            transport.write(response)
            await self._connection.writable.wait()

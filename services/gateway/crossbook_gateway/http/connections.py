"""HTTP connections are accepted up to a limit, and dropped if they are slow or idle."""

import asyncio
import resource
import socket
import ssl
from contextlib import suppress
from typing import cast

from aiohttp import web

from crossbook_common.values.errors import Refusal
from crossbook_gateway import metrics
from crossbook_gateway.access.origin import Origin, address_of
from crossbook_gateway.access.pool import FairPool
from crossbook_gateway.access.rate_limit import RateLimit
from crossbook_gateway.http.read_throttle import ReadThrottle, parsing_budget
from crossbook_gateway.settings import Limits

# This is longer than the minute for which load balancers keep an idle connection.
_IDLE_SECONDS = 75
_MAX_HEADERS = 64
_MAX_HEADER_BYTES = 4096
_MAX_URL_BYTES = 16 * 1024
_ACCEPT_RETRY_SECONDS = 0.1
# These costs are in seconds of CPU. They are estimates, since the event loop does the work.
_ACCEPT_COST, _HANDSHAKE_COST = 0.0005, 0.002


class _Deadline:
    """This timer drops its connection unless it is cleared in time."""

    def __init__(self, connection: "HttpConnection") -> None:
        self._connection = connection
        self._timer: asyncio.TimerHandle | None = None

    def set(self, seconds: float) -> None:
        self.clear()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._connection.drop)

    def clear(self) -> None:
        if self._timer is not None:
            self._timer.cancel()


class HttpConnection(web.RequestHandler):
    """A connection adds deadlines and read throttling to aiohttp's protocol, which would wait for
    ever for a request's headers or for a client to read."""

    def __init__(self, server: web.Server, limits: Limits, budget: RateLimit, address: str) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            lingering_time=1,
            max_headers=_MAX_HEADERS,
            max_field_size=_MAX_HEADER_BYTES,
            max_line_size=_MAX_URL_BYTES,
            read_bufsize=_MAX_URL_BYTES,
        )
        self.limits, self._budget, self._address = limits, budget, address
        self.writable, self.lost = asyncio.Event(), asyncio.Event()
        self._read_deadline, self._write_deadline = _Deadline(self), _Deadline(self)
        self._is_idle = False
        # aiohttp clears its own `transport` as soon as it starts to close it, so `drop` uses this.
        self._throttle: ReadThrottle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.writable.set()
        self._read_deadline.set(self.limits.slow_sender_seconds)
        raw_transport, parse = cast(asyncio.Transport, transport), super().data_received
        self._throttle = ReadThrottle(raw_transport, parse, self._budget, self._address)
        super().connection_made(cast(asyncio.Transport, self._throttle))

    def data_received(self, data: bytes) -> None:
        if not data or self._throttle is None:
            # aiohttp calls this with no data to resume parsing what it has buffered.
            super().data_received(data)
            return
        if self._is_idle:
            self._is_idle = False
            self._read_deadline.set(self.limits.slow_sender_seconds)
        self._throttle.receive(data)

    def begin_request(self) -> None:
        self._is_idle = False
        self._read_deadline.clear()

    def end_request(self) -> None:
        if not self.lost.is_set():
            self._is_idle = True
            self._read_deadline.set(_IDLE_SECONDS)

    def pause_writing(self) -> None:
        super().pause_writing()
        self.writable.clear()
        self._write_deadline.set(self.limits.slow_reader_seconds)

    def resume_writing(self) -> None:
        super().resume_writing()
        self.writable.set()
        self._write_deadline.clear()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._throttle = None
        self._read_deadline.clear()
        self._write_deadline.clear()
        self.writable.set()
        self.lost.set()

    def drop(self) -> None:
        if self._throttle is not None:
            self._throttle.abort()


class ConnectionAcceptor:
    """The acceptor runs its own loop, so that a connection counts before its TLS handshake."""

    def __init__(self, server: web.Server, tls: ssl.SSLContext | None, limits: Limits) -> None:
        self._server, self._tls, self._limits = server, tls, limits
        self._pool = FairPool("connections", _connection_limit(limits.http_connections))
        self._budget = parsing_budget()
        self._tasks: set[asyncio.Task[None]] = set()
        metrics.HTTP_CONNECTIONS.set_function(lambda: len(self._tasks))

    async def accept(self, listener: socket.socket) -> None:
        loop, trusted = asyncio.get_running_loop(), self._limits.exempt + self._limits.proxies
        while True:
            try:
                accepted, peer = await loop.sock_accept(listener)
            except OSError:
                await asyncio.sleep(_ACCEPT_RETRY_SECONDS)
                continue
            self._admit(accepted, *address_of(Origin("", peer[0]), trusted, ()))
            # Let the new task start. If it were evicted before that, it would not close its socket.
            await asyncio.sleep(0)

    def _admit(self, accepted: socket.socket, address: str, is_trusted: bool) -> None:
        try:
            self._pool.make_room(address, 1)
        except Refusal as refusal:
            metrics.REFUSALS.labels(refusal.reason.name).inc()
            accepted.close()
            return
        task = asyncio.create_task(self._serve(accepted, address, is_trusted))
        allocation = self._pool.acquire(address, 1, task.cancel)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.remove)
        task.add_done_callback(lambda _: self._pool.release(allocation))

    async def _serve(self, accepted: socket.socket, address: str, is_trusted: bool) -> None:
        if not is_trusted:
            self._budget.debit(address, _HANDSHAKE_COST if self._tls else _ACCEPT_COST)
            try:
                await asyncio.sleep(self._budget.seconds_until(address, 0))
            except asyncio.CancelledError:
                accepted.close()
                raise
        connection = HttpConnection(self._server, self._limits, self._budget, address)
        timeout = self._limits.slow_sender_seconds if self._tls else None
        try:
            with suppress(OSError):
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: connection, accepted, ssl=self._tls, ssl_handshake_timeout=timeout
                )
                await connection.lost.wait()
        finally:
            connection.drop()

    async def drop_all(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


def _connection_limit(wanted: int) -> int:
    """Return the connection limit, after raising the limit on open files if need be. Connections
    get at most half of the files, since the log and the store need some too."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < 2 * wanted:
        with suppress(OSError, ValueError):
            raised = 2 * wanted if hard < 0 else min(2 * wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
            soft = raised
        return soft // 2
    return wanted

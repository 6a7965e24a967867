"""Accepts connections, as many as there is room for, and drops those that dawdle."""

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
from crossbook_gateway.access.pool import Pool
from crossbook_gateway.access.rate_limit import RateLimit
from crossbook_gateway.http.read_throttle import ReadThrottle, parsing_time
from crossbook_gateway.settings import Limits

# Longer than the minute for which load balancers keep an idle connection.
_IDLE_SECONDS = 75
_MOST_HEADERS, _LONGEST_HEADER, _LONGEST_URL = 64, 4096, 16 * 1024
_ACCEPT_RETRY_SECONDS = 0.1
# In seconds. The loop does this work out of sight, so these are estimates.
_ACCEPT_COST, _HANDSHAKE_COST = 0.0005, 0.002


class _Deadline:
    def __init__(self, connection: "Connection") -> None:
        self._connection = connection
        self._timer: asyncio.TimerHandle | None = None

    def set(self, seconds: float) -> None:
        self.clear()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._connection.drop)

    def clear(self) -> None:
        if self._timer is not None:
            self._timer.cancel()


class Connection(web.RequestHandler):
    """aiohttp itself would wait for ever for a request's head, or for a client to read."""

    def __init__(self, server: web.Server, limits: Limits, budget: RateLimit, address: str) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            lingering_time=1,
            max_headers=_MOST_HEADERS,
            max_field_size=_LONGEST_HEADER,
            max_line_size=_LONGEST_URL,
            read_bufsize=_LONGEST_URL,
        )
        self.limits, self._budget, self._address = limits, budget, address
        self.writable, self.lost = asyncio.Event(), asyncio.Event()
        self._reading, self._writing = _Deadline(self), _Deadline(self)
        self._is_idle = False
        # aiohttp forgets its transport as soon as it starts to close it.
        self._wire: ReadThrottle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.writable.set()
        self._reading.set(self.limits.slow_sender_seconds)
        wire, parse = cast(asyncio.Transport, transport), super().data_received
        self._wire = ReadThrottle(wire, parse, self._budget, self._address)
        super().connection_made(cast(asyncio.Transport, self._wire))

    def data_received(self, data: bytes) -> None:
        if not data or self._wire is None:
            # aiohttp's own call, to go on with what it already has.
            super().data_received(data)
            return
        if self._is_idle:
            self._is_idle = False
            self._reading.set(self.limits.slow_sender_seconds)
        self._wire.receive(data)

    def begin_request(self) -> None:
        self._is_idle = False
        self._reading.clear()

    def end_request(self) -> None:
        if not self.lost.is_set():
            self._is_idle = True
            self._reading.set(_IDLE_SECONDS)

    def pause_writing(self) -> None:
        super().pause_writing()
        self.writable.clear()
        self._writing.set(self.limits.slow_reader_seconds)

    def resume_writing(self) -> None:
        super().resume_writing()
        self.writable.set()
        self._writing.clear()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._wire = None
        self._reading.clear()
        self._writing.clear()
        self.writable.set()
        self.lost.set()

    def drop(self) -> None:
        if self._wire is not None:
            self._wire.abort()


class Connections:
    """It accepts by itself, so that a connection counts from before its TLS handshake."""

    def __init__(self, server: web.Server, tls: ssl.SSLContext | None, limits: Limits) -> None:
        self._server, self._tls, self._limits = server, tls, limits
        self._pool = Pool("connections", _room_for(limits.http_connections))
        self._budget = parsing_time()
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
            self._seat(accepted, *address_of(Origin("", peer[0]), trusted, ()))
            # A task that was evicted before its first step would not close its socket.
            await asyncio.sleep(0)

    def _seat(self, accepted: socket.socket, address: str, is_trusted: bool) -> None:
        try:
            self._pool.make_room(address, 1)
        except Refusal as refusal:
            metrics.REFUSALS.labels(refusal.reason.name).inc()
            accepted.close()
            return
        task = asyncio.create_task(self._serve(accepted, address, is_trusted))
        seat = self._pool.take(address, 1, task.cancel)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.remove)
        task.add_done_callback(lambda _: self._pool.leave(seat))

    async def _serve(self, accepted: socket.socket, address: str, is_trusted: bool) -> None:
        if not is_trusted:
            self._budget.debit(address, _HANDSHAKE_COST if self._tls else _ACCEPT_COST)
            try:
                await asyncio.sleep(self._budget.seconds_until(address, 0))
            except asyncio.CancelledError:
                accepted.close()
                raise
        connection = Connection(self._server, self._limits, self._budget, address)
        patience = self._limits.slow_sender_seconds if self._tls else None
        try:
            with suppress(OSError):
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: connection, accepted, ssl=self._tls, ssl_handshake_timeout=patience
                )
                await connection.lost.wait()
        finally:
            connection.drop()

    async def drop_all(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


def _room_for(wanted: int) -> int:
    """At most half of the files that the process may open: the log and the store need some too."""
    allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= allowed < 2 * wanted:
        with suppress(OSError, ValueError):
            raised = 2 * wanted if most < 0 else min(2 * wanted, most)
            resource.setrlimit(resource.RLIMIT_NOFILE, (raised, most))
            allowed = raised
        return allowed // 2
    return wanted

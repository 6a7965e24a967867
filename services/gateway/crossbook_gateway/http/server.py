"""The HTTP server: its port, its TLS, and which part serves which path."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable
from functools import cache

from aiohttp import web

from crossbook_bus.errors import Fault
from crossbook_gateway.api import Api
from crossbook_gateway.http import connect
from crossbook_gateway.http.binance import market_socket, request_socket, rest
from crossbook_gateway.http.binance.context import BinanceContext
from crossbook_gateway.http.binance.streams.topics import Topics
from crossbook_gateway.http.connections import Connections
from crossbook_gateway.http.messages import connection_of
from crossbook_gateway.http.page_files import page_files
from crossbook_gateway.settings import GatewaySettings

_BACKLOG = 1024


class HttpListener:
    def __init__(
        self, settings: GatewaySettings, listen: tuple[str, int], api: Callable[[], Api]
    ) -> None:
        """`api` raises Unavailable until the gateway can serve."""
        # It would log each malformed request, with the stranger's text.
        logging.getLogger("aiohttp").setLevel(logging.CRITICAL)
        self._api, self._files = api, page_files()
        self._venue = cache(lambda: BinanceContext(api()))
        self._topics = cache(lambda: Topics(self._venue()))
        self._server, tls = web.Server(self._handle), _tls(settings)
        self._connections = Connections(self._server, tls, settings.limits)
        self._listener, address = _listen(*listen)
        self.url = f"{'https' if tls else 'http'}://{address}/"
        self._accepting = asyncio.create_task(self._connections.accept(self._listener))

    async def close(self, grace_seconds: float) -> None:
        self._accepting.cancel()
        await asyncio.wait([self._accepting])
        self._listener.close()
        self._server.pre_shutdown()
        if grace_seconds:
            await self._server.shutdown(grace_seconds)
        await self._connections.drop_all()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = connection_of(request)
        connection.begin_request()
        try:
            # Or a run of pipelined requests that are all refused would never let others in.
            await asyncio.sleep(0)
            return await self._route(request)
        finally:
            connection.end_request()

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        path = request.path
        if path.startswith(connect.PREFIX):
            return await connect.serve(self._api, request)
        if path in self._files and request.method in ("GET", "HEAD"):
            return self._files[path].response(request)
        if path.rstrip("/") == request_socket.PATH:
            return await request_socket.serve(self._venue, request)
        if path.removeprefix("/").partition("/")[0] in market_socket.ROOTS:
            return await market_socket.serve(self._topics, request)
        return await rest.serve(self._venue, request)


def _tls(settings: GatewaySettings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        raise Fault(f"cannot use the TLS files for HTTP: {error}") from None
    return context


def _listen(host: str, port: int) -> tuple[socket.socket, str]:
    is_six = ":" in host
    shown = f"[{host}]" if is_six else host
    try:
        listener = socket.create_server(
            (host, port),
            family=socket.AF_INET6 if is_six else socket.AF_INET,
            backlog=_BACKLOG,
            dualstack_ipv6=host == "::" and socket.has_dualstack_ipv6(),
        )
    except OSError:
        raise Fault(f"cannot listen on {shown}:{port}: it is in use or not local") from None
    listener.setblocking(False)
    return listener, f"{shown}:{listener.getsockname()[1]}"

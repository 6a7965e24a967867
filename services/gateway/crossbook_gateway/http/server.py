"""The HTTP server opens its port, with TLS if it is configured, and routes requests by path."""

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
from crossbook_gateway.http.binance.streams.shared import SharedStreams
from crossbook_gateway.http.connections import ConnectionAcceptor
from crossbook_gateway.http.messages import connection_of
from crossbook_gateway.http.page_files import page_files
from crossbook_gateway.settings import GatewaySettings

_BACKLOG = 1024


class HttpListener:
    def __init__(
        self, settings: GatewaySettings, listen: tuple[str, int], api: Callable[[], Api]
    ) -> None:
        """`api` raises Unavailable until the gateway can serve."""
        # aiohttp would log each malformed request, including text that the client controls.
        logging.getLogger("aiohttp").setLevel(logging.CRITICAL)
        self._api, self._files = api, page_files()
        self._binance = cache(lambda: BinanceContext(api()))
        self._shared_streams = cache(lambda: SharedStreams(self._binance()))
        self._server, tls = web.Server(self._handle), _tls(settings)
        self._connections = ConnectionAcceptor(self._server, tls, settings.limits)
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
            # Yield to the event loop, or a run of refused pipelined requests would starve others.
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
            return await request_socket.serve(self._binance, request)
        if path.removeprefix("/").partition("/")[0] in market_socket.ROOTS:
            return await market_socket.serve(self._shared_streams, request)
        return await rest.serve(self._binance, request)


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
    is_ipv6 = ":" in host
    url_host = f"[{host}]" if is_ipv6 else host
    try:
        listener = socket.create_server(
            (host, port),
            family=socket.AF_INET6 if is_ipv6 else socket.AF_INET,
            backlog=_BACKLOG,
            dualstack_ipv6=host == "::" and socket.has_dualstack_ipv6(),
        )
    except OSError:
        raise Fault(f"cannot listen on {url_host}:{port}: it is in use or not local") from None
    listener.setblocking(False)
    return listener, f"{url_host}:{listener.getsockname()[1]}"

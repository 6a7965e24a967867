"""Tracks a process's health, and serves /metrics, /healthz and /readyz from a thread, so that they
still answer when the event loop is blocked."""

import asyncio
import socket
import sys
import threading
import time
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from wsgiref.simple_server import WSGIRequestHandler, make_server
from wsgiref.types import StartResponse, WSGIEnvironment

import structlog
from prometheus_client import make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.runtime import metrics
from crossbook_bus.topology import Address

_logger = structlog.get_logger()


class Health:
    """What each part of the process has reported. An unready process cannot serve for now, and a
    stuck one will not recover without a restart."""

    def __init__(self, stuck_seconds: float) -> None:
        self.stuck_seconds = stuck_seconds
        self._unready: dict[str, str] = {}
        self._stuck: dict[str, str] = {}
        self._outages: dict[str, Outage | None] = {}
        self._last_heartbeat = time.monotonic()

    def report(self, part: str, unready: str | Unavailable = "", stuck: str = "") -> None:
        self._outages[part] = unready.outage if isinstance(unready, Unavailable) else None
        unready = str(unready)
        if stuck and not self._stuck.get(part):
            _logger.error("stuck", reason=stuck)
        routine = unready.startswith(("starting", "loading", "stopping"))
        if unready and not routine and unready != self._unready.get(part):
            _logger.warning("not ready", reason=unready)
        self._unready[part], self._stuck[part] = unready, stuck

    def why_stuck(self) -> str:
        silence = time.monotonic() - self._last_heartbeat
        if silence > self.stuck_seconds:
            return f"the event loop has been blocked for {silence:.0f} s"
        return next(filter(None, list(self._stuck.values())), "")

    def why_unready(self) -> str:
        return self.why_stuck() or next(filter(None, list(self._unready.values())), "")

    def has_outage(self, outage: Outage) -> bool:
        return outage in list(self._outages.values())

    async def heartbeat(self) -> None:
        while True:
            self._last_heartbeat = time.monotonic()
            await asyncio.sleep(min(1, self.stuck_seconds / 4))


class StallDetector:
    """Detects a reader that is alive but has stopped consuming the records that wait for it."""

    def __init__(self, stuck_seconds: float) -> None:
        self._stuck_seconds = stuck_seconds
        # Each position is kept with the time when it last advanced or had nothing to read.
        self._seen: dict[Address, tuple[int, float]] = {}
        self._stuck: set[Address] = set()

    def reset(self) -> None:
        """Reset the timers during an outage, which a restart of this process would not end."""
        self._seen, self._stuck = {}, set()

    def why_stuck(
        self,
        positions: Mapping[Address, int],
        ends: Mapping[Address, int],
        reloaded: Collection[Address] = (),
    ) -> str:
        """Return why a reader is stuck, or an empty string. The position of a shard in `reloaded`
        shows another owner's progress, not this reader's."""
        now, before = time.monotonic(), self._seen
        self._seen = {}
        self._stuck.intersection_update(ends)
        for address, position in positions.items():
            last, since = before.get(address, (-1, now))
            since = since if last == position < ends[address] else now
            self._seen[address] = (position, since)
            if now - since > self._stuck_seconds:
                self._stuck.add(address)
            elif position != last and address not in reloaded:
                self._stuck.discard(address)
        waited = f"records have waited over {self._stuck_seconds:g} s"
        return f"the reader of {min(self._stuck)} is stuck: {waited}" if self._stuck else ""


class _QuietHandler(WSGIRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        """Do not log probes and scrapes."""


def serve_http(health: Health, host: str, port: int) -> None:
    metrics.READY.set_function(lambda: not health.why_unready())
    for outage in Outage:
        metrics.OUTAGE.labels(outage).set_function(partial(health.has_outage, outage))
    scrape = make_wsgi_app()
    checks = {"/healthz": health.why_stuck, "/readyz": health.why_unready}

    def route(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        check = checks.get(request["PATH_INFO"])
        if check is None:
            body: Iterable[bytes] = scrape(request, respond)
            return body
        problem = check()
        status = "503 Service Unavailable" if problem else "200 OK"
        respond(status, [("Content-Type", "text/plain")])
        return [f"{problem or 'ok'}\n".encode()]

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: object, client_address: object) -> None:
            # A probe that times out resets its connection, which is no error of this server's.
            if not isinstance(sys.exception(), ConnectionError):
                _logger.error("probe failed", exc_info=True)

    try:
        server = make_server(host, port, route, Server, _QuietHandler)
    except OSError as error:
        raise Fault(
            f"cannot serve metrics on {host}:{port}: {error.strerror}; set another --metrics-listen"
        ) from None
    threading.Thread(target=server.serve_forever, daemon=True).start()

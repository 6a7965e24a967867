"""Serves /metrics, /healthz and /readyz from a thread, so that a stuck event loop still shows."""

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
    """Unready: cannot serve for now. Stuck: will not recover without a restart."""

    def __init__(self, stuck_seconds: float) -> None:
        self.stuck_seconds = stuck_seconds
        self._unready: dict[str, str] = {}
        self._stuck: dict[str, str] = {}
        self._outages: dict[str, Outage | None] = {}
        self._beat = time.monotonic()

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
        silence = time.monotonic() - self._beat
        if silence > self.stuck_seconds:
            return f"the event loop has not turned for {silence:.0f} s"
        return next(filter(None, list(self._stuck.values())), "")

    def why_unready(self) -> str:
        return self.why_stuck() or next(filter(None, list(self._unready.values())), "")

    def suffers(self, outage: Outage) -> bool:
        return outage in list(self._outages.values())

    async def beat(self) -> None:
        while True:
            self._beat = time.monotonic()
            await asyncio.sleep(min(1, self.stuck_seconds / 4))


class StallDetector:
    """Finds a reader that is alive but has stopped taking the records that wait for it."""

    def __init__(self, stuck_seconds: float) -> None:
        self._stuck_seconds = stuck_seconds
        # Each position, and when it last moved or had nothing to read.
        self._seen: dict[Address, tuple[int, float]] = {}
        self._stuck: set[Address] = set()

    def forget(self) -> None:
        """An outage is no fault of this process, and a restart would not end it."""
        self._seen, self._stuck = {}, set()

    def why_stuck(
        self,
        positions: Mapping[Address, int],
        ends: Mapping[Address, int],
        reloaded: Collection[Address] = (),
    ) -> str:
        """A position that was `reloaded` has moved by another owner's work, not by the reader's."""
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
        if not self._stuck:
            return ""
        return (
            f"the reader of {min(self._stuck)} is stuck: "
            f"records have waited over {self._stuck_seconds:g} s"
        )


class _QuietHandler(WSGIRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        """Probes and scrapes are not news."""


def serve_http(health: Health, host: str, port: int) -> None:
    metrics.READY.set_function(lambda: not health.why_unready())
    for outage in Outage:
        metrics.OUTAGE.labels(outage).set_function(partial(health.suffers, outage))
    scrape = make_wsgi_app()
    checks = {"/healthz": health.why_stuck, "/readyz": health.why_unready}

    def route(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        check = checks.get(request["PATH_INFO"])
        if check is None:
            body: Iterable[bytes] = scrape(request, respond)
            return body
        problem = check()
        respond(
            "503 Service Unavailable" if problem else "200 OK", [("Content-Type", "text/plain")]
        )
        return [f"{problem or 'ok'}\n".encode()]

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: object, client_address: object) -> None:
            # A probe that gives up resets its connection.
            if not isinstance(sys.exception(), ConnectionError):
                _logger.error("probe failed", exc_info=True)

    try:
        server = make_server(host, port, route, Server, _QuietHandler)
    except OSError as error:
        raise Fault(
            f"cannot serve metrics on {host}:{port}: {error.strerror}; set another --metrics-listen"
        ) from None
    threading.Thread(target=server.serve_forever, daemon=True).start()

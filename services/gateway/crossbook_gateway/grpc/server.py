"""The gRPC server, with its options, its port and TLS."""

import logging
from collections.abc import Callable

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2_grpc

from crossbook_bus.errors import Fault
from crossbook_gateway.api import SERVICES, Api
from crossbook_gateway.grpc.router import handlers
from crossbook_gateway.grpc.standard import HealthService, ReflectionService
from crossbook_gateway.settings import GatewaySettings

_SERVICE_NAMES = [service.full_name for service in SERVICES]


class GrpcListener:
    def __init__(self, settings: GatewaySettings, api: Callable[[], Api]) -> None:
        logging.getLogger("grpc._cython.cygrpc").addFilter(_is_worth_logging)
        self._server, self._health = _make_server(settings, api), HealthService(api)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        names = [*_SERVICE_NAMES, "grpc.health.v1.Health", reflection.SERVICE_NAME]
        reflection_pb2_grpc.add_ServerReflectionServicer_to_server(  # type: ignore[no-untyped-call]
            ReflectionService(api, names), self._server
        )
        self.address = _listen(self._server, settings)

    async def open(self) -> None:
        await self.set_health(ready=False)
        await self._server.start()

    async def set_health(self, ready: bool) -> None:
        states = health_pb2.HealthCheckResponse
        for name in ("", *_SERVICE_NAMES):
            await self._health.set(name, states.SERVING if ready else states.NOT_SERVING)

    async def close(self, grace_seconds: float) -> None:
        await self._health.enter_graceful_shutdown()
        await self._server.stop(grace_seconds)


def _make_server(settings: GatewaySettings, api: Callable[[], Api]) -> grpc.aio.Server:
    options = {
        # With port reuse, a second gateway on the port would silently take half of the connections.
        "grpc.so_reuseport": 0,
        "grpc.max_receive_message_length": settings.limits.message_bytes,
        # Keepalive pings detect clients that vanished with a stream open. Clients may ping too.
        "grpc.keepalive_time_ms": 30_000,
        "grpc.keepalive_timeout_ms": 10_000,
        "grpc.http2.ping_timeout_ms": 10_000,
        "grpc.http2.min_ping_interval_without_data_ms": 5000,
        "grpc.keepalive_permit_without_calls": 1,
        # By default gRPC cancels new calls once 1,000 are pending. These bounds are higher than the
        # gateway's own, whose refusals give a reason.
        "grpc.server.max_pending_requests": 2 * settings.limits.calls,
        "grpc.server.max_pending_requests_hard_limit": 4 * settings.limits.calls,
    }
    return grpc.aio.server(handlers=handlers(api), options=list(options.items()))


def _listen(server: grpc.aio.Server, settings: GatewaySettings) -> str:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    address = f"{host}:{settings.port}"
    try:
        if settings.tls_cert is None or settings.tls_key is None:
            return f"{host}:{server.add_insecure_port(address)}"
        pair = (settings.tls_key.read_bytes(), settings.tls_cert.read_bytes())
        return f"{host}:{server.add_secure_port(address, grpc.ssl_server_credentials([pair]))}"
    except OSError as error:
        raise Fault(f"cannot read the TLS files: {error}") from None
    except RuntimeError:
        also = ", or the TLS certificate and key are not a PEM pair" if settings.tls_cert else ""
        raise Fault(f"cannot listen on {address}: it is in use or not local{also}") from None


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop the error that gRPC logs when a client disconnects while its status is being sent. It is
    harmless, and after a successful call no handler can catch it."""
    return not (record.exc_info and isinstance(record.exc_info[1], grpc.aio.InternalError))

"""gRPC's standard health and reflection streams run under the public limits."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from google.protobuf.message import Message
from grpc_health.v1.health import aio as health_aio
from grpc_reflection.v1alpha import reflection

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import Refusal
from crossbook_gateway.access.permissions import Permission, Who
from crossbook_gateway.access.streams import Handler
from crossbook_gateway.api import Api
from crossbook_gateway.grpc.router import GrpcTransport, fail, origin_of

# One reflection stream answers this many requests. Describing the whole API takes about a dozen.
_MAX_REFLECTION_REQUESTS = 200
_PUBLIC = Permission(Who.ANYONE)


class HealthService(health_aio.HealthServicer):
    def __init__(self, api: Callable[[], Api]) -> None:
        super().__init__()
        self._api = api

    async def Watch(self, request: Any, context: Any) -> None:
        watch = super().Watch
        await _serve_stream(self._api, "Watch", context, lambda: watch(request, context))


class ReflectionService(reflection.aio.ReflectionServicer):
    def __init__(self, api: Callable[[], Api], names: Sequence[str]) -> None:
        super().__init__(names)
        self._api = api

    async def ServerReflectionInfo(self, requests: Any, context: Any) -> Any:
        responses: Any = super().ServerReflectionInfo(requests, context)

        async def answer() -> None:
            answered = 0
            async for response in responses:
                await context.write(response)
                if (answered := answered + 1) == _MAX_REFLECTION_REQUESTS:
                    return

        await _serve_stream(self._api, "ServerReflectionInfo", context, answer)


async def _serve_stream(api: Callable[[], Api], name: str, context: Any, handler: Handler) -> None:
    try:
        admission = api().admission
    except Unavailable:
        # A gateway that is not ready has no limits yet, but must still report its health.
        return await handler()
    with ExitStack() as resources:
        try:
            origin, transport = origin_of(context), GrpcTransport(context, Message)
            stream = await admission.open_stream(_PUBLIC, origin, 0, transport, resources)
            await stream.serve(handler, two_way=False)
        except (Refusal, Unavailable) as error:
            await fail(name, context, error)

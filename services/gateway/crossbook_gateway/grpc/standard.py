"""gRPC's standard health and reflection services. Their streams count like any keyless one."""

from collections.abc import Callable, Coroutine, Sequence
from contextlib import ExitStack
from typing import Any

from google.protobuf.message import Message
from grpc_health.v1.health import aio as health_aio
from grpc_reflection.v1alpha import reflection

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import Refusal
from crossbook_gateway.access.permissions import Permission, Who
from crossbook_gateway.api import Api
from crossbook_gateway.grpc.router import GrpcTransport, fail, origin_of

# On one stream. Describing the whole API takes about a dozen.
_MOST_QUESTIONS = 200


class Health(health_aio.HealthServicer):
    def __init__(self, api: Callable[[], Api]) -> None:
        super().__init__()
        self._api = api

    async def Watch(self, request: Any, context: Any) -> None:
        watch = super().Watch
        await _as_a_stream(self._api, "Watch", context, lambda: watch(request, context))


class Reflection(reflection.aio.ReflectionServicer):
    def __init__(self, api: Callable[[], Api], names: Sequence[str]) -> None:
        super().__init__(names)
        self._api = api

    async def ServerReflectionInfo(self, requests: Any, context: Any) -> Any:
        responses: Any = super().ServerReflectionInfo(requests, context)

        async def answer() -> None:
            answered = 0
            async for response in responses:
                await context.write(response)
                if (answered := answered + 1) == _MOST_QUESTIONS:
                    return

        await _as_a_stream(self._api, "ServerReflectionInfo", context, answer)


async def _as_a_stream(
    api: Callable[[], Api], name: str, context: Any, work: Callable[[], Coroutine[None, None, None]]
) -> None:
    try:
        gate = api().gate
    except Unavailable:
        # A gateway that cannot serve yet must still say so.
        return await work()
    with ExitStack() as held:
        try:
            transport = GrpcTransport(context, Message)
            stream = await gate.open_stream(
                Permission(Who.ANYONE), origin_of(context), 0, transport, held
            )
            await stream.serve(work, two_way=False)
        except (Refusal, Unavailable) as error:
            await fail(name, context, error)

"""Each gRPC call is routed to the `Api` method of the same name."""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NoReturn, TypeAlias
from urllib.parse import unquote

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from crossbook_common.values.errors import invalid
from crossbook_gateway import failures, metrics
from crossbook_gateway.access.origin import Origin
from crossbook_gateway.access.streams import Response, StreamTransport
from crossbook_gateway.api import SERVICES, Api

Context: TypeAlias = "grpc.aio.ServicerContext[bytes, bytes]"
MethodHandler: TypeAlias = "grpc.RpcMethodHandler[bytes, bytes]"


def handlers(api: Callable[[], Api]) -> list[grpc.GenericRpcHandler]:
    """Return a handler for each service. `api` raises Unavailable until the gateway is ready."""
    return [
        grpc.method_handlers_generic_handler(
            service.full_name, {method.name: _route(api, method) for method in service.methods}
        )
        for service in SERVICES
    ]


def _route(api: Callable[[], Api], method: MethodDescriptor) -> MethodHandler:
    name, request_type = method.name, GetMessageClass(method.input_type)
    metrics.start_call_counts(name)
    succeeded = metrics.CALLS.labels(name, "OK")

    async def unary(data: bytes, context: Context) -> bytes:
        began = time.perf_counter()
        request = partial(_decode, request_type, data)
        try:
            response = await api().call(name, origin_of(context), len(data), request)
        except Exception as error:
            await fail(name, context, error)
        finally:
            seconds.observe(time.perf_counter() - began)
        succeeded.inc()
        return _encode(response)

    async def streaming(data: Any, context: Context) -> None:
        request = None if method.client_streaming else partial(_decode, request_type, data)
        size = 0 if method.client_streaming else len(data)
        transport = GrpcTransport(context, request_type)
        # The final status is queued behind any unread messages, so the stream counts against the
        # limits until the status has been sent.
        with ExitStack() as resources:
            try:
                await api().stream(name, origin_of(context), size, request, transport, resources)
            except Exception as error:
                await fail(name, context, error)
        succeeded.inc()

    if method.client_streaming:
        return grpc.stream_stream_rpc_method_handler(streaming)
    if method.server_streaming:
        return grpc.unary_stream_rpc_method_handler(streaming)
    seconds = metrics.REQUEST_SECONDS.labels(name)
    return grpc.unary_unary_rpc_method_handler(unary)


class GrpcTransport(StreamTransport):
    def __init__(self, context: Context, request_type: type[Message]) -> None:
        self._context, self._request_type = context, request_type

    async def accept(self) -> None:
        # If gRPC sent the headers with a first write that was then cancelled, it would send them
        # again with the status, and fail.
        await self._context.send_initial_metadata(())

    async def read(self) -> Message | None:
        data = await self._context.read()
        return _decode(self._request_type, data) if isinstance(data, bytes) else None

    async def write(self, response: Response) -> None:
        await self._context.write(_encode(response))


async def fail(method: str, context: Context, error: Exception) -> NoReturn:
    """Record the error, and end the call with its status."""
    if isinstance(error, grpc.aio.InternalError):
        # gRPC raises this on a write to a client that has disconnected.
        raise asyncio.CancelledError from None
    code, message, trailers = failures.record(method, error)
    await context.abort(grpc.StatusCode[code], message, trailers)


def origin_of(context: Context) -> Origin:
    metadata: Any = context.invocation_metadata() or ()
    keys = [value for name, value in metadata if name == "authorization"]
    if len(keys) > 1:
        raise invalid("the metadata `authorization` is given twice")
    # gRPC gives the peer in a form such as ipv6:%5B::1%5D:51234.
    peer = unquote(context.peer().partition(":")[2])
    forwarded = ",".join(value for name, value in metadata if name == "x-forwarded-for")
    return Origin("".join(keys), peer, forwarded, context.time_remaining())


def _decode(message_type: type[Message], data: bytes) -> Message:
    try:
        return message_type.FromString(data)
    except DecodeError:
        message = f"the request is not a valid {message_type.__name__}, or its text is not UTF-8"
        raise invalid(message) from None


def _encode(response: Response) -> bytes:
    return response if isinstance(response, bytes) else response.SerializeToString()

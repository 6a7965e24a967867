"""Each unary RPC is served as `POST /crossbook.v1.Service/Method`, in Connect's JSON protocol."""

import asyncio
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

from aiohttp import web
from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor, MethodDescriptor
from google.protobuf.message import Message

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import invalid, quoted
from crossbook_gateway import failures, metrics
from crossbook_gateway.api import SERVICES, Api
from crossbook_gateway.http import messages, proto_json
from crossbook_gateway.http.messages import BadHttp
from crossbook_gateway.replica.slices import map_in_slices

PREFIX = "/crossbook.v1."
_METHODS = {
    f"/{service.full_name}/{method.name}": method
    for service in SERVICES
    for method in service.methods
}
_STATUSES = {
    "UNAUTHENTICATED": HTTPStatus.UNAUTHORIZED,
    "PERMISSION_DENIED": HTTPStatus.FORBIDDEN,
    "NOT_FOUND": HTTPStatus.NOT_FOUND,
    "ALREADY_EXISTS": HTTPStatus.CONFLICT,
    "RESOURCE_EXHAUSTED": HTTPStatus.TOO_MANY_REQUESTS,
    "INTERNAL": HTTPStatus.INTERNAL_SERVER_ERROR,
    "UNAVAILABLE": HTTPStatus.SERVICE_UNAVAILABLE,
    "DEADLINE_EXCEEDED": HTTPStatus.GATEWAY_TIMEOUT,
}
_CODES_OF_BAD_HTTP = {
    HTTPStatus.NOT_FOUND: "UNIMPLEMENTED",
    HTTPStatus.METHOD_NOT_ALLOWED: "UNIMPLEMENTED",
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE: "RESOURCE_EXHAUSTED",
}
# Protobuf's JSON is parsed and written in Python, which is expensive. So a request is also charged
# by its number of values, and a response by its size.
_MAX_VALUES = 2000
_VALUES_PER_COMMAND = 20
_BYTES_PER_ROW = 16


class _TimedOut(Unavailable):
    """The deadline that the client set has passed."""


async def serve(api: Callable[[], Api], request: web.BaseRequest) -> web.Response:
    method = _METHODS.get(request.path)
    name = "unknown" if method is None else method.name
    try:
        with metrics.REQUEST_SECONDS.labels(name).time():
            content = await _call(api, _validate_route(method, request), request)
    except Exception as error:
        code, message, _ = failures.record(name, error)
        code = "DEADLINE_EXCEEDED" if isinstance(error, _TimedOut) else code
        status = _STATUSES.get(code, HTTPStatus.BAD_REQUEST)
        if isinstance(error, BadHttp):
            code, status = _CODES_OF_BAD_HTTP.get(error.status, code), error.status
        return messages.error_response({"code": code.lower(), "message": message}, status, error)
    metrics.CALLS.labels(name, "OK").inc()
    return messages.json_response(content)


def _validate_route(method: MethodDescriptor | None, request: web.BaseRequest) -> MethodDescriptor:
    if method is None:
        raise BadHttp(HTTPStatus.NOT_FOUND, f"there is no method {quoted(request.path)}")
    if method.server_streaming:
        raise BadHttp(HTTPStatus.NOT_FOUND, f"{method.name} is a stream; call it over gRPC")
    if request.method != "POST":
        raise BadHttp(HTTPStatus.METHOD_NOT_ALLOWED, f"call {method.name} with POST")
    if request.content_type != "application/json":
        raise BadHttp(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send `Content-Type: application/json`")
    if request.query_string:
        raise invalid("the URL takes no parameters; put the request's fields in the body")
    return method


async def _call(
    get_api: Callable[[], Api], method: MethodDescriptor, request: web.BaseRequest
) -> dict[str, Any]:
    api, seconds = get_api(), _timeout(request)
    size, max_bytes = request.content_length or 0, api.limits.message_bytes
    messages.check_size(size, max_bytes)
    origin = messages.origin_of(request)._replace(seconds_left=seconds)
    try:
        async with (
            asyncio.timeout(seconds) as timeout_scope,
            api.admit(method.name, origin, size) as caller,
        ):
            body = await messages.read_body(request, max_bytes)
            values = sum(map(body.count, (b",", b"[", b"{")))
            unpaid = min(values, _MAX_VALUES) // _VALUES_PER_COMMAND + (len(body) - size) // 1024
            api.budgets.debit(caller, unpaid)
            if values > _MAX_VALUES:
                raise invalid(f"the request holds over {_MAX_VALUES} values; send it over gRPC")
            response = await api.invoke(proto_json.parse(method.input_type, body), caller)
            api.budgets.debit_rows(caller, response.ByteSize() // _BYTES_PER_ROW)
            return await _to_json(response)
    except TimeoutError:
        if not timeout_scope.expired():
            raise
        raise _TimedOut("Connect-Timeout-Ms has passed, so the outcome is unknown") from None


def _timeout(request: web.BaseRequest) -> float | None:
    text = messages.header(request, "Connect-Timeout-Ms")
    if not text:
        return None
    if not (text.isascii() and text.isdigit() and len(text) <= 10):
        raise invalid(f"Connect-Timeout-Ms {quoted(text)} is not a number of up to 10 digits")
    return int(text) / 1000


async def _to_json(response: Message) -> dict[str, Any]:
    """Convert a response to JSON values. Other tasks run between slices of a long list."""
    fields = response.ListFields()
    others = type(response)(**{field.name: value for field, value in fields if not _is_list(field)})
    return json_format.MessageToDict(others) | {
        field.json_name: await map_in_slices(json_format.MessageToDict, value)
        for field, value in fields
        if _is_list(field)
    }


def _is_list(field: FieldDescriptor) -> bool:
    kind = field.message_type
    return field.is_repeated and kind is not None and not kind.GetOptions().map_entry

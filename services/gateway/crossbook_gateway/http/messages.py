"""Helpers that read an HTTP request's headers and body, and build JSON responses."""

import asyncio
import math
from http import HTTPStatus
from typing import cast

import orjson
from aiohttp import web
from aiohttp.http import HttpProcessingError

from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway.access.origin import Origin
from crossbook_gateway.http.connections import HttpConnection

_JSON_HEADERS = {
    "Content-Type": "application/json",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


class BadHttp(Refusal):
    """The request is invalid at the HTTP level. The response closes the connection."""

    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(Reason.INVALID_INPUT, message)
        self.status = status


def connection_of(request: web.BaseRequest) -> HttpConnection:
    return cast(HttpConnection, request.protocol)


def header(request: web.BaseRequest, name: str) -> str:
    """Return the value of a header that may be given once, or "" if it is absent."""
    first, *others = request.headers.getall(name, [""])
    if others:
        raise BadHttp(HTTPStatus.BAD_REQUEST, f"the header {name} is given twice")
    return first


def origin_of(request: web.BaseRequest) -> Origin:
    forwarded = ",".join(request.headers.getall("X-Forwarded-For", ()))
    return Origin(header(request, "Authorization"), request.remote or "", forwarded)


async def read_body(request: web.BaseRequest, max_bytes: int) -> bytes:
    if not request.body_exists:
        return b""
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise BadHttp(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send the body with no Content-Encoding")
    check_size(request.content_length or 0, max_bytes)
    body, seconds = bytearray(), connection_of(request).limits.slow_sender_seconds
    try:
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        async with asyncio.timeout(None if request.content.is_eof() else seconds):
            while part := await request.content.readany():
                body += part
                check_size(len(body), max_bytes)
    except TimeoutError:
        message = f"the body did not arrive in {seconds:g} s"
        raise BadHttp(HTTPStatus.REQUEST_TIMEOUT, message) from None
    except (OSError, web.RequestPayloadError, HttpProcessingError):
        raise BadHttp(HTTPStatus.BAD_REQUEST, "the body was cut off, or is malformed") from None
    return bytes(body)


def check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise BadHttp(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body is over {max_bytes} bytes")


def json_response(content: object, status: int = HTTPStatus.OK) -> web.Response:
    return web.Response(body=orjson.dumps(content), status=status, headers=_JSON_HEADERS)


def error_response(content: object, status: int, error: Exception) -> web.Response:
    response = json_response(content, status)
    if isinstance(error, Refusal):
        response.headers["crossbook-reason"] = f"REASON_{error.reason.name}"
        if error.reason is Reason.OVERLOADED:
            response.headers["Retry-After"] = str(math.ceil(error.retry_seconds))
    if isinstance(error, BadHttp):
        response.force_close()
    return response

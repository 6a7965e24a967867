"""Binance's REST API is served under /api/v3. Every unknown path gets its 404 here."""

from collections.abc import Callable
from http import HTTPStatus

from aiohttp import web

from crossbook_common.values.errors import quoted
from crossbook_gateway.http.binance import errors, signing
from crossbook_gateway.http.binance.context import BinanceContext
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode
from crossbook_gateway.http.binance.methods import METHODS, perform
from crossbook_gateway.http.binance.params import RequestParams
from crossbook_gateway.http.messages import BadHttp, header, json_response, origin_of, read_body

_MAX_BODY_BYTES = 16 * 1024
_ROUTES = {method.route.replace(" ", " /api/v3/"): method for method in METHODS}


async def serve(context: Callable[[], BinanceContext], request: web.BaseRequest) -> web.Response:
    route = f"{request.method} {request.path}"
    if (method := _ROUTES.get(route)) is None:
        missing = BadHttp(HTTPStatus.NOT_FOUND, f"{quoted(route)} is not supported here")
        return errors.response_to("unknown", missing)
    try:
        if header(request, "X-MBX-TIME-UNIT").upper() not in ("", "MILLISECOND"):
            raise BinanceRefusal(ErrorCode.UNSUPPORTED, "X-MBX-TIME-UNIT must be MILLISECOND")
        query, body = query_of(request), await read_body(request, _MAX_BODY_BYTES)
        params, origin = RequestParams.of_forms(query, body), origin_of(request)
        if method.is_signed:
            key_id = header(request, "X-MBX-APIKEY")
            payload = _without_signature(query) + _without_signature(body)
            origin = signing.signed(origin, key_id, params, payload)
        return json_response(await perform(context(), method, params, origin, len(query + body)))
    except Exception as error:
        return errors.response_to(method.name, error)


def query_of(request: web.BaseRequest) -> bytes:
    """Return the query string exactly as it was sent, since a signature covers those bytes."""
    return request.raw_path.partition("?")[2].encode(errors="surrogateescape")


def _without_signature(form: bytes) -> bytes:
    return b"&".join(part for part in form.split(b"&") if not part.startswith(b"signature="))

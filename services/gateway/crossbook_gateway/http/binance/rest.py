"""Requests under /api/v3, and the refusal of every path that nothing serves."""

from collections.abc import Callable
from http import HTTPStatus

from aiohttp import web

from crossbook_common.values.errors import quoted
from crossbook_gateway.http.binance import errors, signing
from crossbook_gateway.http.binance.context import BinanceContext
from crossbook_gateway.http.binance.methods import METHODS, perform
from crossbook_gateway.http.binance.params import Params
from crossbook_gateway.http.messages import BadHttp, header, json_response, origin_of, read_body

_MOST_BODY_BYTES = 16 * 1024
_ROUTES = {method.route.replace(" ", " /api/v3/"): method for method in METHODS}


async def serve(venue: Callable[[], BinanceContext], request: web.BaseRequest) -> web.Response:
    route = f"{request.method} {request.path}"
    if (method := _ROUTES.get(route)) is None:
        missing = BadHttp(HTTPStatus.NOT_FOUND, f"{quoted(route)} is not supported here")
        return errors.response_to("unknown", missing)
    try:
        if header(request, "X-MBX-TIME-UNIT").upper() not in ("", "MILLISECOND"):
            raise errors.Rejected(errors.Code.UNSUPPORTED, "X-MBX-TIME-UNIT must be MILLISECOND")
        query, body = query_of(request), await read_body(request, _MOST_BODY_BYTES)
        params, origin = Params.of_forms(query, body), origin_of(request)
        if method.is_signed:
            key_id = header(request, "X-MBX-APIKEY")
            origin = signing.signed(origin, key_id, params, _unsigned(query) + _unsigned(body))
        return json_response(await perform(venue(), method, params, origin, len(query + body)))
    except Exception as error:
        return errors.response_to(method.name, error)


def query_of(request: web.BaseRequest) -> bytes:
    """Exactly as it was sent."""
    return request.raw_path.partition("?")[2].encode(errors="surrogateescape")


def _unsigned(form: bytes) -> bytes:
    return b"&".join(part for part in form.split(b"&") if not part.startswith(b"signature="))

"""Errors are converted to the statuses, codes and messages that Binance's clients expect.

Some clients choose an exception by the exact `msg`. So where Binance has a fixed message, the real
cause goes in an extra field, `detail`.
"""

from enum import IntEnum
from http import HTTPStatus
from typing import Any

from aiohttp import web

from crossbook_bus.errors import Unavailable
from crossbook_common.values.errors import Reason, Refusal
from crossbook_gateway import failures
from crossbook_gateway.access.api_keys import BadSignature
from crossbook_gateway.http.messages import BadHttp, error_response


class ErrorCode(IntEnum):
    UNKNOWN = -1000
    DISCONNECTED = -1001
    TOO_MANY_REQUESTS = -1003
    TIMEOUT = -1007
    FILTER = -1013
    UNSUPPORTED = -1020
    TIMESTAMP = -1021
    SIGNATURE = -1022
    ILLEGAL_CHARACTERS = -1100
    TOO_MANY_PARAMETERS = -1101
    MISSING_PARAMETER = -1102
    UNKNOWN_PARAMETER = -1103
    NEEDLESS_PARAMETER = -1106
    NO_DEPTH = -1112
    TIME_IN_FORCE = -1115
    ORDER_TYPE = -1116
    SIDE = -1117
    INTERVAL = -1120
    SYMBOL = -1121
    BAD_COMBINATION = -1128
    BAD_PARAMETER = -1130
    RECV_WINDOW = -1131
    BAD_JSON = -1135
    ORDER_REJECTED = -2010
    CANCEL_REJECTED = -2011
    NO_SUCH_ORDER = -2013
    KEY_FORMAT = -2014
    KEY_REJECTED = -2015
    REPLACE_HALF_FAILED = -2021
    REPLACE_FAILED = -2022
    SUBSCRIPTION_ACTIVE = -2035
    SUBSCRIPTION_INACTIVE = -2036


_STATUSES = {
    ErrorCode.UNKNOWN: HTTPStatus.INTERNAL_SERVER_ERROR,
    ErrorCode.DISCONNECTED: HTTPStatus.SERVICE_UNAVAILABLE,
    ErrorCode.TIMEOUT: HTTPStatus.SERVICE_UNAVAILABLE,
    ErrorCode.TOO_MANY_REQUESTS: HTTPStatus.TOO_MANY_REQUESTS,
    ErrorCode.KEY_FORMAT: HTTPStatus.UNAUTHORIZED,
    ErrorCode.KEY_REJECTED: HTTPStatus.UNAUTHORIZED,
    ErrorCode.REPLACE_HALF_FAILED: HTTPStatus.CONFLICT,
}
_BY_REASON = {
    Reason.INVALID_INPUT: ErrorCode.BAD_PARAMETER,
    Reason.UNKNOWN_ASSET: ErrorCode.SYMBOL,
    Reason.NOT_FOUND: ErrorCode.NO_SUCH_ORDER,
    Reason.UNAUTHENTICATED: ErrorCode.KEY_REJECTED,
    Reason.PERMISSION_DENIED: ErrorCode.KEY_REJECTED,
    Reason.OVERLOADED: ErrorCode.TOO_MANY_REQUESTS,
    Reason.DEADLINE_PASSED: ErrorCode.TIMESTAMP,
    Reason.FORGOTTEN: ErrorCode.TIMEOUT,
    Reason.UPGRADE_NEEDED: ErrorCode.UNSUPPORTED,
    Reason.NO_HISTORY: ErrorCode.UNSUPPORTED,
    Reason.HISTORY_UNAVAILABLE: ErrorCode.DISCONNECTED,
}
_FILTERS = {
    Reason.PRICE_TICK: "PRICE_FILTER",
    Reason.SIGNIFICANT_FIGURES: "PRICE_FILTER",
    Reason.QUANTITY_STEP: "LOT_SIZE",
    Reason.NOTIONAL: "NOTIONAL",
    Reason.TOO_MANY_ORDERS: "MAX_NUM_ORDERS",
}
_REJECTIONS = {
    Reason.INSUFFICIENT_FUNDS: "Account has insufficient balance for requested action.",
    Reason.WOULD_TRIGGER: "Order would trigger immediately.",
    Reason.WOULD_TAKE: "Order would immediately match and take.",
    Reason.TRADING_RESTRICTED: "Market is closed.",
    Reason.ALREADY_EXISTS: "Duplicate order sent.",
}
_FIXED_MESSAGES = {
    ErrorCode.SYMBOL: "Invalid symbol.",
    ErrorCode.CANCEL_REJECTED: "Unknown order sent.",
    ErrorCode.NO_SUCH_ORDER: "Order does not exist.",
    ErrorCode.REPLACE_HALF_FAILED: "Order cancel-replace partially failed.",
    ErrorCode.REPLACE_FAILED: "Order cancel-replace failed.",
}


class BinanceRefusal(Refusal):
    """This refusal names its Binance code, where the gateway's own reason is too coarse."""

    def __init__(
        self, code: ErrorCode, message: str, reason: Reason = Reason.INVALID_INPUT, data: Any = None
    ) -> None:
        super().__init__(reason, message)
        self.code, self.data = code, data


class OutcomeUnknown(Unavailable):
    """A command was sent, and may have taken effect."""


def explain(method: str, error: Exception) -> tuple[int, dict[str, Any]]:
    """Return the error's status and body, and count the failure in the metrics of `method`."""
    message = failures.record(method, error).message
    status = error.status if isinstance(error, BadHttp) else _STATUSES.get(_code(error), 400)
    return status, body_of(error, message)


def body_of(error: Exception, message: str) -> dict[str, Any]:
    code, reason = _code(error), error.reason if isinstance(error, Refusal) else None
    fixed = _FIXED_MESSAGES.get(code)
    if reason in _FILTERS:
        fixed = f"Filter failure: {_FILTERS[reason]}"
    elif reason in _REJECTIONS:
        fixed = _REJECTIONS[reason]
    body: dict[str, Any] = {"code": int(code), "msg": fixed or message}
    if fixed:
        body["detail"] = message
    if isinstance(error, BinanceRefusal) and error.data is not None:
        body["data"] = error.data
    return body


def response_to(method: str, error: Exception) -> web.Response:
    status, body = explain(method, error)
    return error_response(body, status, error)


def _code(error: Exception) -> ErrorCode:
    if isinstance(error, BinanceRefusal):
        return error.code
    if isinstance(error, BadSignature):
        return ErrorCode.SIGNATURE
    if isinstance(error, BadHttp):
        return ErrorCode.UNSUPPORTED
    if isinstance(error, Refusal):
        default = ErrorCode.FILTER if error.reason in _FILTERS else ErrorCode.ORDER_REJECTED
        return _BY_REASON.get(error.reason, default)
    if isinstance(error, Unavailable):
        return ErrorCode.TIMEOUT if isinstance(error, OutcomeUnknown) else ErrorCode.DISCONNECTED
    return ErrorCode.UNKNOWN

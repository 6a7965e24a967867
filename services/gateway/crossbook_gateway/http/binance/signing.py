"""A signed request's key id, signature and period of validity."""

import re
from fractions import Fraction
from typing import NamedTuple

from crossbook_common.values.errors import Reason
from crossbook_common.values.times import NANOSECONDS
from crossbook_gateway.access.caller import Caller, denied
from crossbook_gateway.access.origin import Origin, RequestSignature
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode
from crossbook_gateway.http.binance.params import MILLISECOND, RequestParams

PARAMETERS = ("timestamp", "recvWindow", "signature")
_KEY_ID = re.compile(r"[0-9a-f]{16}")
_MAX_WINDOW_MS = 60_000
# A client's clock may be this far ahead of the exchange's.
_MAX_CLOCK_LEAD = NANOSECONDS
# A timestamp from here up is in microseconds. In milliseconds, it would be past the year 5000.
_MIN_MICROSECOND_TIMESTAMP = 10**14


class ReceiveWindow(NamedTuple):
    """A signed request is valid between these times, in Unix nanoseconds."""

    opens: int
    closes: int


def signed(origin: Origin, key_id: str, params: RequestParams, *payloads: bytes) -> Origin:
    """Return the origin with the request's signature attached, for admission to verify."""
    if _KEY_ID.fullmatch(key_id) is None:
        message = "the API key must be a key's key_id, the 16 hex digits after its cb_"
        raise BinanceRefusal(ErrorCode.KEY_FORMAT, message, Reason.UNAUTHENTICATED)
    return origin._replace(signature=RequestSignature(key_id, payloads, params.text("signature")))


def check_request(caller: Caller, params: RequestParams, now: int) -> ReceiveWindow:
    """Return a signed request's window. Refuse an operator's key, or a `now` outside the window."""
    if caller.operator:
        raise denied("this API acts for the key's own account, and an operator's key has none")
    stamp, length = params.integer("timestamp"), Fraction(params.decimal("recvWindow", "5000"))
    if length > _MAX_WINDOW_MS:
        raise BinanceRefusal(ErrorCode.RECV_WINDOW, f"recvWindow must be at most {_MAX_WINDOW_MS}")
    sent = stamp * (1000 if stamp >= _MIN_MICROSECOND_TIMESTAMP else MILLISECOND)
    window = ReceiveWindow(sent - _MAX_CLOCK_LEAD, sent + int(length * MILLISECOND))
    if not window.opens < now <= window.closes:
        how = "ahead of" if sent > now else "outside its recvWindow, behind"
        message = f"timestamp is {how} the exchange's clock by {abs(now - sent) // MILLISECOND} ms"
        raise BinanceRefusal(ErrorCode.TIMESTAMP, message, Reason.DEADLINE_PASSED)
    return window

"""What a signed request says of itself: whose it is, and for how long it holds."""

import re
from fractions import Fraction
from typing import NamedTuple

from crossbook_common.values.errors import Reason
from crossbook_common.values.times import NANOSECONDS
from crossbook_gateway.access.origin import Origin, Signature
from crossbook_gateway.http.binance.errors import Code, Rejected
from crossbook_gateway.http.binance.params import MILLISECOND, Params

PARAMETERS = ("timestamp", "recvWindow", "signature")
_KEY_ID = re.compile(r"[0-9a-f]{16}")
_LONGEST_WINDOW_MS = 60_000
# How far ahead a client's clock may be.
_AHEAD = NANOSECONDS
# In milliseconds this would be in the year 5138.
_LEAST_MICROSECONDS = 10**14


class Window(NamedTuple):
    """When a request is taken, in Unix nanoseconds."""

    opens: int
    closes: int


def signed(origin: Origin, key_id: str, params: Params, *payloads: bytes) -> Origin:
    if _KEY_ID.fullmatch(key_id) is None:
        raise Rejected(
            Code.KEY_FORMAT,
            "the API key must be a key's key_id, the 16 hex digits after its cb_",
            Reason.UNAUTHENTICATED,
        )
    return origin._replace(signature=Signature(key_id, payloads, params.text("signature")))


def window_of(params: Params, now: int) -> Window:
    stamp, length = params.whole("timestamp"), Fraction(params.decimal("recvWindow", "5000"))
    if length > _LONGEST_WINDOW_MS:
        raise Rejected(Code.RECV_WINDOW, f"recvWindow must be at most {_LONGEST_WINDOW_MS}")
    sent = stamp * (1000 if stamp >= _LEAST_MICROSECONDS else MILLISECOND)
    window = Window(sent - _AHEAD, sent + int(length * MILLISECOND))
    if not window.opens < now <= window.closes:
        how = "ahead of" if sent > now else "outside its recvWindow, behind"
        message = f"timestamp is {how} the exchange's clock by {abs(now - sent) // MILLISECOND} ms"
        raise Rejected(Code.TIMESTAMP, message, Reason.DEADLINE_PASSED)
    return window

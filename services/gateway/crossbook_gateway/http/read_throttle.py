"""Feeds a connection's bytes to its parser in slices, out of its address's share of the gateway's
time. Some input, such as a flood of empty frames, is dear to parse and never becomes a request that
could be charged."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from crossbook_gateway.access.rate_limit import RateLimit

_SLICE_BYTES = 2048
_SHARE, _BURST_SECONDS = 0.1, 0.2
# In seconds, for waking up. It keeps many connections of one address from doing only that.
_LOOK_COST = 10e-6


def parsing_time() -> RateLimit:
    """In seconds, by address."""
    return RateLimit(_SHARE, "take {} s", _BURST_SECONDS)


class ReadThrottle:
    """To the parser it is the transport, so that the pauses of the two do not clash."""

    def __init__(
        self,
        transport: asyncio.Transport,
        parse: Callable[[bytes], None],
        budget: RateLimit,
        address: str,
    ) -> None:
        self._transport, self._parse = transport, parse
        self._budget, self._address = budget, address
        self._backlog, self._is_wanted = bytearray(), True
        self._timer: asyncio.TimerHandle | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def pause_reading(self) -> None:
        self._is_wanted = False
        self._transport.pause_reading()

    def resume_reading(self) -> None:
        self._is_wanted = True
        self._feed_after(0)

    def receive(self, data: bytes) -> None:
        self._backlog += data
        if self._timer is None:
            self._feed()
        else:
            self._transport.pause_reading()

    def _feed_after(self, seconds: float) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(seconds, self._feed)

    def _feed(self) -> None:
        self._timer, began = None, time.thread_time()
        wait = self._budget.seconds_until(self._address, 0)
        if self._backlog and self._is_wanted and not wait and not self._transport.is_closing():
            part = bytes(self._backlog[:_SLICE_BYTES])
            del self._backlog[:_SLICE_BYTES]
            self._parse(part)
        self._budget.debit(self._address, time.thread_time() - began + _LOOK_COST)
        if self._transport.is_closing() or not self._is_wanted:
            return
        if self._backlog:
            self._transport.pause_reading()
            self._feed_after(wait)
        else:
            self._transport.resume_reading()

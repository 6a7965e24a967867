"""A limit on the CPU time that the gateway spends parsing one address's input.

Some input, such as a flood of empty frames, is expensive to parse and never becomes a request that
could be charged. So a connection's bytes reach the parser in slices, each slice is timed, and
reading pauses while the address is over its budget.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from crossbook_gateway.access.rate_limit import RateLimit

Parser = Callable[[bytes], None]
_SLICE_BYTES = 2048
_CPU_SHARE, _BURST_SECONDS = 0.1, 0.2
# Each wake-up is charged this many seconds, so that an address with many connections cannot keep
# the gateway busy with wake-ups alone.
_WAKEUP_COST = 10e-6


def parsing_budget() -> RateLimit:
    """Return a limit on the seconds of CPU that each address may use."""
    return RateLimit(_CPU_SHARE, "take {} s", _BURST_SECONDS)


class ReadThrottle:
    """The parser uses this as its transport, so that neither can resume reading while the other
    needs it paused."""

    def __init__(
        self, transport: asyncio.Transport, parse: Parser, budget: RateLimit, address: str
    ) -> None:
        self._transport, self._parse = transport, parse
        self._budget, self._address = budget, address
        self._buffer, self._parser_is_ready = bytearray(), True
        self._timer: asyncio.TimerHandle | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def pause_reading(self) -> None:
        self._parser_is_ready = False
        self._transport.pause_reading()

    def resume_reading(self) -> None:
        self._parser_is_ready = True
        self._feed_after(0)

    def receive(self, data: bytes) -> None:
        self._buffer += data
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
        if self._buffer and self._parser_is_ready and not wait and not self._transport.is_closing():
            part = bytes(self._buffer[:_SLICE_BYTES])
            del self._buffer[:_SLICE_BYTES]
            self._parse(part)
        self._budget.debit(self._address, time.thread_time() - began + _WAKEUP_COST)
        if self._transport.is_closing() or not self._parser_is_ready:
            return
        if self._buffer:
            self._transport.pause_reading()
            self._feed_after(wait)
        else:
            self._transport.resume_reading()

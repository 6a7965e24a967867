"""Bounds the share of a gateway's time that its streams use.

The pacer is a token bucket of seconds, which refills more slowly as the command rate rises. A
stream waits for a slot before each message. Its unsent changes are merged meanwhile, so a busy
gateway sends fewer and larger messages.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from enum import Enum, auto

# Streams get _MAX_SHARE / (1 + commands per second / _HALVING_RATE), and at least _MIN_SHARE.
_MAX_SHARE, _MIN_SHARE, _HALVING_RATE = 0.8, 0.1, 1000
# The command rate is averaged over this long.
_AVERAGING_SECONDS = 0.5
# Costs are in seconds. They are estimates, since the work of gRPC and the store cannot be timed.
_MESSAGE_COST, _BYTE_COST, _BURST = 250e-6, 2e-9, 0.004
_READ_COST, _ROW_COST = 300e-6, 30e-6
_MAX_DELAY_SECONDS = 0.01


class Lane(Enum):
    """A kind of work. Busy lanes get equal time."""

    # This lane writes trade and account streams, which fail if they fall too far behind.
    CURSORS = auto()
    # This lane writes all other streams.
    WRITES = auto()
    # These two compute what order book streams and latest-value streams will send.
    BOOKS = auto()
    LATEST_VALUES = auto()


class Pacer:
    def __init__(
        self, commands: Callable[[], int], cpu_time: Callable[[], float] = time.thread_time
    ) -> None:
        """`commands` returns how many commands the gateway has received so far."""
        self._cpu_time = cpu_time
        self._commands, self._loop = commands, asyncio.get_running_loop()
        self._counted, self._rate = commands(), 0.0
        self._credit, self._counted_at = _BURST, self._loop.time()
        self._spent, self._min_spent = dict.fromkeys(Lane, 0.0), 0.0
        # Names in a lane are served round robin, however many streams each has.
        self._waiting: dict[Lane, dict[Hashable, deque[asyncio.Future[None]]]] = {}
        self._timer: asyncio.TimerHandle | None = None

    def acquire(self, lane: Lane, name: Hashable) -> asyncio.Future[None]:
        """Return a future that completes when `name` may send a message, or do as much work."""
        slot = self._loop.create_future()
        self._waiting.setdefault(lane, {}).setdefault(name, deque()).append(slot)
        if self._timer is None:
            self._release()
        return slot

    def charge_bytes(self, lane: Lane, message: bytes) -> bytes:
        self._charge(lane, len(message) * _BYTE_COST)
        return message

    def charge_read(self, lane: Lane, rows: int) -> None:
        self._charge(lane, _READ_COST + rows * _ROW_COST)

    @contextmanager
    def charged(self, lane: Lane) -> Iterator[None]:
        """Charge the CPU time of a block, which must not await."""
        began = self._cpu_time()
        try:
            yield
        finally:
            self._charge(lane, self._cpu_time() - began)

    def _charge(self, lane: Lane, seconds: float) -> None:
        self._credit -= seconds
        # A lane accumulates no credit while it is idle.
        self._spent[lane] = max(self._spent[lane], self._min_spent) + seconds

    def _refill(self) -> float:
        """Add the credit for the time since the last refill, and return the current share."""
        now, count = self._loop.time(), self._commands()
        elapsed = now - self._counted_at
        recent_commands = self._rate * _AVERAGING_SECONDS + count - self._counted
        self._rate = recent_commands / (_AVERAGING_SECONDS + elapsed)
        self._counted, self._counted_at = count, now
        share = max(_MIN_SHARE, _MAX_SHARE / (1 + self._rate / _HALVING_RATE))
        self._credit = min(_BURST, self._credit + elapsed * share)
        return share

    def _release(self) -> None:
        share, waiting = self._refill(), self._waiting
        while waiting and self._credit > 0:
            lane = min(waiting, key=self._spent.__getitem__)
            self._min_spent = max(self._min_spent, self._spent[lane])
            names = waiting[lane]
            slots = names.pop(name := next(iter(names)))
            slot = slots.popleft()
            if slots:
                names[name] = slots
            elif not names:
                del waiting[lane]
            if not slot.done():
                slot.set_result(None)
                self._charge(lane, _MESSAGE_COST)
        delay = min((_BURST / 4 - self._credit) / share, _MAX_DELAY_SECONDS)
        self._timer = self._loop.call_later(delay, self._release) if waiting else None

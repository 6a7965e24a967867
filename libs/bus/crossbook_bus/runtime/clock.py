"""The clocks that timestamp a process's records.

An exchange in one process uses its machine's clock. In a cluster, the processes vote on the time
through the store, so that one wrong clock does no harm.
"""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from statistics import median_low

import structlog

from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime import metrics
from crossbook_bus.runtime.ports import ClockRegister

Timer = Callable[[], int]
_SECOND = 10**9
_ROUND_SECONDS = 0.5
# A machine uses its own clock while that is within this many nanoseconds of the agreed time.
_TOLERANCE = _SECOND // 10
_WARNING_SECONDS = 0.5
# The offset is the median of this many rounds, since the first after a step have few voters.
_ROUNDS_KEPT = 5
_logger = structlog.get_logger()


class Clock:
    """The machine's own clock, for an exchange in one process. Times are in nanoseconds."""

    # With only one clock, every record sets its shard's time, so a step back applies at once.
    is_single_process = True

    def __init__(self, wall: Timer | None = None, steady: Timer = time.monotonic_ns) -> None:
        self.name = secrets.token_hex(8)
        self._wall = wall or (lambda: time.time_ns())
        # This is a monotonic clock, whose origin is arbitrary.
        self.steady = steady

    def now(self) -> int:
        return self._wall()

    async def synchronize(self) -> None:
        """Synchronize with the other clocks. This must succeed once before `now` is called."""

    async def run(self) -> None:
        while not self.is_single_process:
            await asyncio.sleep(_ROUND_SECONDS)
            with suppress(Unavailable):
                await self.synchronize()


class AgreedClock(Clock):
    """The median of every process's clock and the store's. Between rounds, and while the store is
    unreachable, it advances with the monotonic clock and ignores steps of the wall clock."""

    is_single_process = False

    def __init__(
        self, register: ClockRegister, wall: Timer | None = None, steady: Timer = time.monotonic_ns
    ) -> None:
        super().__init__(wall, steady)
        self._register = register
        self._offset = self._wall() - steady()
        self._rounds: deque[int] = deque(maxlen=_ROUNDS_KEPT)
        self._outvoted = False

    def now(self) -> int:
        return self.steady() + self._offset

    async def synchronize(self) -> None:
        started, own = self.steady(), self._wall()
        readings = await self._register.vote(self.name, own)
        round_trip = self.steady() - started
        # Two clocks make no majority, so the time agreed so far gets a vote too.
        if len(readings) < 3 and self._rounds:
            readings.append(started + self._offset)
        agreed = median_low(readings)
        # The readings were taken at some point of the round trip.
        outvoted = not -_TOLERANCE <= agreed - own <= _TOLERANCE + round_trip
        self._rounds.append((agreed - round_trip // 2 if outvoted else own) - started)
        self._rounds.extend([self._rounds[0]] * (_ROUNDS_KEPT - len(self._rounds)))
        self._offset = median_low(self._rounds)
        self._report((own - started - self._offset) / _SECOND)

    def _report(self, seconds_ahead: float) -> None:
        metrics.CLOCK_ERROR.set(seconds_ahead)
        outvoted = abs(seconds_ahead) > _WARNING_SECONDS
        if outvoted and not self._outvoted:
            ahead = round(seconds_ahead, 1)
            _logger.warning("this machine's clock is outvoted", seconds_ahead=ahead)
        self._outvoted = outvoted

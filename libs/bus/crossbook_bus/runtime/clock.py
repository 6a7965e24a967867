"""The time that a process puts on its records. No single machine's clock decides it."""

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

_SECOND = 10**9
_ROUND_SECONDS = 0.5
# A machine's own clock is used while it is this near to the agreed time.
_TOLERANCE = _SECOND // 10
_WORTH_A_WARNING_SECONDS = 0.5
# The time moves once most of these say so: the first rounds after a step have few voters.
_ROUNDS_KEPT = 5
_logger = structlog.get_logger()


class Clock:
    """The machine's own, for an exchange in one process. Times are in nanoseconds."""

    # With no second opinion, each record sets its shard's time, so a step back shows at once.
    is_sole = True

    def __init__(
        self, wall: Callable[[], int] | None = None, steady: Callable[[], int] = time.monotonic_ns
    ) -> None:
        self.name = secrets.token_hex(8)
        self._wall, self._steady = wall or (lambda: time.time_ns()), steady

    def now(self) -> int:
        return self._wall()

    def steady(self) -> int:
        """A clock that never steps, and starts anywhere."""
        return self._steady()

    async def compare(self) -> None:
        """Must succeed once before the time is first used."""

    async def run(self) -> None:
        while not self.is_sole:
            await asyncio.sleep(_ROUND_SECONDS)
            with suppress(Unavailable):
                await self.compare()


class AgreedClock(Clock):
    """The median of every process's clock and the store's. Between rounds, and while the store is
    away, it runs on from the last round, whatever happens to this machine's clock."""

    is_sole = False

    def __init__(
        self,
        ballot: ClockRegister,
        wall: Callable[[], int] | None = None,
        steady: Callable[[], int] = time.monotonic_ns,
    ) -> None:
        super().__init__(wall, steady)
        self._ballot = ballot
        self._offset = self._wall() - steady()
        self._rounds: deque[int] = deque(maxlen=_ROUNDS_KEPT)
        self._outvoted = False

    def now(self) -> int:
        return self._steady() + self._offset

    async def compare(self) -> None:
        began, own = self._steady(), self._wall()
        readings = await self._ballot.vote(self.name, own)
        trip = self._steady() - began
        if len(readings) < 3 and self._rounds:
            readings.append(began + self._offset)
        agreed = median_low(readings)
        # The readings are from some moment of the trip.
        outvoted = not -_TOLERANCE <= agreed - own <= _TOLERANCE + trip
        self._rounds.append((agreed - trip // 2 if outvoted else own) - began)
        self._rounds.extend([self._rounds[0]] * (_ROUNDS_KEPT - len(self._rounds)))
        self._offset = median_low(self._rounds)
        self._report((own - began - self._offset) / _SECOND)

    def _report(self, seconds_ahead: float) -> None:
        metrics.CLOCK_ERROR.set(seconds_ahead)
        outvoted = abs(seconds_ahead) > _WORTH_A_WARNING_SECONDS
        if outvoted and not self._outvoted:
            _logger.warning(
                "this machine's clock is outvoted", seconds_ahead=round(seconds_ahead, 1)
            )
        self._outvoted = outvoted

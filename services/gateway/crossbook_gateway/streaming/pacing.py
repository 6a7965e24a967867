"""Bounds the share of a gateway's time that its streams take. While one waits for its turn, what it
has to send is merged, so a busy gateway sends fewer and larger messages."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from enum import Enum, auto

# Of the gateway's time. The most is halved at this many commands a second, and so on down.
_MOST_SHARE, _LEAST_SHARE, _HALVING_RATE = 0.8, 0.1, 1000
# Over which that rate is averaged.
_MEMORY_SECONDS = 0.5
# In seconds. gRPC and the store do their parts out of sight, so these are estimates.
_MESSAGE_COST, _BYTE_COST, _BURST = 250e-6, 2e-9, 0.004
_READ_COST, _ROW_COST = 300e-6, 30e-6
_LONGEST_NAP = 0.01


class Lane(Enum):
    # Writing to a stream of trades or of an account, which is lost if it falls far behind; writing
    # to any other; and working out what books and boards have to send.
    CURSORS = auto()
    WRITES = auto()
    BOOKS = auto()
    BOARDS = auto()


class Pacer:
    def __init__(
        self, commands: Callable[[], int], stopwatch: Callable[[], float] = time.thread_time
    ) -> None:
        """`commands` counts those that the gateway has taken."""
        self._stopwatch = stopwatch
        self._commands, self._loop = commands, asyncio.get_running_loop()
        self._counted, self._rate = commands(), 0.0
        self._credit, self._counted_at = _BURST, self._loop.time()
        # Busy lanes get equal time. The names in each take turns, however many streams they have.
        self._spent, self._least_spent = dict.fromkeys(Lane, 0.0), 0.0
        self._waiting: dict[Lane, dict[Hashable, deque[asyncio.Future[None]]]] = {}
        self._timer: asyncio.TimerHandle | None = None

    def turn(self, lane: Lane, name: Hashable) -> asyncio.Future[None]:
        """For one message, or as much other work."""
        turn = self._loop.create_future()
        self._waiting.setdefault(lane, {}).setdefault(name, deque()).append(turn)
        if self._timer is None:
            self._release()
        return turn

    def charge_bytes(self, lane: Lane, message: bytes) -> bytes:
        self._charge(lane, len(message) * _BYTE_COST)
        return message

    def charge_read(self, lane: Lane, rows: int) -> None:
        self._charge(lane, _READ_COST + rows * _ROW_COST)

    @contextmanager
    def charged(self, lane: Lane) -> Iterator[None]:
        """For work that does not wait."""
        began = self._stopwatch()
        try:
            yield
        finally:
            self._charge(lane, self._stopwatch() - began)

    def _charge(self, lane: Lane, seconds: float) -> None:
        self._credit -= seconds
        # A lane saves nothing up while it is idle.
        self._spent[lane] = max(self._spent[lane], self._least_spent) + seconds

    def _earn(self) -> float:
        now, count = self._loop.time(), self._commands()
        passed = now - self._counted_at
        self._rate = (self._rate * _MEMORY_SECONDS + count - self._counted) / (
            _MEMORY_SECONDS + passed
        )
        self._counted, self._counted_at = count, now
        share = max(_LEAST_SHARE, _MOST_SHARE / (1 + self._rate / _HALVING_RATE))
        self._credit = min(_BURST, self._credit + passed * share)
        return share

    def _release(self) -> None:
        share, waiting = self._earn(), self._waiting
        while waiting and self._credit > 0:
            lane = min(waiting, key=self._spent.__getitem__)
            self._least_spent = max(self._least_spent, self._spent[lane])
            names = waiting[lane]
            turns = names.pop(name := next(iter(names)))
            turn = turns.popleft()
            if turns:
                names[name] = turns
            elif not names:
                del waiting[lane]
            if not turn.done():
                turn.set_result(None)
                self._charge(lane, _MESSAGE_COST)
        nap = min((_BURST / 4 - self._credit) / share, _LONGEST_NAP)
        self._timer = self._loop.call_later(nap, self._release) if waiting else None

"""What each kind of work costs its caller. docs/access.md lists the same."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from weakref import WeakValueDictionary

from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.rate_limit import RateLimit
from crossbook_gateway.settings import Limits

_BYTES_A_COMMAND = 1024
# Of the rate: what brakes may use on top of it.
_BRAKES_SHARE = 0.1
_REFUSALS_PER_SECOND = 20_000
_READ_BURST_SECONDS = 0.05
_LONGEST_READ_WAIT = 5


class Budgets:
    def __init__(self, limits: Limits) -> None:
        rate, keyless = limits.commands_per_second, limits.keyless_calls_per_second
        self._commands = RateLimit(rate, "send {} commands")
        self._brakes = RateLimit(rate * _BRAKES_SHARE, "send {} cancels past its limit")
        self._refusals = RateLimit(_REFUSALS_PER_SECOND, "have {} commands refused")
        self._keyless = RateLimit(keyless, "make {} calls with no key")
        self._bad_keys = RateLimit(keyless, "try {} bad keys")
        self._rows = RateLimit(limits.rows_per_second, "read {} rows", _READ_BURST_SECONDS)
        self._read_turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def charge(self, caller: Caller, commands: int, request_bytes: int = 0) -> None:
        """Before a call or a batch. An empty one is work too."""
        if not caller.rate:
            return
        cost, limit = max(1, commands, request_bytes // _BYTES_A_COMMAND), self._limit_of(caller)
        if caller.braking and limit.seconds_until(caller.name, cost):
            limit = self._brakes
        limit.charge(caller.name, cost)

    def debit(self, caller: Caller, commands: int) -> None:
        """After work that turned out to be worth this many more."""
        if caller.rate:
            self._limit_of(caller).debit(caller.name, commands)

    def _limit_of(self, caller: Caller) -> RateLimit:
        return self._commands if caller.account else self._keyless

    async def pace_refusal(self, caller: Caller, commands: int, request_bytes: int) -> None:
        """Refusing a batch is work too. A stream that keeps sending them is read more slowly."""
        wait = self._refusals.seconds_until(caller.name, 0)
        self._refusals.debit(caller.name, max(1, commands, request_bytes // _BYTES_A_COMMAND))
        if wait:
            await asyncio.sleep(wait)

    def check_keys_tried(self, stranger: Caller) -> None:
        if stranger.rate:
            self._bad_keys.charge(stranger.name, 0)

    def note_bad_key(self, stranger: Caller) -> None:
        if stranger.rate:
            self._bad_keys.debit(stranger.name, 1)

    @asynccontextmanager
    async def turn_to_read(self, caller: Caller, is_stream: bool = False) -> AsyncIterator[None]:
        """A caller's queries go one at a time, each once those before it are paid for. They are
        refused only if that would take long. A stream has no deadline, and the limit on streams
        bounds how many can wait, so it is never refused."""
        if not caller.rate:
            yield
            return
        latest = time.monotonic() + _LONGEST_READ_WAIT
        async with self._read_turns.setdefault(caller.name, asyncio.Lock()):
            wait = self._rows.seconds_until(caller.name, 0)
            if time.monotonic() + wait > latest and not is_stream:
                self._rows.charge(caller.name, 0)
            elif wait:
                await asyncio.sleep(wait)
            yield

    def debit_rows(self, caller: Caller, rows: int) -> None:
        if caller.rate:
            self._rows.debit(caller.name, rows)

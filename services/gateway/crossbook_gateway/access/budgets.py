"""Each kind of work is charged to its caller's rate limits. docs/access.md has the costs.

To charge is to pay before the work, which may be refused. To debit is to pay afterwards, which may
leave a debt.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from weakref import WeakValueDictionary

from crossbook_gateway.access.caller import Caller
from crossbook_gateway.access.rate_limit import RateLimit
from crossbook_gateway.settings import Limits

_BYTES_PER_COMMAND = 1024
# Priority commands, such as cancels, may exceed the command rate by this fraction of it.
_PRIORITY_SHARE = 0.1
_REFUSALS_PER_SECOND = 20_000
_READ_BURST_SECONDS = 0.05
_MAX_READ_WAIT_SECONDS = 5


class Budgets:
    def __init__(self, limits: Limits) -> None:
        rate, keyless = limits.commands_per_second, limits.keyless_calls_per_second
        self._commands = RateLimit(rate, "send {} commands")
        self._priority = RateLimit(rate * _PRIORITY_SHARE, "send {} cancels past its limit")
        self._refusals = RateLimit(_REFUSALS_PER_SECOND, "have {} commands refused")
        self._keyless = RateLimit(keyless, "make {} calls with no key")
        self._bad_keys = RateLimit(keyless, "try {} bad keys")
        self._rows = RateLimit(limits.rows_per_second, "read {} rows", _READ_BURST_SECONDS)
        self._read_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def charge(self, caller: Caller, commands: int, request_bytes: int = 0) -> None:
        """Charge for a call or a batch by its commands or its size. An empty one costs 1."""
        if not caller.rate:
            return
        cost, limit = max(1, commands, request_bytes // _BYTES_PER_COMMAND), self._limit_of(caller)
        if caller.is_priority and limit.seconds_until(caller.name, cost):
            limit = self._priority
        limit.charge(caller.name, cost)

    def debit(self, caller: Caller, commands: int) -> None:
        """Debit the extra commands that finished work turned out to cost."""
        if caller.rate:
            self._limit_of(caller).debit(caller.name, commands)

    def _limit_of(self, caller: Caller) -> RateLimit:
        return self._commands if caller.account else self._keyless

    async def throttle_refusal(self, caller: Caller, commands: int, request_bytes: int) -> None:
        """Delay a stream whose requests keep being refused, since a refusal also takes CPU."""
        wait = self._refusals.seconds_until(caller.name, 0)
        self._refusals.debit(caller.name, max(1, commands, request_bytes // _BYTES_PER_COMMAND))
        if wait:
            await asyncio.sleep(wait)

    def check_bad_key_limit(self, anonymous: Caller) -> None:
        if anonymous.rate:
            self._bad_keys.charge(anonymous.name, 0)

    def debit_bad_key(self, anonymous: Caller) -> None:
        if anonymous.rate:
            self._bad_keys.debit(anonymous.name, 1)

    @asynccontextmanager
    async def throttle_read(self, caller: Caller, is_stream: bool = False) -> AsyncIterator[None]:
        """Run a caller's reads one at a time, each once the rows of earlier ones are paid for.

        A query is refused if it would wait too long. A stream is never refused, since it has no
        deadline and the limit on streams bounds how many can wait.
        """
        if not caller.rate:
            yield
            return
        deadline = time.monotonic() + _MAX_READ_WAIT_SECONDS
        async with self._read_locks.setdefault(caller.name, asyncio.Lock()):
            wait = self._rows.seconds_until(caller.name, 0)
            if time.monotonic() + wait > deadline and not is_stream:
                self._rows.charge(caller.name, 0)
            elif wait:
                await asyncio.sleep(wait)
            yield

    def debit_rows(self, caller: Caller, rows: int) -> None:
        if caller.rate:
            self._rows.debit(caller.name, rows)

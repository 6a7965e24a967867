"""Reads the SQLite log. A reader that has caught up receives each record from memory as it is
appended, and a reader that becomes idle starts the commit."""

import asyncio
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from crossbook_bus.runtime.ports import LogEntry
from crossbook_bus.topology import FEED, HISTORY, REPLIES, Address

if TYPE_CHECKING:
    from crossbook_bus.adapters.sqlite.log import SqliteLog

# These topics are useless after a restart, so their records are held until the commit, not stored.
TRANSIENT_TOPICS = (FEED, REPLIES)
# Shards can keep each other busy indefinitely, as with a queue of orders that run one at a time.
# After more polls than any one command needs, and this much time, they commit and pause. The pause
# lasts while the gateway uses the CPU, up to a multiple of the time that the shards were busy.
_BUSY_POLLS, _BUSY_SECONDS, _PAUSE_SECONDS = 6, 0.002, 0.001
_MAX_PAUSE_FACTOR = 3


class SqliteReader:
    def __init__(self, log: "SqliteLog") -> None:
        self._log = log
        # A position is the partition's next offset to put in `_ready`.
        self._positions: dict[Address, int] = {}
        self._behind: set[Address] = set()
        self._ready: list[LogEntry] = []
        self._wakeup: asyncio.Future[None] | None = None
        self._busy_polls, self._busy_since = 0, 0.0
        log.readers.append(self)

    def follow(self, address: Address, offset: int) -> None:
        self.drop(address)
        self._positions[address] = offset
        self._behind.add(address)
        self._log.followers[address].append(self)
        self.wake()

    def _stop_following(self, address: Address) -> None:
        if self._positions.pop(address, None) is not None:
            self._log.followers[address].remove(self)
        self._behind.discard(address)

    def drop(self, address: Address) -> None:
        self._stop_following(address)
        self._ready = [entry for entry in self._ready if entry.address != address]

    def offer(self, entry: LogEntry) -> None:
        if self._positions[entry.address] != entry.offset:
            return
        if entry.address.topic == HISTORY:
            # The history writes to another database, so it may see only committed records. It may
            # also be slow, so it reads them from the file and nothing is buffered for it.
            self._behind.add(entry.address)
        else:
            self._positions[entry.address] += 1
            self._ready.append(entry)
        self.wake()

    def is_waiting(self) -> bool:
        return self._wakeup is not None and not self._wakeup.done()

    def wake(self) -> None:
        if self._wakeup is not None and not self._wakeup.done():
            self._wakeup.set_result(None)

    async def poll(self, seconds: float) -> list[LogEntry]:
        if self._behind:
            # Yield, so that a long replay does not starve other tasks.
            await asyncio.sleep(0)
            await self._catch_up()
        elif self._ready and self._ready[0].address.topic not in TRANSIENT_TOPICS:
            await self._pause_if_due()
        if not self._ready:
            self._busy_polls = 0
            self._log.start_commit()
        if not self._ready and not self._behind:
            loop = asyncio.get_running_loop()
            self._wakeup = loop.create_future()
            self._log.on_reader_waiting(self)
            timer = loop.call_later(seconds, self.wake)
            try:
                await self._wakeup
            finally:
                timer.cancel()
        ready, self._ready = self._ready, []
        return ready

    async def _pause_if_due(self) -> None:
        if not self._busy_polls:
            self._busy_since = time.monotonic()
        self._busy_polls += 1
        now = time.monotonic()
        if self._busy_polls <= _BUSY_POLLS or now - self._busy_since < _BUSY_SECONDS:
            return
        self._busy_polls, until = 0, now + _MAX_PAUSE_FACTOR * (now - self._busy_since)
        await self._log.commit()
        while True:
            cpu_before = time.thread_time()
            await asyncio.sleep(_PAUSE_SECONDS)
            if time.thread_time() - cpu_before < _PAUSE_SECONDS / 4 or time.monotonic() > until:
                return

    async def _catch_up(self) -> None:
        log = self._log
        self._behind = {one for one in self._behind if self._positions[one] != log.end(one)}
        stored_ends = {address: log.end(address) for address in sorted(self._behind)}
        if stored_ends:
            await log.commit()
        for address, stored_end in stored_ends.items():
            offset = self._positions.get(address)
            # Skip a partition that was dropped meanwhile, or whose next record is not committed.
            if offset is None or stored_end <= offset <= log.end(address):
                continue
            if entries := log.stored_from(address, offset):
                self._ready += entries
                self._positions[address] += len(entries)
                await asyncio.sleep(0)
            else:
                self._ready.append(LogEntry(address, offset, None))
                self._stop_following(address)

    async def close(self) -> None:
        for address in list(self._positions):
            self._stop_following(address)
        with suppress(ValueError):
            self._log.readers.remove(self)

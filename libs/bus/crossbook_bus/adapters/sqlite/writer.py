"""Commits, one at a time and in order. A large one runs in a thread, while the shards go on.

That thread waits for the interpreter's lock after each row that it steps through, so its work is a
few statements, each with many rows.
"""

import asyncio
import sqlite3
import time
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from crossbook_bus.adapters.sqlite.database import Database
from crossbook_bus.envelope import Record
from crossbook_bus.errors import Fault
from crossbook_bus.topology import Address

Work = Callable[[sqlite3.Connection], Any]
# Up to here, a commit takes little more than its sync, and a thread would only add to that.
_SMALL_BYTES = 16 * 1024
# Past this, whoever appends waits for the disk.
_MOST_BYTES = 16 * 1024 * 1024
_ROWS_A_STATEMENT = 256


class Appended(NamedTuple):
    # Of the table `log`.
    rows: list[tuple[int, int, bytes]]
    size: int
    # Not stored, but held back until these rows and all before them are.
    fleeting: list[Record]


class _Committed(NamedTuple):
    appends: list[Appended]
    result: Any


class Writer(Database):
    def __init__(self, folder: Path, *, writer: bool = True) -> None:
        super().__init__(folder, writer=writer)
        self._thread = ThreadPoolExecutor(1, "sqlite")
        self._looker = ThreadPoolExecutor(1, "sqlite-aside")
        # All that the thread shares with the loop: it takes from the left what the loop appends.
        self._appended: deque[Appended] = deque()
        self._uncommitted_bytes = 0
        self._in_the_thread, self._thread_moved_at = 0, 0.0
        self._has_news = False
        self._chores: dict[Address, asyncio.Task[None]] = {}

    def _in_the_background(
        self, address: Address, chore: Callable[[], Awaitable[None]]
    ) -> asyncio.Task[None]:
        """Unless the partition has one under way. It must be safe to cut off."""

        async def run() -> None:
            # Every later call raises it.
            with suppress(Fault):
                await chore()

        if address not in self._chores or self._chores[address].done():
            self._chores[address] = asyncio.create_task(run())
        return self._chores[address]

    async def look(self, work: Work) -> Any:
        """A chore reads what it will change in this way first, in a thread of its own. Answers then
        do not wait behind it while old pages come from the disk."""

        def guarded() -> Any:
            with self._guarded(Exception):
                return work(self._aside)

        return await asyncio.get_running_loop().run_in_executor(self._looker, guarded)

    def seconds_in_a_commit(self) -> float:
        """A disk that hangs under the thread leaves the loop turning, so nothing else shows it."""
        return time.monotonic() - self._thread_moved_at if self._in_the_thread else 0

    def _release(self, fleeting: list[Record]) -> None:
        """Called on the loop after each commit, in order; also after one that has failed."""
        raise NotImplementedError

    async def _enqueue(self, appended: Appended) -> None:
        self.raise_if_failed()
        self._appended.append(appended)
        self._uncommitted_bytes += appended.size
        self._has_news = True
        if self._uncommitted_bytes > _MOST_BYTES:
            await self.commit()

    def start_commit(self) -> None:
        """With nobody waiting for it. If it fails, so does every later call."""
        self.raise_if_failed()
        if self._has_news:
            self._start(None, False)

    async def commit(self, work: Work | None = None, is_large: bool = False) -> Any:
        """Stores all that has been appended, along with what `work` writes. Gives its result."""
        started = self._start(work, is_large)
        done = started if isinstance(started, _Committed) else await asyncio.shield(started)
        return done.result

    def _start(self, work: Work | None, is_large: bool) -> _Committed | asyncio.Future[_Committed]:
        self._has_news = False
        if not (is_large or self._in_the_thread or self._uncommitted_bytes > _SMALL_BYTES):
            return self._finish(self._transact(work))
        if not self._in_the_thread:
            self._thread_moved_at = time.monotonic()
        self._in_the_thread += 1
        future = asyncio.get_running_loop().run_in_executor(self._thread, self._transact, work)
        future.add_done_callback(self._back_from_the_thread)
        return future

    def _back_from_the_thread(self, future: asyncio.Future[_Committed]) -> None:
        self._in_the_thread -= 1
        self._thread_moved_at = time.monotonic()
        has_failed = future.cancelled() or future.exception() is not None
        self._finish(_Committed([], None) if has_failed else future.result())

    def _finish(self, done: _Committed) -> _Committed:
        self._uncommitted_bytes -= sum(one.size for one in done.appends)
        self._release([record for one in done.appends for record in one.fleeting])
        return done

    def _transact(self, work: Work | None) -> _Committed:
        with self._guarded(Exception):
            appends = self._take_appended()
            if work is None and not any(one.rows for one in appends):
                return _Committed(appends, None)
            self._db.execute("BEGIN")
            result = self._write(appends, work)
            self._db.execute("COMMIT")
            if moved := self._moved_files():
                raise OSError(f"{moved[0].name} has been deleted, moved or replaced while in use")
            return _Committed(appends, result)

    def _write(self, appends: list[Appended], work: Work | None) -> Any:
        self._insert(appends)
        if work is None:
            return None
        result = work(self._db)
        # What came meanwhile has waited long enough.
        self._insert(more := self._take_appended())
        appends += more
        return result

    def _take_appended(self) -> list[Appended]:
        return [self._appended.popleft() for _ in range(len(self._appended))]

    def _insert(self, appends: list[Appended]) -> None:
        rows = [row for one in appends for row in one.rows]
        for at in range(0, len(rows), _ROWS_A_STATEMENT):
            some = rows[at : at + _ROWS_A_STATEMENT]
            values = ",".join(["(?,?,?)"] * len(some))
            self._db.execute(f"INSERT INTO log VALUES {values}", list(chain.from_iterable(some)))

    def close(self) -> None:
        for chore in self._chores.values():
            chore.cancel()
        with self._held:
            self._looker.shutdown()
            self._thread.shutdown()
            try:
                if self._failure is None:
                    self._transact(None)
            finally:
                if self._moved_files():
                    # The moved file gets all its commits, and one in its place gets none of them.
                    with suppress(sqlite3.Error):
                        self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

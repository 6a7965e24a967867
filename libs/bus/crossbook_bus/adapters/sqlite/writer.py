"""Runs commits one at a time and in order. A large one runs in a thread while the shards continue.

That thread must reacquire the GIL after each row that it steps through, so its work is written as a
few statements that each cover many rows.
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

from crossbook_bus.adapters.sqlite.database import SqliteFile
from crossbook_bus.envelope import Record
from crossbook_bus.errors import Fault
from crossbook_bus.topology import Address

Work = Callable[[sqlite3.Connection], Any]
# A commit up to this size costs little more than its fsync, so a thread would only add latency.
_SMALL_BYTES = 16 * 1024
# With more uncommitted bytes than this, an append waits for the disk.
_MAX_UNCOMMITTED_BYTES = 16 * 1024 * 1024
_ROWS_PER_STATEMENT = 256


class Appended(NamedTuple):
    # The rows are for the table `log`.
    rows: list[tuple[int, int, bytes]]
    size: int
    # These records are not stored. They are delivered once `rows` and all before them are.
    transient: list[Record]


class _Committed(NamedTuple):
    appends: list[Appended]
    result: Any


class Committer(SqliteFile):
    def __init__(self, folder: Path, *, writer: bool = True) -> None:
        super().__init__(folder, writer=writer)
        self._commit_thread = ThreadPoolExecutor(1, "sqlite")
        self._read_thread = ThreadPoolExecutor(1, "sqlite-read")
        # This queue is all that the thread shares with the event loop, which only appends to it.
        self._appended: deque[Appended] = deque()
        self._uncommitted_bytes = 0
        self._threaded_commits, self._thread_progress_at = 0, 0.0
        self._has_new_appends = False
        self._jobs: dict[Address, asyncio.Task[None]] = {}

    def _start_job(
        self, address: Address, job: Callable[[], Awaitable[None]]
    ) -> asyncio.Task[None]:
        """Start the job unless the partition has one running. It must be safe to cancel."""

        async def run() -> None:
            # The Fault is not lost, since every later call raises it too.
            with suppress(Fault):
                await job()

        if address not in self._jobs or self._jobs[address].done():
            self._jobs[address] = asyncio.create_task(run())
        return self._jobs[address]

    async def read_ahead(self, work: Work) -> Any:
        """Run a read on the background thread. A job reads what it is about to change in this way,
        so that its commit does not delay replies while pages load from the disk."""

        def guarded() -> Any:
            with self._guarded(Exception):
                return work(self._background_db)

        return await asyncio.get_running_loop().run_in_executor(self._read_thread, guarded)

    def seconds_in_a_commit(self) -> float:
        """Return how long the commit thread has made no progress. A disk that hangs there does not
        block the event loop, so no other health check detects it."""
        return time.monotonic() - self._thread_progress_at if self._threaded_commits else 0

    def _release(self, transient: list[Record]) -> None:
        """Deliver transient records. This runs on the loop after each commit, even a failed one."""
        raise NotImplementedError

    async def _enqueue(self, appended: Appended) -> None:
        self._raise_if_failed()
        self._appended.append(appended)
        self._uncommitted_bytes += appended.size
        self._has_new_appends = True
        if self._uncommitted_bytes > _MAX_UNCOMMITTED_BYTES:
            await self.commit()

    def start_commit(self) -> None:
        """Start a commit without waiting for it. If it fails, so does every later call."""
        self._raise_if_failed()
        if self._has_new_appends:
            self._start(None, False)

    async def commit(self, work: Work | None = None, is_large: bool = False) -> Any:
        """Commit all appended records along with what `work` writes, and return its result."""
        started = self._start(work, is_large)
        done = started if isinstance(started, _Committed) else await asyncio.shield(started)
        return done.result

    def _start(self, work: Work | None, is_large: bool) -> _Committed | asyncio.Future[_Committed]:
        self._has_new_appends = False
        if not (is_large or self._threaded_commits or self._uncommitted_bytes > _SMALL_BYTES):
            return self._finish(self._transact(work))
        if not self._threaded_commits:
            self._thread_progress_at = time.monotonic()
        self._threaded_commits += 1
        loop = asyncio.get_running_loop()
        future = loop.run_in_executor(self._commit_thread, self._transact, work)
        future.add_done_callback(self._on_threaded_commit)
        return future

    def _on_threaded_commit(self, future: asyncio.Future[_Committed]) -> None:
        self._threaded_commits -= 1
        self._thread_progress_at = time.monotonic()
        has_failed = future.cancelled() or future.exception() is not None
        self._finish(_Committed([], None) if has_failed else future.result())

    def _finish(self, done: _Committed) -> _Committed:
        self._uncommitted_bytes -= sum(one.size for one in done.appends)
        self._release([record for one in done.appends for record in one.transient])
        return done

    def _transact(self, work: Work | None) -> _Committed:
        with self._guarded(Exception):
            appends = self._take_appended()
            if work is None and not any(one.rows for one in appends):
                return _Committed(appends, None)
            self._db.execute("BEGIN")
            self._insert(appends)
            result = None
            if work is not None:
                result = work(self._db)
                # Include the records that were appended during `work`, to spare them another wait.
                self._insert(more := self._take_appended())
                appends += more
            self._db.execute("COMMIT")
            if moved := self._moved_files():
                raise OSError(f"{moved[0].name} has been deleted, moved or replaced while in use")
            return _Committed(appends, result)

    def _take_appended(self) -> list[Appended]:
        return [self._appended.popleft() for _ in range(len(self._appended))]

    def _insert(self, appends: list[Appended]) -> None:
        rows = [row for one in appends for row in one.rows]
        for at in range(0, len(rows), _ROWS_PER_STATEMENT):
            batch = rows[at : at + _ROWS_PER_STATEMENT]
            values = ",".join(["(?,?,?)"] * len(batch))
            self._db.execute(f"INSERT INTO log VALUES {values}", list(chain.from_iterable(batch)))

    def close(self) -> None:
        for job in self._jobs.values():
            job.cancel()
        with self._resources:
            self._read_thread.shutdown()
            self._commit_thread.shutdown()
            try:
                if self._failure is None:
                    self._transact(None)
            finally:
                if self._moved_files():
                    # Flush the WAL into the moved file, so that it has all of its commits and a
                    # file that took its place gets none.
                    with suppress(sqlite3.Error):
                        self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

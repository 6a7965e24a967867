"""Runs transactions on SQLite or PostgreSQL in threads, off the event loop."""

import asyncio
import re
import sqlite3
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sa

from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_history import sqlite_file
from crossbook_history.sqlite_file import SqliteFile

T = TypeVar("T")
FILE_NAME = "history.db"
_THREADS = 4


def file_url(data_dir: Path) -> sa.URL:
    return sa.URL.create("sqlite", database=str(data_dir / FILE_NAME))


def parse_url(text: str, password: str | None = None) -> sa.URL:
    """Parse a database's URL. The text may hold a password, so no error message repeats it."""
    if scheme := re.match(r"(postgres|postgresql|postgresql\+psycopg)://", text):
        from crossbook_history import postgresql  # noqa: PLC0415 (psycopg is slow to load)

        return postgresql.parse_url(f"postgresql://{text[scheme.end() :]}", password)
    with suppress(sa.exc.ArgumentError, ValueError):
        url = sa.make_url(text)
        if url.drivername == "sqlite" and url.database not in (None, "", ":memory:"):
            return url
    raise Fault("the database must be postgresql://USER@HOST:PORT/NAME or sqlite:///FILE")


class HistoryDatabase:
    def __init__(self, url: sa.URL) -> None:
        self.url = url
        self._threads = asyncio.Semaphore(_THREADS)
        self._file: SqliteFile | None = None
        if url.drivername == "sqlite":
            self._file = SqliteFile(Path(url.database or ""), _THREADS, self._on_file_changed)
            self._engine, self._begin_writing = self._file.engine, sqlite_file.begin_writing
        else:
            from crossbook_history import postgresql  # noqa: PLC0415

            self._engine = postgresql.create_engine(url, _THREADS)
            self._begin_writing = postgresql.begin_writing

    def is_not_created_yet(self) -> bool:
        """Return whether this is a file that does not exist, and that the first write creates."""
        file = self._file
        return file is not None and not file.has_been_opened and not file.path.exists()

    def forbid_creation(self) -> None:
        """Treat a missing file as deleted, because another process has had it open."""
        if self._file is not None:
            self._file.has_been_opened = True

    def close(self) -> None:
        if self._file is None:
            self._engine.dispose()
        else:
            self._file.close()

    def _on_file_changed(self) -> None:
        """Close any other connections to the SQLite file. A subclass that has some overrides it."""

    async def read(self, work: Callable[[sa.Connection], T]) -> T:
        return await self._run_in_thread(partial(self.transact, work, writes=False))

    async def write(self, work: Callable[[sa.Connection], T], is_large: bool = False) -> T:
        """Run `work` in a transaction, one writer at a time. Unavailable may follow a commit."""
        transact = self.transact_large if is_large else partial(self.transact, writes=True)
        return await self._run_in_thread(partial(transact, work))

    async def _run_in_thread(self, work: Callable[[], T]) -> T:
        """Run `work` in a daemon thread. A pool's would block the exit if the server froze."""
        loop, outcome = asyncio.get_running_loop(), Future[T]()

        def run() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)
            if not loop.is_closed():
                loop.call_soon_threadsafe(self._threads.release)

        await self._threads.acquire()
        outcome.set_running_or_notify_cancel()
        threading.Thread(target=run, daemon=True).start()
        return await asyncio.wrap_future(outcome)

    def transact_large(self, work: Callable[[sa.Connection], T]) -> T:
        return self.transact(work, writes=True)

    def transact(self, work: Callable[[sa.Connection], T], writes: bool) -> T:
        """Run `work` in a transaction, blocking the calling thread."""
        with self._guarded(writes), self._engine.begin() as connection:
            if writes:
                self._begin_writing(connection)
            return work(connection)

    @contextmanager
    def _guarded(self, writes: bool) -> Iterator[None]:
        """Surround a transaction, and turn the database's errors into Unavailable."""
        try:
            with nullcontext() if self._file is None else self._file.guarded(writes):
                yield
        except (sa.exc.DBAPIError, sqlite3.Error, OSError) as error:
            cause = str(getattr(error, "orig", error)).partition("\n")[0]
            raise Unavailable(f"cannot use the database: {cause}", Outage.DATABASE) from None

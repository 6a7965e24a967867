"""A connection to SQLite or PostgreSQL, off the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa

from crossbook_bus.errors import Fault, Outage, Unavailable

T = TypeVar("T")
FILE_NAME = "history.db"
_THREADS = 4
# A server that has vanished is given up after about ten seconds.
_PATIENCE = {"connect_timeout": "5", "keepalives_idle": "5", "tcp_user_timeout": "10000"}
_WRITERS_LOCK = int.from_bytes(b"crossbk")


def file_url(data_dir: Path) -> sa.URL:
    return sa.URL.create("sqlite", database=str(data_dir / FILE_NAME))


def parse_url(text: str, password: str | None = None) -> sa.URL:
    """The text may hold a password, so no message repeats it."""
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("")
    if url.drivername == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    if url.drivername not in ("postgres", "postgresql", "postgresql+psycopg"):
        raise Fault("the database must be postgresql://USER@HOST:PORT/NAME or sqlite:///FILE")
    if "@" in (url.host or ""):
        raise Fault("an @ in the database's password must be written as %40")
    query = {"application_name": "crossbook", **_PATIENCE, **url.query}
    return url.set("postgresql+psycopg", password=password or url.password, query=query)


class Database:
    def __init__(self, url: sa.URL) -> None:
        self.url = url
        self._engine = sa.create_engine(url, pool_size=_THREADS, pool_pre_ping=True)
        self._threads = asyncio.Semaphore(_THREADS)
        if self._engine.name == "sqlite":
            sa.event.listen(self._engine, "connect", _set_up_sqlite)

    def is_a_missing_file(self) -> bool:
        """To connect would make it."""
        return self._engine.name == "sqlite" and not Path(self.url.database or "").exists()

    def close(self) -> None:
        self._engine.dispose()

    async def read(self, work: Callable[[sa.Connection], T]) -> T:
        return await self._in_a_thread(partial(self.transact, work, writes=False))

    async def write(self, work: Callable[[sa.Connection], T], is_large: bool = False) -> T:
        """In one transaction, one writer at a time. After Unavailable, it may have been done."""
        transact = self.transact_large if is_large else partial(self.transact, writes=True)
        return await self._in_a_thread(partial(transact, work))

    async def _in_a_thread(self, work: Callable[[], T]) -> T:
        """Not a pool's: one that waits for a frozen server must not keep the process alive."""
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
        """It blocks."""
        try:
            with self._engine.begin() as connection:
                if writes:
                    _lock(connection)
                return work(connection)
        except sa.exc.DBAPIError as error:
            cause = str(error.orig).partition("\n")[0]
            raise Unavailable(f"cannot use the database: {cause}", Outage.DATABASE) from None


def _set_up_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None
    connection.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -32768;"
        "PRAGMA wal_autocheckpoint = 8000; PRAGMA journal_size_limit = 67108864;"
        "PRAGMA temp_store = MEMORY"
    )


def _lock(connection: sa.Connection) -> None:
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        # A writer that freezes must not shut its stand-in out.
        connection.exec_driver_sql(
            "SET LOCAL idle_in_transaction_session_timeout = '30s';"
            f"SELECT pg_advisory_xact_lock({_WRITERS_LOCK})"
        )

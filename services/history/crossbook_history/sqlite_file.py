"""The history's SQLite file, which someone may delete, move or replace while it is open.

SQLite does not notice any of that. It goes on writing to the file that it opened, and it applies
the write-ahead log (WAL) that it finds to whichever file has the name. So every transaction here
runs between two checks that the paths still lead to the open files, and every write ends by
emptying the WAL into the main file. After a change, all connections are closed before any is opened
again, since old and new ones would not see each other's locks.
"""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa

_SETTINGS = (
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -32768;"
    "PRAGMA wal_autocheckpoint = 0; PRAGMA temp_store = MEMORY;"
    # A new file has no WAL until it is first read.
    "PRAGMA schema_version"
)
# A WAL checkpoint waits this long for readers, and leaves what it cannot do to the next write.
_CHECKPOINT_WAIT_MS = 20


class SqliteFile:
    def __init__(self, path: Path, pool_size: int, on_change: Callable[[], object]) -> None:
        """`on_change` must close any connection that a helper process has to the file."""
        self.path, self._on_change = path, on_change
        self.engine = sa.create_engine(
            "sqlite://", creator=self._connect, poolclass=sa.QueuePool, pool_size=pool_size
        )
        self.has_been_opened = False
        self._state = threading.Condition()
        self._users = self._writers = 0
        self._must_reopen = False
        # SQLite deletes the -wal and -shm files with its last connection, so this one stays open.
        self._anchor: sqlite3.Connection | None = None
        # These are the open files' inodes, the main file first, and its mtime after our last write.
        self._inodes: dict[Path, int | None] = {}
        self._modified: int | None = None

    @contextmanager
    def guarded(self, writes: bool) -> Iterator[None]:
        """Surround a transaction, and raise OSError unless it went to the file at the path."""
        with self._state:
            self._state.wait_for(self._is_ready)
            if self._anchor is None:
                self._open(may_create=writes and not self.has_been_opened)
            self._users += 1
            self._writers += writes
        has_failed = True
        try:
            yield
            if writes:
                with self._state:
                    self._empty_wal()
            if moved := self._moved():
                raise OSError(f"{moved[0]} has been deleted, moved or replaced while in use")
            has_failed = False
        finally:
            with self._state:
                self._users -= 1
                self._writers -= writes
                if writes:
                    self._modified = _modified(self.path)
                    # A connection stays read-only if it was opened while the file was.
                    self._must_reopen |= has_failed
                if not self._users and self._must_reopen:
                    self._close()
                self._state.notify_all()

    def close(self) -> None:
        """Close the file, or have the last running transaction close it."""
        with self._state:
            self._must_reopen = True
            if not self._users:
                self._close()

    def _is_ready(self) -> bool:
        if self._has_changed():
            self.close()
        return not self._must_reopen

    def _has_changed(self) -> bool:
        if self._anchor is None:
            return False
        # A copy over the file keeps its inode.
        is_overwritten = not self._writers and _modified(self.path) != self._modified
        return is_overwritten or bool(self._moved())

    def _moved(self) -> list[Path]:
        return [path for path, inode in self._inodes.items() if _inode(path) != inode]

    def _open(self, may_create: bool) -> None:
        if not may_create and not self.path.exists():
            raise OSError(
                f"{self.path} has been deleted or moved; put it back, restore a backup there, or "
                "run `crossbook open-books`"
            )
        self._anchor = self._connect("rwc" if may_create else "rw")
        self._anchor.execute(f"PRAGMA busy_timeout = {_CHECKPOINT_WAIT_MS}")
        self.has_been_opened = True
        # SQLite follows a symbolic link, and keeps its other files beside the target.
        paths = [self.path, *(Path(f"{self.path.resolve()}-{end}") for end in ("wal", "shm"))]
        self._inodes, self._modified = {path: _inode(path) for path in paths}, _modified(self.path)

    def _connect(self, mode: str = "rw") -> sqlite3.Connection:
        name = f"{self.path.absolute().as_uri()}?mode={mode}"
        connection = sqlite3.connect(name, uri=True, isolation_level=None, check_same_thread=False)
        with ExitStack() as on_failure:
            on_failure.callback(connection.close)
            connection.executescript(_SETTINGS)
            on_failure.pop_all()
        return connection

    def _empty_wal(self) -> None:
        _, wal, _ = self._inodes
        if self._anchor is not None and (self._moved() or wal.stat().st_size):
            self._anchor.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    def _close(self) -> None:
        if self._has_changed():
            self._on_change()
        self.engine.dispose()
        if self._anchor is not None:
            if self.path in (moved := self._moved()):
                # Flush the WAL into the moved file, so that its replacement gets none of it.
                with suppress(sqlite3.Error):
                    self._empty_wal()
                for path in self._inodes.keys() - moved:
                    with suppress(OSError):
                        path.unlink()
            self._anchor.close()
        self._anchor, self._must_reopen = None, False


def begin_writing(connection: sa.Connection) -> None:
    connection.exec_driver_sql("BEGIN IMMEDIATE")


def _inode(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_ino
    return None


def _modified(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_mtime_ns
    return None

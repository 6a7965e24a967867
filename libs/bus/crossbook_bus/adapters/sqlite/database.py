"""Opens the SQLite file: its schema, its lock, one connection that writes and two that read."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO, Any

from crossbook_bus.errors import Fault
from crossbook_bus.formats import NEWEST, format_of
from crossbook_bus.runtime.ports import NO_CHECKPOINT
from crossbook_bus.topology import Address

FILE_NAME = "crossbook.db"
_SCHEMA = f"""
BEGIN;
CREATE TABLE partitions (
    id INTEGER PRIMARY KEY, topic TEXT NOT NULL, partition INTEGER NOT NULL,
    start INTEGER NOT NULL DEFAULT 0, checkpoint INTEGER NOT NULL DEFAULT {NO_CHECKPOINT}
);
CREATE TABLE log (partition_id INTEGER NOT NULL, offset INTEGER NOT NULL, record BLOB NOT NULL);
CREATE UNIQUE INDEX log_position ON log (partition_id, offset);
CREATE TABLE state (
    partition_id INTEGER NOT NULL, key TEXT NOT NULL, row TEXT NOT NULL,
    PRIMARY KEY (partition_id, key)
) WITHOUT ROWID;
PRAGMA user_version = {NEWEST.version};
COMMIT;
"""
# A file from an older release lacks these tables until it is first opened for writing.
_ADDED_TABLES = """
CREATE TABLE IF NOT EXISTS seals (
    partition_id INTEGER PRIMARY KEY, checkpoint INTEGER NOT NULL, checksum INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS deltas (
    partition_id INTEGER NOT NULL, checkpoint INTEGER NOT NULL, changes BLOB NOT NULL,
    PRIMARY KEY (partition_id, checkpoint)
);
"""
# A WAL checkpoint delays the next commit, so each is kept small. Only the writing connection runs
# them: before SQLite 3.51.3, a second connection that does so can corrupt the file. With
# `secure_delete`, which some builds turn on, a trim would overwrite every record with zeros.
_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "cache_size = -65536",
    "wal_autocheckpoint = 1500",
    "journal_size_limit = 33554432",
    "secure_delete = OFF",
    "temp_store = MEMORY",
)
_ADVICE = {
    sqlite3.SQLITE_FULL: "; free some space and start again",
    sqlite3.SQLITE_IOERR: "; the disk is full or failing",
    sqlite3.SQLITE_CORRUPT: "; restore it from a backup",
    sqlite3.SQLITE_NOTADB: "; check --data-dir, or restore it from a backup",
}


class SqliteFile:
    def __init__(self, folder: Path, *, writer: bool = True) -> None:
        """Without `writer`, open a read-only snapshot of a file that may be in use."""
        self._path, self._writer = folder / FILE_NAME, writer
        self._failure: Fault | None = None
        self._ids: dict[Address, int] = {}
        if sqlite3.sqlite_version_info < (3, 30):
            found = sqlite3.sqlite_version
            raise Fault(f"this Python has SQLite {found}; use one with 3.30 or newer")
        if not writer and not self._path.exists():
            raise Fault(f"there is no exchange in {folder}; check --data-dir")
        with ExitStack() as resources, self._guarded():
            if writer:
                resources.enter_context(_lock(folder))
            self._db = self._read_db = self._background_db = self._connect(resources)
            self._prepare()
            if writer:
                # These connections see only committed data, and never wait for a transaction.
                self._read_db = self._connect(resources)
                self._background_db = self._connect(resources)
                self._background_db.execute("PRAGMA temp_store = MEMORY")
            self._read_partitions()
            # SQLite follows a symbolic link, and keeps the WAL beside its target.
            files = (self._path, Path(f"{self._path.resolve()}-wal")) if writer else ()
            self._opened = [(file, file.stat()) for file in files]
            self._resources = resources.pop_all()

    def _connect(self, resources: ExitStack) -> sqlite3.Connection:
        db = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
        return resources.enter_context(closing(db))

    def _prepare(self) -> None:
        db = self._db
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version or not self._writer:
            format_of(str(self._path), version)
        if not self._writer:
            db.execute("BEGIN")
            return
        for setting in _PRAGMAS:
            db.execute(f"PRAGMA {setting}")
        if not version:
            db.executescript(_SCHEMA)
        db.executescript(_ADDED_TABLES)

    def _read_partitions(self) -> None:
        rows = self._select("SELECT id, topic, partition FROM partitions")
        self._ids = {Address(topic, partition): number for number, topic, partition in rows}

    def _moved_files(self) -> list[Path]:
        """Return the open files that have been moved or deleted. SQLite would keep committing to
        them, but a restart would not find those commits."""
        return [file for file, opened in self._opened if not _is_same_file(file, opened)]

    def _raise_if_failed(self) -> None:
        if self._failure is not None:
            raise self._failure

    @contextmanager
    def _guarded(self, *also: type[Exception]) -> Iterator[None]:
        """Turn an error into a Fault that every later call raises too. SQLite has rolled back
        records that the shards have acted on, so a later commit would leave a gap."""
        self._raise_if_failed()
        failures: tuple[type[Exception], ...] = (sqlite3.Error, OSError, *also)
        try:
            yield
        except Fault:
            raise
        except failures as error:
            advice = _ADVICE.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, "")
            self._failure = Fault(f"cannot use {self._path}: {error}{advice}")
            raise self._failure from None

    def _select(self, statement: str, *values: object) -> list[Any]:
        with self._guarded():
            return self._read_db.execute(statement, values).fetchall()

    def _has_table(self, name: str) -> bool:
        return self._writer or bool(self._select(f"PRAGMA table_info({name})"))

    @contextmanager
    def _read_transaction(self) -> Iterator[None]:
        """Make the enclosed selects see one consistent state. The block must not await."""
        self._select("SAVEPOINT reading")
        try:
            yield
        finally:
            self._select("RELEASE reading")


def _is_same_file(file: Path, opened: os.stat_result) -> bool:
    try:
        return os.path.samestat(file.stat(), opened)
    except FileNotFoundError:
        return False


def _lock(folder: Path) -> IO[str]:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    file = (folder / "lock").open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise Fault(
            f"another `crossbook up` is using {folder}; stop it, or choose another --data-dir"
        ) from None
    return file

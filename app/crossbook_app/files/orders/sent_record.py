"""Records the rows that this user has sent, so that none trades twice, however late a repeat is.

A row is recorded before it is sent, as a hash of the exchange, the account and the id, a hash of
the terms, and the exchange's time before the first attempt. This is a stored format.
"""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from crossbook_app.files.orders.order_file import OrderRow
from crossbook_app.files.orders.order_names import canonical_terms

_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA cache_size = -65536;
CREATE TABLE IF NOT EXISTS sent (
    digest BLOB PRIMARY KEY, terms BLOB NOT NULL,
    first_sent INTEGER NOT NULL, placed INTEGER NOT NULL
) WITHOUT ROWID;
"""


class SentRow(NamedTuple):
    # The time is None if the exchange did not report its clock.
    first_sent: datetime | None
    # This is false if no answer was seen.
    placed: bool
    has_same_terms: bool


class RecordError(Exception):
    """The record cannot be read or written, so a row that is sent now could trade twice."""


def _default_path() -> Path:
    state = os.environ.get("XDG_STATE_HOME", "")
    folder = Path(state) if state.startswith("/") else Path("~/.local/state").expanduser()
    return folder / "crossbook" / "sent.db"


class SentRecord:
    def __init__(
        self,
        exchange_id: str,
        atoms: bool,
        on_failure: Callable[[RecordError], None] | None = None,
        create: bool = True,
    ) -> None:
        """Open the record. Without `create`, a missing record is read as an empty one.

        Every method raises RecordError if the record fails, unless `on_failure` is given. That is
        called with the first failure instead, after which writes are skipped and reads are still
        attempted.
        """
        self._exchange_id, self._units = exchange_id, "atoms" if atoms else "display"
        self._on_failure, self._has_failed = on_failure, False
        self._path = Path("sent.db")
        self._db: sqlite3.Connection | None = None
        with self._handling_errors():
            self._path = _default_path()
            if create or self._path.exists():
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._db = sqlite3.connect(self._path, timeout=60)
                self._db.executescript(_SCHEMA)
                self._opened_file = self._path.stat()

    def close(self) -> None:
        if self._db is not None:
            self._db.close()

    @contextmanager
    def _handling_errors(self) -> Iterator[None]:
        try:
            yield
        # `expanduser` raises RuntimeError for a user with no home.
        except (OSError, RuntimeError, sqlite3.Error) as cause:
            error = RecordError(f"cannot use {self._path}, the record of what is sent ({cause})")
            if self._on_failure is None:
                raise error from None
            if not self._has_failed:
                self._has_failed = True
                self._on_failure(error)

    def _key(self, row: OrderRow) -> bytes:
        return _digest(f"{self._exchange_id} {row.account} {row.order_id}")

    def _terms(self, row: OrderRow) -> bytes:
        return _digest(f"{self._units} {canonical_terms(row)}")[:8]

    def find(self, row: OrderRow) -> SentRow | None:
        if self._db is None:
            return None
        query = "SELECT first_sent, placed, terms FROM sent WHERE digest = ?"
        with self._handling_errors():
            for seconds, placed, terms in self._db.execute(query, (self._key(row),)):
                first_sent = datetime.fromtimestamp(seconds, UTC) if seconds else None
                return SentRow(first_sent, bool(placed), terms == self._terms(row))
        return None

    def mark_sending(self, rows: Iterable[OrderRow], now: datetime | None) -> None:
        seconds = 0 if now is None else int(now.timestamp())
        entries = [(self._key(row), self._terms(row), seconds) for row in rows]
        self._write("INSERT OR IGNORE INTO sent VALUES (?, ?, ?, 0)", entries)

    def mark_placed(self, rows: Iterable[OrderRow]) -> None:
        entries = [(self._terms(row), self._key(row)) for row in rows]
        self._write("UPDATE sent SET placed = 1, terms = ? WHERE digest = ?", entries)

    def mark_not_placed(self, rows: Iterable[OrderRow]) -> None:
        keys = [(self._key(row),) for row in rows]
        self._write("DELETE FROM sent WHERE digest = ? AND NOT placed", keys)

    def _write(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        if not rows or self._db is None or self._has_failed:
            return
        with self._handling_errors():
            with self._db:
                self._db.executemany(statement, rows)
            # SQLite goes on writing to a file that was deleted or replaced; no later run sees it.
            if not os.path.samestat(self._path.stat(), self._opened_file):
                raise OSError("another file has replaced it")


def _digest(text: str) -> bytes:
    return sha256(text.encode(errors="replace")).digest()[:16]

"""Shares the key of a serving demo with the commands that are run from the same folder.

The demo holds a lock on the key file, so one that a killed demo left behind is never used. Windows
has no fcntl, and cannot serve a demo.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FOLDER = Path("crossbook-example")


def _path(address: str) -> Path:
    return FOLDER / f"{address.rpartition(':')[2]}.key"


@contextmanager
def shared(address: str, key: str) -> Iterator[None]:
    import fcntl

    path = _path(address)
    FOLDER.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        print(key, file=file, flush=True)
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
                FOLDER.rmdir()


def find(address: str) -> str | None:
    with suppress(OSError, ImportError), _path(address).open() as file:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return file.read().strip()
    return None

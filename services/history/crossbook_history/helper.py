"""Writes the large batches of `crossbook up` in a helper process.

Decoding them in the exchange's process would hold the GIL and delay trading. The helper starts with
the first large batch, reads pickled work from its stdin, and exits when that pipe closes, so it
cannot outlive its parent. A ProcessPoolExecutor would add a resource tracker process, and leak
semaphores when the process group is killed.
"""

import gc
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from subprocess import DEVNULL, PIPE, Popen
from typing import Any, TypeVar

import sqlalchemy as sa
import structlog

from crossbook_history.database import HistoryDatabase

T = TypeVar("T")
_NICENESS = 5
_BATCH_TIMEOUT_SECONDS = 60
_logger = structlog.get_logger()


class DatabaseWithHelper(HistoryDatabase):
    def __init__(self, url: sa.URL) -> None:
        super().__init__(url)
        self._helper: Popen[bytes] | None = None
        self._lock, self._is_closed = threading.Lock(), False

    def transact_large(self, work: Callable[[sa.Connection], T]) -> T:
        """Run `work` in the helper, or here if that dies or hangs. It must be safe to repeat."""
        with self._guarded(writes=True):
            try:
                with self._lock:
                    result, error = self._run_in_helper(work)
            except (OSError, EOFError, pickle.UnpicklingError) as lost:
                status = self._stop_helper()
                if self._is_closed:
                    raise
                _logger.warning("the history's helper was lost", reason=repr(lost), status=status)
            else:
                if error is not None:
                    raise error
                return result  # type: ignore[no-any-return]
        return super().transact_large(work)

    def _on_file_changed(self) -> None:
        self._stop_helper()

    def _run_in_helper(self, work: object) -> Any:
        helper, message = self._helper, pickle.dumps(work)
        if self._is_closed:
            raise EOFError
        if helper is None:
            command = [sys.executable, "-P", "-m", __name__]
            helper = self._helper = Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
            message = pickle.dumps(self.url) + message
        assert helper.stdin is not None and helper.stdout is not None
        deadline = threading.Timer(_BATCH_TIMEOUT_SECONDS, helper.kill)
        deadline.start()
        try:
            helper.stdin.write(message)
            helper.stdin.flush()
            return pickle.load(helper.stdout)
        finally:
            deadline.cancel()

    def _stop_helper(self) -> int | None:
        """Kill the helper, and return its exit status."""
        # A batch in progress holds the lock, so the first kill is needed to release it.
        if (helper := self._helper) is not None:
            helper.kill()
        with self._lock:
            helper, self._helper = self._helper, None
            if helper is not None:
                with suppress(OSError), helper:
                    helper.kill()
        return None if helper is None else helper.returncode

    def close(self) -> None:
        """Close the database. A batch that is cut off is written after the next start."""
        self._is_closed = True
        self._stop_helper()
        super().close()


def _serve() -> None:
    # A signal to the process group reaches the helper too, but the parent may still need it.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    os.nice(_NICENESS)
    # A batch allocates many lists and no cycles, so garbage is collected only between batches.
    gc.disable()
    gc.freeze()
    requests, replies = sys.stdin.buffer, sys.stdout.buffer
    with suppress(EOFError), closing(HistoryDatabase(pickle.load(requests))) as database:
        database.forbid_creation()
        while True:
            work = pickle.load(requests)
            try:
                pickle.dump((database.transact(work, writes=True), None), replies)
            except Exception as error:
                pickle.dump((None, error), replies)
            replies.flush()
            gc.collect()


if __name__ == "__main__":
    _serve()

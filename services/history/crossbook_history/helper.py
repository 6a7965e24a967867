"""A second process for the large batches of `crossbook up`, where taking them apart would hold the
interpreter's lock against trading. It starts with the first of them, and ends with its pipe."""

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

from crossbook_history.database import Database

T = TypeVar("T")
_NICENESS = 5
# For one batch, which takes a second or two.
_PATIENCE_SECONDS = 60
_logger = structlog.get_logger()


class HelpedDatabase(Database):
    def __init__(self, url: sa.URL) -> None:
        super().__init__(url)
        self._helper: Popen[bytes] | None = None
        self._turn, self._is_closed = threading.Lock(), False

    def transact_large(self, work: Callable[[sa.Connection], T]) -> T:
        """`work` must be safe to repeat: if the helper dies or hangs, it is done here."""
        with self._guarded(writes=True):
            try:
                with self._turn:
                    result, error = self._ask(work)
            except (OSError, EOFError, pickle.UnpicklingError) as loss:
                status = self._dismiss()
                if self._is_closed:
                    raise
                _logger.warning("the history's helper was lost", reason=repr(loss), status=status)
            else:
                if error is not None:
                    raise error
                return result  # type: ignore[no-any-return]
        return super().transact_large(work)

    def _on_file_changed(self) -> None:
        self._dismiss()

    def _ask(self, work: object) -> Any:
        helper, message = self._helper, pickle.dumps(work)
        if self._is_closed:
            raise EOFError
        if helper is None:
            command = [sys.executable, "-P", "-m", __name__]
            helper = self._helper = Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
            message = pickle.dumps(self.url) + message
        assert helper.stdin is not None and helper.stdout is not None
        deadline = threading.Timer(_PATIENCE_SECONDS, helper.kill)
        deadline.start()
        try:
            helper.stdin.write(message)
            helper.stdin.flush()
            return pickle.load(helper.stdout)
        finally:
            deadline.cancel()

    def _dismiss(self) -> int | None:
        """Gives its exit status."""
        if (helper := self._helper) is not None:
            helper.kill()
        with self._turn:
            helper, self._helper = self._helper, None
            if helper is not None:
                with suppress(OSError), helper:
                    helper.kill()
        return None if helper is None else helper.returncode

    def close(self) -> None:
        """What the helper has not committed is written after the next start."""
        self._is_closed = True
        self._dismiss()
        super().close()


def _serve() -> None:
    # A terminal sends its signal to both processes, and the other may yet need this one.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    os.nice(_NICENESS)
    # A batch is many lists and no cycles.
    gc.disable()
    gc.freeze()
    asked, answers = sys.stdin.buffer, sys.stdout.buffer
    with suppress(EOFError), closing(Database(pickle.load(asked))) as database:
        database.forbid_creation()
        while True:
            work = pickle.load(asked)
            try:
                pickle.dump((database.transact(work, writes=True), None), answers)
            except Exception as error:
                pickle.dump((None, error), answers)
            answers.flush()
            gc.collect()


if __name__ == "__main__":
    _serve()

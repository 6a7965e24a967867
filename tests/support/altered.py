"""This runs `crossbook` with a clock that a test can step, and with cores that a test can break.

Files in the working folder control it. `clock-NAME` holds the seconds by which the clock of the
process started with clock=NAME is ahead. `poison` holds how an order with that word in it fails.
`down` names a shard, such as matcher-1, that no process runs for as long as the file is there.
"""

import os
import sys
import time
from pathlib import Path

PROGRAM = [sys.executable, "-P", __file__]


def step_clock(stack, seconds, name="all"):
    (stack.folder / "next-clock").write_text(str(seconds))
    (stack.folder / "next-clock").replace(stack.folder / f"clock-{name}")


def _alter_the_clock():
    real, file = time.time_ns, Path(f"clock-{os.environ.get('CROSSBOOK_CLOCK', 'all')}")
    time.time_ns = lambda: real() + (int(file.read_text()) * 10**9 if file.exists() else 0)


def _poison(owner, method, how):
    real = getattr(owner, method)

    def poisoned(self, *arguments):
        if "poison" not in str(arguments):
            return real(self, *arguments)
        if how == "crash":
            os._exit(139)
        while how == "hang":
            time.sleep(1)
        raise ZeroDivisionError("a bug")

    setattr(owner, method, poisoned)


def _alter_the_cores():
    """Patch the two uncompiled methods that the matcher and settlement call for an order."""
    from crossbook_common.domain.catalog import Catalog  # noqa: PLC0415
    from crossbook_common.extensions.sandbox import Extension  # noqa: PLC0415

    how = Path("poison").read_text()
    _poison(Extension, "evaluate", how)
    _poison(Catalog, "fees", how)


def _alter_the_runner():
    from crossbook_bus.runtime.runner import Runner  # noqa: PLC0415

    real, file = Runner._assign, Path("down")

    def assign(self, leased, group):
        down = file.read_text() if file.exists() else ""
        real(self, [shard for shard in leased if str(shard) != down], group)

    Runner._assign = assign


if __name__ == "__main__":
    _alter_the_clock()
    _alter_the_runner()
    if Path("poison").exists():
        _alter_the_cores()
    from crossbook_app.cli.main import main

    main()

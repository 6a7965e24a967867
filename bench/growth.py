"""`python -m bench.growth` measures memory and storage after N, 5 N and 10 N commands.

The books stay the same size, and the limits are set low, so that they are reached well before N.
docs/recovery.md has the figures.
"""

import argparse
import tempfile

import psutil
from redis import Redis

from crossbook_bus.runtime.process import BUILD
from testbed.api import Api
from testbed.stack import KINDS, SERVICES, Stack
from testbed.steady import SteadyTrading
from testbed.storage import inbox_bytes

RESTING, RECENT_ROWS, SNAPSHOT_BYTES, PARTITIONS = 1000, 1000, 1024 * 1024, 2
_STEP = 2000


def sizes(stack: Stack) -> dict[str, int]:
    hosts = dict.fromkeys(map(stack.host_of, SERVICES))
    found = {
        f"{name}, resident": psutil.Process(stack.processes[name].pid).memory_info().rss
        for name in hosts
    }
    if stack.kind == "embedded":
        files = sorted((stack.folder / "data").glob("crossbook.db*"))
        return found | {file.name: file.stat().st_size for file in files if "shm" not in file.name}
    with Redis.from_url(stack.env["CROSSBOOK_REDIS"]) as redis:
        return found | {"Redis used_memory": redis.info("memory")["used_memory"]}


def measure(kind: str, commands: int) -> None:
    settings = {"snapshot_bytes": SNAPSHOT_BYTES, "partitions": PARTITIONS, "block_interval": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        Stack(kind, folder, database="none", **settings) as stack,
    ):
        stack.start_all()
        trading, marks = SteadyTrading(Api(stack.target, stack.key), RESTING, RECENT_ROWS), []
        for steps in (commands // _STEP, 4 * commands // _STEP, 5 * commands // _STEP):
            for _ in range(steps):
                trading.run(_STEP)
            trading.view()
            marks.append(sizes(stack) | {"inboxes kept": inbox_bytes(stack)})
        stack.audit()
    print(f"{kind + ', MB':24}", *(f"{times * commands:>10,}" for times in (1, 5, 10)))
    for name in marks[0]:
        print(f"{name:24}", *(f"{mark[name] / 10**6:10.1f}" for mark in marks), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.growth")
    parser.add_argument("--commands", type=int, default=100_000, metavar="N")
    parser.add_argument("--stack", choices=KINDS, help="both if unset")
    options = parser.parse_args()
    if options.commands < _STEP or options.commands % _STEP:
        parser.error(f"--commands must be a multiple of {_STEP}")
    print(f"{BUILD} build")
    for kind in [options.stack] if options.stack else KINDS:
        measure(kind, options.commands)

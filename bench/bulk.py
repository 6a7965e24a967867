"""Measures what the history's JSON arrays of rows gain on PostgreSQL over `executemany`.

An exchange leaves a backlog of entries in its log. Each round writes all of it to three new
databases in shuffled order: twice with the arrays, the second time as a control, and once without.
"""

import asyncio
import math
import tempfile
import time
from contextlib import closing, nullcontext
from pathlib import Path
from random import Random
from unittest.mock import patch

import psutil

from bench import without
from bench.harness import report
from bench.harness.exchange import Exchange
from bench.harness.report import Figures
from bench.harness.workloads import MARKET_MAKING
from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.runtime import genesis
from crossbook_common.sharding import ROLES
from crossbook_history import bulk
from crossbook_history.database import HistoryDatabase, parse_url
from crossbook_history.recorder import LogRetention, Recorder
from testbed.pgbouncer import pgbouncer
from testbed.postgres import Postgres
from testbed.stack import Stack

# The log never reaches this size, so it is not trimmed.
_SNAPSHOT_BYTES = 2**30


def measure(commands: int = 30_000, rounds: int = 5) -> None:
    with tempfile.TemporaryDirectory() as folder, Postgres(syncs=True) as server:
        with Stack("embedded", folder, snapshot_bytes=_SNAPSHOT_BYTES) as stack:
            exchange = Exchange(stack.start_all(), MARKET_MAKING)
            exchange.submit(exchange.next_batches(commands))
            stack.terminate("up")
        data, random = Path(folder, "data"), Random(1)
        with pgbouncer(server) as pooled_port:
            for route, port in {"directly": server.port, "through PgBouncer": pooled_port}.items():
                report.heading(f"A backlog of {commands:,} commands, {route}: on vs off")
                results: list[list[Figures]] = [[], [], []]
                for _ in range(rounds):
                    for at in random.sample(range(3), 3):
                        url = server.new_database().replace(f":{server.port}/", f":{port}/")
                        plain = patch.multiple(bulk, **without.plain_bulk())
                        with plain if at == 2 else nullcontext():
                            results[at].append(asyncio.run(_write(data, server, url, commands)))
                report.compare_rounds(["bulk"], results)


async def _write(data: Path, server: Postgres, url: str, commands: int) -> Figures:
    with (
        closing(Sqlite(data, _SNAPSHOT_BYTES)) as log,
        closing(HistoryDatabase(parse_url(url))) as database,
    ):
        topology = await genesis.discover(log, ROLES)
        recorder = Recorder(log, topology, database, LogRetention(math.inf))
        state = await recorder.open()
        # `follow` idles before it returns, so the time is taken after each batch.
        times, own_cpu, server_cpu = [time.monotonic()], time.process_time(), _cpu_of(server)
        await recorder.follow(
            state, until_idle=True, on_recorded=lambda: times.append(time.monotonic())
        )
        return {
            "into the history/s": commands / (times[-1] - times[0]),
            "history's CPU us": (time.process_time() - own_cpu) / commands * 1e6,
            "server's CPU us": (_cpu_of(server) - server_cpu) / commands * 1e6,
        }


def _cpu_of(server: Postgres) -> float:
    """Return the seconds that PostgreSQL has used, including those of its processes that ended."""
    main = psutil.Process(int((server.folder / "data/postmaster.pid").read_text().split()[0]))
    return sum(sum(one.cpu_times()[:4]) for one in (main, *main.children()))

"""Runs a real exchange with its default settings, and prepares it for a workload."""

import asyncio
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain, cycle, islice
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import grpc
import psutil

from bench.harness import load
from bench.harness.workloads import Flow, Workload, trades
from crossbook_bus.partitioning import partition_of
from crossbook_bus.topology import DEFAULT_PARTITIONS
from crossbook_common.domain.catalog import Params
from crossbook_common.v1.trading_pb2 import SubmitRequest
from testbed.api import Api
from testbed.stack import Stack, eventually, free_port

_ORDERS_PER_STEP = 10_000


class Exchange:
    def __init__(self, stack: Stack, workload: Workload) -> None:
        self.stack, self.api = stack, Api(stack.target, stack.key, timeout=600)
        self._denoms: set[str] = set()
        self._id_prefixes = iter(ascii_lowercase)
        # The order reserve stays on. Only the count of open orders is lifted.
        self.api.UpdateParams(params={"max_orders_per_denom": 10**7})
        self._begin(workload)

    def _begin(self, workload: Workload) -> None:
        self.flow = Flow(workload, next(self._id_prefixes))
        for denom in set(workload.denoms) - self._denoms:
            ref = str(10**workload.decimals)
            self.api.CreateAsset(denom=denom, decimals=workload.decimals, unified_ref_amount=ref)
        self._denoms.update(workload.denoms)
        funds = {"ucore": 10**15} | dict.fromkeys(workload.denoms, workload.lot * 10**9)
        deposits = [(account, *coin) for account in workload.accounts for coin in funds.items()]
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(lambda deposit: self.api.deposit(*deposit), deposits))

    def switch_to(self, workload: Workload) -> None:
        """Empty the books and begin another workload. The shards keep their recent rows."""
        for account in self.flow.workload.accounts:
            self.api.CancelAll(account=account)
        self._begin(workload)

    def fill_recent_rows(self) -> None:
        """Fill each settlement shard's recent closed orders and fills, so that every new one evicts
        another. This must be called before the workload's first command."""
        workload, shards = self.flow.workload, defaultdict[int, list[str]](list)
        for account in workload.accounts:
            shards[partition_of(account, DEFAULT_PARTITIONS)].append(account)
        rounds = zip(*map(cycle, shards.values()), strict=False)
        for step in range(Params().closed_order_history // _ORDERS_PER_STEP):
            traders = list(chain.from_iterable(islice(rounds, _ORDERS_PER_STEP)))
            commands = trades(workload, traders, f"past{step}-")
            batches = [
                SubmitRequest(commands=commands[at : at + load.BATCH]).SerializeToString()
                for at in range(0, len(commands), load.BATCH)
            ]
            if refusals := self.submit(batches).refusals():
                raise RuntimeError(f"the orders that fill the recent rows were refused: {refusals}")
        self.await_history()

    def await_history(self) -> None:
        """Wait until the SQL history, if there is one, has every command that was answered."""
        default = "sqlite" if self.stack.kind == "embedded" else "none"
        if self.stack.env.get("CROSSBOOK_DATABASE", default) != "none":
            eventually(self._has_history, 600)

    def _has_history(self) -> bool:
        try:
            self.api.ListDailyTotals()
        except grpc.RpcError as error:
            if error.code() is not grpc.StatusCode.UNAVAILABLE:
                raise
            return False
        return True

    def submit(
        self, batches: list[bytes], rate: float | None = None, in_flight: int = load.IN_FLIGHT
    ) -> load.Outcome:
        stack = self.stack
        return asyncio.run(load.submit(stack.target, stack.key, batches, rate, in_flight))

    def next_batches(self, commands: float) -> list[bytes]:
        return self.flow.batches(int(commands) // load.BATCH, load.BATCH)

    def cpu_seconds(self) -> dict[str, float]:
        return {
            name: sum(sum(one.cpu_times()[:2]) for one in self._with_children(name))
            for name in self.stack.processes
        }

    def memory_bytes(self, *names: str) -> int:
        return sum(one.memory_info().rss for name in names for one in self._with_children(name))

    def _with_children(self, name: str) -> list[psutil.Process]:
        process = psutil.Process(self.stack.processes[name].pid)
        return [process, *process.children()]


@contextmanager
def running(
    kind: str, workload: Workload, has_http: bool = False, **settings: Any
) -> Iterator[Exchange]:
    """Run an exchange, and audit it at the end."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Stack(kind, folder, block_interval=1, **settings) as stack,
    ):
        if has_http:
            stack.with_http()
        yield Exchange(stack.start_all(), workload)
        stack.audit(seconds=1200)


@contextmanager
def echo() -> Iterator[str]:
    """Run the echo server, and yield its address."""
    with tempfile.TemporaryDirectory() as folder, Stack("embedded", folder) as stack:
        address = f"127.0.0.1:{free_port()}"
        stack.spawn("echo", [sys.executable, "-P", Path(__file__).with_name("echo.py"), address])
        yield address

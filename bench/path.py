"""Measures the whole path on each kind of exchange, with everything on and recent rows full."""

import time

from bench import latency
from bench.harness import load, report, throughput
from bench.harness.exchange import Exchange, echo, running
from bench.harness.workloads import MARKET_MAKING, WORKLOADS
from testbed.stack import KINDS, SERVICES

# The long run is enough to replace every recent closed order, and to snapshot every shard.
_QUARTER_COMMANDS, _STEP_COMMANDS = 500_000, 50_000


def measure() -> None:
    curves = {}
    for kind in KINDS:
        report.heading(
            f"{kind}, with recent rows full, vs the echo; "
            f"batches of {load.BATCH}, {load.IN_FLIGHT} in flight"
        )
        with echo() as address, running(kind, MARKET_MAKING) as exchange:
            exchange.fill_recent_rows()
            _measure_long_run(exchange)
            curves[kind] = latency.measure(exchange)
            for workload in WORKLOADS:
                exchange.switch_to(workload)
                throughput.measure_submit(exchange, address)
            exchange.switch_to(MARKET_MAKING)
            throughput.measure_place_order(exchange, address)
    latency.plot(curves)


def _measure_long_run(exchange: Exchange) -> None:
    names, seconds, peaks = {exchange.stack.host_of(service) for service in SERVICES}, 0.0, []
    for _ in range(4):
        sizes = []
        for _ in range(_QUARTER_COMMANDS // _STEP_COMMANDS):
            batches, began = exchange.next_batches(_STEP_COMMANDS), time.perf_counter()
            exchange.submit(batches)
            exchange.await_history()
            seconds += time.perf_counter() - began
            sizes.append(exchange.memory_bytes(*names))
        peaks.append(f"{max(sizes) / 1e6:,.0f}")
    commands = 4 * _QUARTER_COMMANDS
    figures = f"{commands / seconds:,.0f}/s into the history; most MB in each quarter: "
    report.line(f"{commands:,} commands", figures + " ".join(peaks))

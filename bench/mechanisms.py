"""Measures what each mechanism that exists only for speed or memory gains.

Exchanges that each lack one mechanism (`without.py`) run beside two that lack nothing. They
get the same commands in shuffled order, so that the machine's drift affects all of them alike. The
second whole exchange is the control: its distance from the first shows the noise.
"""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from random import Random
from statistics import quantiles

from bench import bulk, without
from bench.harness import load, report
from bench.harness.audience import Audience, watching
from bench.harness.exchange import Exchange
from bench.harness.report import Figures
from bench.harness.workloads import MARKET_MAKING, Flow
from bench.scale import deepen
from bench.watching import trader_streams
from bench.web import MIXES, watch_market
from testbed.api import Api
from testbed.stack import KINDS, SERVICES, Stack

_WATCHERS: dict[str, Callable[[Exchange], AbstractContextManager[Audience]]] = {
    "every account": lambda one: watching(one.stack, trader_streams(MARKET_MAKING.accounts)),
    "all kinds of socket": partial(watch_market, streams=MIXES["all kinds"]),
    "trade sockets": partial(watch_market, streams=MIXES["trades"]),
}
# A round must span several checkpoints and batches of the history, or it leaves their work out.
_WARM_UP_COMMANDS, _ROUND_COMMANDS = 10_000, 100_000
# The first orders take every shard past the numbers that it keeps hot and uncompressed.
_FIRST_ORDERS, _MORE_ORDERS = 40_000, 200_000
# An exchange is idle when it uses less than this share of a core during one poll.
_IDLE_SHARE, _POLL_SECONDS, _MAX_POLLS = 0.35, 0.1, 20


class _CopiedExchange(Exchange):
    """An exchange that started from another's data, and so has its assets and funds already."""

    def __init__(self, stack: Stack) -> None:
        self.stack, self.api = stack, Api(stack.target, stack.key, timeout=600)


def measure() -> None:
    for kind in KINDS:
        compare_memory(kind)
    with tempfile.TemporaryDirectory() as folder:
        _fill(full := Path(folder))
        compare(["feed-delays", "deltas", "shared-messages", "result-bytes", "helper"], data=full)
        compare(["deltas"], data=full, commands=75_000, rate=15_000)
    compare(["update-bytes"], watchers="every account", commands=20_000)
    for watchers in ("all kinds of socket", "trade sockets"):
        compare(["frames"], watchers=watchers, commands=20_000)
    bulk.measure()


def _fill(data: Path) -> None:
    """Leave in the folder an embedded exchange whose recent rows are full."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Stack("embedded", folder, block_interval=1, data_dir=data) as stack,
    ):
        Exchange(stack.start_all(), MARKET_MAKING).fill_recent_rows()
        stack.terminate("up")


@contextmanager
def _running(
    mechanism: str, kind: str, data: Path | None = None, has_http: bool = False
) -> Iterator[Exchange]:
    """Run an exchange without the mechanism, and raise at the end if its patch was never used."""
    with tempfile.TemporaryDirectory() as folder, Stack(kind, folder, block_interval=1) as stack:
        stack.program = without.program(mechanism)
        if has_http:
            stack.with_http()
        if data is not None:
            shutil.copytree(data, stack.folder / "data")
        stack.start_all()
        yield Exchange(stack, MARKET_MAKING) if data is None else _CopiedExchange(stack)
        if not (stack.folder / without.USED_FILE).exists():
            raise RuntimeError(f"the patch for {mechanism} was never used")


def compare(
    mechanisms: Sequence[str],
    *,
    data: Path | None = None,
    watchers: str = "",
    commands: int = _ROUND_COMMANDS,
    rate: float | None = None,
    rounds: int = 9,
) -> None:
    """Submit workload (a), flat out or at `rate`, to exchanges that start empty or from `data`."""
    report.heading(
        f"Submit (a), embedded, recent rows {'full' if data else 'empty'}, "
        f"{watchers or 'nobody'} watching, {rounds} rounds of {commands:,} "
        f"{f'at {rate:,.0f}/s' if rate else 'flat out'}: on vs off"
    )
    names, flow = [without.NOTHING, without.NOTHING, *mechanisms], Flow(MARKET_MAKING)
    results: list[list[Figures]] = [[] for _ in names]
    with ExitStack() as held:
        with ThreadPoolExecutor(2) as pool:
            starts = (_running(name, "embedded", data, bool(watchers)) for name in names)
            exchanges = list(pool.map(held.enter_context, starts))
        audiences = [
            held.enter_context(_WATCHERS[watchers](one)) if watchers else None for one in exchanges
        ]
        os.sync()
        random = Random(1)
        for size in (min(_WARM_UP_COMMANDS, commands), *[commands] * rounds):
            batches = flow.batches(size // load.BATCH, load.BATCH)
            for at in random.sample(range(len(names)), len(names)):
                results[at].append(_round(exchanges[at], audiences[at], batches, rate))
    report.compare_rounds(mechanisms, [figures[1:] for figures in results])


def _round(
    exchange: Exchange, audience: Audience | None, batches: list[bytes], rate: float | None
) -> Figures:
    """Run one round. Its CPU counts until the history, streams and checkpoints have caught up."""
    commands, cpu, began = len(batches) * load.BATCH, _cpu(exchange), time.monotonic()
    outcome = exchange.submit(batches, rate)
    exchange.api.Sync()
    exchange.await_history()
    figures = {} if rate else {"answered/s": outcome.rate()}
    if rate:
        cuts = quantiles(outcome.latencies, n=100, method="inclusive")
        figures |= {"p50 ms": cuts[49] * 1000, "p99 ms": cuts[98] * 1000}
    elif audience is not None:
        if (received := audience.received()).streams_ended:
            raise RuntimeError(f"{received.streams_ended} streams were ended")
        figures["delivered/s"] = commands / (received.last_message_at - began)
    else:
        figures["into the history/s"] = commands / (time.monotonic() - began)
    _await_idle(exchange)
    figures["CPU us"] = (_cpu(exchange) - cpu) / commands * 1e6
    if (refusals := outcome.refusals()).total() > commands / 20:
        raise RuntimeError(f"too many commands were refused: {refusals}")
    return figures


def _cpu(exchange: Exchange) -> float:
    """Return the seconds that every process but the broker has used."""
    return sum(seconds for name, seconds in exchange.cpu_seconds().items() if name != "kafka")


def _await_idle(exchange: Exchange) -> None:
    for _ in range(_MAX_POLLS):
        before = _cpu(exchange)
        time.sleep(_POLL_SECONDS)
        if _cpu(exchange) - before < _IDLE_SHARE * _POLL_SECONDS:
            return


def compare_memory(kind: str, first: int = _FIRST_ORDERS, more: int = _MORE_ORDERS) -> None:
    """Measure settlement's process, and the whole: the services, with Redis or the helper."""
    report.heading(
        f"Resident memory, {kind}: bytes for each of {more:,} resting orders after the "
        f"first {first:,}, and MB at the end"
    )
    for mechanism in (without.NOTHING, "bundles", "cold-orders", without.NOTHING):
        with _running(mechanism, kind) as exchange:
            host = exchange.stack.host_of
            whole = {*map(host, SERVICES), *exchange.stack.processes.keys() & {"redis"}}
            parts = {host("settlement"): {host("settlement")}, "whole": whole}
            sizes = []
            for span in ((0, first), (first, first + more)):
                deepen(exchange, *span)
                _await_idle(exchange)
                sizes.append({part: exchange.memory_bytes(*parts[part]) for part in parts})
        before, after = sizes
        figures = (
            f"{part} {(size - before[part]) / more:,.0f} B, {size / 1e6:,.0f} MB"
            for part, size in after.items()
        )
        report.line(f"without {mechanism}", "; ".join(figures))

"""Measures Submit and PlaceOrder on a whole exchange, in alternation with the echo server."""

import asyncio
import time
from collections import Counter
from statistics import median

from bench.harness import load, report
from bench.harness.exchange import Exchange
from crossbook_common.v1 import trading_pb2
from testbed.api import Api

ROUNDS = 5
ROUND_COMMANDS = 60_000
RATE_TARGETS = {"embedded": report.Target(">=", 0.25), "kafka": report.Target(">=", 0.2)}
LATENCY_TARGETS = {"embedded": report.Target("<=", 2), "kafka": report.Target("<=", 6)}


def measure_submit(exchange: Exchange, echo_address: str) -> None:
    """Measure the rate and the CPU time, which includes the history's catching up each round."""
    ours, theirs, refused, cpu = [], [], 0, Counter[str]()
    exchange.submit(exchange.next_batches(20_000))
    exchange.await_history()
    for _ in range(ROUNDS):
        batches = exchange.next_batches(ROUND_COMMANDS)
        cpu.subtract(exchange.cpu_seconds())
        outcome = exchange.submit(batches)
        exchange.api.Sync()
        exchange.await_history()
        cpu.update(exchange.cpu_seconds())
        ours.append(outcome.rate())
        refused += outcome.refusals().total()
        theirs.append(asyncio.run(load.submit(echo_address, "", batches)).rate())
    commands, target = ROUNDS * ROUND_COMMANDS, RATE_TARGETS[exchange.stack.kind]
    label, note = f"Submit {exchange.flow.workload.name}", f"({refused / commands:.1%} refused)"
    report.compare(label, median(ours), median(theirs), "/s", target, note)
    costs = (f"{name} {seconds / commands * 1e6:.1f}" for name, seconds in cpu.items())
    report.line("    CPU us a command", ", ".join(costs))


def measure_place_order(exchange: Exchange, echo_address: str) -> None:
    ours, theirs, bare = [], [], Api(echo_address, "none")
    for _ in range(ROUNDS):
        places = next_places(exchange)
        ours += each_in_ms(exchange.api, places)
        theirs += each_in_ms(bare, places)
    target = LATENCY_TARGETS[exchange.stack.kind]
    report.compare("one PlaceOrder, median", median(ours), median(theirs), "ms", target)


def next_places(exchange: Exchange) -> list[trading_pb2.PlaceOrderRequest]:
    (batch,) = exchange.flow.batches(1, 1000)
    commands = trading_pb2.SubmitRequest.FromString(batch).commands
    return [command.place for command in commands if command.HasField("place")]


def each_in_ms(api: Api, places: list[trading_pb2.PlaceOrderRequest]) -> list[float]:
    place_order, times = api.PlaceOrder, []
    for place in places:
        began = time.perf_counter()
        place_order(place)
        times.append((time.perf_counter() - began) * 1000)
    return times

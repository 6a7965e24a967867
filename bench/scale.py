"""Measures what ten times the orders, accounts or pairs cost per command, in memory, at restart."""

import random
import time
from dataclasses import replace
from statistics import median

from bench.harness import load, report
from bench.harness.exchange import Exchange, running
from bench.harness.workloads import (
    MARKET_MAKING,
    MID,
    REACH,
    TWO_WAY,
    Workload,
    accounts,
    both_ways,
    price_at,
)
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import types_pb2

MILLION = 1_000_000
ROUNDS = 5
ROUND_COMMANDS = 50_000


def deepen(exchange: Exchange, start: int, stop: int) -> None:
    """Place resting orders at about 100,000 prices that the workload's own orders never reach."""
    draw, workload = random.Random(start), MARKET_MAKING
    ((base, quote),) = workload.books

    def place(number: int) -> api.Command:
        buy = draw.random() < 0.5
        ticks = draw.randint(1, MID - 2 * REACH) if buy else draw.randint(MID + 2 * REACH, 10 * MID)
        order = api.PlaceOrderRequest(
            account=draw.choice(workload.accounts),
            order_id=f"deep{number}",
            base_denom=base,
            quote_denom=quote,
            side=types_pb2.SIDE_BUY if buy else types_pb2.SIDE_SELL,
            price=price_at(ticks).text,
            quantity=str(draw.randint(1, 100) * workload.lot),
        )
        return api.Command(place=order)

    batches = [
        api.SubmitRequest(commands=map(place, range(at, at + load.BATCH))).SerializeToString()
        for at in range(start, stop, load.BATCH)
    ]
    if refusals := exchange.submit(batches).refusals():
        raise RuntimeError(f"resting orders were refused: {refusals}")
    exchange.api.Sync()
    exchange.await_history()


def _restart_seconds(exchange: Exchange) -> float:
    """Return the median time from SIGKILL until every shard has caught up."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        exchange.stack.restart("up")
        exchange.api.Sync()
        times.append(time.perf_counter() - began)
    return median(times)


def _microseconds_per_command(exchange: Exchange) -> float:
    rate = exchange.submit(exchange.next_batches(ROUND_COMMANDS)).rate()
    exchange.await_history()
    return 1e6 / rate


def _compare(what: str, more: Exchange, fewer: Exchange) -> None:
    _, *rounds = [
        [_microseconds_per_command(one) for one in (more, fewer)] for _ in range(1 + ROUNDS)
    ]
    ours, theirs = map(median, zip(*rounds, strict=True))
    report.heading(f"Embedded, with {what}")
    report.compare("a command", ours, theirs, "us", report.Target("<=", 2))
    ours, theirs = _restart_seconds(more), _restart_seconds(fewer)
    report.compare("a restart", ours, theirs, "s", report.Target("<=", 10))


def measure_breadth() -> None:
    def compare(what: str, more: Workload, fewer: Workload) -> None:
        with running("embedded", more) as wide, running("embedded", fewer) as narrow:
            _compare(what, wide, narrow)

    workloads = (replace(MARKET_MAKING, accounts=accounts(count)) for count in (10_000, 1000))
    compare("10,000 accounts vs 1,000", *workloads)
    compare("160 pairs vs 16", replace(TWO_WAY, books=both_ways(160)), TWO_WAY)


def measure() -> None:
    with running("embedded", MARKET_MAKING) as deep, running("embedded", MARKET_MAKING) as shallow:
        deepen(deep, 0, MILLION)
        deepen(shallow, 0, MILLION // 10)
        _compare("1,000,000 resting orders vs 100,000", deep, shallow)

    with running("kafka", MARKET_MAKING) as exchange:
        before = exchange.memory_bytes("matcher", "settlement")
        deepen(exchange, 0, MILLION)
        each = (exchange.memory_bytes("matcher", "settlement") - before) / MILLION
    report.line(
        "matcher + settlement RSS an order",
        f"{each:9,.0f} bytes  {report.Target('<=', 800).verdict(each)}",
    )

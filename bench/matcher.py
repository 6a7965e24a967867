"""Measures the matcher's core against liquibook, on the same commands."""

import time
from statistics import median
from typing import Any

import liquibook

from bench.harness import report
from bench.harness.workloads import (
    EXCHANGE_CORE,
    MARKET_MAKING,
    ONE_SHARD,
    TWO_WAY,
    Flow,
    Request,
    drain,
    ticks_of,
)
from crossbook_common.records.messages import Amend, Enter, Filled
from crossbook_common.sharding import settlement_of
from crossbook_common.values.order_enums import IOC, PENDING
from crossbook_matcher.core import Matcher

COMMANDS = 300_000
BATCH = 100
ROUNDS = 7
_ADD, _CANCEL, _REPLACE = range(3)


def run_ours(batches: list[list[Request]]) -> tuple[float, int]:
    """Return the CPU seconds and the atoms traded. Building results and events counts too."""
    matcher, volume = Matcher(ONE_SHARD, 0), 0
    results = matcher.outbox.to(settlement_of(ONE_SHARD, ""))
    handle = matcher.handle
    began = time.process_time()
    for batch in batches:
        for request in batch:
            handle(request, "bench", 1)
        for result in results:
            if type(result) is Filled and result.status is not PENDING:
                volume += result.sent + result.received
        drain(matcher)
    return time.process_time() - began, volume


class _Fills(liquibook.OrderListener):  # type: ignore[misc]
    volume = 0
    # A listener must define every callback. These three run no Python.
    on_accept = staticmethod(liquibook.SimpleOrder.accept)
    on_cancel = id
    on_replace = staticmethod(liquibook.SimpleOrder.replace)

    def on_fill(self, taker: object, maker: object, quantity: int, ticks: int) -> None:
        self.volume += quantity + quantity * ticks // 10_000


def run_liquibook(steps: list[tuple[Any, ...]]) -> tuple[float, int]:
    book, fills, orders = liquibook.liquibook_book_OrderBook(), _Fills(), {}
    book.set_order_listener(fills)
    add, cancel, replace, order_type = book.add, book.cancel, book.replace, liquibook.SimpleOrder
    began = time.process_time()
    for action, ref, buy, ticks, quantity, conditions in steps:
        if action == _ADD:
            order = orders[ref] = order_type(buy, ticks, quantity, 0, conditions)
            add(order, conditions)
        elif action == _CANCEL:
            cancel(orders.pop(ref))
        else:
            replace(orders[ref], 0, ticks)
    return time.process_time() - began, fills.volume


def _for_liquibook(request: Request) -> tuple[Any, ...]:
    if isinstance(request, Enter):
        terms = request.terms
        conditions = liquibook.oc_immediate_or_cancel if terms.time_in_force is IOC else 0
        return _ADD, request.ticket, terms.buy, ticks_of(terms.price), terms.quantity, conditions
    if isinstance(request, Amend):
        return _REPLACE, request.ref, None, ticks_of(request.price), None, None
    return _CANCEL, request.ref, None, None, None, None


def measure() -> None:
    report.heading("Matcher core vs liquibook, commands a CPU second")
    for workload in (MARKET_MAKING, EXCHANGE_CORE, TWO_WAY):
        requests = Flow(workload).requests(COMMANDS)
        batches = [requests[at : at + BATCH] for at in range(0, COMMANDS, BATCH)]
        if workload is TWO_WAY:
            rate = COMMANDS / median(run_ours(batches)[0] for _ in range(ROUNDS))
            report.line(workload.name, f"{report.number(rate):>9} /s; liquibook cannot run it")
            continue
        steps = [_for_liquibook(request) for request in requests]
        rounds = [(run_ours(batches), run_liquibook(steps)) for _ in range(ROUNDS)]
        for (_, volume), (_, their_volume) in rounds:
            if not volume or volume != their_volume:
                raise RuntimeError(f"we traded {volume} atoms and liquibook {their_volume}")
        ours, theirs = (COMMANDS / median(one[side][0] for one in rounds) for side in (0, 1))
        report.compare(workload.name, ours, theirs, "/s", report.Target(">=", 1.5))

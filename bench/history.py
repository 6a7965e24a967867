"""Measures the SQL history: its cost to trading, its write rate, and the time to read a page."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median
from typing import Any

from bench.harness import report
from bench.harness.exchange import Exchange, running
from bench.harness.throughput import ROUND_COMMANDS, ROUNDS
from bench.harness.workloads import MARKET_MAKING, WORKLOADS
from testbed.api import Book
from testbed.postgres import Postgres

_DATABASES = ("SQLite", "PostgreSQL")
_SUSTAINED_COMMANDS = 600_000
_LINES_PER_TRADE, _TRADES_PER_STEP = 4, 5000


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _rate(exchange: Exchange, commands: int) -> tuple[float, float]:
    """Return commands a second, and the seconds from the last answer until the history has all."""
    rate = exchange.submit(exchange.next_batches(commands)).rate()
    return rate, _seconds(exchange.await_history)


def measure_cost() -> None:
    report.heading("Submit, embedded, with the history vs without")
    for workload in WORKLOADS:
        with (
            running("embedded", workload) as recording,
            running("embedded", workload, database="none") as bare,
        ):
            rounds = [
                [_rate(one, ROUND_COMMANDS)[0] for one in (recording, bare)]
                for _ in range(ROUNDS + 1)
            ]
        ours, theirs = map(median, zip(*rounds[1:], strict=True))
        report.compare(workload.name, ours, theirs, "/s", report.Target(">=", 0.8))


@contextmanager
def _on(database: str) -> Iterator[Exchange]:
    """Run `up` on SQLite, or the services on PostgreSQL, with a long deadline for queries."""
    with ExitStack() as servers:
        kind, settings = "embedded", dict[str, Any]()
        if database == "PostgreSQL":
            url = servers.enter_context(Postgres(syncs=True)).new_database()
            kind, settings = "kafka", {"database": url}
        yield servers.enter_context(running(kind, MARKET_MAKING, answer_seconds=300, **settings))


def measure_pace() -> None:
    report.heading("Commands written to the history vs answered, a second, at Submit's peak")
    for database in _DATABASES:
        with _on(database) as exchange:
            rate, behind = _rate(exchange, _SUSTAINED_COMMANDS)
        recorded = _SUSTAINED_COMMANDS / (_SUSTAINED_COMMANDS / rate + behind)
        note = f"({behind:.1f} s behind at the end)"
        report.compare(database, recorded, rate, "/s", None, note)


def measure_pages() -> None:
    report.heading("A page of a statement among 1,000,000 movements vs among 100,000")
    for database in _DATABASES:
        with _on(database) as exchange:
            exchange.api.lift_limits()
            book = Book(exchange.api)
            account = book.trader()
            few, many = (_page_ms(book, account, more) for more in (100_000, 900_000))
        report.compare(database, many, few, "ms", report.Target("<=", 2))


def _page_ms(book: Book, account: str, more_lines: int) -> float:
    """Add lines, and return the median time of first pages and of pages amid the new lines."""
    api, times = book.api, []
    for _ in range(more_lines // _LINES_PER_TRADE // _TRADES_PER_STEP):
        makers = [book.order(account, "sell", 1, 3) for _ in range(_TRADES_PER_STEP)]
        api.submit([{"place": order} for order in makers])
        times.append(book.buy(account, _TRADES_PER_STEP, 3).create_time)
    api.GetStatement(account=account)
    starts = 100 * [None, times[len(times) // 2]]
    return 1000 * median(
        _seconds(partial(api.GetStatement, account=account, start_time=at)) for at in starts
    )

"""Measures a bystander's latency while its shard closes a huge market or runs a stop cascade."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import grpc

from bench.harness import report
from bench.harness.exchange import Exchange, running
from bench.harness.workloads import MARKET_MAKING
from bench.hostile import RATE, TARGET, BystanderTest
from bench.scale import MILLION, deepen
from testbed.api import Book
from testbed.stack import KINDS

_STOPS = 100_000


def _closing(exchange: Exchange) -> Callable[[], object]:
    deepen(exchange, 0, MILLION)
    book = Book(exchange.api, *MARKET_MAKING.books[0])
    return partial(exchange.api.UpdateMarket, **book.names, state="MARKET_STATE_CLOSED")


def _cascade(exchange: Exchange) -> Callable[[], object]:
    """Place stops whose trades each trigger the next, and return a call that triggers the first."""
    book = Book(exchange.api)
    maker, stopped = book.trader(funds=10**15), book.trader(funds=10**15)
    prices = [f"{number}1" for number in range(1, _STOPS + 2)]
    orders = [book.order(maker, "sell", 1, price) for price in prices]
    orders += [book.order(stopped, "buy", 1, "1e7", stop_price=price) for price in prices[:-1]]
    exchange.api.submit([{"place": order} for order in orders])
    return partial(book.buy, maker, 1, prices[0])


def _seconds_until_done(exchange: Exchange, start: Callable[[], object]) -> float:
    began = time.perf_counter()
    start()
    while True:
        try:
            exchange.api.Sync()
            return time.perf_counter() - began
        except grpc.RpcError as error:
            if "still cancelling" not in str(error):
                raise


def measure() -> None:
    works = {f"a cascade of {_STOPS:,} stops": _cascade, f"closing {MILLION:,} orders": _closing}
    for kind in KINDS:
        report.heading(f"A bystander's p99, {kind}, vs beside {RATE:,} ordinary orders a second")
        with running(kind, MARKET_MAKING, partitions=1) as exchange:
            test = BystanderTest(exchange)
            baseline = asyncio.run(test.observe(test.ordinary())).p99_ms()
            for name, prepare in works.items():
                test.await_idle()
                work = partial(_seconds_until_done, exchange, prepare(exchange))
                with ThreadPoolExecutor() as pool:
                    done = pool.submit(work)
                    seen = asyncio.run(test.observe(partial(asyncio.sleep, 0)))
                note = f"({seen.refused} refused; done in {done.result():.0f} s)"
                report.compare(name, seen.p99_ms(), baseline, "ms", TARGET, note)

"""What the HTTP door costs: for one order, and for those who trade while sockets watch."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import cycle, islice, product
from statistics import median

from bench import report
from bench.audience import watching_sockets
from bench.exchange import Exchange, running
from bench.watching import compare_rates
from bench.workloads import MARKET_MAKING, TICK_EXPONENT
from testbed.api import fresh
from testbed.stack import KINDS, free_port
from testbed.web import HttpMarket

_ORDERS, _WATCHERS = 1000, 400
_MIXES = {
    "all kinds": ("depth@100ms", "trade", "bookTicker", "ticker", "kline_1m"),
    "depth": ("depth@100ms",),
    "trades": ("trade",),
}


@contextmanager
def _with_door(kind: str) -> Iterator[tuple[Exchange, int]]:
    door = {"http_listen": f"127.0.0.1:{(port := free_port())}", "signing_key": fresh("k" * 32)}
    with running(kind, MARKET_MAKING, **door) as exchange:
        yield exchange, port


def measure_order() -> None:
    report.heading("One order at a time over HTTP, vs PlaceOrder, median")
    for kind in KINDS:
        with _with_door(kind) as (exchange, port):
            times = _order_times(HttpMarket(exchange.api, port))
        for (door, what), ours in times.items():
            if door != "gRPC":
                label, theirs = f"{kind}, {door}, {what}", median(times["gRPC", what])
                report.compare(label, median(ours), theirs, "ms", report.Target("<=", 2))


def _order_times(market: HttpMarket) -> dict[tuple[str, str], list[float]]:
    """Each door in turn places an order that rests, and one that fills against it."""
    trader = market.trader()
    market.api.deposit(trader.account, "ucore", 10**15)
    key = market.api.CreateApiKey(account=trader.account).key
    place_order = market.api.with_key(key).PlaceOrder

    def fields(side: str) -> dict[str, str]:
        terms = {
            "side": f"SIDE_{side}",
            "quantity": "0.01",
            "price": "100",
            "units": "UNITS_DISPLAY",
        }
        return {"order_id": fresh("o"), **market.names, **terms}

    doors: dict[str, Callable[[str], object]] = {
        "gRPC": lambda side: place_order(**fields(side)).order,
        "JSON": lambda side: trader.rpc("PlaceOrder", key, **fields(side)).body["order"],
        "Binance": lambda side: trader.post("order", **market.terms(side, "0.01", "100"))["fills"],
    }
    times: dict[tuple[str, str], list[float]] = {}
    for _, door, (what, side) in product(
        range(_ORDERS), doors, [("rests", "SELL"), ("fills", "BUY")]
    ):
        began = time.perf_counter()
        doors[door](side)
        times.setdefault((door, what), []).append((time.perf_counter() - began) * 1000)
    return times


def measure_watchers() -> None:
    report.heading(f"Submit (a) with {_WATCHERS} WebSockets on its market, vs none")
    for kind, (label, streams) in product(KINDS, _MIXES.items()):
        with _with_door(kind) as (watched, port), _with_door(kind) as (alone, _):
            name = _open_market(watched)
            _open_market(alone)
            kinds = islice(cycle(streams), _WATCHERS)
            urls = [f"ws://127.0.0.1:{port}/ws/{name}@{stream}" for stream in kinds]
            with watching_sockets(urls) as audience:
                compare_rates(f"{kind}, {label}", watched, alone, audience)


def _open_market(exchange: Exchange) -> str:
    """On the workload's own grid. Gives its name in a stream's."""
    (base, quote), ticks = MARKET_MAKING.books[0], 10 ** (MARKET_MAKING.decimals + TICK_EXPONENT)
    lots = {"base_lot_size": str(MARKET_MAKING.lot), "quote_lot_size": "1", "tick_size": str(ticks)}
    exchange.api.OpenMarket(base_denom=base, quote_denom=quote, lots=lots)
    return f"{base}{quote}".lower()

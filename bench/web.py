"""Measures the HTTP API: the latency of one order, and what WebSockets cost trading."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from itertools import cycle, islice, product
from statistics import median

from bench.harness import report
from bench.harness.audience import Audience, watching_sockets
from bench.harness.exchange import Exchange, running
from bench.harness.workloads import MARKET_MAKING, TICK_EXPONENT
from bench.watching import compare_rates
from testbed.api import fresh
from testbed.stack import KINDS
from testbed.web import HttpMarket

_ORDERS, _SOCKETS = 1000, 400
MIXES = {
    "all kinds": ("depth@100ms", "trade", "bookTicker", "ticker", "kline_1m"),
    "depth": ("depth@100ms",),
    "trades": ("trade",),
}


def measure_order() -> None:
    report.heading("One order at a time over HTTP, vs PlaceOrder, median")
    for kind in KINDS:
        with running(kind, MARKET_MAKING, has_http=True) as exchange:
            times = _order_times(HttpMarket(exchange.api, exchange.stack.http_port()))
        for (api, what), ours in times.items():
            if api != "gRPC":
                label, theirs = f"{kind}, {api}, {what}", median(times["gRPC", what])
                report.compare(label, median(ours), theirs, "ms", report.Target("<=", 2))


def _order_times(market: HttpMarket) -> dict[tuple[str, str], list[float]]:
    """Through each API in turn, time an order that rests and one that fills against it."""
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

    apis: dict[str, Callable[[str], object]] = {
        "gRPC": lambda side: place_order(**fields(side)).order,
        "JSON": lambda side: trader.rpc("PlaceOrder", key, **fields(side)).body["order"],
        "Binance": lambda side: trader.post("order", **market.terms(side, "0.01", "100"))["fills"],
    }
    times: dict[tuple[str, str], list[float]] = {}
    for _, api, (what, side) in product(
        range(_ORDERS), apis, [("rests", "SELL"), ("fills", "BUY")]
    ):
        began = time.perf_counter()
        apis[api](side)
        times.setdefault((api, what), []).append((time.perf_counter() - began) * 1000)
    return times


def measure_watchers() -> None:
    report.heading(f"Submit (a) with {_SOCKETS} WebSockets on its market, vs none")
    for kind, (label, streams) in product(KINDS, MIXES.items()):
        with (
            running(kind, MARKET_MAKING, has_http=True) as watched,
            running(kind, MARKET_MAKING, has_http=True) as alone,
        ):
            _open_market(alone)
            with watch_market(watched, streams) as audience:
                compare_rates(f"{kind}, {label}", watched, alone, audience)


def watch_market(exchange: Exchange, streams: Sequence[str]) -> AbstractContextManager[Audience]:
    """Open the workload's market, and watch it on WebSockets that cycle through `streams`."""
    root = f"ws://127.0.0.1:{exchange.stack.http_port()}/ws/{_open_market(exchange)}"
    return watching_sockets([f"{root}@{one}" for one in islice(cycle(streams), _SOCKETS)])


def _open_market(exchange: Exchange) -> str:
    """Open a market on the workload's grid, and return its symbol as stream names have it."""
    (base, quote), ticks = MARKET_MAKING.books[0], 10 ** (MARKET_MAKING.decimals + TICK_EXPONENT)
    lots = {"base_lot_size": str(MARKET_MAKING.lot), "quote_lot_size": "1", "tick_size": str(ticks)}
    exchange.api.OpenMarket(base_denom=base, quote_denom=quote, lots=lots)
    return f"{base}{quote}".lower()

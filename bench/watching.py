"""Measures what gRPC streams cost trading and the gateway, and how soon they show a change."""

import asyncio
import time
from collections.abc import Callable
from itertools import product
from statistics import median
from typing import Any

import grpc

from bench.harness import report
from bench.harness.audience import Audience, Subscription, watching
from bench.harness.exchange import Exchange, running
from bench.harness.throughput import ROUNDS
from bench.harness.workloads import MARKET_MAKING
from crossbook_common.v1 import market_data_pb2 as public
from crossbook_common.v1 import market_data_pb2_grpc, trading_pb2, trading_pb2_grpc, types_pb2
from testbed.api import OPTIONS, fresh
from testbed.stack import KINDS

_ROUND_COMMANDS, _LONE_ORDERS, _QUERIES = 30_000, 300, 200
_DEPTHS, _STREAMS, _SAMPLE_SECONDS = (2_000, 20_000), 4000, 15
_BASE, _QUOTE = MARKET_MAKING.books[0]
_PAIR: dict[str, Any] = {"base_denom": _BASE, "quote_denom": _QUOTE}


def _book_stream(reads: bool = True, **view: Any) -> Subscription:
    request = public.StreamOrderBookRequest(**(_PAIR | view))
    return Subscription("MarketData/StreamOrderBook", request, reads)


def _account_stream(name: str, reads: bool = True) -> Subscription:
    return Subscription(
        "Trading/StreamAccount", trading_pb2.StreamAccountRequest(account=name), reads
    )


def trader_streams(accounts: list[str]) -> list[Subscription]:
    """Return a stream of the book and a stream of the account for each account."""
    return [one for name in accounts for one in (_book_stream(depth=25), _account_stream(name))]


def measure_submit() -> None:
    accounts = MARKET_MAKING.accounts
    audiences = {
        "others": [f"onlooker-{name}" for name in accounts],
        "every trader": accounts,
    }
    report.heading("Submit (a) with 200 book streams and 200 account streams, vs none")
    for kind, (whose, names) in product(KINDS, audiences.items()):
        with (
            running(kind, MARKET_MAKING) as watched,
            running(kind, MARKET_MAKING) as alone,
            watching(watched.stack, trader_streams(names)) as audience,
        ):
            compare_rates(f"{kind}, of {whose}", watched, alone, audience)


def compare_rates(label: str, watched: Exchange, alone: Exchange, audience: Audience) -> None:
    rounds = []
    for _ in range(1 + ROUNDS):
        before, ours = audience.received(), _rate(watched)
        received, seconds = audience.received(), _ROUND_COMMANDS / ours
        rounds.append((ours, _rate(alone), (received.messages - before.messages) / seconds))
    # The first round warms up.
    ours, theirs, messages = map(median, zip(*rounds[1:], strict=True))
    note = f"({received.streams_ended} cut; {messages:,.0f} messages/s)"
    report.compare(label, ours, theirs, "/s", report.Target(">=", 0.5), note)


def _rate(exchange: Exchange) -> float:
    return exchange.submit(exchange.next_batches(_ROUND_COMMANDS)).rate()


def measure_delay() -> None:
    report.heading("From sending a lone order to its level on a stream, vs to its answer, median")
    for kind in KINDS:
        with running(kind, MARKET_MAKING) as exchange:
            shown, answered = zip(*asyncio.run(_lone_orders(exchange)), strict=True)
        report.compare(kind, median(shown), median(answered), "ms", report.Target("<=", 1.5))


async def _lone_orders(exchange: Exchange) -> list[tuple[float, float]]:
    key = [("authorization", f"Bearer {exchange.stack.key}")]
    async with grpc.aio.insecure_channel(exchange.stack.target, OPTIONS) as channel:
        trading: Any = trading_pb2_grpc.TradingStub(channel)
        market_data: Any = market_data_pb2_grpc.MarketDataStub(channel)
        stream = market_data.StreamOrderBook(_book_stream(depth=25).request)
        await stream.read()

        async def ms_until(call: Any, began: float) -> float:
            await call
            return (time.perf_counter() - began) * 1000

        times = []
        for number in range(_LONE_ORDERS):
            await asyncio.sleep(0.02)
            order, began = _order(f"lone-{number}", "1"), time.perf_counter()
            answer = trading.PlaceOrder(order, metadata=key)
            times.append(
                await asyncio.gather(ms_until(stream.read(), began), ms_until(answer, began))
            )
        return times


def _order(order_id: str, price: str) -> trading_pb2.PlaceOrderRequest:
    return trading_pb2.PlaceOrderRequest(
        account=MARKET_MAKING.accounts[0],
        order_id=order_id,
        side=types_pb2.SIDE_SELL,
        price=price,
        quantity=str(MARKET_MAKING.lot),
        **_PAIR,
    )


def measure_depth() -> None:
    report.heading(f"Gateway CPU on {_DEPTHS[1]:,} levels, vs {_DEPTHS[0]:,}")
    with running("kafka", MARKET_MAKING) as shallow, running("kafka", MARKET_MAKING) as deep:
        for exchange, levels in zip((shallow, deep), _DEPTHS, strict=True):
            # These prices are so high that they all fall in one tick of the inverse book.
            orders = [_order(f"deep-{n}", f"{10**9 + 10 * n + 1}") for n in range(levels)]
            for at in range(0, levels, 1000):
                exchange.api.submit([{"place": order} for order in orders[at : at + 1000]])
        # The first round warms up.
        _, *rounds = [(_costs(deep), _costs(shallow)) for _ in range(4)]
    for label in rounds[0][0]:
        ours, theirs = (median(one[side][label] for one in rounds) for side in (0, 1))
        report.compare(label, ours, theirs, "ms", report.Target("<=", 1.5))


def _costs(exchange: Exchange) -> dict[str, float]:
    api, inverse = exchange.api, {"base_denom": _QUOTE, "quote_denom": _BASE}

    def change() -> None:
        api.PlaceOrder(_order(fresh("change"), f"{10**9 + 1}"))

    def cost(call: Callable[[], object]) -> float:
        call()
        before = exchange.cpu_seconds()["gateway"]
        for _ in range(_QUERIES):
            call()
        return (exchange.cpu_seconds()["gateway"] - before) / _QUERIES * 1000

    costs = {
        "GetOrderBook": cost(lambda: api.GetOrderBook(**_PAIR)),
        "GetOrderBook, inverse": cost(lambda: api.GetOrderBook(**inverse, include_inverse=True)),
        "GetTicker, inverse": cost(lambda: api.GetTicker(**inverse)),
        "ListBookOrders": cost(lambda: api.ListBookOrders(**_PAIR, side=types_pb2.SIDE_SELL)),
    }
    for label, view in (("", _PAIR), (", inverse", inverse | {"include_inverse": True})):
        with watching(exchange.stack, [_book_stream(depth=5000 - n, **view) for n in range(10)]):
            costs[f"A change, on 10 streams{label}"] = cost(change)
    return costs


def measure_memory() -> None:
    report.heading(f"A gateway's memory with {_STREAMS:,} streams, of which a tenth never read, MB")
    trades = public.StreamTradesRequest(**_PAIR)
    subscriptions = [
        one
        for number in range(_STREAMS // 4)
        for reads in [number % 10 > 0]
        for one in (
            _book_stream(reads, depth=25),
            _book_stream(reads, depth=1 + number),
            Subscription("MarketData/StreamTrades", trades, reads),
            _account_stream(MARKET_MAKING.accounts[number % 200], reads),
        )
    ]
    with running("kafka", MARKET_MAKING) as exchange:
        exchange.submit(exchange.next_batches(20_000))
        report.line("with none", f"{exchange.memory_bytes('gateway') / 1e6:.0f}")
        with watching(exchange.stack, subscriptions) as audience:
            sizes = []
            for _ in range(6):
                exchange.submit(exchange.next_batches(2000 * _SAMPLE_SECONDS), rate=2000)
                sizes.append(f"{exchange.memory_bytes('gateway') / 1e6:.0f}")
            report.line(f"each {_SAMPLE_SECONDS} s, at 2,000 commands/s", ", ".join(sizes))
            report.line("readers cut off", str(audience.received().streams_ended))

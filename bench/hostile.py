"""Measures a bystander's latency while one account sends expensive traffic at its rate limit."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from statistics import quantiles
from typing import Any

import grpc
from wasmtime import wat2wasm

from bench.harness import load, report
from bench.harness.exchange import Exchange, running
from bench.harness.workloads import MARKET_MAKING
from crossbook_common.v1 import trading_pb2 as api
from crossbook_gateway.settings import Limits
from testbed.api import OPTIONS, Book, fresh
from testbed.stack import KINDS, SERVICES, eventually

SECONDS = 20
RATE = Limits.commands_per_second
DEPTH = 20_000
BYSTANDER_RATE = 25
# Unary calls cannot reach the rate limit, so this many are kept in flight instead.
CALLERS = 8
TARGET = report.Target("<=", 3)
_MODULE = """(module (memory (export "memory") 1)
  (func (export "allocate") (param i32) (result i32) (i32.const 0))
  (func (export "place_order") (param i32 i32) (result i32) %s (i32.const 1)))"""
_IOC, _FOK = ({"time_in_force": f"TIME_IN_FORCE_{force}"} for force in ("IOC", "FOK"))
Traffic = Callable[[], Awaitable[object]]


@dataclass
class Observed:
    latencies: list[float] = field(default_factory=list)
    refused: int = 0
    megabytes: list[float] = field(default_factory=list)

    def p99_ms(self) -> float:
        return quantiles(self.latencies, n=100, method="inclusive")[98] * 1000


class BystanderTest:
    """An exchange with a deep book for the hostile traffic, and a quiet one for the bystander."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange, self.api = exchange, exchange.api
        self.api.lift_limits()
        # The warm-up reaches this limit, so that filling up to it is not mistaken for growth.
        self.api.UpdateParams(params={"closed_order_history": 5000})
        self.deep, self.quiet = Book(self.api), Book(self.api)
        maker = self.deep.trader()
        self.api.submit(
            [{"place": self.deep.order(maker, "sell", 1, f"{n}1")} for n in range(1, DEPTH + 1)]
        )
        self._bystander = self.api.CreateApiKey(account=self.quiet.trader()).key

    def key(self, book: Book, funds: int) -> str:
        account = book.trader(funds=funds) if funds else fresh("empty")
        return str(self.api.CreateApiKey(account=account).key)

    def orders(self, book: Book, funds: int, *terms: int | str, **fields: Any) -> Traffic:
        return self._batches(
            self.key(book, funds), lambda _: book.order("", "buy", *terms, **fields)
        )

    def _batches(self, key: str, order: Callable[[int], dict[str, Any]]) -> Traffic:
        numbers = count()
        batches = [
            api.SubmitRequest(
                commands=[
                    api.Command(place=api.PlaceOrderRequest(**order(next(numbers))))
                    for _ in range(load.BATCH)
                ]
            ).SerializeToString()
            for _ in range(RATE * SECONDS // load.BATCH)
        ]
        return partial(load.submit, self.exchange.stack.target, key, batches, RATE)

    def ordinary(self) -> Traffic:
        return self.orders(self.deep, 10**15, 1, 1, **_IOC)

    def through_extension(self, body: str) -> Traffic:
        code = bytes(wat2wasm(_MODULE % body))
        book = Book(self.api, self.api.new_asset(features=["FEATURE_EXTENSION"], extension=code))
        return self.orders(book, 10**15, 1, 1, **_IOC)

    def unknown_pairs(self) -> Traffic:
        order = partial(self.deep.order, "", "buy", 1, 1, units="UNITS_DISPLAY")
        return self._batches(self.key(self.deep, 0), lambda n: order(base_denom=f"typo{n}"))

    def calls(self, method: str, request: Any) -> Traffic:
        """Return traffic that repeats one call, from an account with 5,000 open orders."""
        book = Book(self.api)
        account = book.trader()
        self.api.submit([{"place": book.order(account, "sell", 1, 5)} for _ in range(5000)])
        key = self.api.CreateApiKey(account=account).key

        async def call_on(channel: grpc.aio.Channel) -> None:
            call: Any = channel.unary_unary(f"/crossbook.v1.Trading/{method}")
            while True:
                with suppress(grpc.aio.AioRpcError):
                    await call(request.SerializeToString(), metadata=_bearer(key))

        async def traffic() -> None:
            async with self._channel() as channel:
                await asyncio.gather(*(call_on(channel) for _ in range(CALLERS)))

        return traffic

    def _channel(self) -> grpc.aio.Channel:
        options = [*OPTIONS, ("grpc.use_local_subchannel_pool", 1)]
        return grpc.aio.insecure_channel(self.exchange.stack.target, options)

    async def observe(self, traffic: Traffic) -> Observed:
        """Time the bystander's orders, each from when it was due on a fixed schedule."""
        seen, stack = Observed(), self.exchange.stack
        hosts = {stack.host_of(service) for service in SERVICES}

        async def place(call: Any, due: float) -> None:
            request = api.PlaceOrderRequest(**self.quiet.order("", "buy", 1, 1, **_IOC))
            try:
                await call(request.SerializeToString(), metadata=_bearer(self._bystander))
            except grpc.aio.AioRpcError:
                seen.refused += 1
            seen.latencies.append(time.perf_counter() - due)

        async with self._channel() as channel, asyncio.TaskGroup() as group:
            call: Any = channel.unary_unary("/crossbook.v1.Trading/PlaceOrder")
            await channel.channel_ready()
            attack, began = asyncio.ensure_future(traffic()), time.perf_counter()
            for number in range(SECONDS * BYSTANDER_RATE):
                due = began + number / BYSTANDER_RATE
                await asyncio.sleep(due - time.perf_counter())
                group.create_task(place(call, due))
                if number % BYSTANDER_RATE == BYSTANDER_RATE - 1:
                    seen.megabytes.append(self.exchange.memory_bytes(*hosts) / 1e6)
            attack.cancel()
        await asyncio.wait([attack])
        return seen

    def await_idle(self) -> None:
        waiting = partial(self.exchange.stack.metric, self.exchange.stack.host_of("gateway"))
        eventually(lambda: not waiting("crossbook_unanswered_commands"))
        self.api.Sync()


def _bearer(key: str) -> list[tuple[str, str]]:
    return [("authorization", f"Bearer {key}")]


# The whole book costs this much.
_SWEEP = sum(10 * n + 1 for n in range(1, DEPTH + 1))
ATTACKS: dict[str, Callable[[BystanderTest], Traffic]] = {
    "FOKs that fall short": lambda s: s.orders(s.deep, 10**15, DEPTH + 1, "1e9", **_FOK),
    "sweeps with no funds": lambda s: s.orders(s.deep, 0, DEPTH, "1e9"),
    "sweeps one atom short": lambda s: s.orders(s.deep, _SWEEP - 1, DEPTH, "1e9"),
    "market buys with no funds": lambda s: s.orders(s.deep, 0, 1, type="ORDER_TYPE_MARKET"),
    "a cheap extension": lambda s: s.through_extension(""),
    "the most expensive extension": lambda s: s.through_extension(
        "(loop $l (drop (memory.grow (i32.const 0))) (br $l))"
    ),
    "unknown pairs, display units": BystanderTest.unknown_pairs,
    "CancelAll": lambda s: s.calls("CancelAll", api.CancelAllRequest()),
    "ListOrders of 1,000": lambda s: s.calls("ListOrders", api.ListOrdersRequest(page_size=1000)),
}


def measure() -> None:
    for kind in KINDS:
        report.heading(f"A bystander's p99, {kind}, vs beside {RATE:,} ordinary orders a second")
        with running(kind, MARKET_MAKING) as exchange:
            test = BystanderTest(exchange)
            asyncio.run(test.observe(test.ordinary()))
            baseline, seen = Observed(), {}
            for number, (name, attack) in enumerate(ATTACKS.items()):
                # The machine's speed drifts, so the baseline is taken throughout.
                if number % 4 == 0:
                    baseline.latencies += asyncio.run(test.observe(test.ordinary())).latencies
                seen[name] = asyncio.run(test.observe(attack(test)))
                test.await_idle()
        for name, one in seen.items():
            halfway, last = one.megabytes[SECONDS // 2 - 1], one.megabytes[-1]
            note = f"({one.refused} refused; {halfway:.0f} then {last:.0f} MB)"
            report.compare(name, one.p99_ms(), baseline.p99_ms(), "ms", TARGET, note)

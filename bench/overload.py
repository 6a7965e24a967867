"""Measures refusals and memory while an exchange is sent twice its peak rate."""

import asyncio
from statistics import median

from bench.harness import load, report
from bench.harness.exchange import Exchange, running
from bench.harness.workloads import MARKET_MAKING
from testbed.stack import KINDS, SERVICES

OVERLOAD_SECONDS = 21
OVERLOAD_STREAMS = 16


def measure() -> None:
    report.heading(f"Twice the peak rate on {OVERLOAD_STREAMS} streams, then the audit")
    for kind in KINDS:
        with running(kind, MARKET_MAKING) as exchange:
            # The warm-up reaches these limits, so that filling up is not mistaken for growth.
            exchange.api.UpdateParams(params={"closed_order_history": 5000, "fill_history": 1000})
            warm_up = (exchange.flow.self_cancelling_batches(600, load.BATCH) for _ in range(3))
            rate = 2 * median(exchange.submit(batches).rate() for batches in warm_up)
            batches = exchange.flow.self_cancelling_batches(
                int(rate * OVERLOAD_SECONDS) // load.BATCH, load.BATCH
            )
            outcomes, megabytes = asyncio.run(_flood(exchange, batches, rate))
        overloaded = sum(outcome.refusals()["OVERLOADED"] for outcome in outcomes)
        seconds = max(outcome.seconds for outcome in outcomes)
        third = len(megabytes) // 3
        peaks = " ".join(f"{max(megabytes[at * third :][:third]):.0f}" for at in range(3))
        report.line(
            kind,
            f"{OVERLOAD_SECONDS} s of load took {seconds:.0f} s, "
            f"{overloaded / len(batches) / load.BATCH:.0%} OVERLOADED; "
            f"peak MB in each third: {peaks}; audit clean",
        )


async def _flood(
    exchange: Exchange, batches: list[bytes], rate: float
) -> tuple[list[load.Outcome], list[float]]:
    stack, streams, megabytes = exchange.stack, OVERLOAD_STREAMS, []
    names = {stack.host_of(service) for service in SERVICES}
    flood = asyncio.gather(
        *(
            load.submit(stack.target, stack.key, batches[at::streams], rate / streams)
            for at in range(streams)
        )
    )
    while not (await asyncio.wait([flood], timeout=0.5))[0]:
        megabytes.append(exchange.memory_bytes(*names) / 1e6)
    return await flood, megabytes

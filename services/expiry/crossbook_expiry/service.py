"""Declares the expiry service: its core, its metrics, and the timer that sends it ticks."""

import asyncio
from contextlib import suppress
from functools import partial

from crossbook_bus.envelope import ANONYMOUS, encode_records
from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime.runner import Runner
from crossbook_bus.runtime.service import Service
from crossbook_common.records.messages import Tick, TimedTick
from crossbook_common.sharding import EXPIRY, EXPIRY_SHARD, ROLES
from crossbook_expiry.core import Expiry

_METRICS = {
    "block_height": "The newest block.",
    "switches_fired_total": "Dead man's switches fired.",
}


def service(block_interval: float) -> Service:
    ticker = partial(_send_ticks, interval=block_interval)
    return Service(ROLES, {EXPIRY: Expiry}, _METRICS, [ticker])


async def _send_ticks(runner: Runner, interval: float) -> None:
    """Send ticks while this replica owns the shard.

    A tick names the block that it opens, so neither a repeat nor a second owner opens one twice.
    """
    loop = asyncio.get_running_loop()
    due = loop.time()
    while True:
        await asyncio.sleep(due - loop.time())
        shard = runner.shard(EXPIRY_SHARD)
        if shard is None or not isinstance(shard.core, Expiry):
            due = loop.time() + min(interval, 0.05)
            continue
        height, clock, header = shard.core.height + 1, runner.clock, runner.header_for(shard)
        is_timed = header.format.survives_clock_steps
        tick = TimedTick(height, clock.name, clock.steady()) if is_timed else Tick(height)
        (record,) = encode_records(shard.name, ANONYMOUS, 0, header, [tick])
        with suppress(Unavailable):
            await runner.log.append([(EXPIRY_SHARD, record)])
        due = max(due + interval, loop.time() + interval / 2)

"""Tests of how the pacer shares time between commands, lanes and callers, on a virtual clock."""

import asyncio
from collections import Counter

import pytest

from crossbook_gateway.streaming.pacing import Lane, Pacer
from tests.simulation.virtual_time import run_virtually

LANES = {"book": Lane.BOOKS, "trades": Lane.CURSORS}


def slots_per_second(commands_per_second, streams):
    slots = Counter()

    async def stream(pacer, caller):
        while True:
            await pacer.acquire(lane := LANES.get(caller, Lane.WRITES), caller)
            pacer.charge_bytes(lane, bytes(10**6 if caller == "heavy" else 0))
            slots[caller] += 1

    async def main():
        pacer = Pacer(lambda: int(asyncio.get_running_loop().time() * commands_per_second))
        tasks = [asyncio.create_task(stream(pacer, name)) for name in Counter(streams).elements()]
        await asyncio.wait(tasks, timeout=3)
        slots.clear()
        await asyncio.wait(tasks, timeout=1)

    run_virtually(main())
    return slots


def test_streams_get_less_time_as_commands_increase():
    slots = [slots_per_second(rate, {"ann": 100}).total() for rate in (0, 1000, 20_000)]

    assert slots == pytest.approx([3200, 1600, 400], rel=0.05)


def test_a_caller_with_many_streams_gets_no_more_slots():
    slots = slots_per_second(20_000, {"ann": 1000, "bob": 20})

    assert abs(slots["ann"] - slots["bob"]) < 50


def test_a_books_work_does_not_queue_behind_every_caller():
    slots = slots_per_second(20_000, {"book": 20} | dict.fromkeys(range(500), 1))

    assert slots["book"] == pytest.approx(slots.total() / 2, rel=0.05)


def test_expensive_messages_leave_the_other_lanes_their_time():
    slots = slots_per_second(1000, {"trades": 20, "heavy": 20})

    assert [slots["trades"], slots["heavy"]] == pytest.approx([800, 800 / 9], rel=0.1)

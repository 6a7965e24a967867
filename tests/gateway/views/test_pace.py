"""On a virtual clock."""

import asyncio
from collections import Counter

import pytest

from crossbook_gateway.streaming.pacing import Lane, Pacer
from tests.simulation.virtual_time import run_virtually

LANES = {"book": Lane.BOOKS, "trades": Lane.CURSORS}


def turns_in_a_second(commands_a_second, streams):
    turns = Counter()

    async def stream(pace, caller):
        while True:
            await pace.turn(lane := LANES.get(caller, Lane.WRITES), caller)
            pace.charge_bytes(lane, bytes(10**6 if caller == "heavy" else 0))
            turns[caller] += 1

    async def main():
        pace = Pacer(lambda: int(asyncio.get_running_loop().time() * commands_a_second))
        tasks = [asyncio.create_task(stream(pace, name)) for name in Counter(streams).elements()]
        await asyncio.wait(tasks, timeout=3)
        turns.clear()
        await asyncio.wait(tasks, timeout=1)

    run_virtually(main())
    return turns


def test_streams_give_way_to_commands():
    turns = [turns_in_a_second(rate, {"ann": 100}).total() for rate in (0, 1000, 20_000)]

    assert turns == pytest.approx([3200, 1600, 400], rel=0.05)


def test_a_caller_with_many_streams_gets_no_more_turns():
    turns = turns_in_a_second(20_000, {"ann": 1000, "bob": 20})

    assert abs(turns["ann"] - turns["bob"]) < 50


def test_a_books_work_does_not_queue_behind_every_caller():
    turns = turns_in_a_second(20_000, {"book": 20} | dict.fromkeys(range(500), 1))

    assert turns["book"] == pytest.approx(turns.total() / 2, rel=0.05)


def test_dear_messages_leave_the_other_lanes_their_time():
    turns = turns_in_a_second(1000, {"trades": 20, "heavy": 20})

    assert [turns["trades"], turns["heavy"]] == pytest.approx([800, 800 / 9], rel=0.1)

"""Many views of one book, on a virtual clock, while it changes in the midst of their rounds."""

import asyncio
import random
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import pytest

from crossbook_common.records.matcher_rows import PairRow
from crossbook_gateway.market_data.deltas import send_deltas
from crossbook_gateway.market_data.depth import Level, Side
from crossbook_gateway.streaming.broadcast import Broadcasts
from crossbook_gateway.streaming.pacing import Pacer
from tests.simulation.virtual_time import run_virtually


@pytest.mark.parametrize("seed", range(5))
def test_each_view_holds_the_books_best_levels_at_its_sequence(seed):
    dice, listeners, history, seen = random.Random(seed), [], [[]], {}
    book = SimpleNamespace(bids=Side(), asks=Side(), counts=PairRow(0, 0, 0))
    book.listening = lambda listener: nullcontext(listeners.append(listener))
    book.mend = partial(asyncio.sleep, 0)

    async def watch(broadcasts, pace, depth):
        await asyncio.sleep(dice.random() / 10)
        shown = {}
        with broadcasts.join(1, partial(send_deltas, book, pace), depth) as mailbox:
            while True:
                delta = await mailbox.take(pace, "")
                for rank, (was, now) in delta.asks.items():
                    assert shown.pop(rank, None) == was
                    shown.update({rank: now} if now else {})
                seen[depth] = [shown[rank] for rank in sorted(shown)]
                assert seen[depth] == history[delta._sequence][:depth]

    async def main():
        broadcasts, pace = Broadcasts(), Pacer(lambda: 0, lambda: 0)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(watch(broadcasts, pace, n)) for n in range(1, 400, 7)]
            for version in range(1, 60):
                await asyncio.sleep(0.003)
                for rank in dice.sample(range(500), dice.choice([1, 200])):
                    level = Level((rank, 0), version, 1)
                    book.asks.put(str(rank), dice.choice([None, (rank, level)]))
                book.counts = PairRow(0, 0, version)
                history.append(book.asks.best(500))
                for listener in listeners:
                    listener(None)
            await asyncio.sleep(1)
            for task in tasks:
                task.cancel()

    run_virtually(main())

    assert seen == {depth: history[-1][:depth] for depth in range(1, 400, 7)}

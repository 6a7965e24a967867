"""Many depths subscribe to one book, which changes while their deltas are being computed."""

import asyncio
import random
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import pytest

from crossbook_common.records.matcher_rows import PairRow
from crossbook_gateway.market_data.deltas import send_deltas
from crossbook_gateway.market_data.depth import BookSide, DepthLevel
from crossbook_gateway.streaming.broadcast import Broadcaster
from crossbook_gateway.streaming.pacing import Pacer
from tests.simulation.virtual_time import run_virtually


@pytest.mark.parametrize("seed", range(5))
def test_each_view_holds_the_books_best_levels_at_its_sequence(seed):
    rng, watchers, versions, seen = random.Random(seed), [], [[]], {}
    book = SimpleNamespace(bids=BookSide(), asks=BookSide(), counts=PairRow(0, 0, 0))
    book.watch = lambda watcher: nullcontext(watchers.append(watcher))
    book.load_if_stale = partial(asyncio.sleep, 0)

    async def watch(broadcaster, pacer, depth):
        await asyncio.sleep(rng.random() / 10)
        shown = {}
        with broadcaster.subscribe(1, partial(send_deltas, book, pacer), depth) as subscription:
            while True:
                delta = await subscription.take(pacer, "")
                for rank, (was, now) in delta.asks.items():
                    assert shown.pop(rank, None) == was
                    shown.update({rank: now} if now else {})
                seen[depth] = [shown[rank] for rank in sorted(shown)]
                assert seen[depth] == versions[delta._sequence][:depth]

    async def main():
        broadcaster, pacer = Broadcaster(), Pacer(lambda: 0, lambda: 0)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(watch(broadcaster, pacer, n)) for n in range(1, 400, 7)]
            for version in range(1, 60):
                await asyncio.sleep(0.003)
                for rank in rng.sample(range(500), rng.choice([1, 200])):
                    level = DepthLevel((rank, 0), version, 1)
                    book.asks.put(str(rank), rng.choice([None, (rank, level)]))
                book.counts = PairRow(0, 0, version)
                versions.append(book.asks.best(500))
                for watcher in watchers:
                    watcher(None)
            await asyncio.sleep(1)
            for task in tasks:
                task.cancel()

    run_virtually(main())

    assert seen == {depth: versions[-1][:depth] for depth in range(1, 400, 7)}

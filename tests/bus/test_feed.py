"""Tests how feed updates are split into records, and how a window of them is read."""

import random

import orjson
import pytest

from crossbook_bus.envelope import MAX_RECORD_BYTES
from crossbook_bus.feed.update import Update, UpdateAssembler
from crossbook_bus.feed.window import UpdateWindow
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime.ports import Scan
from tests.simulation.network import scanned


def update(after, changes, checkpoint_offset=0):
    return Update(after, after + 1, checkpoint_offset, orjson.dumps(changes))


def test_a_large_update_comes_in_parts_and_whole_or_not_at_all():
    changes = {f"R {n}": "x" * 1000 for n in range(1200)}
    first, second, third = records = update(7, changes).records("ours", NEWEST)
    (other,) = update(7, {"R 1": None}).records("ours", NEWEST)

    def assembled(*parts):
        assembler = UpdateAssembler("ours")
        return [one.changes for one in map(assembler.take, parts) if one]

    assert max(map(len, records)) < MAX_RECORD_BYTES + 100
    assert assembled(first, first, second, third) == assembled(second, first, third) == [changes]
    assert assembled(first, other, second, third) == [{"R 1": None}]
    assert assembled(first, second, third[:-1]) == assembled(b"", b"[1]\n{}", b"7") == []
    assert assembled(*update(7, {}).records("another's", NEWEST)) == []


@pytest.mark.parametrize("seed", range(20))
def test_any_checkpoint_in_the_window_scans_as_its_end(seed):
    rng, window, states = random.Random(seed), UpdateWindow(), [{}]
    window.restart(0)
    for offset in range(40):
        changes = {f"L {rng.randrange(30):02}": rng.choice([None, str(offset)]) for _ in range(6)}
        window.add(update(offset, changes, checkpoint_offset=offset // 10 * 10))
        states.append({key: row for key, row in (states[-1] | changes).items() if row})
        stored = states[rng.randint(window.start, window.end)]
        scan = Scan.of("L ", rng.randint(1, 9), rng.choice(["", "15"]), rng.random() < 0.5)

        answers = [
            window.scanned(
                scan, scanned(stored, Scan(scan.after, scan.before, n, scan.backwards)), n
            )
            for n in (scan.limit, 100)
        ]

        assert answers[0] in (None, answers[1]) and answers[1] == scanned(states[-1], scan)
    assert [window.continues(offset) for offset in (9, 10, 40, 41)] == [False, True, True, False]


def test_a_window_is_bounded_while_its_shard_writes_no_checkpoint():
    window = UpdateWindow()
    window.restart(0)

    for offset in range(40):
        window.add(update(offset, {"R": "x" * 2**20}))

    assert (window.start, window.end) == (25, 40)

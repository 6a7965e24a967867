"""Packed rows and their key index behave like a dict."""

from itertools import count, islice
from random import Random

import pytest

from crossbook_settlement.recent.key_index import KeyIndex
from crossbook_settlement.recent.packed_rows import PackedRows, RowQueue
from crossbook_settlement.recent.recent_rows import RecentRows


@pytest.mark.parametrize("seed", range(10))
def test_packs_hold_what_dicts_would(seed):
    random, packs = Random(seed), PackedRows(is_searched=True)
    queues = {f"a{number}": (RowQueue(), {}) for number in range(random.choice([1, 3, 30]))}
    copies = []
    for step in range(3000):
        owner, (queue, rows) = random.choice(list(queues.items()))
        # One key may start another, and a key comes back once it has gone.
        key = f"c {owner} {random.randrange(200)}"
        assert packs.find(key) == rows.get(key)
        if random.random() < (0.7 if step % 1000 < 500 else 0.2):
            if key not in rows:
                rows[key] = f'[{step},"é {key}"]'
                packs.append(queue, key, rows[key])
        elif rows:
            oldest = next(iter(rows))
            assert packs.oldest_row(queue) == rows[oldest]
            assert packs.take_oldest(queue) == (oldest, rows.pop(oldest))
        assert bool(queue.oldest) == bool(rows)
        if step % 300 == 0:
            copies.append(
                (packs.copy(), [one for _, its in queues.values() for one in its.items()])
            )

    assert all(sorted(copy) == sorted(then) for copy, then in copies)


def test_keys_that_collide_are_all_found_whichever_goes_first():
    # The keys hash to the end of one of the index's tables, so that their probes wrap around.
    same_table = (key for key in map(str, count()) if hash(key) % 2**30 < 2**20)
    keys = list(islice((key for key in same_table if hash(key) % 32 >= 30), 12))
    for seed in range(20):
        key_index, packs = KeyIndex(), {key: number for number, key in enumerate(keys, 1)}
        for key, pack in packs.items():
            key_index.add(key, pack)
        for gone in Random(seed).sample(keys, len(keys)):
            key_index.remove(gone, packs.pop(gone))
            assert key_index.packs(gone) == []
            assert all(key_index.packs(key) == [pack] for key, pack in packs.items())


@pytest.mark.parametrize(("key", "row"), [("c a\tb", "[0,[]]"), ("c a b", "[0,\n[]]")])
def test_a_stored_row_that_would_split_is_refused(key, row):
    with pytest.raises(ValueError, match="line break"):
        RecentRows().restore(key, row)


def test_recent_rows_keep_restored_rows_that_share_a_serial():
    recent, rows = RecentRows(), [("F ann A1", "[1,[]]"), ("F bob A1", "[1,[]]")]
    for key, row in rows:
        recent.restore(key, row)

    recent.rebuild(by_account=True)

    assert (sorted(recent.copy()), recent.next_serial) == (rows, 2)

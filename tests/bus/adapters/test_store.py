"""Tests the contract of `Store` on SQLite, Valkey and Redis."""

import asyncio
import time
from random import Random

import pytest
from redis import Redis

from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Scan, StoreResult
from crossbook_bus.topology import Address, Topology
from crossbook_common.sharding import EXPIRY, MATCHER, ROLES

SHARD, OTHER = Address(MATCHER, 0), Address(MATCHER, 1)
MATCHERS = Topology("test", 8, ROLES, NEWEST, NEWEST).shards(MATCHER)
EVERY_BALANCE = Scan.of("B ", 100_000)
on_each_server = pytest.mark.parametrize("server", ["valkey", "redis"])


async def test_a_new_shard_has_no_checkpoint(store):
    assert await store.offsets([SHARD]) == {SHARD: NO_CHECKPOINT}
    assert await store.load(SHARD) == (NO_CHECKPOINT, {}, None)
    assert await store.read(SHARD, ["n"], [EVERY_BALANCE]) == StoreResult(NO_CHECKPOINT, {}, [[]])


async def test_a_save_puts_and_deletes_rows_of_its_own_shard(store):
    assert await store.save(SHARD, NO_CHECKPOINT, 1, {"B ann": "1", "B bob": "2", "n": "3"})
    assert await store.save(SHARD, 1, 5, {"B ann": None, "B bob": "4", "B never": None})

    assert await store.offsets([SHARD, OTHER]) == {SHARD: 5, OTHER: NO_CHECKPOINT}
    assert await store.load(SHARD) == (5, {"B bob": "4", "n": "3"}, True)
    assert await store.read(SHARD, ["n", "B ann"], [EVERY_BALANCE]) == StoreResult(
        5, {"n": "3"}, [[("B bob", "4")]]
    )


@pytest.mark.parametrize("write", ["save", "replace"])
@pytest.mark.parametrize(
    ("before", "offset", "accepted"),
    [
        pytest.param(3, 9, False, id="a stale owner"),
        pytest.param(7, 9, False, id="an older store"),
        pytest.param(NO_CHECKPOINT, 9, False, id="a rebuild that lost the race"),
        pytest.param(3, 3, False, id="an idle stale owner"),
        pytest.param(3, 5, True, id="a repeat"),
    ],
)
async def test_only_a_write_from_the_stored_offset_moves_it(store, write, before, offset, accepted):
    await store.save(SHARD, NO_CHECKPOINT, 5, {"B ann": "kept"})

    assert await getattr(store, write)(SHARD, before, offset, {"B bob": "new"}) is accepted

    assert await store.load(SHARD) == (5, {"B ann": "kept"}, True)


async def test_at_its_own_offset_a_save_writes_nothing_and_a_replace_writes_all(store):
    await store.save(SHARD, NO_CHECKPOINT, 5, {"B ann": "old"})

    assert await store.save(SHARD, 5, 5, {"B bob": "new"})
    assert await store.load(SHARD) == (5, {"B ann": "old"}, True)
    assert await store.replace(SHARD, 5, 5, {"B bob": "new"})
    assert await store.load(SHARD) == (5, {"B bob": "new"}, True)


async def test_the_checksum_follows_any_run_of_saves(store):
    rng, offset, rows = Random(0), NO_CHECKPOINT, {}
    for size in (0, 1, 999, 1000, 1001, 2500, 3, 2001):
        names = rng.sample(range(3000), size)
        changes = {f"B é{name}": rng.choice([None, "", str(rng.random())]) for name in names}
        assert await store.save(SHARD, offset, offset := offset + 2, changes)
        rows = {key: row for key, row in (rows | changes).items() if row is not None}

        assert await store.load(SHARD) == (offset, rows, True)


async def test_offsets_and_rows_are_kept_to_the_last_character(store):
    rows = {"B a/b": f'["{2**256 - 1}",1e3,"é\\n\\u0000\\"/😀"]', "n": str(2**64 + 1), "p": ""}
    await store.save(SHARD, NO_CHECKPOINT, 2**53, rows)

    assert not await store.save(SHARD, 2**53 + 1, 2**53 + 2, {})
    assert await store.save(SHARD, 2**53, 2**53 + 1, {})
    assert await store.load(SHARD) == (2**53 + 1, rows, True)
    assert await store.read(SHARD, list(rows), []) == StoreResult(2**53 + 1, rows, [])


async def test_25_000_rows_go_in_one_write_and_one_read(store):
    rows = {f"B {n:05}": str(n) for n in range(25_000)}

    assert await store.save(SHARD, NO_CHECKPOINT, 1, rows)
    assert await store.read(SHARD, list(rows), [EVERY_BALANCE]) == (1, rows, [list(rows.items())])

    assert await store.save(SHARD, 1, 2, dict.fromkeys(list(rows)[1:]))
    assert await store.read(SHARD, [], [Scan.of("B ", 2, backwards=True)]) == StoreResult(
        2, {}, [[("B 00000", "0")]]
    )


@pytest.mark.parametrize("count", [0, 1, 45_000])
async def test_a_replace_leaves_nothing_of_the_old_checkpoint(store, count):
    rows = {f"B {n:05}": str(n) for n in range(count)}
    await store.save(SHARD, NO_CHECKPOINT, 1, {"B  first": "old", "n": "old"})

    assert await store.replace(SHARD, 1, 8, rows)

    assert await store.load(SHARD) == (8, rows, True)
    assert (await store.read(SHARD, [], [Scan.of("B ", 1)])).scans == [list(rows.items())[:1]]


@pytest.mark.parametrize(
    ("scan", "found"),
    [
        (Scan.of("O ann ", 9), ["10", "9", "Z", "a"]),
        (Scan.of("O ann ", 2), ["10", "9"]),
        (Scan.of("O ann ", 9, cursor="9"), ["Z", "a"]),
        (Scan.of("O ann ", 9, cursor="a"), []),
        (Scan.of("O ann ", 3, backwards=True), ["a", "Z", "9"]),
        (Scan.of("O ann ", 9, cursor="Z", backwards=True), ["9", "10"]),
        (Scan.of("O an ", 9), []),
    ],
)
async def test_a_scan_goes_in_byte_order_within_its_prefix(store, scan, found):
    names = ["O ann a", "O ann 9", "O ann Z", "O ann 10", "O anna 1", "O Ann 1", "B ann 1"]
    await store.save(SHARD, NO_CHECKPOINT, 1, {name: name[6:] for name in names})

    assert (await store.read(SHARD, [], [scan])).scans == [[(f"O ann {n}", n) for n in found]]


async def test_a_lone_replica_gets_every_shard(store):
    await store.lease("a", MATCHERS)

    assert await store.lease("a", MATCHERS) == MATCHERS


async def stable_shares(replicas):
    for _ in range(3):
        shares = [await store.lease(name, MATCHERS) for name, store in replicas.items()]
    return shares


@on_each_server
@pytest.mark.parametrize("sizes", [[4, 4], [3, 3, 2], [1] * 8 + [0]])
async def test_replicas_share_the_shards_evenly(connect, server, sizes):
    await connect(server).lease("of another service", [Address(EXPIRY, 0)])

    shares = await stable_shares({f"replica {n}": connect(server) for n in range(len(sizes))})

    assert [len(share) for share in shares] == sizes
    assert sorted(shard for share in shares for shard in share) == MATCHERS


@on_each_server
async def test_a_share_passes_on_when_its_replica_resigns_or_falls_silent(
    connect, server, monkeypatch
):
    a, b, c = (connect(server) for _ in range(3))
    await stable_shares({"a": a, "b": b, "c": c})

    await c.resign("c", MATCHERS)
    assert await stable_shares({"a": a, "b": b}) == [MATCHERS[::2], MATCHERS[1::2]]

    with monkeypatch.context() as patch:
        patch.setattr("crossbook_bus.adapters.redis.store.LEASE_SECONDS", 1)
        await b.lease("b", MATCHERS)
    await asyncio.sleep(1.1)
    assert await stable_shares({"a": a}) == [MATCHERS]


@on_each_server
@pytest.mark.parametrize("suffix", ["", ":index"], ids=["rows", "index"])
async def test_half_a_checkpoint_counts_as_none(connect, redis_urls, server, suffix):
    """Redis evicts keys one at a time, so either key can be lost alone."""
    store = connect(server)
    await store.save(SHARD, NO_CHECKPOINT, 5, {"B ann": "old", "n": "old"})

    with Redis.from_url(redis_urls[server]) as client:
        assert client.delete(store.key(SHARD) + suffix)

    assert await store.offsets([SHARD]) == {SHARD: NO_CHECKPOINT}
    assert await store.load(SHARD) == (NO_CHECKPOINT, {}, None)
    assert await store.read(SHARD, ["n"], [EVERY_BALANCE]) == StoreResult(NO_CHECKPOINT, {}, [[]])
    assert not await store.save(SHARD, 5, 6, {})
    assert await store.save(SHARD, NO_CHECKPOINT, 2, {"B bob": "new"})
    assert await store.read(SHARD, ["n"], [Scan.of("B ", 1)]) == (2, {}, [[("B bob", "new")]])


@on_each_server
async def test_a_vote_gives_every_live_voters_clock_and_the_servers(connect, server, monkeypatch):
    store, day = connect(server), 86_400 * 10**9

    async def days_ahead(voter, error):
        readings = await store.vote(voter, time.time_ns() + error)
        return sorted(round((reading - time.time_ns()) / day) for reading in readings)

    assert await days_ahead("ahead", day) == [0, 1]
    assert await days_ahead("behind", -day) == [-1, 0, 1]
    monkeypatch.setattr("crossbook_bus.adapters.redis.store.LEASE_SECONDS", 0.01)
    await asyncio.sleep(0.05)
    assert await days_ahead("right", 0) == [0, 0]


@on_each_server
async def test_a_lease_from_before_the_servers_clock_was_set_back_has_ended(connect, server):
    store = connect(server)
    await store._redis.zadd(store._lease_key(MATCHERS), {"gone": (time.time() + 86_400) * 1000})

    assert await store.holders(MATCHERS, "here") == ["here"]

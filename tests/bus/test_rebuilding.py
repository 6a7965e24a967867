"""Tests on real servers that the log is trimmed, and that a lost store is rebuilt from the rest."""

import orjson
import pytest

from crossbook_bus.row_keys import METADATA
from crossbook_bus.runtime import snapshots
from crossbook_bus.runtime.delivery import publish, read_range
from testbed.api import Api
from testbed.stack import KINDS, Stack, eventually
from testbed.steady import SteadyTrading
from testbed.storage import checkpoints, inbox_bytes, query_storage, wipe_store

pytestmark = pytest.mark.slow

SETTINGS = {"partitions": 2, "snapshot_bytes": 16384, "block_interval": 3600}


@pytest.fixture(scope="module", params=KINDS)
def stack(request, tmp_path_factory):
    with Stack(request.param, tmp_path_factory.mktemp(request.param), **SETTINGS) as stack:
        yield stack.start_all()


@pytest.fixture(scope="module")
def trading(stack):
    """Trade until every settlement and matcher shard has trimmed some of its log."""
    trading = SteadyTrading(Api(stack.target, stack.key), resting=60, history=20)

    def trimmed():
        trade(trading, rounds=1)
        return all(start for start, _ in kept(stack).values())

    eventually(trimmed, 200)
    return trading


def trade(trading, rounds):
    for _ in range(rounds):
        trading.run(300)
        trading.view()


def kept(stack):
    """Return where each busy shard's log starts, and the offsets of its verified snapshots."""

    async def ask(log, _, topology):
        starts = await log.starts(topology.shards("settlement", "matcher"))
        return {
            shard: (start, [one.offset for one in await snapshots.verified(log, topology, shard)])
            for shard, start in starts.items()
            if shard.topic == "settlement" or (await log.ends([shard]))[shard] > 10
        }

    return query_storage(stack, ask)


def hosts(stack):
    return list(dict.fromkeys(map(stack.host_of, ("settlement", "matcher", "expiry"))))


def stop(stack):
    for name in hosts(stack):
        stack.kill(name)


def start(stack):
    """Start the shards, and return a function that gives what they have logged since."""
    before = {name: len(stack.log(name)) for name in hosts(stack)}
    for name in before:
        stack.start_again(name)
    stack.await_ready(*before)
    return lambda: "".join(stack.log(name)[length:] for name, length in before.items())


def rewrite_snapshots(stack, shard, change):
    """Replace the shard's snapshot records with `change(records)`, and return the old ones."""

    async def rewrite(log, _, topology):
        at = topology.snapshots(shard)
        first, end = (await log.starts([at]))[at], (await log.ends([at]))[at]
        records = [record for _, record in await read_range(log, at, first, end)]
        await publish(log, [(at, record) for record in change(records)])
        await log.trim(at, end)
        return records

    return query_storage(stack, rewrite, writer=True)


def damaged(record):
    return record[:-9] + bytes([(record[-9] + 1) % 256]) + record[-8:]


def test_the_log_is_kept_from_the_older_of_two_snapshots(stack, trading):
    def settled():
        return all(len(two) == 2 and start == two[0] for start, two in kept(stack).values())

    eventually(settled, what="two snapshots a shard, and no log before them")

    eventually(lambda: stack.metric(stack.host_of("matcher"), "crossbook_snapshots_total") >= 2)


def test_the_log_and_the_store_level_off(stack, trading):
    def rows():
        return sum(map(len, checkpoints(stack).values()))

    trade(trading, rounds=2)
    before = rows()

    trade(trading, rounds=12)

    # The row count varies with the size of the book, but would treble if it had no bound.
    assert rows() < 1.5 * before
    metadata = [orjson.loads(rows[METADATA]) for rows in checkpoints(stack).values()]
    written = sum(one["consumed"] for one in metadata)
    eventually(lambda: inbox_bytes(stack) < written / 4, what="the log to be trimmed")


def test_an_incomplete_snapshot_is_written_again_by_the_next_owner(stack, trading):
    stop(stack)
    shard, (_, offsets) = next(iter(kept(stack).items()))
    rewrite_snapshots(stack, shard, lambda records: records[:-1])
    assert kept(stack)[shard][1] == offsets[:-1]

    start(stack)

    eventually(lambda: kept(stack)[shard][1][-1] >= offsets[-1], 30, "the snapshot")
    trade(trading, rounds=2)


def test_a_wiped_store_is_rebuilt_from_a_snapshot_and_a_tail(stack, trading):
    trading.run(20)
    before = trading.view()
    stop(stack)
    shards = kept(stack)

    wipe_store(stack)
    logged = start(stack)

    assert trading.view() == before
    for shard, (_, offsets) in shards.items():
        assert f'"shard": "{shard}", "offset": {offsets[-1]}, "event": "restored' in logged()
    trade(trading, rounds=1)
    stack.audit()


def test_a_damaged_snapshot_is_skipped_for_the_older_one(stack, trading):
    trade(trading, rounds=2)
    before = trading.view()
    stop(stack)
    shard, (_, offsets) = next(iter(kept(stack).items()))
    rewrite_snapshots(stack, shard, lambda records: [*records[:-1], damaged(records[-1])])

    wipe_store(stack)
    logged = start(stack)

    assert trading.view() == before
    assert "snapshot record damaged" in logged()
    assert f'"shard": "{shard}", "offset": {offsets[-2]}, "event": "restored' in logged()
    stack.audit()


def test_with_no_intact_snapshot_the_audit_warns_and_a_rebuild_is_refused(stack, trading):
    before, host = trading.view(), stack.host_of("settlement")
    stop(stack)
    shard = next(iter(kept(stack)))
    intact = rewrite_snapshots(stack, shard, lambda records: map(damaged, records))
    assert f"DISCREPANCY {shard} could not be rebuilt" in stack.run("audit").stdout

    wipe_store(stack)
    stack.start_again(host)

    assert stack.processes[host].wait(120) == 1
    assert "no verified snapshot covers the gap" in stack.log(host).splitlines()[-1]
    rewrite_snapshots(stack, shard, lambda _: intact)
    start(stack)
    assert trading.view() == before

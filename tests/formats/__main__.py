"""`python -m tests.formats` writes the fixture of the current format, from a simulated run.

Once a format has been released, its fixture never changes: a test that fails on it has found
operators' data that the new code would misread.
"""

import asyncio
import gzip
import tempfile
from contextlib import closing
from pathlib import Path

import orjson

from crossbook_bus.adapters.sqlite import FILE_NAME, Sqlite
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime.ports import NO_CHECKPOINT
from crossbook_bus.runtime.snapshots import verified
from crossbook_bus.shard import Shard
from crossbook_bus.topology import FEED, GENESIS_LOG, REPLIES, SNAPSHOTS
from tests.formats.fixture import DATABASE, EXPECTED, HERE, TABLES, replay
from tests.simulation.checks import MESSAGE_KINDS, FinalChecks
from tests.simulation.cluster import CORES
from tests.simulation.run import run_seed


def possible_checkpoints(cluster, address):
    """Yield a checkpoint after each record, since the run's own would miss short-lived rows."""
    shard = Shard(address, CORES[address.topic](cluster.topology, address.partition))
    for record in cluster.broker.records[address]:
        shard.apply(record)
        shard.take_output(0)
        yield shard.metadata.offset, shard.dump()


def fullest_checkpoints(cluster):
    """Return one (offset, rows) for each shard, and the tables that none of them has."""
    chosen, missing = {}, set(TABLES)
    for shard in cluster.topology.shards():
        chosen[shard] = max(
            possible_checkpoints(cluster, shard),
            key=lambda saved: len(missing & {key[0] for key in saved[1]}),
        )
        missing -= {key[0] for key in chosen[shard][1]}
    return chosen, missing


async def has_many_snapshots(cluster, checkpoints):
    with tempfile.TemporaryDirectory() as folder:
        await write_database(Path(folder), cluster, checkpoints)
        with closing(Sqlite(Path(folder))) as database:
            found = [await verified(database, cluster.topology, shard) for shard in checkpoints]
    return sum(map(len, found)) > len(checkpoints)


def a_run_with_everything():
    # These seeds have amounts past 64 bits, and start in format 1, and slice their backlogs as
    # production does. A frozen matcher leaves requests pending.
    for seed in range(0, 36_000, 12):
        cluster = run_seed(seed, faults=["duplicate", "rebatch", "freeze"])
        checkpoints, missing = fullest_checkpoints(cluster)
        if missing or not asyncio.run(has_many_snapshots(cluster, checkpoints)):
            continue
        checks = FinalChecks(cluster)
        assert not (findings := list(checks.findings())), (seed, findings)
        if all(checks.tally()[kind] for kind in MESSAGE_KINDS):
            return seed, cluster, checkpoints
    raise SystemExit("no seed reaches every message and table; extend the simulation's workload")


async def write_database(folder, cluster, checkpoints):
    with closing(Sqlite(folder)) as database:
        topology = cluster.topology
        await database.create(topology.topics())
        first = {"exchange_id": topology.exchange_id, "partitions": topology.partitions}
        for content in (
            {"format": topology.first_format.version, **first},
            {"format": NEWEST.version},
        ):
            await database.append([(GENESIS_LOG, orjson.dumps(content))])
        for address, records in sorted(cluster.broker.records.items()):
            first = cluster.broker.starts[address] if address.topic == SNAPSHOTS else 0
            for record in records[first:] if address.topic not in (FEED, REPLIES) else ():
                await database.append([(address, record)])
        for shard, (offset, rows) in checkpoints.items():
            # As after a kill, a large checkpoint is partly in a delta that has yet to be merged.
            older = dict(list(rows.items())[::2]) | {"gone": "[]"}
            await database.save(shard, NO_CHECKPOINT, offset - 1, older)
            await database.save(shard, offset - 1, offset, rows | {"gone": None})


def main():
    seed, cluster, checkpoints = a_run_with_everything()
    topology, target = cluster.topology, HERE / f"v{NEWEST.version}"
    expected = {
        str(at): replay(
            Shard(at, CORES[at.topic](topology, at.partition)), cluster.broker.records[at]
        )
        for at in topology.shards()
    }
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(write_database(Path(folder), cluster, checkpoints))
        files = {DATABASE: Path(folder, FILE_NAME).read_bytes(), EXPECTED: orjson.dumps(expected)}
    target.mkdir(exist_ok=True)
    for name, content in files.items():
        (target / name).write_bytes(gzip.compress(content, mtime=0))
    print(f"wrote {target} from seed {seed}")


main()

"""The audit names a damaged row of any table, and loading one never ends in a traceback."""

from contextlib import suppress

import pytest

from crossbook_app.audit.live import audit_exchange
from crossbook_bus.errors import Fault
from crossbook_bus.formats import NEWEST
from crossbook_bus.runtime.recovery import restore
from testbed.stack import Stack
from testbed.storage import checkpoints, put_row, query_storage
from tests.formats.fixture import TABLES, unpack
from tests.simulation.cluster import CORES

DAMAGE = {
    "missing": lambda row: None,
    "cut short": lambda row: row[: len(row) // 2],
    "empty list": lambda row: "[]",
    "null": lambda row: "null",
    "letters for digits": lambda row: row.translate(str.maketrans("12", "lz")) + " ",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_row_of_any_table_is_named(damage, tmp_path):
    stack = Stack("embedded", tmp_path)
    unpack(f"v{NEWEST.version}", tmp_path / "data")
    # Rows are damaged in `state`, which a delta would cover.
    query_storage(
        stack, lambda _, store, topology: store.resign("", topology.shards()), writer=True
    )
    stored = checkpoints(stack).items()
    samples = {key[0]: (shard, key, row) for shard, rows in stored for key, row in rows.items()}
    assert samples.keys() == TABLES

    for shard, key, row in samples.values():
        put_row(stack, shard, key, DAMAGE[damage](row))
        found = query_storage(stack, lambda *servers, shard=shard: load_and_audit(*servers, shard))
        put_row(stack, shard, key, row)

        assert [one for one in found if one.startswith(str(shard)) and repr(key) in one], found


async def load_and_audit(log, store, topology, shard):
    with suppress(Fault):
        await restore(topology, shard, CORES[shard.topic], (await store.load(shard)).rows)
    return (await audit_exchange(log, store, topology, CORES)).discrepancies

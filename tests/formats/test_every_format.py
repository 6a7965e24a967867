"""What must hold for each released format, and for any that is added to `FORMATS`."""

from functools import partial
from itertools import pairwise

import pytest

from crossbook_bus import row_keys
from crossbook_bus.core import ShardCore
from crossbook_bus.envelope import MAX_RECORD_BYTES, RecordHeader, empty_record
from crossbook_bus.feed.update import Update, UpdateAssembler
from crossbook_bus.formats import FORMATS, NEWEST, OLDEST
from crossbook_bus.shard import Shard, parse_shard_metadata
from crossbook_bus.topology import Topology
from crossbook_common.sharding import REGISTRY_SHARD, ROLES


def by_version(format):
    return f"format {format.version}"


class MigratingCore(ShardCore):
    """Logs each migration as (the version that the core was in, the version that it leads to)."""

    def __init__(self, topology, log):
        super().__init__(topology, 0)
        self.log = log

    def migrations(self):
        return {one.version: partial(self.migrate, one.version) for one in FORMATS}

    def migrate(self, version):
        self.log.append((self.format.version, version))

    def take_changes(self):
        return {}


@pytest.mark.parametrize("path", [FORMATS, [NEWEST]], ids=["step by step", "in one step"])
@pytest.mark.parametrize("first", FORMATS, ids=by_version)
def test_a_shard_runs_each_later_migration_once_and_in_order(first, path):
    topology, log = Topology("test", 1, ROLES, first, NEWEST), []
    shard = Shard(REGISTRY_SHARD, MigratingCore(topology, log))

    def switch(*formats):
        for format in formats:
            shard.apply(empty_record(REGISTRY_SHARD, RecordHeader(0, format))[1])

    for format in path:
        # A process that has not switched yet may still write records in an older format.
        switch(format, format, OLDEST, format)
        saved = parse_shard_metadata(
            shard.take_changes()[row_keys.METADATA], REGISTRY_SHARD, topology
        )
        shard = Shard(REGISTRY_SHARD, MigratingCore(topology, log), saved)
        switch(format)

    assert log == list(pairwise(one.version for one in FORMATS[FORMATS.index(first) :]))
    assert shard.core.format == NEWEST


@pytest.mark.parametrize("size", [1, MAX_RECORD_BYTES], ids=["one record", "two records"])
@pytest.mark.parametrize("format", [one for one in FORMATS if one.has_feed], ids=by_version)
def test_a_feed_update_is_read_in_every_format_that_has_a_feed(format, size):
    content = b'{"gone":null,"key":"%b"}' % (b"x" * size)
    records = Update(3, 5, 2, content).records("test", format)

    *incomplete, update = map(UpdateAssembler("test").take, records)

    assert incomplete == [None] * (size // MAX_RECORD_BYTES)
    assert (update.after, update.through) == (3, 5)
    assert update.changes == {"gone": None, "key": "x" * size}

"""These classes hold what Kafka and Redis would, in memory. Processes reach them through a Link."""

from collections import Counter, defaultdict

from crossbook_bus.runtime.ports import NO_CHECKPOINT, LogEntry

LEASE_SECONDS = 0.8


class Broker:
    def __init__(self):
        # Trimming only hides records, so that the checks can replay from the beginning.
        self.records = defaultdict(list)
        self.starts = defaultdict(int)
        self.followers = defaultdict(list)

    def append(self, address, record):
        self.records[address].append(record)
        for follower in self.followers[address]:
            follower.notify()

    def end(self, address):
        return len(self.records[address])

    def trim(self, address, before):
        assert before <= self.end(address), f"{address} was trimmed past its end"
        self.starts[address] = max(self.starts[address], before)

    def fetch(self, address, offset, most):
        if not self.starts[address] <= offset <= self.end(address):
            return [LogEntry(address, offset, None)]
        records = self.records[address][offset : offset + most]
        return [LogEntry(address, at, record) for at, record in enumerate(records, offset)]


class Cache:
    def __init__(self):
        # Each shard maps to (offset, rows). Rows are never changed in place, so a backup is cheap.
        self.checkpoints = {}
        # This lists every (shard, offset, rows) that was ever written.
        self.written = []
        # A shard's next load finds these rows in place of the true ones, with a bad checksum.
        self.altered = {}
        # This counts the deleted rows of each table.
        self.dropped = Counter()
        self.leases = defaultdict(dict)
        self.votes = {}

    def load(self, shard):
        return self.checkpoints.get(shard, (NO_CHECKPOINT, {}))

    def save(self, shard, before, offset, changes, *, whole=False):
        stored, rows = self.load(shard)
        if stored != before or (before == offset and not whole):
            return stored == offset
        merged = changes if whole else rows | changes
        rows = {key: row for key, row in merged.items() if row is not None}
        if whole or stored == NO_CHECKPOINT:
            self.altered.pop(shard, None)
        self.checkpoints[shard] = (offset, rows)
        self.dropped.update(key[0] for key, row in changes.items() if row is None)
        if rows:
            self.written.append((shard, offset, rows))
        return True

    def lease(self, replica, shards, now):
        renewed = self.leases[shards[0]]
        renewed[replica] = now
        live = sorted(name for name, when in renewed.items() if now - when < LEASE_SECONDS)
        return list(shards[live.index(replica) :: len(live)])

    def vote(self, voter, time, now):
        self.votes[voter] = (time - now, now)
        return [now, *(now + ahead for ahead, cast in self.votes.values() if now - cast < 3e9)]

    def resign(self, replica, shards):
        self.leases[shards[0]].pop(replica, None)

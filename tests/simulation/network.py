"""This module simulates the Log and the Store as one process sees them: slow and unreliable.

Every effect of a process is a call here. So a failpoint before and after each kind of call can
crash the process at every step of its loop.
"""

import asyncio
from collections import Counter

from crossbook_bus.envelope import ANONYMOUS, decode_record, encode_records
from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime.ports import Checkpoint, StoreResult
from crossbook_bus.topology import FEED, SNAPSHOTS
from crossbook_common.records.messages import parse
from tests.simulation.servers import LEASE_SECONDS
from tests.simulation.workload import SECOND

# The run starts two seconds before a midnight, so that candles of every width roll over.
EPOCH = (20_000 * 86_400 - 2) * SECOND
STEPS = (
    "lease", "starts", "load", "ends", "read snapshot", "replace", "poll", "publish", "save",
    "write snapshot", "trim", "resign",
)  # fmt: skip
FAILPOINTS = (
    *(f"{when} {step}" for step in STEPS for when in ("before", "after")),
    "during publish",
)
# A failpoint can be armed with one of these, which happens to the first replica that reaches it.
FAILPOINT_ACTIONS = ("crash", "freeze", "error")
# These faults can happen to any call. Each has its probability.
CALL_FAULTS = {
    "lost acknowledgement": 0.015,
    "late write": 0.01,
    "duplicate": 0.04,
    "rebatch": 0.1,
    "garbled snapshot": 0.05,
    "garbled update": 0.01,
}


class Network:
    def __init__(self, rng, topology, broker, cache):
        self.rng, self.broker, self.cache = rng, broker, cache
        self.loop = asyncio.get_running_loop()
        self.inboxes = frozenset(topology.shards())
        self.latency = rng.choice([0.002, 0.01, 0.03])
        self.call_faults, self.failpoints, self.hits = {}, {}, Counter()
        # Until this time, each replica is told that it owns all of its role's shards.
        self.split_until = 0
        self._last_envelope = {}

    def true_time(self):
        return EPOCH + int(self.loop.time() * SECOND)

    def happens(self, fault):
        if fault in self.call_faults and self.rng.random() < self.call_faults[fault]:
            self.hits[fault] += 1
            return True
        return False

    def deliver(self, records):
        for address, record in records:
            if address.topic == SNAPSHOTS and self.happens("garbled snapshot"):
                record = garbled(record, self.rng)
            if address.topic == FEED and self.happens("garbled update"):
                record = record[:-1]
            for piece in self._batches(address, record):
                self.broker.append(address, piece)
            if self.happens("duplicate"):
                self.loop.call_later(self.rng.random(), self.broker.append, address, record)

    def _batches(self, address, record):
        """Return the record, or its messages as a replay might batch them.

        A replay may put them behind some that came before, and split them at another place.
        """
        if address not in self.inboxes or "rebatch" not in self.call_faults:
            return [record]
        envelope = decode_record(record)
        if envelope.sender == ANONYMOUS:
            return [record]
        before = self._last_envelope.get((address, envelope.sender))
        self._last_envelope[address, envelope.sender] = envelope
        if not self.happens("rebatch"):
            return [record]
        number, rows = envelope.number, envelope.rows
        if before is not None and before.number + len(before.rows) == number:
            number, rows = before.number, before.rows + rows
        cut = self.rng.randrange(len(rows))
        pieces = [(number, rows[:cut]), (number + cut, rows[cut:])]
        return [resealed(address, envelope, *piece) for piece in pieces if piece[1]]


def resealed(address, envelope, number, rows):
    (record,) = encode_records(
        str(address), envelope.sender, number, envelope.header, [*map(parse, rows)]
    )
    return record


def scanned(rows, scan):
    found = sorted(item for item in rows.items() if scan.after < item[0] < scan.before)
    return found[:: -1 if scan.backwards else 1][: scan.limit]


def garbled(record, rng):
    """Flip one bit, which is as likely to be in the label as in the rest."""
    at = rng.randrange(rng.choice([record.index(b"\n"), len(record)]))
    return record[:at] + bytes([record[at] ^ 1 << rng.randrange(8)]) + record[at + 1 :]


class Link:
    """A Link is both a Log and a Store. Only one with a process to `kill` hits failpoints."""

    def __init__(self, network, kill=None, reliable=False):
        self.network, self._kill, self._reliable = network, kill, reliable
        self._broker, self._cache, self._rng = network.broker, network.cache, network.rng
        self._dead, self._frozen_until = False, 0

    async def call(self, step, effect):
        await self._delay()
        await self._hit_failpoint(f"before {step}")
        if step in ("publish", "save", "replace", "trim") and self._fails_with("late write"):
            self.network.loop.call_later(self._rng.random(), effect)
            raise Unavailable(f"{step} timed out")
        result = effect()
        await self._hit_failpoint(f"after {step}")
        if self._rng.random() < 0.3:
            await self._delay()
        if self._fails_with("lost acknowledgement"):
            raise Unavailable(f"no answer to {step}")
        return result

    def _fails_with(self, fault):
        return not self._reliable and self.network.happens(fault)

    async def _delay(self):
        await self._wait_if_stopped()
        await asyncio.sleep(self.network.latency * self._rng.random() ** 3)
        await self._wait_if_stopped()

    async def _wait_if_stopped(self):
        loop = self.network.loop
        if self._frozen_until > loop.time():
            await asyncio.sleep(self._frozen_until - loop.time())
        if self._dead:
            await loop.create_future()

    async def _hit_failpoint(self, point):
        network = self.network
        if self._kill is None or point not in network.failpoints:
            return
        action = network.failpoints.pop(point)
        network.hits[f"{action} {point}"] += 1
        if action == "error":
            raise Unavailable(f"the connection broke {point}")
        if action == "crash":
            self._dead = True
            self._kill()
        else:
            self._frozen_until = network.loop.time() + LEASE_SECONDS * self._rng.uniform(1.5, 2.5)
        await self._wait_if_stopped()

    # The log

    async def append(self, records):
        step = "write snapshot" if records[0][0].topic == SNAPSHOTS else "publish"
        if len(records) > 1 and "during publish" in self.network.failpoints:
            await self._delay()
            records = self._rng.sample(records, len(records))
            self.network.deliver([records.pop()])
            await self._hit_failpoint("during publish")
        await self.call(step, lambda: self.network.deliver(records))

    async def starts(self, addresses):
        return await self.call("starts", lambda: {a: self._broker.starts[a] for a in addresses})

    async def ends(self, addresses):
        return await self.call("ends", lambda: {a: self._broker.end(a) for a in addresses})

    async def trim(self, address, before):
        await self.call("trim", lambda: self._broker.trim(address, before))

    def has_waiting_reader(self, feed):
        return True

    def reader(self):
        return _SimulatedLogReader(self)

    # The store

    async def offsets(self, shards):
        return await self.call("offsets", lambda: {s: self._cache.load(s)[0] for s in shards})

    async def read(self, shard, wanted, scans):
        def read():
            offset, rows = self._cache.load(shard)
            found = {key: rows[key] for key in wanted if key in rows}
            return StoreResult(offset, found, [scanned(rows, scan) for scan in scans])

        return await self.call("read", read)

    async def load(self, shard):
        def load():
            offset, rows = self._cache.load(shard)
            # The audit gets the true rows, since its detection of wrong ones is tested elsewhere.
            wrong = self._cache.altered.get(shard, {}) if self._kill and rows else {}
            return Checkpoint(offset, rows | wrong, not wrong)

        return await self.call("load", load)

    async def save(self, shard, before, offset, changes):
        step = "probe" if before == offset else "save"
        saved = await self.call(step, lambda: self._cache.save(shard, before, offset, changes))
        self.network.hits["checkpoint refused"] += not saved
        return saved

    async def replace(self, shard, before, offset, rows):
        return await self.call(
            "replace", lambda: self._cache.save(shard, before, offset, rows, whole=True)
        )

    async def lease(self, replica, shards):
        network = self.network
        share = await self.call(
            "lease", lambda: self._cache.lease(replica, shards, network.loop.time())
        )
        return list(shards) if network.loop.time() < network.split_until else share

    async def vote(self, voter, time):
        network = self.network
        return await self.call("vote", lambda: self._cache.vote(voter, time, network.true_time()))

    async def resign(self, replica, shards):
        await self.call("resign", lambda: self._cache.resign(replica, shards))


class _SimulatedLogReader:
    def __init__(self, link):
        self._link, self._network, self._broker = link, link.network, link.network.broker
        self._positions, self._arrival = {}, None

    def follow(self, address, offset):
        self.drop(address)
        self._positions[address] = offset
        self._broker.followers[address].append(self)
        self.notify()

    def drop(self, address):
        if self._positions.pop(address, None) is not None:
            self._broker.followers[address].remove(self)

    def notify(self):
        if self._arrival is not None and not self._arrival.done():
            self._arrival.set_result(None)

    async def poll(self, seconds):
        if all(self._broker.end(address) == at for address, at in self._positions.items()):
            # There is no timer, since an empty poll would change nothing and only slow the run.
            self._arrival = self._network.loop.create_future()
            await self._arrival
        snapshots = any(address.topic == SNAPSHOTS for address in self._positions)
        entries = await self._link.call("read snapshot" if snapshots else "poll", self._fetch)
        # Entries that were fetched for an earlier position are still returned.
        for address, offset, record in entries:
            if self._positions.get(address) == offset:
                self._positions[address] += 1
                if record is None:
                    self.drop(address)
        return entries

    def _fetch(self):
        most = self._network.rng.choice([1, 3, 20, 200])
        positions = self._positions.items()
        return [entry for position in positions for entry in self._broker.fetch(*position, most)]

    async def close(self):
        for address in list(self._positions):
            self.drop(address)

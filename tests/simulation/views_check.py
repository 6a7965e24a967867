"""This check compares what a run's subscribers and queries were shown with a clean replay."""

from collections import defaultdict
from fractions import Fraction

from crossbook_bus.shard import Shard
from crossbook_common.sharding import MATCHER, SETTLEMENT, matcher_of
from tests.simulation.cluster import CORES
from tests.simulation.network import scanned


class ViewsCheck:
    def __init__(self, cluster):
        self._cluster, self._watchers = cluster, cluster.watchers

    def findings(self):
        for address in self._cluster.topology.shards(MATCHER, SETTLEMENT):
            yield from self._of_shard(address)

    def _of_shard(self, address):
        topology, due = self._cluster.topology, defaultdict(list)
        for shard, end, scan, reading in self._watchers.readings:
            if shard == address:
                due[reading.offset].append((scan, reading.scans[0]))
                if reading.offset < end:
                    yield f"query: {shard} was read at {reading.offset}, with its inbox at {end}"
        books, tapes = (
            [one for one in some if matcher_of(topology, *_names(one)) == address]
            for some in (self._watchers.books, self._watchers.tapes)
        )
        shard = Shard(address, CORES[address.topic](topology, address.partition))
        had = {_names(one): {0: ([], [])} for one in books}
        for record in self._cluster.broker.records[address]:
            shard.apply(record)
            for names, versions in had.items():
                sides = [shard.core.books.ladder(*names, buy) for buy in (True, False)]
                versions[sides[0].pair.version] = [*map(_levels, sides)]
            for scan, rows in due.get(shard.metadata.offset, ()):
                if rows != scanned(shard.dump(), scan):
                    yield f"query: {scan} of {address} at {shard.metadata.offset} gave {rows}"
        for one in books:
            yield from _of_book(one, had[_names(one)])
        for one in tapes:
            trades = shard.core.books.ladder(*_names(one), True).pair.tape.count
            if not one.is_open or one.position != trades:
                yield f"stream: the trades of {_names(one)} end at {one.position}, not {trades}"


def _of_book(subscriber, versions):
    names, depth = _names(subscriber), subscriber.request.depth
    views = {version: [side[:depth] for side in sides] for version, sides in versions.items()}
    sequences = [sequence for sequence, *_ in subscriber.shown]
    if sequences != sorted(sequences):
        yield f"stream: {names} went back, in {sequences}"
    for sequence, *sides in subscriber.shown:
        if sides != views.get(sequence):
            yield f"stream: {names} at {sequence} showed {sides}, not {views.get(sequence)}"
    if not subscriber.is_open or list(subscriber.shown[-1][1:]) != views[max(views)]:
        yield f"stream: {names} was left at {sequences[-1:]}, short of {max(views)}"


def _names(subscriber):
    return subscriber.request.base_denom, subscriber.request.quote_denom


def _levels(ladder):
    """Compute the levels from the orders, counting only the visible part of an iceberg."""
    shown, order = defaultdict(list), ladder.front()
    while order is not None:
        shown[order.price.text].append(min(order.remaining, order.display or order.remaining))
        order = ladder.after(order)
    levels = [(price, sum(sizes), len(sizes)) for price, sizes in shown.items()]
    return sorted(levels, key=lambda level: Fraction(level[0]), reverse=ladder.buy)

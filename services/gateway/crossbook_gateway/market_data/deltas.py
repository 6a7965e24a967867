"""Computes an order book's deltas once for each depth at which it has subscribers."""

from zlib import crc32

from crossbook_common.domain.units import Converter
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_gateway.market_data.depth import (
    EDGE_NONE,
    DepthLevel,
    PreviousLevels,
    SideChanges,
    level_to_proto,
)
from crossbook_gateway.market_data.live_books import LiveBook
from crossbook_gateway.streaming.broadcast import SubscriberGroup, Subscription, publish
from crossbook_gateway.streaming.pacing import Lane, Pacer

CHECKSUM_LEVELS = 25
# Depths up to this have their own producer, so that deeper ones cannot delay them.
SHALLOW_DEPTH = 100
# A producer examines about this many levels before it waits for the pacer again.
_LEVELS_PER_SLICE = 2000
_Edges = tuple[int, int]
_NO_EDGES: _Edges = (EDGE_NONE, EDGE_NONE)
_BestLevels = tuple[list[DepthLevel], list[DepthLevel]]


class Delta:
    def __init__(
        self, bids: SideChanges, asks: SideChanges, best: _BestLevels, sequence: int
    ) -> None:
        self.bids, self.asks, self._best, self._sequence = bids, asks, best, sequence
        self._encoded: dict[str, bytes] = {}

    def merge(self, later: "Delta") -> "Delta":
        bids, asks = _merged(self.bids, later.bids), _merged(self.asks, later.asks)
        return Delta(bids, asks, later._best, later._sequence)

    def encoded(self, units: Converter) -> bytes:
        """Return an encoded StreamOrderBookResponse that lacks only the stream's own `sequence`."""
        if units.form not in self._encoded:
            self._encoded[units.form] = api.StreamOrderBookResponse(
                bids=_levels(self.bids, units),
                asks=_levels(self.asks, units),
                checksum=_checksum(self._best, units),
                book_sequence=self._sequence,
            ).SerializeToString()
        return self._encoded[units.form]


def _merged(earlier: SideChanges, later: SideChanges) -> SideChanges:
    merged = dict(earlier)
    for rank, change in later.items():
        was, now = merged.pop(rank, change)[0], change[1]
        if was != now:
            merged[rank] = (was, now)
    return merged


def _levels(changes: SideChanges, units: Converter) -> list[api.Level]:
    ordered = [changes[rank] for rank in sorted(changes)]
    removed = [DepthLevel(was.price, 0, 0) for was, now in ordered if was and not now]
    current = [now for _, now in ordered if now]
    return [level_to_proto(level, units) for level in removed + current]


def _checksum(best: _BestLevels, units: Converter) -> int:
    sides = ([level_to_proto(level, units) for level in side] for side in best)
    texts = (",".join([f"{level.price}:{level.quantity}" for level in side]) for side in sides)
    return crc32("|".join(texts).encode())


class _BookSnapshot:
    """Both sides of a book at one version, from which the delta of every depth is computed."""

    def __init__(
        self, book: LiveBook, before: tuple[PreviousLevels, PreviousLevels], copy_depth: int
    ) -> None:
        self._bids = book.bids.snapshot(before[0], copy_depth)
        self._asks = book.asks.snapshot(before[1], copy_depth)
        self._best = book.bids.best(CHECKSUM_LEVELS), book.asks.best(CHECKSUM_LEVELS)
        self._sequence = book.counts.version
        self._last: tuple[object, Delta] | None = None

    def edges(self, depth: int) -> _Edges:
        return self._bids.edge(depth), self._asks.edge(depth)

    def delta(self, depth: int, old: _Edges, new: _Edges) -> Delta:
        """Return one depth's delta. Consecutive depths beyond the end of the book share one."""
        view = (old, new, min(depth, CHECKSUM_LEVELS))
        if self._last is None or self._last[0] != view:
            bids, asks = self._bids.changes(old[0], new[0]), self._asks.changes(old[1], new[1])
            best = self._best[0][:depth], self._best[1][:depth]
            self._last = view, Delta(bids, asks, best, self._sequence)
        return self._last[1]


async def send_deltas(book: LiveBook, pacer: Pacer, group: SubscriberGroup[Delta]) -> None:
    """Produce a book's stream: a snapshot for each new subscriber, and then its depth's deltas."""
    edges: dict[int, _Edges] = {}
    with book.watch(group.notify), book.bids.tracked() as bids, book.asks.tracked() as asks:
        while True:
            joining = await group.wait()
            await pacer.acquire(Lane.BOOKS, group)
            await book.load_if_stale()
            # Each view is a depth, the most levels that computing it can examine, and the
            # subscription that needs a snapshot, if any.
            changed = 2 * (len(bids) + len(asks))
            views: list[tuple[int, int, Subscription[Delta] | None]] = [
                *((depth, 10 + min(changed, 4 * depth), None) for depth in sorted(group.active)),
                *((one.depth, 10 + 2 * one.depth + changed, one) for one in joining),
            ]
            # If the loop below will await, the book may change meanwhile, so its levels are copied.
            will_await = sum(cost for _, cost, _ in views[:-1]) > _LEVELS_PER_SLICE
            with pacer.charged(Lane.BOOKS):
                copy_depth = max(depth for depth, _, _ in views) if will_await else 0
                snapshot = _BookSnapshot(book, (bids, asks), copy_depth)
            spent, old, edges = 0, edges, {}
            for depth, cost, joiner in views:
                if spent > _LEVELS_PER_SLICE:
                    spent = 0
                    await pacer.acquire(Lane.BOOKS, group)
                spent += cost
                with pacer.charged(Lane.BOOKS):
                    edges[depth] = snapshot.edges(depth)
                    delta = snapshot.delta(depth, _NO_EDGES if joiner else old[depth], edges[depth])
                    if joiner:
                        group.activate(joiner, delta)
                    elif delta.bids or delta.asks:
                        publish(delta, group.active.get(depth, {}))

"""A book's changes, for each depth at which it is watched."""

from zlib import crc32

from crossbook_common.domain.units import Converter
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_gateway.market_data.depth import SHOWS_NONE, Before, Level, SideChanges, spelled
from crossbook_gateway.market_data.live_books import LiveBook
from crossbook_gateway.streaming.broadcast import Audience, Mailbox, post
from crossbook_gateway.streaming.pacing import Lane, Pacer

CHECKSUM_LEVELS = 25
# Views up to this deep have a task of their own, so that deeper ones cannot hold them up.
SHALLOW = 100
# Levels that a task looks at between two turns.
_SLICE = 2000
_Edges = tuple[int, int]
_UNSEEN: _Edges = (SHOWS_NONE, SHOWS_NONE)
_Best = tuple[list[Level], list[Level]]


class Delta:
    def __init__(self, bids: SideChanges, asks: SideChanges, best: _Best, sequence: int) -> None:
        self.bids, self.asks, self._best, self._sequence = bids, asks, best, sequence
        self._encoded: dict[str, bytes] = {}

    def then(self, later: "Delta") -> "Delta":
        bids, asks = _merged(self.bids, later.bids), _merged(self.asks, later.asks)
        return Delta(bids, asks, later._best, later._sequence)

    def encoded(self, units: Converter) -> bytes:
        """A StreamOrderBookResponse, but for the stream's own `sequence`."""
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
    gone = [Level(was.price, 0, 0) for was, now in ordered if was and not now]
    return [spelled(level, units) for level in (*gone, *(now for _, now in ordered if now))]


def _checksum(best: _Best, units: Converter) -> int:
    sides = ([spelled(level, units) for level in side] for side in best)
    texts = (",".join([f"{level.price}:{level.quantity}" for level in side]) for side in sides)
    return crc32("|".join(texts).encode())


class _Round:
    """The book at one moment, for every view."""

    def __init__(self, book: LiveBook, before: tuple[Before, Before], lasting_depth: int) -> None:
        self._bids = book.bids.frame(before[0], lasting_depth)
        self._asks = book.asks.frame(before[1], lasting_depth)
        self._best = book.bids.best(CHECKSUM_LEVELS), book.asks.best(CHECKSUM_LEVELS)
        self._sequence = book.counts.version
        self._last: tuple[object, Delta] | None = None

    def edges(self, depth: int) -> _Edges:
        return self._bids.edge(depth), self._asks.edge(depth)

    def delta(self, depth: int, old: _Edges, new: _Edges) -> Delta:
        """Depths that reach past the book's end come one after another, and share one."""
        view = (old, new, min(depth, CHECKSUM_LEVELS))
        if self._last is None or self._last[0] != view:
            bids, asks = self._bids.changes(old[0], new[0]), self._asks.changes(old[1], new[1])
            best = self._best[0][:depth], self._best[1][:depth]
            self._last = view, Delta(bids, asks, best, self._sequence)
        return self._last[1]


async def send_deltas(book: LiveBook, pace: Pacer, audience: Audience[Delta]) -> None:
    edges: dict[int, _Edges] = {}
    with book.listening(audience.wake), book.bids.tracked() as bids, book.asks.tracked() as asks:
        while True:
            joining = await audience.woken()
            await pace.turn(Lane.BOOKS, audience)
            await book.mend()
            # Each view with the most levels that it can take to work out.
            changed = 2 * (len(bids) + len(asks))
            views: list[tuple[int, int, Mailbox[Delta] | None]] = [
                *(
                    (depth, 10 + min(changed, 4 * depth), None)
                    for depth in sorted(audience.members)
                ),
                *((one.depth, 10 + 2 * one.depth + changed, one) for one in joining),
            ]
            is_long = sum(cost for _, cost, _ in views[:-1]) > _SLICE
            with pace.charged(Lane.BOOKS):
                lasting_depth = max(depth for depth, _, _ in views) if is_long else 0
                this, spent, old, edges = _Round(book, (bids, asks), lasting_depth), 0, edges, {}
            for depth, cost, newcomer in views:
                if spent > _SLICE:
                    spent = 0
                    await pace.turn(Lane.BOOKS, audience)
                spent += cost
                with pace.charged(Lane.BOOKS):
                    edges[depth] = this.edges(depth)
                    delta = this.delta(depth, _UNSEEN if newcomer else old[depth], edges[depth])
                    if newcomer:
                        audience.admit(newcomer, delta)
                    elif delta.bids or delta.asks:
                        post(delta, audience.members.get(depth, {}))

"""Work of any size on one pair, a sweep or a cascade of stops, done a slice at a time.

The shard's other pairs trade between the slices. The pair's own new orders and modifies are held
until the work is done, as they would be if it took no time. A cancel passes, unless it must follow
its own order's request or, as a part of a stream, any order of its account.
"""

from collections import deque
from typing import Final, final

from crossbook_bus.core import Table
from crossbook_bus.message import Message
from crossbook_common.records.matcher_rows import BacklogRow, HeldRow
from crossbook_common.records.messages import FENCE, Amend, Done, Enter, Remove, Resume
from crossbook_common.values import row_keys
from crossbook_common.values.errors import voided
from crossbook_common.values.order_enums import CANCELED
from crossbook_matcher.book import Pair
from crossbook_matcher.book_store import BookStore
from crossbook_matcher.committer import Committer
from crossbook_matcher.controls import TickGrid
from crossbook_matcher.order_handler import OrderHandler
from crossbook_matcher.stops import Stops
from crossbook_matcher.sweep import Sweep

# In the makers that a walk could meet meanwhile. They decide when held requests are served, so they
# are part of the stored format.
SLICE: Final = 400
_ORDER_COST: Final = 4
# A slice grows with what is held, by up to this much. Otherwise a pair whose orders come faster
# than a slice for each round trip would never catch up.
_MOST_CATCHING_UP: Final = 50 * SLICE


@final
class _Held:
    def __init__(self, key: str, account: str, request: Message) -> None:
        self.key: Final = key
        # Empty for a fence.
        self.account: Final = account
        self.request: Final = request


@final
class _Backlog:
    def __init__(self, pair: Pair) -> None:
        self.pair: Final = pair
        self.since = pair.version
        self.sweep: Sweep | None = None
        # Of the request that began the cascade.
        self.ticket = 0
        self.account = ""
        self.held: Final[deque[_Held]] = deque()
        self.held_removes = 0
        # The other requests that are held, counted by account.
        self.held_takers: Final[dict[str, int]] = {}


@final
class Backlogs:
    """Between two messages, each backlog has exactly one Resume on its way."""

    def __init__(
        self, books: BookStore, stops: Stops, handler: OrderHandler, committer: Committer
    ) -> None:
        self.table: Final = Table()
        self.held: Final = Table()
        self.orders_swept = 0
        # Only tests change it, to have backlogs with few orders.
        self.slice = SLICE
        self._books: Final = books
        self._stops: Final = stops
        self._handler: Final = handler
        self._committer: Final = committer
        self._busy: Final[dict[Pair, _Backlog]] = {}
        # By the ref that held requests name: where they are, whose, and how many.
        self._named: Final[dict[int, tuple[_Backlog, str, int]]] = {}

    def take(self, request: Message) -> None:
        """An Enter, an Amend or a Remove."""
        if self._busy and self._hold(request):
            return
        taker = self._handler.serve(request)
        if taker is not None:
            backlog = self._busy[taker.ladder.pair] = _Backlog(taker.ladder.pair)
            backlog.ticket, backlog.account = _ticket_of(request), taker.account
            self._work(backlog)

    def expire(self, ref: int) -> None:
        self._step_past(ref)
        self._handler.expire(ref)

    def sweep(self, pair: Pair, tick_grid: TickGrid | None, closes: bool, at_once: bool) -> None:
        """Cancels what is off the lattice, or with `closes` everything."""
        is_busy = pair in self._busy
        backlog = self._busy.setdefault(pair, _Backlog(pair))
        tick_grids, earlier = [] if tick_grid is None else [tick_grid], backlog.sweep
        if earlier is not None:
            tick_grids, closes = earlier.tick_grids + tick_grids, earlier.closes or closes
        backlog.sweep = Sweep(pair, [] if closes else tick_grids, closes)
        if is_busy:
            self._save(backlog)
        elif at_once:
            self._work(backlog)
        else:
            self._pause(backlog, 0)

    def wake(self, pair: Pair) -> None:
        """Stops that had fired when trading was stopped enter first when it starts again."""
        stop = self._stops.first_fired(pair)
        if stop is not None and pair not in self._busy and self._handler.is_trading(pair):
            self._pause(self._busy.setdefault(pair, _Backlog(pair)), stop.order.ref)

    def resume(self, note: Resume) -> None:
        self._work(self._busy[self._books.ladder(note.first, note.second, True).pair])

    def void(self, note: Resume) -> None:
        """Any of the work may be the cause. The fired stops and the held orders are given up;
        failing those, the held cancels; and failing those, the sweep."""
        backlog = self._busy[self._books.ladder(note.first, note.second, True).pair]
        keeps_cancels = bool(backlog.held_takers)
        while (stop := self._stops.first_fired(backlog.pair)) is not None:
            self._committer.evict(stop.order, CANCELED)
            keeps_cancels = True
        if not keeps_cancels and not backlog.held:
            backlog.sweep = None
        for _ in range(len(backlog.held)):
            account, request = backlog.held[0].account, self._release(backlog)
            if keeps_cancels and isinstance(request, Remove):
                self._join(backlog, account, request)
            else:
                self._handler.decline(_ticket_of(request), voided())
        self._pause(backlog, 0)

    def _work(self, backlog: _Backlog) -> None:
        pair, handler, work, last_ref = backlog.pair, self._handler, 0, 0
        budget = self.slice + min(_ORDER_COST * len(backlog.held), _MOST_CATCHING_UP)
        while work < budget:
            handler.planner.work = 0
            if backlog.sweep is not None:
                order, stays = backlog.sweep.take(self._stops)
                if order is None:
                    backlog.sweep = None
                elif stays:
                    work += 1
                    continue
                else:
                    self._committer.evict(order, CANCELED)
                    self.orders_swept, last_ref = self.orders_swept + 1, order.ref
            elif handler.is_trading(pair) and (stop := self._stops.first_fired(pair)) is not None:
                handler.enter_fired(stop)
                last_ref = stop.order.ref
            elif not self._serve_held(backlog):
                return
            work += _ORDER_COST + handler.planner.work
        # By way of a shard that has just been sent work, so a slow one sets the pace.
        self._pause(backlog, last_ref)

    def _pause(self, backlog: _Backlog, ref: int) -> None:
        self._committer.tell(ref, Resume(backlog.pair.first, backlog.pair.second))
        self._save(backlog)

    def _serve_held(self, backlog: _Backlog) -> bool:
        """False if there was none, and the backlog has ended."""
        if backlog.ticket:
            self._committer.tell(backlog.ticket, Done(backlog.ticket, None, 0))
        backlog.ticket, backlog.account, backlog.since = 0, "", backlog.pair.version
        if not backlog.held:
            del self._busy[backlog.pair]
            if _key(backlog.pair) in self.table.rows:
                self.table.drop(_key(backlog.pair))
            return False
        request = self._release(backlog)
        behind = self._with_held_removes(backlog) if _ref_of(request) == FENCE else None
        if behind is not None:
            self._join(behind, "", request)
        elif (taker := self._handler.serve(request)) is not None:
            backlog.ticket, backlog.account = _ticket_of(request), taker.account
        return True

    def _hold(self, request: Message) -> bool:
        ref, backlog, account = _ref_of(request), None, ""
        if ref == FENCE:
            backlog = self._with_held_removes(None)
        elif ref in self._named:
            backlog, account, _ = self._named[ref]
        elif isinstance(request, Enter):
            side = self._books.ladder(request.terms.base, request.terms.quote, request.terms.buy)
            backlog = None if self._handler.restriction(side) else self._busy.get(side.pair)
            account = request.terms.account
        elif (order := self._handler.find(ref)) is not None:
            backlog, account = self._busy.get(order.ladder.pair), order.account
            if backlog is not None and _passes(request, account, backlog):
                self._step_past(ref)
                return False
        if backlog is not None:
            self._join(backlog, account, request)
        return backlog is not None

    def _with_held_removes(self, but: _Backlog | None) -> _Backlog | None:
        """A fence is answered only after the Removes that came before it."""
        found = {_key(one.pair): one for one in self._busy.values() if one.held_removes}
        names = [name for name in found if found[name] is not but]
        return found[min(names)] if names else None

    def _step_past(self, ref: int) -> None:
        """Call before an order leaves its ladder other than by a sweep."""
        order = self._books.orders.get(ref)
        backlog = None if order is None else self._busy.get(order.ladder.pair)
        sweep = None if backlog is None else backlog.sweep
        if order is not None and backlog is not None and sweep and sweep.upcoming is order:
            sweep.advance(order)
            self._save(backlog)

    def _join(self, backlog: _Backlog, account: str, request: Message) -> None:
        serial = row_keys.count_of(backlog.held[-1].key) + 1 if backlog.held else 0
        key = row_keys.of_pair(
            row_keys.HELD, backlog.pair.first, backlog.pair.second, row_keys.counted(serial)
        )
        self.held.put(key, HeldRow(account, request).json())
        backlog.held.append(_Held(key, account, request))
        self._count(backlog, backlog.held[-1], 1)

    def _release(self, backlog: _Backlog) -> Message:
        held = backlog.held.popleft()
        self.held.drop(held.key)
        self._count(backlog, held, -1)
        return held.request

    def _count(self, backlog: _Backlog, held: _Held, change: int) -> None:
        ref, account = _ref_of(held.request), held.account
        if ref == FENCE:
            return
        if isinstance(held.request, Remove):
            backlog.held_removes += change
        elif takers := backlog.held_takers.pop(account, 0) + change:
            backlog.held_takers[account] = takers
        if count := self._named.pop(ref, (backlog, account, 0))[2] + change:
            self._named[ref] = (backlog, account, count)

    def _save(self, backlog: _Backlog) -> None:
        sweep = None if backlog.sweep is None else backlog.sweep.row()
        row = BacklogRow(backlog.since, backlog.ticket, backlog.account, sweep).json()
        self.table.put(_key(backlog.pair), row)

    def restored(self) -> None:
        for key, row in self.table.rows.items():
            stored, pair = BacklogRow.loads(row), self._books.pair_in(key)
            backlog = self._busy[pair] = _Backlog(pair)
            backlog.since, backlog.ticket = stored.since, stored.ticket
            backlog.account = stored.account
            if stored.sweep is not None:
                backlog.sweep = Sweep.restored(stored.sweep, pair, self._books)
        for key, row in self.held.rows.items():
            backlog, held = self._busy[self._books.pair_in(key)], HeldRow.loads(row)
            backlog.held.append(_Held(key, held.account, held.request))
            self._count(backlog, backlog.held[-1], 1)


def _passes(request: Message, account: str, backlog: _Backlog) -> bool:
    """An earlier order of the same stream could meet this one, or fire a stop that does."""
    if not isinstance(request, Remove):
        return False
    return request.priority or (account != backlog.account and account not in backlog.held_takers)


def _key(pair: Pair) -> str:
    return row_keys.of_pair(row_keys.BACKLOG, pair.first, pair.second)


def _ticket_of(request: Message) -> int:
    return request.ticket if isinstance(request, (Enter, Amend, Remove)) else 0


def _ref_of(request: Message) -> int:
    return request.ref if isinstance(request, (Amend, Remove)) else _ticket_of(request)

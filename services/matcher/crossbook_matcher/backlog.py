"""Runs a pair's long work, a sweep or a cascade of stops, one slice at a time.

The shard's other pairs trade between slices. The busy pair's new orders and modifies are held until
the work is done, so the outcome is the same as if it took no time. A cancel is not held, unless it
must follow a request for the same order or, on a stream, an order of the same account.
"""

from collections import deque
from typing import Final, final

from crossbook_bus.core import RowTable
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

# A slice's size and an order's cost are measured in makers visited. They decide when held requests
# are processed, so they are part of the stored format.
SLICE: Final = 400
_ORDER_COST: Final = 4
# A slice grows with the number of held requests, by up to this much. Otherwise a pair that receives
# more than a slice of orders per round trip would never catch up.
_MAX_CATCH_UP: Final = 50 * SLICE


@final
class _HeldRequest:
    def __init__(self, key: str, account: str, request: Message) -> None:
        self.key: Final = key
        # A fence has no account.
        self.account: Final = account
        self.request: Final = request


@final
class _Backlog:
    def __init__(self, pair: Pair) -> None:
        self.pair: Final = pair
        self.since = pair.version
        self.sweep: Sweep | None = None
        # These two identify the request that began the cascade.
        self.ticket = 0
        self.account = ""
        self.held: Final[deque[_HeldRequest]] = deque()
        self.held_removes = 0
        # This counts each account's held Enters and Amends.
        self.held_takers: Final[dict[str, int]] = {}


@final
class Backlogs:
    """The shard's busy pairs. Between two messages, each has exactly one Resume in flight."""

    def __init__(
        self, books: BookStore, stops: Stops, handler: OrderHandler, committer: Committer
    ) -> None:
        self.table: Final = RowTable()
        self.held: Final = RowTable()
        self.orders_swept = 0
        # Tests lower this, so that a few orders make a backlog.
        self.slice = SLICE
        self._books: Final = books
        self._stops: Final = stops
        self._handler: Final = handler
        self._committer: Final = committer
        self._busy: Final[dict[Pair, _Backlog]] = {}
        # This maps an order's ref to the backlog, account and count of its held requests.
        self._held_by_ref: Final[dict[int, tuple[_Backlog, str, int]]] = {}

    def submit(self, request: Message) -> None:
        """Process an Enter, an Amend or a Remove, or hold it if its pair is busy."""
        if self._busy and self._try_hold(request):
            return
        taker = self._handler.process(request)
        if taker is not None:
            backlog = self._busy[taker.ladder.pair] = _Backlog(taker.ladder.pair)
            backlog.ticket, backlog.account = _ticket_of(request), taker.account
            self._run_slice(backlog)

    def expire(self, ref: int) -> None:
        self._advance_sweep_past(ref)
        self._handler.expire(ref)

    def sweep(
        self, pair: Pair, tick_grid: TickGrid | None, closes: bool, immediately: bool
    ) -> None:
        """Start cancelling the orders that are off `tick_grid`, or all orders if `closes`."""
        is_busy = pair in self._busy
        backlog = self._busy.setdefault(pair, _Backlog(pair))
        tick_grids, earlier = [] if tick_grid is None else [tick_grid], backlog.sweep
        if earlier is not None:
            tick_grids, closes = earlier.tick_grids + tick_grids, earlier.closes or closes
        backlog.sweep = Sweep(pair, [] if closes else tick_grids, closes)
        if is_busy:
            self._save(backlog)
        elif immediately:
            self._run_slice(backlog)
        else:
            self._schedule_resume(backlog, 0)

    def resume_fired_stops(self, pair: Pair) -> None:
        """Schedule the stops that had fired when trading stopped, so that they enter first."""
        stop = self._stops.first_fired(pair)
        if stop is not None and pair not in self._busy and self._handler.is_trading(pair):
            self._schedule_resume(self._busy.setdefault(pair, _Backlog(pair)), stop.order.ref)

    def resume(self, message: Resume) -> None:
        self._run_slice(self._busy[self._books.pair(message.first, message.second)])

    def void(self, message: Resume) -> None:
        """Drop the work that may have made a voided Resume fail.

        That is the fired stops and the held orders. If there are none, it is the held cancels, and
        if there are none of those either, the sweep.
        """
        backlog = self._busy[self._books.pair(message.first, message.second)]
        keeps_cancels = bool(backlog.held_takers)
        while (stop := self._stops.first_fired(backlog.pair)) is not None:
            self._committer.force_close(stop.order, CANCELED)
            keeps_cancels = True
        if not keeps_cancels and not backlog.held:
            backlog.sweep = None
        for _ in range(len(backlog.held)):
            account, request = backlog.held[0].account, self._dequeue(backlog)
            if keeps_cancels and isinstance(request, Remove):
                self._enqueue(backlog, account, request)
            else:
                self._handler.decline(_ticket_of(request), voided())
        self._schedule_resume(backlog, 0)

    def _run_slice(self, backlog: _Backlog) -> None:
        pair, handler, work, last_ref = backlog.pair, self._handler, 0, 0
        budget = self.slice + min(_ORDER_COST * len(backlog.held), _MAX_CATCH_UP)
        while work < budget:
            handler.planner.work = 0
            if backlog.sweep is not None:
                order, stays = backlog.sweep.next_order(self._stops)
                if order is None:
                    backlog.sweep = None
                elif stays:
                    work += 1
                    continue
                else:
                    self._committer.force_close(order, CANCELED)
                    self.orders_swept, last_ref = self.orders_swept + 1, order.ref
            elif handler.is_trading(pair) and (stop := self._stops.first_fired(pair)) is not None:
                handler.enter_fired(stop)
                last_ref = stop.order.ref
            elif not self._process_held(backlog):
                return
            work += _ORDER_COST + handler.planner.work
        # The Resume goes through a shard that was just sent work, so a slow one sets the pace.
        self._schedule_resume(backlog, last_ref)

    def _schedule_resume(self, backlog: _Backlog, ref: int) -> None:
        self._committer.send(ref, Resume(backlog.pair.first, backlog.pair.second))
        self._save(backlog)

    def _process_held(self, backlog: _Backlog) -> bool:
        """Process the oldest held request. If there is none, end the backlog and return False."""
        if backlog.ticket:
            self._committer.send(backlog.ticket, Done(backlog.ticket, None, 0))
        backlog.ticket, backlog.account, backlog.since = 0, "", backlog.pair.version
        if not backlog.held:
            del self._busy[backlog.pair]
            if _key(backlog.pair) in self.table.rows:
                self.table.drop(_key(backlog.pair))
            return False
        request = self._dequeue(backlog)
        blocking = self._with_held_removes(backlog) if _ref_of(request) == FENCE else None
        if blocking is not None:
            self._enqueue(blocking, "", request)
        elif (taker := self._handler.process(request)) is not None:
            backlog.ticket, backlog.account = _ticket_of(request), taker.account
        return True

    def _try_hold(self, request: Message) -> bool:
        ref, backlog, account = _ref_of(request), None, ""
        if ref == FENCE:
            backlog = self._with_held_removes(None)
        elif ref in self._held_by_ref:
            backlog, account, _ = self._held_by_ref[ref]
        elif isinstance(request, Enter):
            side = self._books.ladder(request.terms.base, request.terms.quote, request.terms.buy)
            backlog = None if self._handler.restriction(side) else self._busy.get(side.pair)
            account = request.terms.account
        elif (order := self._handler.find(ref)) is not None:
            backlog, account = self._busy.get(order.ladder.pair), order.account
            if backlog is not None and _may_bypass(request, account, backlog):
                self._advance_sweep_past(ref)
                return False
        if backlog is not None:
            self._enqueue(backlog, account, request)
        return backlog is not None

    def _with_held_removes(self, excluding: _Backlog | None) -> _Backlog | None:
        """Return a backlog that a fence must wait in, since a fence follows earlier Removes."""
        found = {_key(one.pair): one for one in self._busy.values() if one.held_removes}
        names = [name for name in found if found[name] is not excluding]
        return found[min(names)] if names else None

    def _advance_sweep_past(self, ref: int) -> None:
        """Move a sweep off an order that is about to leave its ladder for another reason."""
        order = self._books.orders.get(ref)
        backlog = None if order is None else self._busy.get(order.ladder.pair)
        sweep = None if backlog is None else backlog.sweep
        if order is not None and backlog is not None and sweep and sweep.upcoming is order:
            sweep.advance(order)
            self._save(backlog)

    def _enqueue(self, backlog: _Backlog, account: str, request: Message) -> None:
        serial = row_keys.trailing_number(backlog.held[-1].key) + 1 if backlog.held else 0
        first, second = backlog.pair.first, backlog.pair.second
        key = row_keys.of_pair(row_keys.HELD, first, second, row_keys.sortable_number(serial))
        self.held.put(key, HeldRow(account, request).json())
        backlog.held.append(_HeldRequest(key, account, request))
        self._update_counts(backlog, backlog.held[-1], 1)

    def _dequeue(self, backlog: _Backlog) -> Message:
        held = backlog.held.popleft()
        self.held.drop(held.key)
        self._update_counts(backlog, held, -1)
        return held.request

    def _update_counts(self, backlog: _Backlog, held: _HeldRequest, change: int) -> None:
        ref, account = _ref_of(held.request), held.account
        if ref == FENCE:
            return
        if isinstance(held.request, Remove):
            backlog.held_removes += change
        elif takers := backlog.held_takers.pop(account, 0) + change:
            backlog.held_takers[account] = takers
        if count := self._held_by_ref.pop(ref, (backlog, account, 0))[2] + change:
            self._held_by_ref[ref] = (backlog, account, count)

    def _save(self, backlog: _Backlog) -> None:
        sweep = None if backlog.sweep is None else backlog.sweep.row()
        row = BacklogRow(backlog.since, backlog.ticket, backlog.account, sweep).json()
        self.table.put(_key(backlog.pair), row)

    def restored(self) -> None:
        for key, row in self.table.rows.items():
            stored, pair = BacklogRow.loads(row), self._books.pair_for_key(key)
            backlog = self._busy[pair] = _Backlog(pair)
            backlog.since, backlog.ticket = stored.since, stored.ticket
            backlog.account = stored.account
            if stored.sweep is not None:
                backlog.sweep = Sweep.restored(stored.sweep, pair, self._books)
        for key, row in self.held.rows.items():
            backlog, held = self._busy[self._books.pair_for_key(key)], HeldRow.loads(row)
            backlog.held.append(_HeldRequest(key, held.account, held.request))
            self._update_counts(backlog, backlog.held[-1], 1)


def _may_bypass(request: Message, account: str, backlog: _Backlog) -> bool:
    """Return whether a request is a cancel that may skip the backlog.

    A stream's cancel may not if an earlier order of its account is unfinished, since that order, or
    a stop that it fires, could trade with the order being cancelled.
    """
    if not isinstance(request, Remove):
        return False
    return request.priority or (account != backlog.account and account not in backlog.held_takers)


def _key(pair: Pair) -> str:
    return row_keys.of_pair(row_keys.BACKLOG, pair.first, pair.second)


def _ticket_of(request: Message) -> int:
    return request.ticket if isinstance(request, (Enter, Amend, Remove)) else 0


def _ref_of(request: Message) -> int:
    return request.ref if isinstance(request, (Amend, Remove)) else _ticket_of(request)

"""Queries the SQL history once it has caught up with the shards, and charges the caller.

A shard's state says how many entries it has written, and a query waits until the history has that
many. Its page token carries those counts, so later pages wait only for a database that has been
restored meanwhile.

A caller's history queries run one at a time, on a budget separate from its other queries. So a slow
database costs each caller one waiting query, and never delays a query of live state.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from google.protobuf.timestamp_pb2 import Timestamp

from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import Format
from crossbook_bus.topology import Address
from crossbook_common.history.search import MAX_INTEGER, Archive, Record, Search
from crossbook_common.records.history_entries import EmitterRow
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal, invalid, upgrade_needed
from crossbook_gateway import fields
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.history import page_tokens
from crossbook_gateway.history.page_tokens import Bookmark, Find, HistoryPage
from crossbook_gateway.replica.offsets import CoalescedQuery, Offsets, Shards
from crossbook_gateway.replica.paging import PagedRequest
from crossbook_gateway.replica.state import StateReader

T = TypeVar("T")
_Work = Callable[[Find, Bookmark], Awaitable[T]]
_FIRST_PAUSE, _MAX_PAUSE = 0.02, 0.5
# A query may use this share of the caller's timeout, so that its refusal arrives in time.
_WAIT_SHARE = 0.6
# A query costs rows for each search, for each second of searching and for each second of waiting,
# besides the rows that it finds.
_ROWS_PER_SEARCH, _ROWS_PER_SECOND_SEARCHED, _ROWS_PER_SECOND_WAITED = 50, 50_000, 1000
# Every search walks an index, so a longer one is the database's fault and not its caller's.
_MAX_CHARGED_SEARCH_SECONDS = 2


class ListRequest(PagedRequest, Protocol):
    @property
    def start_time(self) -> Timestamp: ...
    @property
    def end_time(self) -> Timestamp: ...
    def HasField(self, name: Any, /) -> bool: ...


class RecentPage(NamedTuple, Generic[T]):
    """A page of the recent rows that a shard still has."""

    rows: list[T]
    next_page_token: str
    # The history may have more rows, numbered below this. 0 means that it has none.
    more_below: int


def within(search: Search[Record], request: ListRequest) -> Search[Record]:
    """Limit a search, which must be sorted by time first, to the request's range of time."""
    start = fields.nanoseconds("start_time", request.start_time)
    end = fields.nanoseconds("end_time", request.end_time)
    if request.HasField("start_time") and request.HasField("end_time") and start > end:
        raise invalid(
            f"start_time {request.start_time.ToJsonString()} is after end_time "
            f"{request.end_time.ToJsonString()}; swap them"
        )
    end = end if request.HasField("end_time") else MAX_INTEGER
    return replace(search, after=(_clamped(start) - 1,), before=(_clamped(end),))


def _clamped(time: int) -> int:
    return min(max(time, 0), MAX_INTEGER)


class HistoryReader:
    def __init__(
        self, state: StateReader, archive: Archive | None, format: Callable[[], Format]
    ) -> None:
        self._state, self._archive, self.format = state, archive, format
        self._entries = CoalescedQuery(lambda shards: self._require_archive().entries(shards))
        # These are the running searches, by payer. A search outlives its cancelled call.
        self._searching: dict[str, asyncio.Task[Any]] = {}

    @property
    def is_enabled(self) -> bool:
        return self._archive is not None and self.format().has_history

    def _require_archive(self) -> Archive:
        if not self.format().has_history:
            raise upgrade_needed("the history", self.format().version)
        if self._archive is None:
            raise Refusal(
                Reason.NO_HISTORY,
                "this needs the history, and this gateway has no database for one; its operator "
                "names one in CROSSBOOK_DATABASE",
            )
        return self._archive

    async def page_for(
        self, request: ListRequest, shards: Shards, search: Search[Record], caller: Caller
    ) -> HistoryPage[Record]:
        size = fields.page_size(request.page_size)
        return await self.page(shards, search, size, caller, request.page_token)

    async def newest_first(
        self,
        request: ListRequest,
        shard: Address,
        by_time: Search[Record],
        caller: Caller,
        recent: Callable[[], Awaitable[RecentPage[T]]],
        convert: Callable[[Record], T],
    ) -> tuple[list[T], str]:
        """Return a page of a list that starts in the shard's recent rows and continues in the
        history, so its first pages need no database. Only the history serves a range of time."""
        by_number = replace(by_time, order=by_time.order[1:])
        rows: list[T] = []
        if request.HasField("start_time") or request.HasField("end_time"):
            found = await self.page_for(request, [shard], within(by_time, request), caller)
        elif request.page_token.startswith(page_tokens.TOKEN_PREFIX):
            found = await self.page_for(request, [shard], by_number, caller)
        else:
            rows, token, below = await recent()
            if token or not below or not self.is_enabled:
                return rows, token
            room = fields.page_size(request.page_size) - len(rows)
            try:
                found = await self.page([shard], replace(by_number, before=(below,)), room, caller)
            except Refusal as refusal:
                if refusal.reason is not Reason.HISTORY_UNAVAILABLE or len(rows) < 2:
                    raise
                advice = f"a page of up to {len(rows) - 1} would not need it"
                raise Refusal(refusal.reason, f"{refusal.message}; {advice}") from None
        return [*rows, *map(convert, found.rows)], found.next_page_token

    async def page(
        self, shards: Shards, search: Search[Record], size: int, caller: Caller, token: str = ""
    ) -> HistoryPage[Record]:
        read = partial(page_tokens.read_page, search, size)
        return await self.query(shards, search, caller, token, read)

    async def rows(
        self, shard: Address, search: Search[Record], limit: int, caller: Caller
    ) -> list[Record]:
        return (await self.page([shard], search, limit, caller)).rows

    async def query(
        self, shards: Shards, search: Search[Any], caller: Caller, token: str, work: _Work[T]
    ) -> T:
        """Run `work` once the history has caught up with `shards`, which write the searched rows.
        `token` is a page token of `search`, or empty."""
        given = page_tokens.read_token(token, len(shards), search) if token else None
        self._require_archive()
        counts = await asyncio.gather(*map(self._written_by, shards))
        bookmark, written = given or Bookmark(counts), dict(zip(shards, counts, strict=True))
        wanted = dict(zip(shards, bookmark.counts, strict=True))
        if _is_behind(written, wanted):
            raise page_tokens.bad_token(token)
        payer, budgets = caller.with_own_budget("in the history"), self._state.budgets
        why, pause = "this caller's earlier queries are still waiting for it", _FIRST_PAUSE
        try:
            async with (
                asyncio.timeout(caller.timeout_seconds * _WAIT_SHARE),
                budgets.throttle_read(payer),
            ):
                why, began = "its database does not answer", time.monotonic()
                try:
                    while _is_behind(recorded := await self._entries(shards), wanted):
                        why = "it has yet to catch up, or has stopped"
                        await asyncio.sleep(pause)
                        pause = min(pause * 1.3, _MAX_PAUSE)
                finally:
                    waited = time.monotonic() - began
                    budgets.debit_rows(payer, round(waited * _ROWS_PER_SECOND_WAITED))
                why = "its database is slow to answer"
                await self._check_not_ahead(recorded, written)
                return await work(partial(self._find, payer), bookmark)
        except (TimeoutError, Unavailable) as error:
            # The database's error may name its host and user, so only the operator sees it.
            if isinstance(error, Unavailable):
                why = str(error) if caller.operator else "its database cannot be used"
            raise Refusal(Reason.HISTORY_UNAVAILABLE, f"the history cannot answer: {why}") from None

    async def _find(self, payer: Caller, search: Search[Record], limit: int) -> list[Record]:
        """Run a search. The database finishes it even if the call is cancelled, so an abandoned
        search is still charged, and the payer's next one waits for it."""
        if not payer.rate:
            return await self._require_archive().find(search, limit)
        if earlier := self._searching.get(payer.name):
            await asyncio.wait([earlier])
        task = asyncio.create_task(self._require_archive().find(search, limit))
        self._searching[payer.name] = task
        task.add_done_callback(partial(self._charge_search, payer, time.monotonic()))
        return await asyncio.shield(task)

    def _charge_search(self, payer: Caller, began: float, task: "asyncio.Task[Any]") -> None:
        del self._searching[payer.name]
        rows = 0 if task.cancelled() or task.exception() else len(task.result())
        seconds = min(time.monotonic() - began, _MAX_CHARGED_SEARCH_SECONDS)
        cost = _ROWS_PER_SEARCH + rows + round(seconds * _ROWS_PER_SECOND_SEARCHED)
        self._state.budgets.debit_rows(payer, cost)

    async def _written_by(self, shard: Address) -> int:
        """Return the shard's count of entries, or 1 before the ledger is opened, so that a query
        waits for the opening."""
        row = await self._state.row(shard, row_keys.EMITTER)
        return 1 if row is None else EmitterRow.loads(row).entries

    async def _check_not_ahead(self, recorded: Offsets, written: Offsets) -> None:
        """Refuse a database that is ahead of its shards. The history service checks this too, but
        may not be running."""
        for shard, count in written.items():
            if recorded[shard] > count and recorded[shard] > await self._written_by(shard):
                raise Unavailable(
                    f"its database has entries that {shard} has not written, as after the "
                    "exchange was restored from a backup"
                )


def _is_behind(recorded: Offsets, written: Offsets) -> bool:
    return any(recorded[shard] < count for shard, count in written.items())

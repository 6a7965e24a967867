"""Selects a range of rows whose numbers and times both rise, such as trades or orders."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from crossbook_bus.topology import Address
from crossbook_common.history.search import MAX_INTEGER, Record, Search
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.history.reader import HistoryReader

T = TypeVar("T")


@dataclass(frozen=True)
class QueryRange:
    limit: int
    # A forward query takes the oldest `limit` rows of the range, and any other the newest.
    forward: bool
    # Numbers are in [first, after_last) and times in [start, end), in Unix nanoseconds.
    first: int = 0
    after_last: int = MAX_INTEGER
    start: int = 0
    end: int = MAX_INTEGER

    def contains(self, number: int, time: int) -> bool:
        return self.first <= number < self.after_last and self.start <= time < self.end

    def truncate(self, oldest_first: list[T]) -> list[T]:
        return oldest_first[: self.limit] if self.forward else oldest_first[-self.limit :]

    async def in_numbers(
        self, history: HistoryReader, shard: Address, by_time: Search[Any], caller: Caller
    ) -> "QueryRange":
        """Convert the range's times to numbers, using a search that sorts by time and number."""

        async def first_from(time: int) -> int:
            search = replace(by_time, after=(time - 1,), before=(MAX_INTEGER,))
            found = await history.rows(shard, search, 1, caller)
            return getattr(found[0], by_time.order[1]) if found else MAX_INTEGER

        first = max(self.first, await first_from(self.start)) if self.start else self.first
        after_last = await first_from(self.end) if self.end < MAX_INTEGER else MAX_INTEGER
        return QueryRange(self.limit, self.forward, first, min(after_last, self.after_last))

    def restrict(self, by_number: Search[Record]) -> Search[Record]:
        after, before = (self.first - 1,), (self.after_last,)
        return replace(by_number, backwards=not self.forward, after=after, before=before)

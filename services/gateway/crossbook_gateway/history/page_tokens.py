"""Splits a search of the history into pages, and encodes and validates their tokens.

A token comes back from the caller, so it is validated like any other input, and can only narrow the
search that the request itself asks for.
"""

import re
from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol

import orjson

from crossbook_common.history.search import MAX_INTEGER, Key, Record, Search
from crossbook_common.values.errors import Refusal, invalid, quoted

# No other page token starts with this.
TOKEN_PREFIX = "h-"
_NAME = re.compile(r"[!-~]{1,128}")
_TEXT_COLUMNS = ("first_denom", "second_denom", "shard")


class Find(Protocol):
    async def __call__(self, search: Search[Record], limit: int) -> list[Record]: ...


class Bookmark(NamedTuple):
    """The position of a list between two of its pages."""

    # Each shard had written this many entries at the first page.
    counts: list[int]
    # A list that runs forwards ends at the row that was its last at the first page.
    last: int = 0
    # This is the sort key of the last row shown. It is empty before the first page.
    key: Key = ()

    def token(self) -> str:
        return TOKEN_PREFIX + urlsafe_b64encode(orjson.dumps(list(self))).decode()

    def after(self, row: Any, search: Search[Any]) -> "Bookmark":
        return self._replace(key=tuple(getattr(row, name) for name in search.order))


class HistoryPage(NamedTuple, Generic[Record]):
    rows: list[Record]
    next_page_token: str
    # This is the time of the list's last row, if the list runs forwards.
    last_time: int


def read_token(token: str, shards: int, search: Search[Any]) -> Bookmark:
    try:
        counts, last, key = orjson.loads(urlsafe_b64decode(token.removeprefix(TOKEN_PREFIX)))
        parts = [*zip(search.order, key, strict=True), *(("", one) for one in (last, *counts))]
        if len(counts) == shards and all(
            _NAME.fullmatch(one)
            if name in _TEXT_COLUMNS
            else type(one) is int and 0 <= one <= MAX_INTEGER
            for name, one in parts
        ):
            return Bookmark(counts, last, tuple(key))
    except (ValueError, TypeError):
        pass
    raise bad_token(token)


def bad_token(token: str) -> Refusal:
    return invalid(f"page_token {quoted(token)} is not a next_page_token of this list")


async def read_page(
    search: Search[Record], size: int, find: Find, bookmark: Bookmark
) -> HistoryPage[Record]:
    if not search.backwards and not bookmark.key:
        ends = await find(replace(search, backwards=True), 1)
        bookmark = bookmark._replace(last=getattr(ends[0], search.order[0]) if ends else 0)
    rows = await find(_rest_of(search, bookmark), size + 1)
    if len(rows) <= size:
        return HistoryPage(rows, "", bookmark.last)
    following = (
        bookmark.after(rows[size - 1], search) if size else bookmark._replace(key=search.before)
    )
    return HistoryPage(rows[:size], following.token(), bookmark.last)


def _rest_of(search: Search[Record], bookmark: Bookmark) -> Search[Record]:
    """Narrow the search to the rows after the bookmark."""
    key = bookmark.key
    if search.backwards:
        return replace(search, before=min(key, search.before or key)) if key else search
    after = key if key[:1] > search.after else search.after
    before = min(search.before, (min(bookmark.last + 1, MAX_INTEGER),))
    return replace(search, after=after, before=before)

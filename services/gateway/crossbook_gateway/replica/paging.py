"""Pages through a shard's rows. A page token is the last key shown, without its prefix."""

import re
from typing import Protocol

from crossbook_bus.runtime.ports import Rows, Scan
from crossbook_common.history.search import MAX_INTEGER
from crossbook_common.records.matcher_rows import TradeRow
from crossbook_common.values import row_keys
from crossbook_common.values.errors import invalid, quoted
from crossbook_gateway import fields

_TOKEN = re.compile(r"[ -}]{0,300}")
ALL_ROWS = 2**31 - 1


class PagedRequest(Protocol):
    page_size: int
    page_token: str


class Page:
    def __init__(self, request: PagedRequest, prefix: str, backwards: bool = False) -> None:
        if _TOKEN.fullmatch(request.page_token) is None:
            raise invalid(f"page_token {quoted(request.page_token)} is not a next_page_token")
        self.size = fields.page_size(request.page_size)
        self._prefix, self._token = prefix, request.page_token
        # One extra row shows whether there is another page.
        self.scan = Scan.of(prefix, self.size + 1, request.page_token, backwards)

    def take(self, rows: Rows) -> tuple[Rows, str]:
        """Return the page's rows and the next page's token, which is empty on the last page."""
        if len(rows) <= self.size:
            return rows, ""
        return rows[: self.size], rows[self.size - 1][0].removeprefix(self._prefix)

    def oldest_number(self, rows: Rows) -> int:
        """Return the lowest number shown so far, for numbered rows listed newest first."""
        digits = (rows[-1][0].removeprefix(self._prefix) if rows else self._token)[1:]
        return int(digits) if digits.isdigit() and len(digits) < 19 else MAX_INTEGER


def numbered_trades(rows: Rows) -> list[tuple[int, TradeRow]]:
    return [(row_keys.trailing_number(key), TradeRow.loads(row)) for key, row in rows]

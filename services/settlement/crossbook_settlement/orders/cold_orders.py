"""Keeps open orders that have not changed lately as their stored rows, to save memory.

The newest rows stay uncompressed, since most orders are soon cancelled. Older ones are compressed
in small bundles, and a bundle is freed when the last of its orders has been taken out.
"""

import zlib
from collections import deque
from collections.abc import Iterator
from typing import Any, Final, final

from crossbook_common.records.settlement_rows import open_order_prefix

MAX_UNCOMPRESSED: Final = 2000
# Larger bundles would save little more, and one order can keep a whole bundle alive.
ROWS_PER_BUNDLE: Final = 16
# A negative value selects raw deflate. This window is about the size of a bundle.
_WINDOW: Final = -12


@final
class ColdOrders:
    def __init__(self) -> None:
        # This maps each order's ref to its row, or to the bundle that contains the row.
        self._rows: Final[dict[int, str | bytes]] = {}
        # These refs are oldest first, and include some whose orders have been taken out since.
        self._uncompressed: Final[deque[int]] = deque()
        # Only tests change this limit.
        self.max_uncompressed = MAX_UNCOMPRESSED
        self._last_bundle, self._last_bundle_text = b"", ""

    def has(self, ref: int) -> bool:
        return ref in self._rows

    def refs(self) -> Iterator[int]:
        """Return the refs in the order in which their rows are cheapest to read."""
        return iter(self._rows)

    def row(self, ref: int) -> str:
        stored = self._rows[ref]
        if isinstance(stored, str):
            return stored
        if stored is not self._last_bundle:
            self._last_bundle_text = zlib.decompress(stored, _WINDOW).decode()
            self._last_bundle = stored
        rows = self._last_bundle_text
        start = rows.index(f"\n{open_order_prefix(ref)}") + 1
        return rows[start : rows.index("\n", start)]

    def take(self, ref: int) -> str:
        row = self.row(ref)
        del self._rows[ref]
        return row

    def put(self, ref: Any, row: str) -> None:
        """Add a row. `ref` is typed Any, since the compiled build would copy an `int`."""
        self._rows[ref] = row
        self._uncompressed.append(ref)
        if len(self._uncompressed) > self.max_uncompressed:
            self._bundle_oldest()

    def _bundle_oldest(self) -> None:
        oldest: dict[int, str] = {}
        keep = self.max_uncompressed // 2
        while len(oldest) < ROWS_PER_BUNDLE and len(self._uncompressed) > keep:
            ref = self._uncompressed.popleft()
            stored = self._rows.get(ref)
            if isinstance(stored, str):
                oldest[ref] = stored
        if oldest:
            bundle = zlib.compress("\n".join(["", *oldest.values(), ""]).encode(), 1, _WINDOW)
            for ref in oldest:
                self._rows[ref] = bundle

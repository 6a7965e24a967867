"""The stored rows of open orders that nothing has touched lately, by ref.

The newest are kept as they are, since most are soon cancelled. The rest are compressed a few to a
bundle, which is freed when the last of its orders has woken.
"""

import zlib
from collections import deque
from collections.abc import Iterator
from typing import Any, Final, final

MOST_LOOSE: Final = 2000
# Larger bundles would save little more, and one order can keep a whole bundle alive.
ROWS_A_BUNDLE: Final = 16
# Raw deflate, with a window that a bundle about fills.
_WINDOW: Final = -12


@final
class ColdOrders:
    def __init__(self) -> None:
        # A row, or the bundle that has it.
        self._rows: Final[dict[int, str | bytes]] = {}
        # Oldest first. Some have woken since.
        self._loose: Final[deque[int]] = deque()
        # Only tests change it.
        self.most_loose = MOST_LOOSE
        self._opened, self._opened_rows = b"", ""

    def has(self, ref: int) -> bool:
        return ref in self._rows

    def refs(self) -> Iterator[int]:
        """The order in which they are cheapest to read."""
        return iter(self._rows)

    def row(self, ref: int) -> str:
        kept = self._rows[ref]
        if isinstance(kept, str):
            return kept
        if kept is not self._opened:
            self._opened, self._opened_rows = kept, zlib.decompress(kept, _WINDOW).decode()
        rows = self._opened_rows
        start = rows.index(f"\n[[{ref},") + 1
        return rows[start : rows.index("\n", start)]

    def take(self, ref: int) -> str:
        row = self.row(ref)
        del self._rows[ref]
        return row

    def put(self, ref: Any, row: str) -> None:
        """As an `int`, the compiled build would make a copy of `ref`."""
        self._rows[ref] = row
        self._loose.append(ref)
        if len(self._loose) > self.most_loose:
            self._bundle_oldest()

    def _bundle_oldest(self) -> None:
        oldest: dict[int, str] = {}
        while len(oldest) < ROWS_A_BUNDLE and len(self._loose) > self.most_loose // 2:
            ref = self._loose.popleft()
            kept = self._rows.get(ref)
            if isinstance(kept, str):
                oldest[ref] = kept
        if oldest:
            bundle = zlib.compress("\n".join(["", *oldest.values(), ""]).encode(), 1, _WINDOW)
            for ref in oldest:
                self._rows[ref] = bundle

"""A bounded table of recent closed orders, fills or account updates, shared among accounts.

When the table is full, the account that has the most loses its oldest row. Of several such
accounts, the one whose oldest row is oldest loses it. A heap ranks the accounts in that order.
"""

from collections.abc import Iterator
from heapq import heapify, heappop, heappush
from typing import Final, final

from crossbook_bus.core import RowTable, StoredRows
from crossbook_common.history.emitter import HistoryEmitter
from crossbook_common.records.account_updates import MAX_UPDATES_PER_ROW, count_updates
from crossbook_common.records.settlement_rows import closing_time_of, serial_of
from crossbook_common.values import row_keys
from crossbook_settlement.recent.closed_index import ClosedIndex
from crossbook_settlement.recent.packed_rows import PackedRows, RowQueue

_UNREAD: Final = -1


@final
class _AccountShare:
    def __init__(self) -> None:
        self.rows: Final = RowQueue()
        self.size = 0
        # This caches the serial of the account's oldest row.
        self.oldest_serial = _UNREAD
        # These two identify the account's current entry in the heap. Its other entries are stale.
        self.ranked_size = 0
        self.ranked_serial = 0
        self.is_marked_evicted = False


@final
class RecentRows(StoredRows):
    """Each row starts with a serial, from which a restore recovers the order of the rows."""

    def __init__(
        self,
        emitter: HistoryEmitter | None = None,
        index: ClosedIndex | None = None,
        of_updates: bool = False,
    ) -> None:
        """A row counts as one toward the limit, or with `of_updates` as the updates in it.

        Only the table of closed orders has an `index`, supports `find` and fills `forgotten`.
        """
        super().__init__()
        self._emitter: Final = emitter
        self._packs = PackedRows(is_searched=index is not None)
        # Restored rows wait here until `rebuild` sorts them.
        self._restored: Final[list[tuple[str, str]]] = []
        self._index: Final = index
        self._of_updates: Final = of_updates
        self._size = 0
        # For each account, this has the closing time of its last evicted order, or 1 if unknown.
        self.forgotten: Final = RowTable()
        self.next_serial = 0
        self.limit = 0
        # If this is false, all accounts have one share.
        self._by_account = True
        self._shares: Final[dict[str, _AccountShare]] = {}
        # The heap holds (-size, oldest serial, account), and is kept only while the table is about
        # full. An entry may rank its account too high, and is corrected when it reaches the top.
        self._heap: Final[list[tuple[int, int, str]]] = []

    def add(self, account: str, key: str, row: str) -> None:
        """Add a row whose serial is `next_serial`."""
        self._changes[key] = row
        if self._index is not None and self._by_account:
            self._index.add(account, self.next_serial, key[len(account) + 3 :])
        self.next_serial += 1
        owner, size = account if self._by_account else "", self._size_of(row)
        share = self._insert(owner, key, row, size)
        excess, heap = self._size - self.limit, self._heap
        if excess <= -MAX_UPDATES_PER_ROW:
            heap.clear()
        elif excess == 1 and heap and share.size > -heap[0][0] and size == 1:
            self._evict_oldest(owner, share)
        else:
            if 0 < len(heap) <= 2 * len(self._shares):
                heappush(heap, self._rank(owner, share))
            else:
                heap[:] = [self._rank(name, one) for name, one in self._shares.items()]
                heapify(heap)
            # The newest row stays even if it is too large: a restore takes the next serial from it.
            while self._size > self.limit and heap[0][1] != self.next_serial - 1:
                self._evict_from_largest()

    def find(self, key: str) -> str | None:
        """Return the row of the closed order under `key`."""
        return self._packs.find(key)

    def copy(self) -> Iterator[tuple[str, str]]:
        return self._packs.copy()

    def restore(self, key: str, row: str) -> None:
        if "\n" in row or "\n" in key or "\t" in key:
            raise ValueError("it has a line break or a tab")
        self._restored.append((key, row))

    def has_forgotten_since(self, account: str, time: int) -> bool:
        key = row_keys.of_account(row_keys.FORGOTTEN, account)
        return int(self.forgotten.rows.get(key, "0")) >= time

    def _size_of(self, row: str) -> int:
        return count_updates(row) if self._of_updates else 1

    def _insert(self, owner: str, key: str, row: str, size: int) -> _AccountShare:
        share = self._shares.get(owner)
        if share is None:
            share = self._shares[owner] = _AccountShare()
        self._packs.append(share.rows, key, row)
        share.size += size
        self._size += size
        return share

    def _rank(self, owner: str, share: _AccountShare) -> tuple[int, int, str]:
        if share.oldest_serial == _UNREAD:
            share.oldest_serial = serial_of(self._packs.oldest_row(share.rows))
        share.ranked_size, share.ranked_serial = share.size, share.oldest_serial
        return -share.ranked_size, share.ranked_serial, owner

    def _evict_from_largest(self) -> None:
        """Evict the largest account's oldest row, or fix the heap's top entry if it is stale."""
        size, serial, owner = heappop(self._heap)
        share = self._shares.get(owner)
        if share is None or share.ranked_size != -size or share.ranked_serial != serial:
            return
        if self._rank(owner, share) == (size, serial, owner):
            self._evict_oldest(owner, share)
        if share.rows.oldest:
            heappush(self._heap, self._rank(owner, share))

    def _evict_oldest(self, owner: str, share: _AccountShare) -> None:
        key, row = self._packs.take_oldest(share.rows)
        share.oldest_serial, self._changes[key] = _UNREAD, None
        size = self._size_of(row)
        share.size -= size
        self._size -= size
        if self._emitter is not None and self._emitter.epoch and not share.is_marked_evicted:
            self._emitter.mark_evicted(key[0], owner)
            share.is_marked_evicted = True
        if self._index is not None and self._by_account:
            self._index.evict(owner, serial_of(row))
            time = str(closing_time_of(row) or 1)
            self.forgotten.put(row_keys.of_account(row_keys.FORGOTTEN, owner), time)
        if not share.rows.oldest:
            del self._shares[owner]

    def rebuild(self, by_account: bool) -> None:
        """Assign the rows to their accounts' shares, after a restore or a change of format."""
        self._by_account, self._size = by_account, 0
        self._shares.clear()
        self._heap.clear()
        rows = sorted([*self._restored, *self._packs.copy()], key=_serial_in)
        self._restored.clear()
        self._packs = PackedRows(is_searched=self._index is not None)
        for key, row in rows:
            self._insert(key.split(" ")[1] if by_account else "", key, row, self._size_of(row))
        self.next_serial = _serial_in(rows[-1]) + 1 if rows else 0


def _serial_in(key_and_row: tuple[str, str]) -> int:
    return serial_of(key_and_row[1])

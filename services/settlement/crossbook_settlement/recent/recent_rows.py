"""A bounded record of what has happened. When it is full, the account that has the most loses its
oldest row; of several with as much, the one whose oldest is oldest."""

from collections.abc import Iterator
from heapq import heapify, heappop, heappush
from typing import Final, final

from crossbook_bus.core import StoredRows, Table
from crossbook_common.history.emitter import HistoryEmitter
from crossbook_common.records.account_updates import MOST_UPDATES_A_ROW, count_updates
from crossbook_common.records.settlement_rows import closing_time_of, serial_of
from crossbook_common.values import row_keys
from crossbook_settlement.recent.closed_index import ClosedIndex
from crossbook_settlement.recent.packed_rows import PackedRows, RowQueue

_UNREAD: Final = -1


@final
class _Share:
    def __init__(self) -> None:
        self.rows: Final = RowQueue()
        self.size = 0
        # That of its oldest row, once it has been read from there.
        self.oldest_serial = _UNREAD
        # Of its entry in the ranking. Its other entries are out of date.
        self.ranked_size = 0
        self.ranked_serial = 0
        self.loss_is_noted = False


@final
class RecentRows(StoredRows):
    """Each row is [serial, content] and perhaps a time. The serial gives back the order."""

    def __init__(
        self,
        emitter: HistoryEmitter | None = None,
        index: ClosedIndex | None = None,
        of_updates: bool = False,
    ) -> None:
        """A row counts as one, or with `of_updates` as the updates that it holds. Closed orders
        have an `index`, and only their losses are timed."""
        super().__init__()
        self._emitter: Final = emitter
        self._packs = PackedRows(is_searched=index is not None)
        # Until `share_out`.
        self._restored: Final[list[tuple[str, str]]] = []
        self._index: Final = index
        self._of_updates: Final = of_updates
        self._size = 0
        # For each account that has lost a row: the time of the last one, or 1 if it had none.
        self.forgotten: Final = Table()
        self.next_serial = 0
        self.limit = 0
        # If this is false, all accounts have one share.
        self.by_account = True
        self._shares: Final[dict[str, _Share]] = {}
        # A heap of (-size, oldest serial, account), kept only while the history is full. An entry
        # may put its share too far forward, and is then mended when it comes up.
        self._ranking: Final[list[tuple[int, int, str]]] = []

    def add(self, account: str, key: str, row: str) -> None:
        """Add a row whose serial is `next_serial`."""
        self._changes[key] = row
        if self._index is not None and self.by_account:
            self._index.add(account, self.next_serial, key[len(account) + 3 :])
        self.next_serial += 1
        owner, size = account if self.by_account else "", self._size_of(row)
        share = self._file(owner, key, row, size)
        excess, ranking = self._size - self.limit, self._ranking
        if excess <= -MOST_UPDATES_A_ROW:
            ranking.clear()
        elif excess == 1 and ranking and share.size > -ranking[0][0] and size == 1:
            self._drop_oldest(owner, share)
        else:
            if 0 < len(ranking) <= 2 * len(self._shares):
                heappush(ranking, self._rank(owner, share))
            else:
                ranking[:] = [self._rank(name, one) for name, one in self._shares.items()]
                heapify(ranking)
            # The newest row stays, however wide: a restore takes the next serial from it.
            while self._size > self.limit and ranking[0][1] != self.next_serial - 1:
                self._drop_from_the_first()

    def find(self, key: str) -> str | None:
        """Only among closed orders."""
        return self._packs.find(key)

    def copy(self) -> Iterator[tuple[str, str]]:
        return self._packs.copy()

    def restore(self, key: str, row: str) -> None:
        if "\n" in row or "\n" in key or "\t" in key:
            raise ValueError("it has a line break or a tab")
        self._restored.append((key, row))

    def has_forgotten_since(self, account: str, time: int) -> bool:
        return (
            int(self.forgotten.rows.get(row_keys.of_account(row_keys.FORGOTTEN, account), "0"))
            >= time
        )

    def _size_of(self, row: str) -> int:
        return count_updates(row) if self._of_updates else 1

    def _file(self, owner: str, key: str, row: str, size: int) -> _Share:
        share = self._shares.get(owner)
        if share is None:
            share = self._shares[owner] = _Share()
        self._packs.append(share.rows, key, row)
        share.size += size
        self._size += size
        return share

    def _rank(self, owner: str, share: _Share) -> tuple[int, int, str]:
        if share.oldest_serial == _UNREAD:
            share.oldest_serial = serial_of(self._packs.oldest_row(share.rows))
        share.ranked_size, share.ranked_serial = share.size, share.oldest_serial
        return -share.ranked_size, share.ranked_serial, owner

    def _drop_from_the_first(self) -> None:
        """Or only mends the first entry."""
        size, serial, owner = heappop(self._ranking)
        share = self._shares.get(owner)
        if share is None or share.ranked_size != -size or share.ranked_serial != serial:
            return
        if self._rank(owner, share) == (size, serial, owner):
            self._drop_oldest(owner, share)
        if share.rows.oldest:
            heappush(self._ranking, self._rank(owner, share))

    def _drop_oldest(self, owner: str, share: _Share) -> None:
        key, row = self._packs.take_oldest(share.rows)
        share.oldest_serial, self._changes[key] = _UNREAD, None
        size = self._size_of(row)
        share.size -= size
        self._size -= size
        if self._emitter is not None and self._emitter.epoch and not share.loss_is_noted:
            self._emitter.note_loss(key[0], owner)
            share.loss_is_noted = True
        if self._index is not None and self.by_account:
            self._index.forget(owner, serial_of(row))
            time = str(closing_time_of(row) or 1)
            self.forgotten.put(row_keys.of_account(row_keys.FORGOTTEN, owner), time)
        if not share.rows.oldest:
            del self._shares[owner]

    def share_out(self, by_account: bool) -> None:
        """Call when the rows have been restored, and when the format has changed."""
        self.by_account, self._size = by_account, 0
        self._shares.clear()
        self._ranking.clear()
        rows = sorted([*self._restored, *self._packs.copy()], key=_serial_in)
        self._restored.clear()
        self._packs = PackedRows(is_searched=self._index is not None)
        for key, row in rows:
            self._file(key.split(" ")[1] if by_account else "", key, row, self._size_of(row))
        self.next_serial = _serial_in(rows[-1]) + 1 if rows else 0


def _serial_in(key_and_row: tuple[str, str]) -> int:
    return serial_of(key_and_row[1])

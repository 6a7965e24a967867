"""First-in, first-out queues of keyed rows, with several rows packed into each string.

As separate strings the rows would take much more memory, and evicting them would fragment the heap,
which spoils the cache locality of every small object that the process allocates.
"""

from collections.abc import Iterator
from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_settlement.recent.key_index import KeyIndex

ROWS_PER_PACK: Final = 16


@final
@mypyc_attr(acyclic=True)
class _Pack:
    """Each entry is a key, a tab, a row and a newline. Compact JSON escapes both characters."""

    def __init__(self, number: int) -> None:
        self.number: Final = number
        # This is the number of the next pack in the queue, or 0.
        self.newer = 0
        self.added = 0
        # The oldest entry starts at this offset. Every entry has a newline before it.
        self.start = 1
        self._text = "\n"
        self._pieces: list[str] | None = None

    def add(self, key: str, row: str) -> None:
        entry = f"{key}\t{row}\n"
        if self._pieces is None:
            self._pieces = [self._text, entry]
        else:
            self._pieces.append(entry)
        self.added += 1
        if self.added == ROWS_PER_PACK:
            self.text()

    def text(self) -> str:
        if self._pieces is not None:
            self._text, self._pieces = "".join(self._pieces), None
        return self._text

    def compact(self) -> None:
        """Free the text of the entries that have been taken."""
        self._text, self.start = self.text()[self.start - 1 :], 1


@final
@mypyc_attr(acyclic=True)
class RowQueue:
    def __init__(self) -> None:
        # These are the numbers of the packs at the queue's two ends, or 0 while it is empty.
        self.oldest = 0
        self.newest = 0


@final
class PackedRows:
    def __init__(self, is_searched: bool) -> None:
        # Packs are indexed by number. The placeholder stands at 0 and at each free number.
        self._placeholder: Final = _Pack(0)
        self._packs: Final = [self._placeholder]
        self._free: Final[list[int]] = []
        self._key_index: Final = KeyIndex() if is_searched else None

    def append(self, queue: RowQueue, key: str, row: str) -> None:
        pack = self._packs[queue.newest]
        if not queue.newest or pack.added == ROWS_PER_PACK:
            older, pack = pack, self._new_pack()
            if queue.newest:
                older.newer = pack.number
            else:
                queue.oldest = pack.number
            queue.newest = pack.number
        pack.add(key, row)
        if self._key_index is not None:
            self._key_index.add(key, pack.number)

    def _new_pack(self) -> _Pack:
        if not self._free:
            self._free.append(len(self._packs))
            self._packs.append(self._placeholder)
        pack = _Pack(self._free.pop())
        self._packs[pack.number] = pack
        return pack

    def oldest_row(self, queue: RowQueue) -> str:
        pack = self._packs[queue.oldest]
        text = pack.text()
        return text[text.find("\t", pack.start) + 1 : text.find("\n", pack.start)]

    def take_oldest(self, queue: RowQueue) -> tuple[str, str]:
        pack = self._packs[queue.oldest]
        text = pack.text()
        tab = text.find("\t", pack.start)
        key, end = text[pack.start : tab], text.find("\n", tab)
        if self._key_index is not None:
            self._key_index.remove(key, pack.number)
        pack.start = end + 1
        if pack.start == len(text):
            self._packs[pack.number] = self._placeholder
            self._free.append(pack.number)
            queue.oldest = pack.newer
            if not pack.newer:
                queue.newest = 0
        elif 2 * pack.start > len(text):
            # Otherwise many short queues could consist mostly of evicted entries.
            pack.compact()
        return key, text[tab + 1 : end]

    def find(self, key: str) -> str | None:
        """Return the row under `key`. Without `is_searched` there is no index, so none is found."""
        for number in [] if self._key_index is None else self._key_index.packs(key):
            pack = self._packs[number]
            text = pack.text()
            if (at := text.find(f"\n{key}\t", pack.start - 1)) >= 0:
                return text[at + len(key) + 2 : text.find("\n", at + 1)]
        return None

    def copy(self) -> Iterator[tuple[str, str]]:
        """Return every key and row as they are at this call, in no particular order."""
        return _entries([pack.text() for pack in self._packs], [one.start for one in self._packs])


def _entries(texts: list[str], starts: list[int]) -> Iterator[tuple[str, str]]:
    while texts:
        for entry in texts.pop()[starts.pop() :].split("\n")[:-1]:
            tab = entry.find("\t")
            yield entry[:tab], entry[tab + 1 :]

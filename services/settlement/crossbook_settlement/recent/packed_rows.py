"""Queues of keys and rows, kept as a few long texts.

As strings of their own, a million rows would take much more memory, and leave holes all over
it as they went. Every small object of the process would then be made in a cold place.
"""

from collections.abc import Iterator
from typing import Final, final

from mypy_extensions import mypyc_attr

from crossbook_settlement.recent.key_index import KeyIndex

ROWS_A_PACK: Final = 16


@final
@mypyc_attr(acyclic=True)
class _Pack:
    """Each entry is a key, a tab, a row and a newline. JSON has neither of those bare."""

    def __init__(self, number: int) -> None:
        self.number: Final = number
        # The number of the next in its queue.
        self.newer = 0
        self.added = 0
        # Where the oldest entry starts. Each has a newline before it.
        self.start = 1
        self._text = "\n"
        self._loose: list[str] | None = None

    def add(self, key: str, row: str) -> None:
        entry = f"{key}\t{row}\n"
        if self._loose is None:
            self._loose = [self._text, entry]
        else:
            self._loose.append(entry)
        self.added += 1
        if self.added == ROWS_A_PACK:
            self.text()

    def text(self) -> str:
        if self._loose is not None:
            self._text, self._loose = "".join(self._loose), None
        return self._text

    def shed(self) -> None:
        """Lets go of the entries that have been taken."""
        self._text, self.start = self.text()[self.start - 1 :], 1


@final
@mypyc_attr(acyclic=True)
class RowQueue:
    def __init__(self) -> None:
        # The numbers of its packs at each end; 0 while it is empty.
        self.oldest = 0
        self.newest = 0


@final
class PackedRows:
    def __init__(self, is_searched: bool) -> None:
        # By number. `_none` stands at 0, and at those that are free.
        self._none: Final = _Pack(0)
        self._packs: Final = [self._none]
        self._free: Final[list[int]] = []
        self._locator: Final = KeyIndex() if is_searched else None

    def append(self, queue: RowQueue, key: str, row: str) -> None:
        pack = self._packs[queue.newest]
        if not queue.newest or pack.added == ROWS_A_PACK:
            older, pack = pack, self._new_pack()
            if queue.newest:
                older.newer = pack.number
            else:
                queue.oldest = pack.number
            queue.newest = pack.number
        pack.add(key, row)
        if self._locator is not None:
            self._locator.add(key, pack.number)

    def _new_pack(self) -> _Pack:
        if not self._free:
            self._free.append(len(self._packs))
            self._packs.append(self._none)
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
        if self._locator is not None:
            self._locator.remove(key, pack.number)
        pack.start = end + 1
        if pack.start == len(text):
            self._packs[pack.number] = self._none
            self._free.append(pack.number)
            queue.oldest = pack.newer
            if not pack.newer:
                queue.newest = 0
        elif 2 * pack.start > len(text):
            # Or many short queues could hold mostly what they have lost.
            pack.shed()
        return key, text[tab + 1 : end]

    def find(self, key: str) -> str | None:
        """Only if it `is_searched`."""
        for number in [] if self._locator is None else self._locator.packs(key):
            pack = self._packs[number]
            text = pack.text()
            if (at := text.find(f"\n{key}\t", pack.start - 1)) >= 0:
                return text[at + len(key) + 2 : text.find("\n", at + 1)]
        return None

    def copy(self) -> Iterator[tuple[str, str]]:
        return _entries([pack.text() for pack in self._packs], [one.start for one in self._packs])


def _entries(texts: list[str], starts: list[int]) -> Iterator[tuple[str, str]]:
    while texts:
        for entry in texts.pop()[starts.pop() :].split("\n")[:-1]:
            tab = entry.find("\t")
            yield entry[:tab], entry[tab + 1 :]

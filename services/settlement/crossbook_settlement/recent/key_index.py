"""Finds the pack that has a key, in 16 to 32 bytes for each. A dict would keep the keys too."""

from array import array
from typing import Final, final

# A slot has part of a key's hash, and below that a pack's number. 0 is empty, and no pack has it.
_HASH: Final = (1 << 30) - 1
_SHIFT: Final = 32
_PACK: Final = (1 << _SHIFT) - 1
# Each grows by itself, so that no one message has to move every key.
_TABLES: Final = 32


@final
class KeyIndex:
    """Python salts its hashes, so nobody can choose keys that collide."""

    def __init__(self) -> None:
        self._tables: Final = [_Table() for _ in range(_TABLES)]

    def add(self, key: str, pack: int) -> None:
        hashed = hash(key) & _HASH
        self._table_of(hashed).add(hashed, pack)

    def packs(self, key: str) -> list[int]:
        """Those that may have it."""
        hashed = hash(key) & _HASH
        return self._table_of(hashed).packs(hashed)

    def remove(self, key: str, pack: int) -> None:
        hashed = hash(key) & _HASH
        self._table_of(hashed).remove(hashed, pack)

    def _table_of(self, hashed: int) -> "_Table":
        return self._tables[hashed // ((_HASH + 1) // _TABLES)]


@final
class _Table:
    """With linear probing, and at most half full."""

    def __init__(self) -> None:
        self._slots = array("q", [0] * 8)
        self._mask = 7
        self._count = 0

    def add(self, hashed: int, pack: int) -> None:
        self._count += 1
        if 2 * self._count > self._mask:
            self._grow()
        self._put(hashed << _SHIFT | pack)

    def packs(self, hashed: int) -> list[int]:
        at, found = hashed & self._mask, []
        while slot := self._slots[at]:
            if slot >> _SHIFT == hashed:
                found.append(slot & _PACK)
            at = (at + 1) & self._mask
        return found

    def remove(self, hashed: int, pack: int) -> None:
        slots, mask = self._slots, self._mask
        hole = hashed & mask
        while (slot := slots[hole]) != hashed << _SHIFT | pack:
            if not slot:
                raise KeyError(hashed)
            hole = (hole + 1) & mask
        # Whatever was pushed past the hole moves back into it.
        at = (hole + 1) & mask
        while slot := slots[at]:
            if (at - (slot >> _SHIFT)) & mask >= (at - hole) & mask:
                slots[hole], hole = slot, at
            at = (at + 1) & mask
        slots[hole] = 0
        self._count -= 1

    def _put(self, slot: int) -> None:
        at = slot >> _SHIFT & self._mask
        while self._slots[at]:
            at = (at + 1) & self._mask
        self._slots[at] = slot

    def _grow(self) -> None:
        old = self._slots
        self._slots, self._mask = array("q", bytes(16 * len(old))), 2 * len(old) - 1
        for slot in old:
            if slot:
                self._put(slot)

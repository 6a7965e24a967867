"""A compact hash index from a row's key to the pack that holds the row.

Unlike a dict, it keeps only a part of each key's hash, so a lookup may return extra packs.
"""

from array import array
from typing import Final, final

# A slot holds part of a key's hash above a pack's number. No pack is number 0, so 0 is empty.
_HASH_MASK: Final = (1 << 30) - 1
_SHIFT: Final = 32
_PACK_MASK: Final = (1 << _SHIFT) - 1
# The index is split into tables that grow separately, so that no one message rehashes every key.
_TABLE_COUNT: Final = 32


@final
class KeyIndex:
    """Python salts its hashes, so a client cannot choose keys that collide."""

    def __init__(self) -> None:
        self._tables: Final = [_HashTable() for _ in range(_TABLE_COUNT)]

    def add(self, key: str, pack: int) -> None:
        hashed = hash(key) & _HASH_MASK
        self._table_of(hashed).add(hashed, pack)

    def packs(self, key: str) -> list[int]:
        """Return the numbers of the packs that may hold `key`."""
        hashed = hash(key) & _HASH_MASK
        return self._table_of(hashed).packs(hashed)

    def remove(self, key: str, pack: int) -> None:
        hashed = hash(key) & _HASH_MASK
        self._table_of(hashed).remove(hashed, pack)

    def _table_of(self, hashed: int) -> "_HashTable":
        return self._tables[hashed // ((_HASH_MASK + 1) // _TABLE_COUNT)]


@final
class _HashTable:
    """An open-addressing table with linear probing, which is kept at most half full."""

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
                found.append(slot & _PACK_MASK)
            at = (at + 1) & self._mask
        return found

    def remove(self, hashed: int, pack: int) -> None:
        slots, mask = self._slots, self._mask
        hole = hashed & mask
        while (slot := slots[hole]) != hashed << _SHIFT | pack:
            if not slot:
                raise KeyError(hashed)
            hole = (hole + 1) & mask
        # Each later slot whose probe passed the hole shifts back, so no tombstone is needed.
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

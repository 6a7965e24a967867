"""A priority queue of deadlines, in which each key's deadline can be changed."""

from typing import Generic, TypeVar, final

from sortedcontainers import SortedList

Key = TypeVar("Key", int, str)


@final
class Deadlines(Generic[Key]):
    def __init__(self) -> None:
        self._due: dict[Key, int] = {}
        self._soonest_first: SortedList[tuple[int, Key]] = SortedList()

    def set(self, key: Key, due: int) -> None:
        """Set the key's deadline, or remove it if `due` is 0."""
        if key in self._due:
            self._soonest_first.remove((self._due.pop(key), key))
        if due:
            self._due[key] = due
            self._soonest_first.add((due, key))

    def first_due_by(self, moment: int) -> Key | None:
        if not self._soonest_first:
            return None
        due, key = self._soonest_first[0]
        return key if due <= moment else None

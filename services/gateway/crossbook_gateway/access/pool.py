"""Callers share a pool's capacity fairly: when it is full, the largest user is evicted first."""

from collections.abc import Callable
from dataclasses import dataclass, field

from crossbook_common.values.errors import overloaded


@dataclass(eq=False, slots=True)
class Allocation:
    owner: str
    size: int
    # The pool calls this when it evicts the allocation.
    evict: Callable[[], object]


@dataclass(slots=True)
class _Usage:
    size: int = 0
    allocations: dict[Allocation, None] = field(default_factory=dict)


class FairPool:
    def __init__(self, description: str, capacity: int) -> None:
        self._description, self._capacity, self._used = description, capacity, 0
        self._usage: dict[str, _Usage] = {}

    def held_by(self, owner: str) -> int:
        return self._usage[owner].size if owner in self._usage else 0

    def make_room(self, owner: str, size: int) -> None:
        """Free `size` units by evicting the newest allocations of the largest users. Refuse if no
        user holds more than `owner` then would."""
        while self._used + size > self._capacity:
            largest = max(self._usage.values(), key=lambda usage: usage.size, default=_Usage())
            if largest.size <= self.held_by(owner) + size:
                raise overloaded(
                    f"this gateway takes {self._capacity} {self._description}, and nobody has more "
                    "of them than you would; nothing was done, so try again"
                )
            allocation = next(reversed(largest.allocations))
            self.release(allocation)
            allocation.evict()

    def acquire(self, owner: str, size: int, evict: Callable[[], object]) -> Allocation:
        """Allocate `size` units. This checks no capacity, so call `make_room` first."""
        allocation = Allocation(owner, size, evict)
        usage = self._usage.setdefault(owner, _Usage())
        usage.allocations[allocation] = None
        usage.size += size
        self._used += size
        return allocation

    def release(self, allocation: Allocation) -> None:
        """Free the allocation, unless it has already been freed or evicted."""
        usage = self._usage.get(allocation.owner)
        if usage is not None and allocation in usage.allocations:
            del usage.allocations[allocation]
            usage.size -= allocation.size
            self._used -= allocation.size
            if not usage.allocations:
                del self._usage[allocation.owner]

"""A bound that callers share. When it is reached, the one that has the most gives way."""

from collections.abc import Callable
from dataclasses import dataclass, field

from crossbook_common.values.errors import overloaded


@dataclass(eq=False, slots=True)
class Seat:
    holder: str
    size: int
    # Called if the seat is taken away.
    evict: Callable[[], object]


@dataclass(slots=True)
class _Share:
    size: int = 0
    seats: dict[Seat, None] = field(default_factory=dict)


class Pool:
    def __init__(self, what: str, most: int) -> None:
        self._what, self._most, self._used = what, most, 0
        self._shares: dict[str, _Share] = {}

    def held_by(self, holder: str) -> int:
        return self._shares[holder].size if holder in self._shares else 0

    def make_room(self, holder: str, size: int) -> None:
        """Takes the newest seats of those that have more than this holder would, or refuses."""
        while self._used + size > self._most:
            largest = max(self._shares.values(), key=lambda share: share.size, default=_Share())
            if largest.size <= self.held_by(holder) + size:
                raise overloaded(
                    f"this gateway takes {self._most} {self._what}, and nobody has more of them "
                    "than you would; nothing was done, so try again"
                )
            seat = next(reversed(largest.seats))
            self.leave(seat)
            seat.evict()

    def take(self, holder: str, size: int, evict: Callable[[], object]) -> Seat:
        """Call `make_room` first."""
        seat, share = Seat(holder, size, evict), self._shares.setdefault(holder, _Share())
        share.seats[seat] = None
        share.size += size
        self._used += size
        return seat

    def leave(self, seat: Seat) -> None:
        share = self._shares.get(seat.holder)
        if share is not None and seat in share.seats:
            del share.seats[seat]
            share.size -= seat.size
            self._used -= seat.size
            if not share.seats:
                del self._shares[seat.holder]

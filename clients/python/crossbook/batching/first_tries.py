"""The client remembers when orders were first sent, so that a caller's repeat cannot trade twice.

The exchange recognizes a repeated order id only while it remembers the order. A repeat that carries
`first_sent` is refused if the order may have been forgotten, and one without it is placed again.
The client therefore adds the time to every repeat that it can recognize. It keeps the times as Unix
nanoseconds on the exchange's clock.
"""

from collections import OrderedDict
from datetime import datetime

from crossbook.orders import Command, Place
from crossbook.values import from_nanoseconds

_MAX_REMEMBERED = 100_000


def set_first_sent(place: Place, first_sent: int | None) -> None:
    """Keep the time on the Place itself, so that it is safe to submit again through any client."""
    object.__setattr__(place, "_first_try", first_sent)


def first_sent(command: Command) -> datetime | None:
    """Return what a repeat of the command must carry, if it is an order that has been sent."""
    since = command._first_try if isinstance(command, Place) else None
    return None if since is None else from_nanoseconds(since)


class FirstTries:
    """This holds the first-try times of the newest orders whose callers never got an outcome."""

    def __init__(self) -> None:
        self._times = OrderedDict[tuple[str, str], int]()

    def remember(self, command: Command, account: str) -> None:
        if isinstance(command, Place) and command._first_try is not None:
            self._times.setdefault((account, command.order_id), command._first_try)
            if len(self._times) > _MAX_REMEMBERED:
                self._times.popitem(last=False)

    def find(self, place: Place, account: str) -> int | None:
        return self._times.get((account, place.order_id), place._first_try)

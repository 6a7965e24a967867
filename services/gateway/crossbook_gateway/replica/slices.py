"""Long work on the event loop, in slices that others can get between."""

import asyncio
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")
_SLICE = 50


async def mapped(work: Callable[[T], U], items: Iterable[T]) -> list[U]:
    done: list[U] = []
    for item in items:
        done.append(work(item))
        if not len(done) % _SLICE:
            await asyncio.sleep(0)
    return done

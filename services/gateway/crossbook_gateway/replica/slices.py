"""Splits long work into slices, and yields to the event loop between them."""

import asyncio
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")
_SLICE = 50


async def map_in_slices(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    results: list[U] = []
    for item in items:
        results.append(function(item))
        if not len(results) % _SLICE:
            await asyncio.sleep(0)
    return results

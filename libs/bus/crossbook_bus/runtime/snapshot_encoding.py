"""Turns a shard's state into a snapshot's bytes, a slice at a time, while trading goes on."""

import asyncio
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

import orjson

# Compressed in a millisecond or two.
SLICE_BYTES = 64 * 1024
# For a slice of each snapshot that the process is packing: together, about an eighth of the loop.
REST_SECONDS = 0.01
# A busy loop makes a rest longer than was asked. So many slices in a row may make up for that.
_MOST_SLICES = 16
_under_way: set[object] = set()


def pieces_of(
    objects: deque[bytes], rows: Iterator[tuple[str, str]], slice_rows: int
) -> Iterator[bytes]:
    """One JSON object, from several that are not empty and from more keys and rows."""
    opening = b"{"
    while objects:
        yield opening + objects.popleft()[1:-1]
        opening = b","
    while some := dict(islice(rows, slice_rows)):
        yield opening + orjson.dumps(some)[1:-1]
        opening = b","
    yield b"}"


async def pack(pieces: Iterable[bytes], rest: float) -> tuple[bytearray, int]:
    """With their size before."""
    packer, packed, size, rest_at = zlib.compressobj(1), bytearray(), 0, SLICE_BYTES
    _under_way.add(packer)
    try:
        for piece in pieces:
            for at in range(0, len(piece), SLICE_BYTES):
                some = piece[at : at + SLICE_BYTES]
                packed += packer.compress(some)
                size += len(some)
                if size >= rest_at:
                    rest_at += int(SLICE_BYTES * await _rested(rest * len(_under_way)))
    finally:
        _under_way.remove(packer)
    return packed + packer.flush(), size


async def _rested(seconds: float) -> float:
    """Gives the slices that the rest has earned."""
    now = asyncio.get_running_loop().time
    began = now()
    await asyncio.sleep(seconds)
    return min(max((now() - began) / seconds, 1), _MOST_SLICES) if seconds else 1

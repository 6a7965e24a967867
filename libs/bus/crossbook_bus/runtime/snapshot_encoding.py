"""Encodes and compresses a snapshot in small slices, so that trading continues meanwhile."""

import asyncio
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

import orjson

SLICE_BYTES = 64 * 1024
# The pause after a slice is this long for each snapshot that the process is compressing.
PAUSE_SECONDS = 0.01
# A busy event loop lengthens a pause. Up to this many slices in a row may make up for that.
_MAX_SLICES = 16
_active_compressors: set[object] = set()


def join_chunks(
    objects: deque[bytes], rows: Iterator[tuple[str, str]], slice_rows: int
) -> Iterator[bytes]:
    """Yield the chunks of one JSON object that joins `objects`, none of them empty, and `rows`."""
    separator = b"{"
    while objects:
        yield separator + objects.popleft()[1:-1]
        separator = b","
    while batch := dict(islice(rows, slice_rows)):
        yield separator + orjson.dumps(batch)[1:-1]
        separator = b","
    yield b"}"


async def compress(chunks: Iterable[bytes], pause: float) -> tuple[bytearray, int]:
    """Return the compressed bytes, and their size before compression."""
    compressor, compressed, size, pause_at = zlib.compressobj(1), bytearray(), 0, SLICE_BYTES
    _active_compressors.add(compressor)
    try:
        for chunk in chunks:
            for at in range(0, len(chunk), SLICE_BYTES):
                data = chunk[at : at + SLICE_BYTES]
                compressed += compressor.compress(data)
                size += len(data)
                if size >= pause_at:
                    pause_at += int(SLICE_BYTES * await _pause(pause * len(_active_compressors)))
    finally:
        _active_compressors.remove(compressor)
    return compressed + compressor.flush(), size


async def _pause(seconds: float) -> float:
    """Sleep, and return how many slices may be compressed before the next pause."""
    now = asyncio.get_running_loop().time
    started = now()
    await asyncio.sleep(seconds)
    return min(max((now() - started) / seconds, 1), _MAX_SLICES) if seconds else 1

"""A server's WebSocket text frames are built here and not by aiohttp, so that all subscribers share
one copy of a frame, and many frames go out in one write."""

from collections.abc import Iterable

# A frame's first byte has the FIN bit and the opcode for text.
_LAST_OF_TEXT = b"\x81"


def framed(messages: Iterable[bytes]) -> bytes:
    return b"".join([_LAST_OF_TEXT + _length(len(one)) + one for one in messages])


def _length(size: int) -> bytes:
    if size < 126:
        return size.to_bytes()
    return b"\x7e" + size.to_bytes(2) if size < 1 << 16 else b"\x7f" + size.to_bytes(8)

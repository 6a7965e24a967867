"""Prepares changed rows, and their checksum, as arguments for the Lua scripts."""

from hashlib import sha1

import orjson

from crossbook_bus import row_keys
from crossbook_bus.core import Changes


def checksum(rows: Changes) -> int:
    """Sum the first 32 bits of each row's SHA-1, which is the only hash that Redis's Lua has."""
    total = 0
    for key, row in rows.items():
        if row is not None:
            digest: bytes = sha1(f"{key}\n{row}".encode(), usedforsecurity=False).digest()
            total += digest[0] << 24 | digest[1] << 16 | digest[2] << 8 | digest[3]
    return total


def pack(changes: Changes) -> bytes:
    """Encode the changes as one JSON argument, which is cheaper than one for each key and row."""
    put: list[str] = []
    drop: list[str] = []
    index: list[str] = []
    for key, row in changes.items():
        if row is None:
            drop.append(key)
        else:
            put.append(key)
            put.append(row)
            if row_keys.is_ordered(key):
                index.append("0")
                index.append(key)
    unindex = [key for key in drop if row_keys.is_ordered(key)]
    return orjson.dumps({"put": put, "drop": drop, "index": index, "unindex": unindex})

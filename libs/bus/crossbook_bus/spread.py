"""Which partition a name belongs to. A stored format."""

from zlib import crc32


def spread(name: str, partitions: int) -> int:
    return crc32(name.encode()) % partitions

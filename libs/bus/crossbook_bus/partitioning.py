"""Which partition a name belongs to. A stored format."""

from zlib import crc32


def partition_of(name: str, partitions: int) -> int:
    return crc32(name.encode()) % partitions

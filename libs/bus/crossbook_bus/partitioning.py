"""Maps a name to a partition. Stored data depends on this mapping, so it must never change."""

from zlib import crc32


def partition_of(name: str, partitions: int) -> int:
    return crc32(name.encode()) % partitions

"""Implements the store on Redis.

A checkpoint has three keys: a hash of its rows, a sorted set that indexes the keys of its ordered
tables, and `:seal`, which holds the offset and a checksum that each save updates incrementally.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import orjson
from redis import ReadOnlyError, RedisError
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from crossbook_bus import row_keys
from crossbook_bus.adapters.redis import scripts
from crossbook_bus.adapters.redis.packing import checksum, pack
from crossbook_bus.core import Changes
from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.runtime.ports import NO_CHECKPOINT, Checkpoint, Scan, StoreResult
from crossbook_bus.topology import Address

LEASE_SECONDS = 3
# This field of the hash holds the checkpoint's offset.
OFFSET = "@"
_CALL_SECONDS = 5
_BULK_SECONDS = 120
_STAGE_BATCH_ROWS, _CHECKSUM_BATCH_ROWS = 20_000, 2000
_MILLISECOND = 10**6


@dataclass(frozen=True)
class RedisSettings:
    """How to connect to Redis. A URL that starts with `rediss://` turns TLS on."""

    url: str = field(repr=False)
    namespace: str = "crossbook"
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None


class RedisStore:
    def __init__(self, settings: RedisSettings) -> None:
        self._namespace = settings.namespace
        options: dict[str, Any] = {"password": settings.password} if settings.password else {}
        if settings.ca_file is not None:
            if not settings.url.startswith("rediss://"):
                raise Fault("--redis-ca is for TLS; start the --redis URL with rediss://")
            options["ssl_ca_certs"] = str(settings.ca_file)
        try:
            self._address = _host_and_port(settings.url)
            pool = BlockingConnectionPool.from_url(
                settings.url,
                max_connections=32,
                decode_responses=True,
                # Invalid UTF-8 then fails the checksum, like any other damage.
                encoding_errors="replace",
                socket_timeout=None,
                retry=Retry(NoBackoff(), 1),
                **options,
            )
            # Build a connection object now, so that an unknown option in the URL fails at startup.
            pool.connection_class(**pool.connection_kwargs)
        except (ValueError, TypeError, RedisError):
            raise Fault(
                "--redis is not a URL such as redis://host:6379; "
                "give a password that holds / ? or # with --redis-password-file"
            ) from None
        self._redis = Redis.from_pool(pool)
        self._registered = cache(self._redis.register_script)
        self._last_share: list[Address] = []

    async def close(self) -> None:
        await self._redis.aclose()

    def key(self, shard: Address) -> str:
        return f"{self._namespace}:{shard}"

    def _keys(self, shard: Address, suffix: str = "") -> list[str]:
        return [f"{self.key(shard)}{suffix}", f"{self.key(shard)}{suffix}:index"]

    def _keys_with_checksum(self, shard: Address) -> list[str]:
        return [*self._keys(shard), f"{self.key(shard)}:seal"]

    @asynccontextmanager
    async def _guarded(self, seconds: float) -> AsyncIterator[None]:
        """Apply a deadline, and translate Redis's errors to Unavailable."""
        try:
            async with asyncio.timeout(seconds):
                yield
        except (RedisError, OSError) as error:
            if isinstance(error, ReadOnlyError):
                # After a failover, only a new connection finds the new primary.
                await self._redis.connection_pool.disconnect(inuse_connections=False)
            cause = str(error) or f"no answer in {seconds} s"
            why = f"cannot use Redis at {self._address}: {cause}"
            raise Unavailable(why, Outage.REDIS) from None

    async def _run(
        self, script: str, keys: list[str], *args: str | bytes | int, seconds: float = _CALL_SECONDS
    ) -> Any:
        async with self._guarded(seconds):
            return await self._registered(script)(keys, args)

    async def offsets(self, shards: Sequence[Address]) -> dict[Address, int]:
        keys = [key for shard in shards for key in self._keys(shard)]
        offsets = await self._run(scripts.OFFSETS, keys)
        return dict(zip(shards, map(int, offsets), strict=True))

    async def read(self, shard: Address, keys: Sequence[str], scans: Sequence[Scan]) -> StoreResult:
        ranges = [
            ("ZREVRANGEBYLEX", f"({scan.before}", f"({scan.after}", str(scan.limit))
            if scan.backwards
            else ("ZRANGEBYLEX", f"({scan.after}", f"({scan.before}", str(scan.limit))
            for scan in scans
        ]
        request = orjson.dumps({"keys": [OFFSET, *keys], "scans": ranges})
        found, *scanned = orjson.loads(await self._run(scripts.READ, self._keys(shard), request))
        rows = dict(found)
        offset = int(rows.pop(OFFSET, NO_CHECKPOINT))
        return StoreResult(offset, rows, [list(map(tuple, scan)) for scan in scanned])

    async def load(self, shard: Address) -> Checkpoint:
        name, index, checksum_key = self._keys_with_checksum(shard)
        async with self._guarded(_BULK_SECONDS), self._redis.pipeline() as pipeline:
            pipeline.hgetall(name)
            pipeline.zcard(index)
            pipeline.get(checksum_key)
            rows, indexed, stored_checksum = await pipeline.execute()
        if not indexed:
            return Checkpoint(NO_CHECKPOINT, {}, None)
        offset = int(rows.pop(OFFSET, NO_CHECKPOINT))
        summed_at, _, expected = (stored_checksum or "").partition(" ")
        if summed_at != str(offset):
            return Checkpoint(offset, rows, None)
        all_indexed = indexed == sum(map(row_keys.is_ordered, rows)) + len([OFFSET])
        return Checkpoint(offset, rows, all_indexed and expected == str(await _checksum(rows)))

    async def save(self, shard: Address, before: int, offset: int, changes: Changes) -> bool:
        seconds = _BULK_SECONDS if len(changes) > _STAGE_BATCH_ROWS else _CALL_SECONDS
        keys = self._keys_with_checksum(shard)
        args = (before, offset, pack(changes), await _checksum(changes))
        return bool(await self._run(scripts.SAVE, keys, *args, seconds=seconds))

    async def replace(self, shard: Address, before: int, offset: int, rows: dict[str, str]) -> bool:
        staged = self._keys(shard, f":staged-{secrets.token_hex(4)}")
        remaining = iter(rows.items())
        while batch := Changes(islice(remaining, _STAGE_BATCH_ROWS)):
            await self._run(scripts.STAGE, staged, pack(batch))
        keys = self._keys_with_checksum(shard) + staged
        indexed = sum(map(row_keys.is_ordered, rows))
        args = (before, offset, len(rows), indexed, await _checksum(rows))
        return bool(await self._run(scripts.SWAP_IN, keys, *args))

    async def lease(self, replica: str, shards: Sequence[Address]) -> list[Address]:
        live = await self.holders(shards, replica)
        share = list(shards[live.index(replica) :: len(live)])
        # A shard is taken only when it is in two shares in a row. By then its previous owner has
        # released it, and after a wipe, when each replica seems alone, the others have renewed.
        confirmed = [shard for shard in share if shard in self._last_share]
        self._last_share = share
        return confirmed

    async def holders(self, shards: Sequence[Address], *renewing: str) -> list[str]:
        """Renew the lease of `renewing`, if given, and return the live replicas of these shards."""
        key = self._lease_key(shards)
        return sorted(await self._run(scripts.HOLDERS, [key], LEASE_SECONDS * 1000, *renewing))

    async def vote(self, voter: str, time: int) -> list[int]:
        args = (LEASE_SECONDS * 1000, voter, time // _MILLISECOND)
        readings = await self._run(scripts.VOTE, [f"{self._namespace}:clocks"], *args)
        return [reading * _MILLISECOND for reading in readings]

    async def resign(self, replica: str, shards: Sequence[Address]) -> None:
        async with self._guarded(_CALL_SECONDS):
            await self._redis.zrem(self._lease_key(shards), replica)

    def _lease_key(self, shards: Sequence[Address]) -> str:
        return f"{self._namespace}:lease:{shards[0].topic}"


def _host_and_port(url: str) -> str:
    """Return the URL's address without the user and password, which must never be logged."""
    parts = urlsplit(url)
    if "@" in parts.path + parts.fragment + parts.query.partition("=")[0]:
        raise ValueError("part of the password would be taken for the host")
    return parts.netloc.rpartition("@")[2] or parts.path


async def _checksum(rows: Mapping[str, str | None]) -> int:
    """Sum the rows in slices, so that the event loop still sends replies and renews the lease."""
    total, remaining = 0, iter(rows.items())
    for at in range(0, len(rows), _CHECKSUM_BATCH_ROWS):
        if at:
            await asyncio.sleep(0)
        total += checksum(dict(islice(remaining, _CHECKSUM_BATCH_ROWS)))
    return total % 2**32

"""Publishes records to the log and reads ranges of it, and retries calls through outages."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing
from functools import partial
from typing import TypeVar

import structlog
from tenacity import RetryCallState, retry, retry_if_exception_type, wait_exponential

from crossbook_bus.envelope import Record, with_time
from crossbook_bus.errors import Unavailable
from crossbook_bus.runtime.ports import Log
from crossbook_bus.topology import FEED, Address

T = TypeVar("T")
_POLL_SECONDS = 10
_logger = structlog.get_logger()


class Trimmed(Unavailable):
    """The records have been trimmed behind a snapshot, so a retry must start at a later offset."""

    def __init__(self, address: Address, offset: int) -> None:
        super().__init__(f"{address} no longer holds offset {offset}")
        self.address = address


async def retry_unavailable(attempt: Callable[[], Awaitable[T]], max_backoff: float = 0.5) -> T:
    """Call `attempt` until it does not raise Unavailable, and log each distinct cause once."""
    # The first failure is retried at once, and is not logged.
    try:
        return await attempt()
    except Unavailable:
        pass
    causes: set[str] = set()

    def log_cause(state: RetryCallState) -> None:
        cause = str(state.outcome and state.outcome.exception())
        if cause not in causes:
            causes.add(cause)
            _logger.warning("waiting", reason=cause)

    @retry(
        retry=retry_if_exception_type(Unavailable),
        wait=wait_exponential(multiplier=0.05, max=max_backoff),
        before_sleep=log_cause,
        sleep=asyncio.sleep,
    )
    async def keep_trying() -> T:
        return await attempt()

    return await keep_trying()


async def publish(
    log: Log, *outputs: Sequence[Record], now: Callable[[], int] | None = None
) -> None:
    """Append each sender's output to the log, in order, and retry through outages.

    A batch holds at most one record for each sender and partition, and is sent only after the
    previous batch is acknowledged. So a failure can duplicate a record, but never leave a gap. A
    retried record gets a new time from `now`, so that its reader can see that it is late.
    """
    delayed = False

    async def append(batch: list[Record]) -> None:
        nonlocal delayed
        if delayed and now is not None:
            for index, (to, record) in enumerate(batch):
                if to.topic != FEED:
                    batch[index] = to, with_time(record, now())
        try:
            await log.append(list(batch))
        except Unavailable as error:
            delayed = True
            batch[:] = [record for record in batch if record[0] not in error.written]
            raise

    batches: list[list[Record]] = []
    for records in outputs:
        last_index: dict[Address, int] = {}
        for record in records:
            index = last_index[record[0]] = last_index.get(record[0], -1) + 1
            if index == len(batches):
                batches.append([])
            batches[index].append(record)
    for batch in batches:
        await retry_unavailable(partial(append, batch))


async def read_range(log: Log, address: Address, start: int, end: int) -> list[tuple[int, bytes]]:
    """Return the records from `start` up to but excluding `end`, each with its offset."""
    return (await read_ranges(log, {address: (start, end)}))[address]


async def read_ranges(
    log: Log, ranges: Mapping[Address, tuple[int, int]]
) -> dict[Address, list[tuple[int, bytes]]]:
    found: dict[Address, list[tuple[int, bytes]]] = {address: [] for address in ranges}
    async with aclosing(each_record(log, ranges)) as records:
        async for address, offset, record in records:
            found[address].append((offset, record))
    return found


async def each_record(
    log: Log, ranges: Mapping[Address, tuple[int, int]]
) -> AsyncGenerator[tuple[Address, int, bytes], None]:
    ends = {address: end for address, (start, end) in ranges.items() if start < end}
    reader = log.reader()
    for address in ends:
        reader.follow(address, ranges[address][0])
    try:
        while ends:
            entries = await reader.poll(_POLL_SECONDS)
            if not entries:
                raise Unavailable(f"{next(iter(ends))} gave no record for {_POLL_SECONDS} s")
            for address, offset, record in entries:
                if address not in ends:
                    continue
                if record is None:
                    raise Trimmed(address, offset)
                yield address, offset, record
                if offset + 1 == ends[address]:
                    del ends[address]
                    reader.drop(address)
    finally:
        await reader.close()

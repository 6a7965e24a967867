"""Streams numbered entries, such as a pair's trades or an account's updates, without gap or repeat.

A shard keeps only its recent entries. A row holds one or more, and its key ends with the number of
the last. A cursor takes entries from a shared buffer, and reads the store if it is further behind.
"""

import asyncio
from collections.abc import Callable, Hashable
from typing import NamedTuple
from zlib import adler32, crc32

from crossbook_bus.runtime.ports import Scan, StoreResult
from crossbook_bus.topology import Address
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal, invalid
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.replica.state import StateReader
from crossbook_gateway.replica.stream_buffer import Encode
from crossbook_gateway.streaming.pacing import Lane, Pacer

_MAX_ROWS_PER_READ = 500
_FILL_SECONDS = 1


class EntrySequence(NamedTuple):
    """Describes where and how a shard stores one sequence of entries."""

    shard: Address
    prefix: str
    # The row at `end_key` holds the newest entry's number, which `parse_end` extracts.
    end_key: str
    parse_end: Callable[[str], int]
    count_entries: Callable[[str], int]
    # Given the newest number, this returns the key of a row that changes when an entry is added.
    watch_key: Callable[[int], str]


class StreamCursor:
    """One stream's position. Cursors with equal `variant`s must encode rows identically."""

    def __init__(
        self,
        state: StateReader,
        pacer: Pacer,
        sequence: EntrySequence,
        variant: Hashable,
        encode: Encode,
    ) -> None:
        self.position, self._end = 0, 0
        self._state, self._pacer, self._sequence, self._encode = state, pacer, sequence, encode
        self._shard, self._prefix, self._end_key = sequence.shard, sequence.prefix, sequence.end_key
        self._feed = state.feeds[sequence.shard]
        self._buffer = self._feed.join_buffer(self, self._prefix, sequence.count_entries, variant)
        # These entries follow `position`. They are encoded, but did not fit in the last write.
        self._unsent: list[bytes] = []
        self._changed = asyncio.Event()

    async def start(self, after: int | None, mark: int, field: str, payer: Caller) -> int:
        """Position the cursor after entry `after`, or at the end if that is None.

        `mark` is the client's mark for that entry, or 0, and `field` names `after` in refusals.
        Return the entry's mark, or 0 if it is unknown. The payer is charged for the whole backlog.
        """
        self.position = after or 0
        following = Scan.of(self._prefix, 1, row_keys.sortable_number(self.position))
        before = "" if after is None else row_keys.sortable_number(after + 1)
        preceding = Scan.of(self._prefix, 1, before, backwards=True)
        result = await self._state.read(self._shard, [self._end_key], [following, preceding], payer)
        self._set_end(result.rows.get(self._end_key))
        containing = [one for one in result.scans[0] if after and self._first_number(*one) <= after]
        found = next((mark_of(row) for _, row in (*containing, *result.scans[1])), 0)
        if after is None:
            self.position = self._end
            return found
        if mark and (after > self._end or found not in (0, mark)):
            raise Refusal(
                Reason.HISTORY_CHANGED,
                f"{field} {after} is from another history than this exchange's, as after a restore "
                "from a backup; open the stream from now and query the current state",
            )
        if after > self._end:
            raise invalid(f"{field} {after} lies ahead; the newest is {self._end}")
        self._checked_rows(result)
        if mark and not found and after < self._end:
            raise _too_old(after, after + 1)
        self._state.budgets.debit_rows(payer, self._end - after)
        return found or mark

    async def next(self, caller: Caller, limit: int | None = None) -> bytes:
        """Wait for the next entries, and return up to `limit` of them, encoded."""
        while True:
            if self.position >= self._end:
                await self._changed.wait()
            slot = self._pacer.acquire(Lane.CURSORS, caller.name)
            # During a long wait, buffer the new rows before they leave the feed's window.
            while not slot.done() and not (await asyncio.wait([slot], timeout=_FILL_SECONDS))[0]:
                await self._fill_buffer()
            await self._fill_buffer()
            buffered = self._unsent or self._buffer.after(self.position)
            unsent = buffered or await self._read_from_store()
            if parts := unsent[:limit]:
                self._unsent = unsent[len(parts) :]
                self.position += len(parts)
                return self._pacer.charge_bytes(Lane.CURSORS, b"".join(parts))

    async def _fill_buffer(self) -> None:
        changes = self._feed.window.changes()
        if (end_row := changes.get(self._end_key)) is not None:
            self._set_end(end_row)
            await self._buffer.extend(self._end, changes, self._encode)

    async def _read_from_store(self) -> list[bytes]:
        scan = Scan.of(self._prefix, _MAX_ROWS_PER_READ, row_keys.sortable_number(self.position))
        result = await self._state.read(self._shard, [self._end_key], [scan])
        self._set_end(result.rows.get(self._end_key))
        rows = self._checked_rows(result)
        self._pacer.charge_read(Lane.CURSORS, len(rows))
        return (await self._encode(rows))[self.position - rows[-1][0] :] if rows else []

    def _set_end(self, row: str | None) -> None:
        self._end = 0 if row is None else self._sequence.parse_end(row)
        self._changed = self._feed.next_change(self._sequence.watch_key(self._end))

    def _first_number(self, key: str, row: str) -> int:
        return row_keys.trailing_number(key) - self._sequence.count_entries(row) + 1

    def _checked_rows(self, result: StoreResult) -> list[tuple[int, str]]:
        found = result.scans[0]
        oldest = self._first_number(*found[0]) if found else self._end + 1
        if oldest > self.position + 1:
            raise _too_old(self.position + 1, oldest)
        return [(row_keys.trailing_number(key), row) for key, row in found]


def mark_of(row: str) -> int:
    """Return a nonzero checksum of a row, which detects other entries under the same numbers."""
    content = row.encode()
    return (crc32(content) << 32 | adler32(content)) or 1


def _too_old(missing: int, oldest: int) -> Refusal:
    return Refusal(
        Reason.CURSOR_TOO_OLD,
        f"entry {missing} has left the history, which now starts at {oldest}; "
        "open the stream from now and query the current state",
    )

"""Walks a bounded history whose entries are numbered one by one, with no gap and no repeat. A row
holds one or more, and is named after its last."""

import asyncio
from collections.abc import Callable, Hashable
from typing import NamedTuple
from zlib import adler32, crc32

from crossbook_bus.runtime.ports import Scan, StoreResult
from crossbook_bus.topology import Address
from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal, invalid
from crossbook_gateway.access.caller import Caller
from crossbook_gateway.replica.state import State
from crossbook_gateway.replica.stream_buffer import Encode
from crossbook_gateway.streaming.pacing import Lane, Pacer

_MOST_FROM_STORE = 500
_GATHER_SECONDS = 1


class Sequenced(NamedTuple):
    shard: Address
    prefix: str
    # The row that holds the newest number, and how to find the number in it.
    end_key: str
    end_in: Callable[[str], int]
    # How many entries a row holds.
    count_in: Callable[[str], int]
    # Given the newest number: a row that changes when there is a newer.
    herald: Callable[[int], str]


class Cursor:
    def __init__(
        self, state: State, pace: Pacer, history: Sequenced, form: Hashable, encode: Encode
    ) -> None:
        self.position = 0
        self._state, self._pace = state, pace
        self._shard, self._prefix, self._end_key, self._end_in, self._count_in, self._herald = (
            history
        )
        self._feed = state.feeds[history.shard]
        self._tail = self._feed.tails.join(self, history.prefix, history.count_in, form)
        self._encode = encode
        self._end = 0
        # These entries follow `position`. They are encoded, but did not fit in the last write.
        self._unsent: list[bytes] = []
        self._changed = asyncio.Event()

    async def start(self, after: int | None, mark: int, field: str, payer: Caller) -> int:
        """None starts at the end. Gives the mark of the entry that it starts after, or 0. The payer
        is charged now for all that it has to catch up on."""
        self.position = after or 0
        ahead = Scan.of(self._prefix, 1, row_keys.counted(self.position))
        behind = Scan.of(
            self._prefix, 1, "" if after is None else row_keys.counted(after + 1), True
        )
        reading = await self._state.read(self._shard, [self._end_key], [ahead, behind], payer)
        self._note_end(reading.rows.get(self._end_key))
        astride = [one for one in reading.scans[0] if after and self._first_in(*one) <= after]
        found = next((mark_of(row) for _, row in (*astride, *reading.scans[1])), 0)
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
        self._rows(reading)
        if mark and not found and after < self._end:
            raise _too_old(after, after + 1)
        self._state.budgets.debit_rows(payer, self._end - after)
        return found or mark

    async def next(self, caller: Caller, most: int | None = None) -> bytes:
        """Wait for the next entries, and return up to `most` of them."""
        while True:
            if self.position >= self._end:
                await self._changed.wait()
            turn = self._pace.turn(Lane.CURSORS, caller.name)
            # In a long queue, its rows must be taken before they leave the feed's window.
            while not turn.done() and not (await asyncio.wait([turn], timeout=_GATHER_SECONDS))[0]:
                await self._gather()
            await self._gather()
            unsent = self._unsent or self._tail.after(self.position) or await self._from_store()
            if parts := unsent[:most]:
                self._unsent = unsent[len(parts) :]
                self.position += len(parts)
                return self._pace.charge_bytes(Lane.CURSORS, b"".join(parts))

    async def _gather(self) -> None:
        changes = self._feed.window.changes()
        if (end_row := changes.get(self._end_key)) is not None:
            self._note_end(end_row)
            await self._tail.extend(self._end, changes, self._encode)

    async def _from_store(self) -> list[bytes]:
        scan = Scan.of(self._prefix, _MOST_FROM_STORE, row_keys.counted(self.position))
        reading = await self._state.read(self._shard, [self._end_key], [scan])
        self._note_end(reading.rows.get(self._end_key))
        rows = self._rows(reading)
        self._pace.charge_read(Lane.CURSORS, len(rows))
        return (await self._encode(rows))[self.position - rows[-1][0] :] if rows else []

    def _note_end(self, row: str | None) -> None:
        self._end = 0 if row is None else self._end_in(row)
        self._changed = self._feed.next_change(self._herald(self._end))

    def _first_in(self, key: str, row: str) -> int:
        return row_keys.count_of(key) - self._count_in(row) + 1

    def _rows(self, reading: StoreResult) -> list[tuple[int, str]]:
        found = reading.scans[0]
        oldest = self._first_in(*found[0]) if found else self._end + 1
        if oldest > self.position + 1:
            raise _too_old(self.position + 1, oldest)
        return [(row_keys.count_of(key), row) for key, row in found]


def mark_of(row: str) -> int:
    """Tells a row's entries from any others that could have had their numbers. Never 0."""
    content = row.encode()
    return (crc32(content) << 32 | adler32(content)) or 1


def _too_old(missing: int, oldest: int) -> Refusal:
    return Refusal(
        Reason.CURSOR_TOO_OLD,
        f"entry {missing} has left the history, which now starts at {oldest}; "
        "open the stream from now and query the current state",
    )

"""Holds the recent updates of one shard's feed, and notifies the watchers of each changed row."""

import asyncio
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from weakref import WeakValueDictionary

from crossbook_bus.feed.update import Update, UpdateAssembler
from crossbook_bus.feed.window import UpdateWindow
from crossbook_bus.runtime.ports import NO_CHECKPOINT
from crossbook_gateway import metrics
from crossbook_gateway.replica.stream_buffer import BufferReader, CountEntries, StreamBuffer

# A watcher gets the update that changed its row, or None if changes may have been missed. It is
# called synchronously, so its state always matches the end of the window.
Watcher = Callable[[Update | None], None]


class ShardFeed:
    def __init__(self, exchange_id: str) -> None:
        self.window = UpdateWindow()
        # This event is set, and replaced, when the window's end moves.
        self.moved = asyncio.Event()
        # Observers get every update, whichever rows it changes.
        self.observers: list[Watcher] = []
        self._assembler = UpdateAssembler(exchange_id)
        self._watchers: dict[str, dict[Watcher, None]] = {}
        self._next_changes: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self._buffers: WeakValueDictionary[Hashable, StreamBuffer] = WeakValueDictionary()

    def is_watched(self) -> bool:
        # A cursor that is busy sending has no event, and shows only as a buffer's reader.
        return bool(self._watchers or self._next_changes or self._buffers)

    def receive(self, record: bytes) -> None:
        update, window = self._assembler.take(record), self.window
        # An update that the window covers is a duplicate, or a replay by the shard's new owner.
        if update is None or update.through <= window.end:
            return
        if update.after != window.end:
            self.restart(update.after)
        window.add(update)
        self._notify(update)

    def restart(self, offset: int) -> None:
        if self.window.end != NO_CHECKPOINT:
            metrics.FEED_RESTARTS.inc()
        self.window.restart(offset)
        self._notify(None)

    def _notify(self, update: Update | None) -> None:
        for observer in self.observers:
            observer(update)
        for key in _changed_keys(self._watchers, update):
            for watcher in self._watchers[key]:
                watcher(update)
        for key in _changed_keys(self._next_changes, update):
            if (event := self._next_changes.pop(key, None)) is not None:
                event.set()
        self.moved.set()
        self.moved = asyncio.Event()

    def next_change(self, key: str) -> asyncio.Event:
        """Return an event that is set when the row next changes, or may have changed."""
        return self._next_changes.setdefault(key, asyncio.Event())

    def join_buffer(
        self, reader: BufferReader, prefix: str, count_entries: CountEntries, variant: Hashable
    ) -> StreamBuffer:
        """Add a reader to the buffer that is shared by all readers that encode the same variant."""
        buffer = self._buffers.setdefault((prefix, variant), StreamBuffer(prefix, count_entries))
        buffer.readers.add(reader)
        return buffer

    @contextmanager
    def watch(self, keys: Iterable[str], watcher: Watcher) -> Iterator[None]:
        watched = set(keys)
        for key in watched:
            self._watchers.setdefault(key, {})[watcher] = None
        try:
            yield
        finally:
            for key in watched:
                del self._watchers[key][watcher]
                if not self._watchers[key]:
                    del self._watchers[key]


def _changed_keys(watched: Mapping[str, object], update: Update | None) -> list[str]:
    # An update is parsed on first use, which is skipped while nothing is watched.
    if update is None or not watched:
        return list(watched)
    return sorted(update.changes.keys() & watched.keys())

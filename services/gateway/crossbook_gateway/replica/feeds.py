"""Holds the recent updates of one shard's feed, and notifies the watchers of each changed row."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from weakref import WeakValueDictionary

from crossbook_bus.feed.update import Update, UpdateAssembler
from crossbook_bus.feed.window import UpdateWindow
from crossbook_bus.runtime.ports import NO_CHECKPOINT
from crossbook_gateway import metrics
from crossbook_gateway.replica.stream_buffer import StreamBuffers

# A watcher gets the update that changed its row, or None if changes may have been missed. It is
# called synchronously, so its state always matches the end of the window.
Watcher = Callable[[Update | None], None]


class ShardFeed:
    def __init__(self, exchange_id: str) -> None:
        self.window = UpdateWindow()
        self.buffers = StreamBuffers()
        # This event is set, and replaced, when the window's end moves.
        self.moved = asyncio.Event()
        # Observers get every update, whichever rows it changes.
        self.observers: list[Watcher] = []
        self._assembler = UpdateAssembler(exchange_id)
        self._watchers: dict[str, dict[Watcher, None]] = {}
        self._next_changes: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    def is_watched(self) -> bool:
        # A cursor that is busy sending has no event, and shows only as a buffer's reader.
        return bool(self._watchers or self._next_changes) or self.buffers.has_readers()

    def receive(self, record: bytes) -> None:
        update, window = self._assembler.take(record), self.window
        # An update that the window covers is a duplicate, or a replay by the shard's new owner.
        if update is None or update.through <= window.end:
            return
        if update.after != window.end:
            self.restart(update.after)
        window.add(update)
        for observer in self.observers:
            observer(update)
        if self._watchers:
            self._call_watchers(sorted(update.changes.keys() & self._watchers.keys()), update)
        if self._next_changes:
            self._set_change_events(sorted(update.changes.keys() & self._next_changes.keys()))
        self._signal_move()

    def restart(self, offset: int) -> None:
        if self.window.end != NO_CHECKPOINT:
            metrics.FEED_RESTARTS.inc()
        self.window.restart(offset)
        for observer in self.observers:
            observer(None)
        self._call_watchers(list(self._watchers), None)
        self._set_change_events(list(self._next_changes))
        self._signal_move()

    def _call_watchers(self, changed: list[str], update: Update | None) -> None:
        for key in changed:
            for watcher in self._watchers[key]:
                watcher(update)

    def _set_change_events(self, changed: list[str]) -> None:
        for key in changed:
            if (event := self._next_changes.pop(key, None)) is not None:
                event.set()

    def _signal_move(self) -> None:
        self.moved.set()
        self.moved = asyncio.Event()

    def next_change(self, key: str) -> asyncio.Event:
        """Return an event that is set when the row next changes, or may have changed."""
        return self._next_changes.setdefault(key, asyncio.Event())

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

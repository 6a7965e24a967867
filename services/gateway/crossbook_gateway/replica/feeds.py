"""A shard's feed, which tells those who watch a row when it has changed."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from weakref import WeakValueDictionary

from crossbook_bus.feed.update import Assembler, Update
from crossbook_bus.feed.window import Window
from crossbook_bus.runtime.ports import NO_CHECKPOINT
from crossbook_gateway import metrics
from crossbook_gateway.replica.stream_buffer import StreamBuffers

# Gets the update that changed its row, or None when changes may have been missed.
Listener = Callable[[Update | None], None]


class Feed:
    """One shard's. Whatever watches it stands at the end of its window."""

    def __init__(self, exchange_id: str) -> None:
        self.window = Window()
        self.tails = StreamBuffers()
        # Set when the window's end next moves.
        self.moved = asyncio.Event()
        # They hear of every update.
        self.observers: list[Listener] = []
        self._assembler = Assembler(exchange_id)
        self._listeners: dict[str, dict[Listener, None]] = {}
        self._next_changes: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    def is_watched(self) -> bool:
        # Between two of its waits, a cursor shows only in its tail.
        return bool(self._listeners or self._next_changes) or self.tails.has_readers()

    def take(self, record: bytes) -> None:
        update, window = self._assembler.take(record), self.window
        # A repeat, or the replay of a shard's new owner.
        if update is None or update.through <= window.end:
            return
        if update.after != window.end:
            self.restart(update.after)
        window.add(update)
        for observer in self.observers:
            observer(update)
        if self._listeners:
            self._tell(sorted(update.changes.keys() & self._listeners.keys()), update)
        if self._next_changes:
            self._wake(sorted(update.changes.keys() & self._next_changes.keys()))
        self._note_move()

    def restart(self, offset: int) -> None:
        if self.window.end != NO_CHECKPOINT:
            metrics.FEED_RESTARTS.inc()
        self.window.restart(offset)
        for observer in self.observers:
            observer(None)
        self._tell(list(self._listeners), None)
        self._wake(list(self._next_changes))
        self._note_move()

    def _tell(self, changed: list[str], update: Update | None) -> None:
        for key in changed:
            for listener in self._listeners[key]:
                listener(update)

    def _wake(self, changed: list[str]) -> None:
        for key in changed:
            if (event := self._next_changes.pop(key, None)) is not None:
                event.set()

    def _note_move(self) -> None:
        self.moved.set()
        self.moved = asyncio.Event()

    def next_change(self, key: str) -> asyncio.Event:
        """Set when the row next changes, or may have. Until then, its watchers cost nothing."""
        return self._next_changes.setdefault(key, asyncio.Event())

    @contextmanager
    def listening(self, keys: Iterable[str], listener: Listener) -> Iterator[None]:
        wanted = set(keys)
        for key in wanted:
            self._listeners.setdefault(key, {})[listener] = None
        try:
            yield
        finally:
            for key in wanted:
                del self._listeners[key][listener]
                if not self._listeners[key]:
                    del self._listeners[key]

"""Streams that show the same thing share one task, which works out each change once. What a stream
has yet to send is merged with what comes next, so nothing grows for a slow one."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable, Iterator
from contextlib import contextmanager
from typing import Generic, Protocol, Self, TypeVar

from crossbook_gateway import metrics
from crossbook_gateway.streaming.pacing import Lane, Pacer


class Mergeable(Protocol):
    def then(self, later: Self) -> Self: ...


T = TypeVar("T", bound=Mergeable)


class Mailbox(Generic[T]):
    def __init__(self, depth: int) -> None:
        # How much of a book it is shown.
        self.depth = depth
        self.waiting: T | None = None
        self._failure: Exception | None = None
        self._has_mail = asyncio.Event()

    def put(self, mail: T) -> None:
        self.waiting = mail
        self._has_mail.set()

    def fail(self, error: Exception) -> None:
        self._failure = error
        self._has_mail.set()

    async def take(self, pace: Pacer, caller: str) -> T:
        await self._has_mail.wait()
        await pace.turn(Lane.WRITES, caller)
        self._has_mail.clear()
        mail, self.waiting = self.waiting, None
        if mail is None or self._failure is not None:
            raise self._failure or AssertionError("woken with no mail")
        return mail


def post(mail: T, mailboxes: "dict[Mailbox[T], None]") -> None:
    """Those that were waiting with the same mail get the same again, to be encoded once."""
    merged: dict[T, T] = {}
    for mailbox in mailboxes:
        earlier = mailbox.waiting
        if earlier is not None and earlier not in merged:
            merged[earlier] = earlier.then(mail)
        mailbox.put(mail if earlier is None else merged[earlier])


class Audience(Generic[T]):
    def __init__(self) -> None:
        # Those that have had their first mail, by depth, and those that have not.
        self.members: dict[int, dict[Mailbox[T], None]] = {}
        self.joining: dict[Mailbox[T], None] = {}
        self._woken = asyncio.Event()

    def wake(self, _: object = None) -> None:
        self._woken.set()

    async def woken(self) -> list[Mailbox[T]]:
        """Gives those who have joined so far. Their first mail must be newer than this call."""
        await self._woken.wait()
        self._woken.clear()
        return list(self.joining)

    def admit(self, mailbox: Mailbox[T], first: T) -> None:
        if mailbox in self.joining:
            del self.joining[mailbox]
            self.members.setdefault(mailbox.depth, {})[mailbox] = None
            mailbox.put(first)

    def remove(self, mailbox: Mailbox[T]) -> None:
        self.joining.pop(mailbox, None)
        alike = self.members.get(mailbox.depth, {})
        alike.pop(mailbox, None)
        if not alike:
            self.members.pop(mailbox.depth, None)

    def fail(self, error: Exception) -> None:
        for mailboxes in (self.joining, *self.members.values()):
            for mailbox in mailboxes:
                mailbox.fail(error)


Work = Callable[[Audience[T]], Coroutine[None, None, None]]


class Broadcasts(Generic[T]):
    def __init__(self) -> None:
        self._running: dict[Hashable, tuple[Audience[T], asyncio.Task[None]]] = {}

    @contextmanager
    def join(self, name: Hashable, work: Work[T], depth: int = 0) -> Iterator[Mailbox[T]]:
        """`work` runs while anybody has joined under this name. Its failure ends their streams."""
        if name not in self._running or self._running[name][1].done():
            audience = Audience[T]()
            self._running[name] = (audience, asyncio.create_task(_serve(work, audience)))
        audience, task = running = self._running[name]
        mailbox = Mailbox[T](depth)
        audience.joining[mailbox] = None
        audience.wake()
        try:
            with metrics.SUBSCRIPTIONS.track_inprogress():
                yield mailbox
        finally:
            audience.remove(mailbox)
            if not audience.joining and not audience.members:
                task.cancel()
                if self._running.get(name) is running:
                    del self._running[name]


async def _serve(work: Work[T], audience: Audience[T]) -> None:
    try:
        await work(audience)
    except Exception as error:
        audience.fail(error)

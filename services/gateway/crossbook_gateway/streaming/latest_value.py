"""Streams of things that only have a latest state, such as tickers and candles."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial

from crossbook_gateway.access.streams import Stream
from crossbook_gateway.replica.feeds import Listener
from crossbook_gateway.streaming.broadcast import Audience, Broadcasts, post
from crossbook_gateway.streaming.pacing import Lane, Pacer

_REST_SECONDS = 0.1
# Each is a response with one thing in it. Responses that are joined read as one.
Entries = dict[Hashable, bytes]


@dataclass(frozen=True)
class LatestValue:
    look: Callable[[], Awaitable[Entries]]
    # To whatever calls for another look.
    listening: Callable[[Listener], AbstractContextManager[object]]
    # The longest wait for that.
    most_seconds: float
    # Whether a stream starts with the last entry alone.
    newest_only: bool = False


class _News:
    def __init__(self, entries: Entries) -> None:
        self.entries = entries

    def then(self, later: "_News") -> "_News":
        return _News(self.entries | later.entries)


class LatestValueStreams:
    def __init__(self, pace: Pacer) -> None:
        self._pace, self._broadcasts = pace, Broadcasts[_News]()

    async def serve(self, name: Hashable, board: LatestValue, stream: Stream) -> None:
        """The streams of one name share the first one's board."""
        with self._broadcasts.join(name, partial(self._keep_up, board)) as mailbox:
            while True:
                news = await mailbox.take(self._pace, stream.caller.name)
                message = b"".join(news.entries.values())
                await stream.write(self._pace.charge_bytes(Lane.WRITES, message))

    async def _keep_up(self, board: LatestValue, audience: Audience[_News]) -> None:
        shown: Entries = {}
        with board.listening(audience.wake):
            while True:
                joining = []
                with suppress(TimeoutError):
                    async with asyncio.timeout(board.most_seconds):
                        joining = await audience.woken()
                await self._pace.turn(Lane.BOARDS, audience)
                entries = await board.look()
                changed = {name: one for name, one in entries.items() if shown.get(name) != one}
                for mailboxes in audience.members.values() if changed else ():
                    post(_News(changed), mailboxes)
                first = _News(dict(list(entries.items())[-1:]) if board.newest_only else entries)
                for mailbox in joining:
                    audience.admit(mailbox, first)
                shown = entries
                await asyncio.sleep(_REST_SECONDS)

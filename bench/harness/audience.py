"""Holds many streams open in a separate process, which counts messages without decoding them."""

import asyncio
import time
from collections.abc import AsyncIterable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import NamedTuple

import aiohttp
import grpc
import uvloop
from google.protobuf.message import Message

from testbed.api import OPTIONS
from testbed.stack import Stack

_STREAMS_PER_CHANNEL = 100
_QUIET_SECONDS = 0.5
# With the default window, gRPC would buffer megabytes for a stream that is never read.
_SMALL_WINDOW = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 1024)]


class Subscription(NamedTuple):
    # The method is named with its service, as in "MarketData/StreamTrades".
    method: str
    request: Message
    reads: bool = True


@dataclass
class Received:
    messages: int = 0
    # This counts only the streams that are being read.
    streams_ended: int = 0
    # This is a time on the monotonic clock.
    last_message_at: float = 0

    def count_message(self) -> None:
        self.messages += 1
        self.last_message_at = time.monotonic()


class Audience:
    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe

    def received(self) -> Received:
        """Wait until the streams are quiet, and return the totals so far."""
        self._pipe.send(None)
        received: Received = self._pipe.recv()
        return received


def watching(stack: Stack, subscriptions: list[Subscription]) -> AbstractContextManager[Audience]:
    calls = [(one.method, one.request.SerializeToString(), one.reads) for one in subscriptions]
    return _in_another_process(_read_streams, stack.target, stack.key, calls)


def watching_sockets(urls: list[str]) -> AbstractContextManager[Audience]:
    return _in_another_process(_read_sockets, urls)


@contextmanager
def _in_another_process(main: Callable[..., None], *arguments: object) -> Iterator[Audience]:
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=main, args=(*arguments, theirs))
    process.start()
    theirs.close()
    try:
        (audience := Audience(ours)).received()
        yield audience
    finally:
        process.kill()
        process.join()


def _read_streams(
    target: str, key: str, calls: list[tuple[str, bytes, bool]], pipe: Connection
) -> None:
    received, metadata = Received(), [("authorization", f"Bearer {key}")]

    async def read(call: "grpc.aio.UnaryStreamCall[bytes, bytes]") -> None:
        with suppress(grpc.RpcError):
            async for _ in call:
                received.count_message()
        received.streams_ended += 1

    async def serve() -> None:
        held: list[object] = []
        channels: dict[tuple[int, bool], grpc.aio.Channel] = {}
        for number, (method, request, reads) in enumerate(calls):
            if (which := (number // _STREAMS_PER_CHANNEL, reads)) not in channels:
                options = [*OPTIONS, ("grpc.use_local_subchannel_pool", 1)]
                channels[which] = grpc.aio.insecure_channel(
                    target, options if reads else options + _SMALL_WINDOW
                )
            stream: grpc.aio.UnaryStreamMultiCallable[bytes, bytes]
            stream = channels[which].unary_stream(f"/crossbook.v1.{method}")
            call = stream(request, metadata=metadata)
            await call.initial_metadata()
            held.append(asyncio.create_task(read(call)) if reads else call)
        await _report(received, pipe)

    uvloop.run(serve())


def _read_sockets(urls: list[str], pipe: Connection) -> None:
    received = Received()

    async def read(socket: AsyncIterable[object]) -> None:
        async for _ in socket:
            received.count_message()
        received.streams_ended += 1

    async def serve() -> None:
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        readers = [asyncio.create_task(read(await session.ws_connect(url))) for url in urls]
        await asyncio.gather(_report(received, pipe), *readers)

    uvloop.run(serve())


async def _report(received: Received, pipe: Connection) -> None:
    while True:
        await asyncio.to_thread(pipe.recv)
        await asyncio.sleep(_QUIET_SECONDS)
        while (quiet := time.monotonic() - received.last_message_at) < _QUIET_SECONDS:
            await asyncio.sleep(_QUIET_SECONDS - quiet)
        pipe.send(received)

"""Sends batches, which were serialized beforehand, on a Submit stream."""

import asyncio
import time
from collections import Counter, deque
from dataclasses import dataclass, field

import grpc

from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import types_pb2
from testbed.api import OPTIONS

BATCH = 100
IN_FLIGHT = 16


@dataclass
class Outcome:
    seconds: float = 0
    responses: list[bytes] = field(default_factory=list)
    # Each batch's latency is in seconds from when it was due.
    latencies: list[float] = field(default_factory=list)

    def rate(self) -> float:
        return len(self.responses) * BATCH / self.seconds

    def refusals(self) -> Counter[str]:
        return Counter(
            types_pb2.Reason.Name(result.rejection.reason).removeprefix("REASON_")
            for response in self.responses
            for result in api.SubmitResponse.FromString(response).results
            if result.HasField("rejection")
        )


async def submit(
    target: str,
    key: str,
    batches: list[bytes],
    rate: float | None = None,
    in_flight: int = IN_FLIGHT,
) -> Outcome:
    """Keep `in_flight` batches unanswered, or send on a fixed schedule of `rate` commands a
    second. On a schedule, a batch that is sent late counts from when it was due."""
    outcome, room, due = Outcome(), asyncio.Semaphore(in_flight), deque[float]()
    async with grpc.aio.insecure_channel(target, OPTIONS) as channel:
        await channel.channel_ready()
        method: grpc.aio.StreamStreamMultiCallable[bytes, bytes] = channel.stream_stream(
            "/crossbook.v1.Trading/Submit"
        )
        call = method(metadata=[("authorization", f"Bearer {key}")], timeout=600)
        began = time.perf_counter()

        async def write() -> None:
            for number, batch in enumerate(batches):
                if rate is None:
                    await room.acquire()
                    due.append(time.perf_counter())
                else:
                    due.append(began + number * BATCH / rate)
                    await asyncio.sleep(due[-1] - time.perf_counter())
                await call.write(batch)
            await call.done_writing()

        async with asyncio.TaskGroup() as group:
            group.create_task(write())
            async for response in call:
                outcome.latencies.append(time.perf_counter() - due.popleft())
                outcome.responses.append(response)
                room.release()
        outcome.seconds = time.perf_counter() - began
    return outcome

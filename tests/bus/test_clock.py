"""Tests the agreed clock, and how a shard keeps its time."""

import pytest

from crossbook_bus.envelope import RecordHeader, decode_record, empty_record
from crossbook_bus.errors import Unavailable
from crossbook_bus.formats import FORMAT_1, NEWEST
from crossbook_bus.runtime.clock import AgreedClock
from crossbook_bus.runtime.delivery import publish
from crossbook_bus.shard import Shard
from crossbook_bus.topology import Topology
from crossbook_common.sharding import REGISTRY_SHARD, ROLES
from crossbook_settlement.registry.core import Registry

SECOND = 10**9
DAY = 86_400 * SECOND
NOON = 20_000 * DAY


class Machines:
    """`errors` holds how far each clock is ahead: this machine's, and then the others'."""

    def __init__(self, *errors):
        self.errors, self.elapsed = list(errors), 0
        self.clock = AgreedClock(
            self, lambda: NOON + self.elapsed + self.errors[0], lambda: self.elapsed
        )

    async def vote(self, voter, time):
        return [time, *(NOON + self.elapsed + error for error in self.errors[1:])]

    async def error_after(self, rounds):
        for _ in range(rounds):
            self.elapsed += SECOND // 2
            await self.clock.synchronize()
        return self.clock.now() - NOON - self.elapsed


@pytest.mark.parametrize(
    ("errors", "agreed"),
    [
        ((DAY, 0, 0), 0),
        ((-DAY, 0, 0, 0), 0),
        ((0, DAY, 0), 0),
        ((DAY, DAY, 0, 0, 0), 0),
        ((DAY, 0), 0),
        ((SECOND // 20, 0, 0), SECOND // 20),
        ((SECOND // 3, 0, 0), 0),
    ],
)
async def test_a_wrong_clock_is_outvoted_from_the_first_round(errors, agreed):
    assert await Machines(*errors).error_after(1) == agreed


@pytest.mark.parametrize("step", [DAY, -DAY])
@pytest.mark.parametrize("others", [1, 4])
@pytest.mark.parametrize("who", [0, 1])
async def test_one_clock_that_steps_moves_nothing(step, others, who):
    machines = Machines(0, *[0] * others)
    await machines.error_after(1)

    machines.errors[who] = step

    assert [await machines.error_after(rounds) for rounds in (0, 1, 20)] == [0, 0, 0]


@pytest.mark.parametrize("step", [DAY, -DAY])
async def test_the_agreed_time_follows_within_three_rounds_when_every_clock_is_corrected(step):
    machines = Machines(step, step, step)
    await machines.error_after(10)

    machines.errors = [0, 0, 0]

    assert [await machines.error_after(1) for _ in range(3)] == [step, step, 0]


def test_a_shards_time_falls_only_at_a_record_that_sets_it():
    shard = Shard(REGISTRY_SHARD, Registry(Topology("test", 1, ROLES, NEWEST, NEWEST), 0))
    times = []
    for header in (
        RecordHeader(50, NEWEST),
        RecordHeader(40, NEWEST),
        RecordHeader(99, FORMAT_1),
        RecordHeader(30, NEWEST, sets_clock=True),
        RecordHeader(35, NEWEST),
    ):
        shard.apply(empty_record(REGISTRY_SHARD, header)[1])
        times.append(shard.metadata.now)

    assert times == [50, 50, 50, 30, 35]


async def test_a_retried_record_gets_the_current_time():
    times = []

    class FailsTwice:
        async def append(self, records):
            times.append(decode_record(records[0][1]).header.time)
            if len(times) < 3:
                raise Unavailable("cut off")

    record = empty_record(REGISTRY_SHARD, RecordHeader(1, NEWEST))
    await publish(FailsTwice(), [record], now=lambda: 100 * len(times))

    assert times == [1, 100, 200]

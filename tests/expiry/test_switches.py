"""A switch fires after its timeout in true time, whatever the clock does meanwhile."""

import pytest

from crossbook_bus.envelope import RecordHeader, encode_records
from crossbook_bus.formats import FORMAT_1, NEWEST
from crossbook_common.records.messages import TimedTick
from crossbook_common.sharding import EXPIRY_SHARD
from crossbook_common.values.times import DAY
from crossbook_common.values.times import NANOSECONDS as SECOND
from tests.support.funded_cluster import FundedCluster

START = 20_000 * DAY


def seconds_to_fire(error_at, armed_at=10, restart_at=None, upgrade_at=None):
    """Arm a switch for 10 s just after a block. `error_at` gives the clock's error by second."""
    cluster = FundedCluster(format=FORMAT_1) if upgrade_at else FundedCluster()
    cluster.trade("ann sell 1 aaa/bbb 1")
    for second in range(60):
        if second == upgrade_at:
            cluster.upgrade()
            cluster.settle()
        clock = "second" if restart_at and second >= restart_at else "first"
        error = error_at(second)
        cluster.open_block((START + second + error) * SECOND, clock, error * SECOND)
        if not cluster.audit().open_orders:
            return second - armed_at
        if second == armed_at:
            cluster.now = (START + second + error_at(second + 0.5)) * SECOND
            cluster.answer(cluster.arm_switch("ann", 10 * SECOND))
        cluster.restore_all()
    return None


def test_it_fires_on_time_under_a_correct_clock():
    assert seconds_to_fire(lambda _: 0) == 10


@pytest.mark.parametrize("error", [DAY, -DAY, 3, -3])
@pytest.mark.parametrize(
    ("wrong_from", "wrong_until"),
    [(0, 15), (5, 15), (15, 99), (13, 16), (10.5, 15), (0, 10.5), (0, 11)],
)
def test_a_step_makes_it_neither_early_nor_more_than_a_block_late(error, wrong_from, wrong_until):
    assert seconds_to_fire(lambda second: error * (wrong_from <= second < wrong_until)) in (10, 11)


@pytest.mark.parametrize(("error", "fired"), [(DAY, 11), (-DAY, 5)])
def test_across_a_restart_a_step_back_is_detected_and_a_step_forward_counts_as_time(error, fired):
    assert seconds_to_fire(lambda second: error * (second < 15), restart_at=15) == fired


def test_a_clock_that_was_right_at_every_block_does_not_believe_one_call():
    assert seconds_to_fire(lambda second: DAY * (second == 10.5)) == 11


def test_the_upgrade_frees_a_switch_that_a_clock_ahead_had_stuck():
    assert seconds_to_fire(lambda second: DAY * (second == 5), upgrade_at=15) == 15


def test_a_step_that_another_record_shows_before_the_tick_does():
    cluster = FundedCluster()
    cluster.trade("ann sell 1 aaa/bbb 1")
    cluster.open_block(START * SECOND)
    cluster.answer(cluster.arm_switch("ann", 600 * SECOND))
    cluster.open_block((START + 1) * SECOND)
    cluster.settle()

    cluster.now += 3000 * SECOND
    cluster.answer(cluster.arm_switch("bob", 0))
    shard, time = cluster.shards[EXPIRY_SHARD], (START + 2) * SECOND
    header, tick = RecordHeader(time, NEWEST), TimedTick(3, "first", time)
    shard.apply(encode_records("expiry-0", "", 0, header, [tick])[0])

    assert shard.core.metric_values() == {"block_height": 3, "switches_fired_total": 0}

"""Redis is wiped, rolled back or stalled while the services trade. Throughout, the load checks that
no query shows an empty or older balance."""

import shutil
import signal

import pytest
from redis import Redis

from testbed.stack import SERVICES, eventually
from tests.support.load import CheckedLoad

pytestmark = pytest.mark.slow


@pytest.fixture
def redis(cluster):
    with Redis(port=cluster.redis_port, host="127.0.0.1") as client:
        yield client


def reloads(cluster):
    return cluster.metric("settlement", "crossbook_shard_reloads_total")


@pytest.mark.parametrize("snapshot_bytes", [2**25, 4096], ids=["whole log", "snapshot and tail"])
def test_a_wiped_or_restored_redis_is_rebuilt_and_never_shows(cluster, redis, snapshot_bytes):
    cluster.configure(snapshot_bytes=snapshot_bytes)
    with CheckedLoad(cluster.start_all()) as load:
        redis.save()
        old = shutil.copy(cluster.folder / "dump.rdb", cluster.folder / "old.rdb")
        load.advance(10)

        for _ in range(2):
            before = reloads(cluster)
            redis.flushall()
            load.advance(5)
            eventually(lambda: reloads(cluster) > before)  # noqa: B023

        before = reloads(cluster)
        cluster.kill("redis")
        shutil.copy(old, cluster.folder / "dump.rdb")
        cluster.start_again("redis")
        load.advance(5)
        eventually(lambda: reloads(cluster) > before)

    assert ("restored from snapshot" in cluster.log("settlement")) == (snapshot_bytes == 4096)


def test_a_stalled_or_full_redis_is_waited_for(cluster, redis):
    cluster.configure(stuck_seconds=3)
    with CheckedLoad(cluster.start_all()) as load:
        cluster.send_signal("redis", signal.SIGSTOP)
        cluster.await_unready("cannot use Redis", *SERVICES)
        cluster.send_signal("redis", signal.SIGCONT)
        load.advance()

        redis.config_set("maxmemory", 1)
        cluster.await_unready("cannot write its checkpoint", "expiry")
        assert "maxmemory" in cluster.log("expiry")
        redis.config_set("maxmemory", 0)
        load.advance()
        cluster.await_ready(*SERVICES)

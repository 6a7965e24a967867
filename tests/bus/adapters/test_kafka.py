"""Tests the Kafka adapter on brokers that hang, lag or fail, and what it assumes of aiokafka."""

import asyncio
import secrets
import socket
from importlib.metadata import version

import pytest
from aiokafka.errors import NotEnoughReplicasError
from aiokafka.protocol.metadata import MetadataResponse_v5

from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings, routing
from crossbook_bus.adapters.kafka.metadata import MetadataRequest, ResponseV7
from crossbook_bus.envelope import MAX_RECORD_BYTES
from crossbook_bus.errors import Fault, Outage, Unavailable
from crossbook_bus.runtime.delivery import publish, read_range
from crossbook_bus.runtime.ports import LogEntry
from crossbook_bus.runtime.recovery import require_log_reaches
from crossbook_bus.topology import Address
from testbed.stack import OUTSIDE_KAFKA
from tests.support.kafka_proxy import FETCH, PRODUCE, KafkaProxy

pytestmark = pytest.mark.skipif(
    OUTSIDE_KAFKA is not None, reason="the proxy needs the tests' broker"
)
ONE, OTHER = Address("matcher", 0), Address("matcher", 1)


@pytest.fixture
def proxy(broker):
    with KafkaProxy(broker.kafka_port, brokers=3) as proxy:
        yield proxy


@pytest.fixture
async def connect(proxy):
    namespace, logs = secrets.token_hex(4), []

    def connect(*before):
        servers = ",".join([*before, proxy.bootstrap])
        logs.append(KafkaLog(KafkaSettings(servers, namespace, replication=1)))
        return logs[-1]

    await connect().create({"matcher": 2})
    yield connect
    for log in logs:
        await log.close()


async def test_a_replaced_leader_that_has_not_heard_gives_no_old_end(proxy, connect):
    log = connect()
    await log.append([(ONE, b"a")])

    for old_leader in (0, 1, 2):
        proxy.move_leaders(unknown_to=[old_leader])

        assert await log.ends([ONE]) == await connect().ends([ONE]) == {ONE: 1}


async def test_one_stale_end_offset_is_not_taken_for_lost_records(proxy, connect):
    log = connect()
    await log.append([(ONE, b"a")])

    proxy.old_ends = 1
    assert await require_log_reaches(log, ONE, 1, "checkpoint") == 1

    proxy.old_ends = 100
    with pytest.raises(Fault, match="ends at offset 0, before its checkpoint at 1"):
        await require_log_reaches(log, ONE, 1, "checkpoint")


async def test_brokers_that_hang_do_not_keep_a_new_process_from_one_that_answers(connect):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        log = connect(*(f"127.0.0.1:{hung.getsockname()[1]}" for hung in (a, b)))

        assert await log.partitions() == {"matcher": 2}
        await log.append([(ONE, b"a")])


async def test_a_refused_write_is_named_and_not_repeated_where_it_succeeded(
    proxy, connect, monkeypatch
):
    monkeypatch.setattr(routing, "RETRY_SECONDS", 0)
    log = connect()
    proxy.errors[PRODUCE] = [NotEnoughReplicasError.errno]
    with pytest.raises(Unavailable, match="matcher has too few in-sync replicas"):
        await log.append([(ONE, b"first")])
    with pytest.raises(Unavailable) as caught:
        await log.check()
    assert caught.value.outage is Outage.KAFKA_TOO_FEW_REPLICAS
    await log.append([(ONE, b"second")])
    await log.check()

    proxy.errors[PRODUCE] = [0, *[NotEnoughReplicasError.errno] * 3]
    await publish(log, [(ONE, b"a"), (OTHER, b"b")])

    # The proxy fails a write after the broker has made it, so one record went in four times.
    ends = await log.ends([ONE, OTHER])
    assert sorted([ends[ONE] - 2, ends[OTHER]]) == [1, 4]


async def test_more_than_a_batch_for_one_partition_goes_in_one_append(connect):
    log, records = connect(), [bytes([n]) * MAX_RECORD_BYTES for n in range(5)] + [b"a", b"b"]

    await log.append([(OTHER, b"c"), *((ONE, record) for record in records)])

    assert await read_range(log, ONE, 0, 7) == list(enumerate(records))
    assert await read_range(log, ONE, 6, 7) == [(6, b"b")]


async def test_a_reader_pauses_if_its_broker_returns_empty_fetches_at_once(proxy, connect):
    reader = connect().reader()
    reader.follow(ONE, 0)
    await reader.poll(1)
    before, began = proxy.served[FETCH], asyncio.get_running_loop().time()

    await reader.poll(0.5)

    seconds = asyncio.get_running_loop().time() - began
    assert 0 < proxy.served[FETCH] - before <= seconds / 0.02 + 2
    await reader.close()


async def test_a_newly_followed_partition_does_not_wait_behind_a_held_fetch(proxy, connect):
    """This happens when a shard resumes after a snapshot. The held fetch would last 5 s."""
    log = connect()
    await log.append([(ONE, b"a")])
    reader, proxy.stalled = log.reader(), (FETCH,)
    reader.follow(ONE, 1)
    assert await reader.poll(0.5) == []
    proxy.stalled = ()

    reader.follow(ONE, 0)

    assert await reader.poll(4) == [LogEntry(ONE, 0, b"a")]
    await reader.close()


async def test_the_fetch_that_replaces_a_held_one_asks_for_its_partitions_too(broker):
    """Otherwise both connections would stay busy, and the next partition would have to wait."""
    with KafkaProxy(broker.kafka_port) as proxy:
        log = KafkaLog(KafkaSettings(proxy.bootstrap, secrets.token_hex(4), replication=1))
        await log.create({"matcher": 2})
        reader, proxy.stalled = log.reader(), (FETCH,)
        reader.follow(ONE, 0)
        assert await reader.poll(0.5) == []
        proxy.stalled = ()
        await log.append([(ONE, b"a")])

        reader.follow(OTHER, 0)

        assert await reader.poll(3) == [LogEntry(ONE, 0, b"a")]
        await log.close()


async def test_asking_about_a_topic_does_not_create_it(connect):
    log = connect()

    with pytest.raises(Unavailable, match="absent does not exist"):
        await log.ends([Address("absent", 0)])

    assert await log.partitions() == {"matcher": 2}
    assert MetadataRequest(["absent"]).prepare({3: (0, 13)}).allow_auto_topic_creation is False


def test_aiokafka_is_the_version_whose_inner_modules_were_read():
    """Before upgrading it, read `conn`, `protocol` and `record` again, and run `make soak`."""
    assert version("aiokafka").startswith("0.14.")
    assert ResponseV7.SCHEMA.names == MetadataResponse_v5.SCHEMA.names

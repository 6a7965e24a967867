"""The broker stalls, hangs up and changes leaders while the services trade."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from aiokafka import errors

from testbed.api import Book
from testbed.stack import SERVICES, eventually
from tests.support.kafka_proxy import DELETE_RECORDS, EVERYTHING, FETCH, LIST_OFFSETS, PRODUCE
from tests.support.load import CheckedLoad
from tests.support.rpc import refused

pytestmark = pytest.mark.slow


def duplicates(cluster):
    return sum(cluster.metric(name, "crossbook_duplicates_dropped_total") for name in SERVICES)


def test_a_stalled_broker_ends_calls_in_time_and_service_resumes(cluster, put_in_front):
    proxy = put_in_front()
    cluster.configure(answer_seconds=3, stuck_seconds=4)
    with CheckedLoad(cluster.start_all()) as load:
        book = Book(load.api)
        ann = book.trader()

        def must_give_up(call):
            # Otherwise the caller would wait for a minute, and then get DEADLINE_EXCEEDED.
            with refused("UNAVAILABLE"):
                call()

        proxy.stalled = EVERYTHING
        calls = [
            lambda: book.sell(ann, 1, 2, time_in_force="TIME_IN_FORCE_IOC"),
            lambda: load.api.submit([{"cancel": {"account": ann, "order_id": "none"}}]),
            lambda: load.api.deposit(ann, book.base, 1),
            lambda: load.api.GetBalances(account=ann),
            lambda: list(load.api.StreamOrderBook(**book.names)),
            load.api.Sync,
        ]
        with ThreadPoolExecutor(len(calls)) as pool:
            list(pool.map(must_give_up, calls))
        cluster.await_unready("cannot use Kafka", *SERVICES)
        assert {cluster.get(name, "/healthz")[0] for name in SERVICES} == {200}

        proxy.stalled = ()
        load.advance()
        cluster.await_ready(*SERVICES)


def test_dropped_connections_and_lost_acknowledgements_double_nothing(cluster, put_in_front):
    proxy = put_in_front()
    with CheckedLoad(cluster.start_all()) as load:
        for _ in range(5):
            proxy.drop_connections()
            load.advance(2)

        # Stall until a service times its request out, and sends it again.
        proxy.stalled = [PRODUCE]
        eventually(lambda: any("no answer in" in cluster.log(name) for name in SERVICES))
        proxy.stalled = ()
        load.advance()
        eventually(lambda: duplicates(cluster), what="a repeated record to be dropped")


def test_trading_follows_leaders_and_brokers_that_move(cluster, put_in_front):
    proxy = put_in_front(brokers=3)
    # Frequent snapshots cause trims too. There is only one real broker, so there is one replica.
    cluster.configure(snapshot_bytes=4096, replication=1)
    with CheckedLoad(cluster.start_all()) as load:
        for _ in range(3):
            proxy.move_leaders()
            load.advance()

        proxy.replace_brokers()
        load.advance()

    assert proxy.served[DELETE_RECORDS]


def test_trading_outlasts_a_clusters_error_codes(cluster, put_in_front):
    proxy = put_in_front()
    with CheckedLoad(cluster.start_all()) as load:
        for request, error in [
            (PRODUCE, errors.NotEnoughReplicasAfterAppendError),
            (PRODUCE, errors.RequestTimedOutError),
            # A new leader answers this until its high watermark has caught up.
            (LIST_OFFSETS, errors.LeaderNotAvailableError),
            (LIST_OFFSETS, errors.UnknownError),
            (FETCH, errors.KafkaStorageError),
            (FETCH, errors.TopicAuthorizationFailedError),
        ]:
            proxy.errors[request] = [error.errno] * 6
            eventually(lambda: not proxy.errors[request])  # noqa: B023
            load.advance(2)


def test_a_consumer_that_is_alive_but_stuck_fails_its_health_check(cluster, put_in_front):
    with CheckedLoad(cluster.start_all()) as load:
        proxy = put_in_front()
        stuck = cluster.start("settlement", "stuck", stuck_seconds=2)
        eventually(lambda: cluster.shards_of(stuck) - {"registry-0"})

        proxy.stalled = [FETCH]
        cluster.await_unready("is stuck: records have waited", stuck)

        # The stuck replica releases its shards, and does not take the other's progress for its own.
        for _ in range(4):
            assert cluster.get(stuck, "/healthz")[0] == 503
            load.advance()
        eventually(lambda: cluster.metric(stuck, "crossbook_shard_reloads_total"))
        load.advance()
        assert cluster.get(stuck, "/healthz")[0] == 503

        proxy.stalled = ()
        cluster.await_ready(stuck)
        load.advance()


def test_sigterm_is_obeyed_while_the_broker_is_stalled(cluster, put_in_front):
    proxy = put_in_front()
    cluster.start_all()
    proxy.stalled = EVERYTHING
    cluster.await_unready("cannot use Kafka", *SERVICES)

    with ThreadPoolExecutor() as pool:
        list(pool.map(cluster.terminate, SERVICES))

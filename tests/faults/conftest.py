from contextlib import ExitStack

import pytest

from testbed.stack import KINDS, OUTSIDE_KAFKA, Stack
from tests.support.kafka_proxy import KafkaProxy
from tests.support.load import PARTITIONS


def _stack(kind, folder):
    """Yield a stack that is not started, and check afterwards that its logs are structured."""
    with Stack(kind, folder, partitions=PARTITIONS) as stack:
        yield stack
        stack.print_logs()
        stack.check_logs()


@pytest.fixture(params=KINDS)
def stack(request, tmp_path):
    yield from _stack(request.param, tmp_path)


@pytest.fixture
def embedded(tmp_path):
    yield from _stack("embedded", tmp_path)


@pytest.fixture
def cluster(tmp_path):
    yield from _stack("kafka", tmp_path)


@pytest.fixture
def put_in_front(cluster):
    """Return a function that routes the services through a KafkaProxy with the given options."""
    if OUTSIDE_KAFKA:
        pytest.skip("the proxy stands only before the tests' own broker")
    with ExitStack() as proxies:

        def put_in_front(**options):
            proxy = proxies.enter_context(KafkaProxy(cluster.kafka_port, **options))
            cluster.configure(kafka=proxy.bootstrap)
            return proxy

        yield put_in_front

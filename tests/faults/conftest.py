from contextlib import ExitStack

import pytest

from testbed.stack import KINDS, OUTSIDE_KAFKA, Stack
from tests.support.kafka_front import KafkaFront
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
    """Return a function that routes the services through a KafkaFront with the given options."""
    if OUTSIDE_KAFKA:
        pytest.skip("the proxy stands only before the tests' own broker")
    with ExitStack() as fronts:

        def put_in_front(**options):
            front = fronts.enter_context(KafkaFront(cluster.kafka_port, **options))
            cluster.configure(kafka=front.bootstrap)
            return front

        yield put_in_front

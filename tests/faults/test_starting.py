"""Starting with something missing gives a one-line reason, never a traceback or a hang."""

import socket
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from aiokafka.errors import InvalidReplicationFactorError, NotControllerError
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from testbed.api import OPTIONS, Api, Book
from testbed.stack import OUTSIDE_KAFKA, SERVICES, eventually, free_port
from tests.support.kafka_proxy import CREATE_TOPICS
from tests.support.rpc import refused

pytestmark = pytest.mark.slow


def grpc_health(stack):
    with grpc.insecure_channel(stack.target, OPTIONS) as channel:
        answer = HealthStub(channel).Check(HealthCheckRequest(), timeout=30, wait_for_ready=True)
    return HealthCheckResponse.ServingStatus.Name(answer.status)


def await_reason(cluster, reason):
    cluster.await_unready(reason, *SERVICES)
    for name in SERVICES:
        assert cluster.get(name, "/healthz")[0] == 200
        assert reason in cluster.log(name)
    assert grpc_health(cluster) == "NOT_SERVING"
    with refused("UNAVAILABLE", saying=reason):
        Api(cluster.target, cluster.key).GetParams()


@pytest.mark.skipif(OUTSIDE_KAFKA is not None, reason="that broker is always there")
def test_services_say_what_is_missing_and_start_when_it_comes(cluster):
    for name in SERVICES:
        cluster.start(name)
    await_reason(cluster, f"cannot use Kafka at 127.0.0.1:{cluster.kafka_port}")
    # The reason is logged once, however often the service has retried.
    assert [event["event"] for event in cluster.events("matcher")] == ["starting", "not ready"]

    cluster.start_broker()
    await_reason(cluster, "run `crossbook init`")

    cluster.run("init").check_returncode()
    await_reason(cluster, f"cannot use Redis at 127.0.0.1:{cluster.redis_port}")

    cluster.start_redis()
    cluster.await_ready(*SERVICES)
    eventually(lambda: grpc_health(cluster) == "SERVING")
    Book(Api(cluster.target, cluster.key)).trader()


def test_a_service_that_is_waiting_for_its_broker_obeys_sigterm(cluster):
    cluster.start("gateway", kafka=f"127.0.0.1:{free_port()}")
    cluster.await_unready("cannot use Kafka", "gateway")

    cluster.terminate("gateway")


@pytest.mark.parametrize(("silent", "cause"), [(False, "refused"), (True, "no answer in 5 s")])
def test_init_without_a_broker_fails_in_one_line(cluster, silent, cause):
    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        if silent:
            nobody.listen()
        address = f"127.0.0.1:{nobody.getsockname()[1]}"

        result = cluster.run("init", kafka=address, wait=0)

    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert line.startswith(f"error: cannot use Kafka at {address}: ") and cause in line


def test_init_is_safe_to_repeat_and_to_race(cluster):
    cluster.start_broker()

    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda _: cluster.run("init", wait=30), range(3)))
    results.append(cluster.run("init", partitions=""))

    assert {(result.returncode, "error" in result.stderr) for result in results} == {(0, False)}
    (same,) = {result.stdout for result in results}
    assert "is ready, with 4 partitions" in same


def test_init_waits_for_a_cluster_to_hear_of_its_topics(cluster, put_in_front):
    cluster.start_broker()
    proxy = put_in_front(brokers=1)
    proxy.stale_metadata = 12
    assert cluster.run("init", wait=0).returncode == 0

    proxy.errors[CREATE_TOPICS] = [NotControllerError.errno]
    assert cluster.run("init", namespace="second", wait=30).returncode == 0

    proxy.errors[CREATE_TOPICS] = [InvalidReplicationFactorError.errno]
    three = ",".join([proxy.bootstrap, *(f"127.0.0.1:{free_port()}" for _ in range(2))])
    ran = cluster.run("init", namespace="third", kafka=three, wait=0)
    assert ran.returncode == 1 and "too few brokers for 3 copies" in ran.stderr


@pytest.mark.parametrize(
    ("command", "settings", "complaint"),
    [
        ("gateway", {"operator_key": ""}, "a gateway needs the operator's key"),
        ("gateway", {"operator_key": "two words"}, "printable ASCII with no spaces"),
        ("gateway", {"operator_key": "", "operator_key_file": "none"}, "cannot read"),
        ("gateway", {"operator_key_file": "none"}, "both set; keep one"),
        ("gateway", {"listen": "50051"}, "is not HOST:PORT"),
        ("matcher", {"kafka": ""}, "no broker is set"),
        ("matcher", {"redis": ""}, "no Redis is set"),
        ("matcher", {"redis": "127.0.0.1:1"}, "not a URL such as redis://"),
        ("matcher", {"redis": "redis://127.0.0.1:1?tls=yes"}, "not a URL such as redis://"),
        ("matcher", {"redis_ca": "roots.pem"}, "start the --redis URL with rediss://"),
        ("init", {"kafka_ca": "none.pem"}, "cannot load the TLS files"),
        ("init", {"kafka_key": "key.pem"}, "give --kafka-cert too"),
        ("init", {"kafka_username": "ann"}, "needs both"),
    ],
)
def test_a_bad_setting_is_refused_by_name(cluster, command, settings, complaint):
    result = cluster.run(command, **settings)

    assert result.returncode in (1, 2)
    assert complaint in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("setting", ["listen", "metrics_listen"])
def test_a_port_in_use_is_named(embedded, setting):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        status, reason = embedded.await_exit(embedded.start("up", **{setting: address}))

    assert status == 1 and address in reason and "in use" in reason


def test_up_makes_a_private_key_and_keeps_it(embedded):
    embedded.configure(operator_key="")
    embedded.start_all()
    file = embedded.folder / "data/operator.key"
    key = file.read_text().strip()

    embedded.restart("up")

    Api(embedded.target, key).Sync()
    for wrong in ("", embedded.key):
        with refused("UNAUTHENTICATED"):
            Api(embedded.target, wrong).Sync()
    assert len(key) >= 32 and file.stat().st_mode & 0o777 == 0o600
    assert str(file) in embedded.log("up") and key not in embedded.log("up")


def test_up_refuses_a_key_file_that_holds_no_key(embedded):
    (embedded.folder / "data").mkdir()
    (embedded.folder / "data/operator.key").write_text("clé", encoding="utf-16")

    status, reason = embedded.await_exit(embedded.start("up", operator_key=""))

    assert status == 1 and "delete it to have a new key made" in reason

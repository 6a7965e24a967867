"""These tests cover TLS, and gRPC's standard health and reflection services."""

import grpc
import pytest
import trustme
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from testbed.api import METHODS, OPTIONS, Api
from testbed.stack import KINDS, Stack, eventually
from tests.support.rpc import refused

SERVICES = {method.containing_service.full_name for method in METHODS.values()}
HEALTH = health_pb2.HealthCheckResponse


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


def tls_files(authority, folder):
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    issued.private_key_pem.write_to_path(folder / "key.pem")
    return {"tls_cert": folder / "cert.pem", "tls_key": folder / "key.pem"}


def trusting(authority, stack):
    credentials = grpc.ssl_channel_credentials(authority.cert_pem.bytes())
    return grpc.secure_channel(stack.target, credentials, OPTIONS)


@pytest.fixture(scope="module", params=KINDS)
def secured(request, authority, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    with Stack(request.param, folder, partitions=1, **tls_files(authority, folder)) as stack:
        yield stack.start_all()


@pytest.fixture
def channel(authority, secured):
    with trusting(authority, secured) as opened:
        yield opened


def health(channel, service=""):
    request = health_pb2.HealthCheckRequest(service=service)
    return health_pb2_grpc.HealthStub(channel).Check(request, timeout=60).status


def test_calls_and_streams_go_over_tls(secured, channel):
    api = Api(secured.target, secured.key, channel)
    updates = api.StreamAccount(account="ann")
    next(updates)

    api.deposit("ann", "ucore", 5)

    assert next(updates).updates[0].balance.total == "5"


def test_a_tls_gateway_serves_neither_plain_text_nor_a_client_of_another_authority(secured):
    plain = grpc.insecure_channel(secured.target, OPTIONS)
    for channel in (plain, trusting(trustme.CA(), secured)):
        with channel, refused("UNAVAILABLE"):
            health(channel)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "saying"),
    [
        (lambda files: files.pop("tls_key"), "needs both --tls-cert and --tls-key"),
        (lambda files: files["tls_key"].unlink(), "cannot read the TLS files"),
        (lambda files: files["tls_key"].write_text("not a key"), "not a PEM pair"),
    ],
    ids=["no key", "missing file", "not PEM"],
)
def test_bad_tls_files_stop_the_start(authority, tmp_path, spoil, saying):
    files = tls_files(authority, tmp_path)
    spoil(files)
    stack = Stack("embedded", tmp_path, **files)

    result = stack.run("up", listen=stack.target)

    assert result.returncode
    assert saying in result.stderr
    assert "Traceback" not in result.stderr


def test_health_needs_no_key_and_knows_each_service(channel):
    eventually(lambda: health(channel) == HEALTH.SERVING)
    assert {health(channel, service) for service in SERVICES} == {HEALTH.SERVING}
    with refused("NOT_FOUND"):
        health(channel, "crossbook.v1.Lending")


def test_reflection_describes_every_rpc(channel):
    database = ProtoReflectionDescriptorDatabase(channel)
    pool = DescriptorPool(database)

    assert SERVICES | {"grpc.health.v1.Health"} <= set(database.get_services())
    described = {one.name for name in SERVICES for one in pool.FindServiceByName(name).methods}
    assert described == METHODS.keys()


def test_a_gateway_with_no_broker_is_not_serving_and_says_why(tmp_path):
    with Stack("kafka", tmp_path) as stack:
        stack.configure(kafka=f"127.0.0.1:{stack.kafka_port}")
        stack.start("gateway")
        api = Api(stack.target, stack.key)

        with refused("UNAVAILABLE", "not ready"):
            api.GetParams()
        assert health(api.channel) == HEALTH.NOT_SERVING

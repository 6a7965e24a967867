"""Tests TLS and SASL to Kafka, and TLS and a password to Redis. A KafkaProxy plays the broker."""

import asyncio
import secrets
import shutil
import ssl

import pytest
import trustme
from redis import Redis

from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings
from crossbook_bus.adapters.redis import RedisSettings, RedisStore
from crossbook_bus.errors import Fault, Unavailable
from crossbook_bus.runtime.delivery import read_range
from crossbook_bus.topology import Address
from crossbook_common.sharding import REGISTRY_SHARD
from testbed.api import Api
from testbed.stack import SERVICES, eventually, free_port, listens
from tests.support.kafka_proxy import MECHANISMS
from tests.support.load import CheckedLoad

pytestmark = pytest.mark.slow

KAFKA_PASSWORD, REDIS_PASSWORD, WRONG = (f"{secrets.token_hex(8)}/@#" for _ in range(3))


@pytest.fixture
def pem(tmp_path):
    """Return the PEM files' paths by name. The server's certificate is for 127.0.0.1 alone."""
    authority = trustme.CA()
    server, client = authority.issue_cert("127.0.0.1"), authority.issue_cert("client.test")
    blobs = {
        "ca": authority.cert_pem,
        "other ca": trustme.CA().cert_pem,
        "server": server.private_key_and_cert_chain_pem,
        "client": client.cert_chain_pems[0],
        "client key": client.private_key_pem,
    }
    for name, blob in blobs.items():
        blob.write_to_path(tmp_path / f"{name}.pem")
    return {name: tmp_path / f"{name}.pem" for name in blobs}


@pytest.fixture
def secure_broker(cluster, put_in_front, pem):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pem["ca"])
    context.load_cert_chain(pem["server"])
    context.verify_mode = ssl.CERT_REQUIRED
    cluster.start_broker()
    return put_in_front(tls=context, login=("crossbook", KAFKA_PASSWORD)).bootstrap


@pytest.fixture
def secure_redis(cluster, pem):
    if not shutil.which("redis-server"):
        pytest.skip("the Valkey that pip installs has no TLS")
    port = free_port()
    cluster.start_redis(
        *("--requirepass", REDIS_PASSWORD, "--tls-port", port, "--tls-auth-clients", "no"),
        *("--tls-cert-file", pem["server"], "--tls-key-file", pem["server"]),
    )
    eventually(lambda: listens(port))
    return f"rediss://127.0.0.1:{port}"


async def whole_log(cluster):
    log = KafkaLog(KafkaSettings(f"127.0.0.1:{cluster.kafka_port}", cluster.namespace))
    counts = await log.partitions()
    ends = await log.ends([Address(topic, n) for topic in counts for n in range(counts[topic])])
    ranges = [await read_range(log, address, 0, end) for address, end in ends.items()]
    await log.close()
    return b"".join(record for records in ranges for _, record in records)


def test_secrets_from_files_open_every_server_and_are_written_nowhere(
    cluster, secure_broker, secure_redis, pem
):
    given = {
        "operator_key": (cluster.key, "utf-8-sig"),
        "kafka_password": (KAFKA_PASSWORD, "utf-16"),
        "redis_password": (REDIS_PASSWORD, "ascii"),
    }
    for name, (secret, encoding) in given.items():
        (cluster.folder / name).write_text(f"{secret}\r\n", encoding=encoding)
        cluster.configure(**{name: "", f"{name}_file": name})
    cluster.configure(redis=secure_redis, redis_ca=pem["ca"], kafka_username="crossbook")
    cluster.configure(kafka_ca=pem["ca"], kafka_cert=pem["client"], kafka_key=pem["client key"])
    cluster.run("init").check_returncode()
    cluster.await_ready(*map(cluster.start, SERVICES))

    with CheckedLoad(cluster) as load:
        account_key = load.api.CreateApiKey(account="ann").key
        Api(cluster.target, account_key).GetBalances()

    with Redis(host="127.0.0.1", port=cluster.redis_port, password=REDIS_PASSWORD) as redis:
        stored = str([redis.hgetall(key) for key in redis.scan_iter(_type="hash")])
    bus = asyncio.run(whole_log(cluster)).decode(errors="replace")
    shown = "".join(cluster.log(name) + cluster.get(name, "/metrics")[1] for name in SERVICES)
    assert load.tally in bus and load.tally in stored
    for secret in (cluster.key, KAFKA_PASSWORD, REDIS_PASSWORD, account_key[-48:]):
        assert secret not in bus + stored + shown


async def reach_kafka(**settings):
    log = KafkaLog(KafkaSettings(**settings))
    try:
        return await log.partitions()
    finally:
        await log.close()


async def test_kafka_takes_each_mechanism_and_says_why_it_refuses(secure_broker, pem):
    right = {
        "servers": secure_broker,
        "ca_file": pem["ca"],
        "cert_file": pem["client"],
        "key_file": pem["client key"],
        "username": "crossbook",
        "password": KAFKA_PASSWORD,
    }
    no_tls = {"ca_file": None, "cert_file": None, "key_file": None}
    for mechanism in MECHANISMS:
        assert await reach_kafka(**right, sasl_mechanism=mechanism) == {}

    for wrong, cause in [
        *[
            ({"password": WRONG, "sasl_mechanism": one}, "Invalid credentials")
            for one in MECHANISMS
        ],
        ({"username": None, "password": None}, "check that its listener takes SSL"),
        ({"ca_file": pem["other ca"]}, "certificate verify failed"),
        ({**no_tls, "tls": True}, "certificate verify failed"),
        ({"servers": secure_broker.replace("127.0.0.1", "localhost")}, "Hostname mismatch"),
        (no_tls, "check that its listener takes SASL_PLAINTEXT"),
    ]:
        with pytest.raises(Unavailable, match=cause) as caught:
            await reach_kafka(**right | wrong)
        assert WRONG not in str(caught.value) and KAFKA_PASSWORD not in str(caught.value)


async def reach_redis(**settings):
    store = RedisStore(RedisSettings(**settings))
    try:
        return await store.offsets([REGISTRY_SHARD])
    finally:
        await store.close()


async def test_redis_says_why_it_refuses(secure_redis, pem):
    right = {"url": secure_redis, "ca_file": pem["ca"], "password": REDIS_PASSWORD}
    assert await reach_redis(**right) == {REGISTRY_SHARD: -1}

    for wrong, cause in [
        ({"password": WRONG}, "invalid username-password"),
        ({"password": None, "url": secure_redis.replace("//", f"//:{WRONG[:16]}@")}, "invalid"),
        ({"password": None}, "(?i)authenticat"),
        ({"ca_file": pem["other ca"]}, "certificate verify failed"),
        ({"ca_file": None}, "certificate verify failed"),
        ({"url": secure_redis.replace("127.0.0.1", "localhost")}, "Hostname mismatch"),
    ]:
        with pytest.raises(Unavailable, match=cause) as caught:
            await reach_redis(**right | wrong)
        assert WRONG[:16] not in str(caught.value) and REDIS_PASSWORD not in str(caught.value)


@pytest.mark.parametrize("password", ["1234/secret", "1234#secret", "1234?secret", "se[cret"])
def test_a_password_that_breaks_its_url_is_not_repeated(password):
    with pytest.raises(Fault, match="--redis-password-file") as caught:
        RedisStore(RedisSettings(f"redis://localhost:{password}@127.0.0.1:1"))

    assert "1234" not in str(caught.value) and "cret" not in str(caught.value)

import secrets
import shutil
from contextlib import closing

import pytest

from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings
from crossbook_bus.adapters.redis import RedisSettings, RedisStore
from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.formats import NEWEST
from crossbook_bus.topology import Topology
from crossbook_common.sharding import ROLES
from testbed.stack import Stack, valkey_server

TOPICS = Topology("test", 2, ROLES, NEWEST, NEWEST).topics()


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Stack("kafka", tmp_path_factory.mktemp("broker")) as stack:
        stack.start_broker()
        yield stack


@pytest.fixture(scope="module")
def redis_urls(tmp_path_factory):
    """Map each server that is installed to its URL."""
    with (
        Stack("kafka", tmp_path_factory.mktemp("valkey")) as valkey,
        Stack("kafka", tmp_path_factory.mktemp("redis")) as redis,
    ):
        valkey.start_redis(server=valkey_server())
        urls = {"valkey": valkey.env["CROSSBOOK_REDIS"]}
        if server := shutil.which("redis-server"):
            redis.start_redis(server=server)
            urls["redis"] = redis.env["CROSSBOOK_REDIS"]
        yield urls


@pytest.fixture
async def database(tmp_path):
    with closing(Sqlite(tmp_path)) as database:
        await database.create(TOPICS)
        yield database


@pytest.fixture
async def kafka_log(broker):
    log = KafkaLog(KafkaSettings(broker.env["CROSSBOOK_KAFKA"], f"test-{secrets.token_hex(4)}"))
    await log.create(TOPICS)
    yield log
    await log.close()


@pytest.fixture(params=["database", "kafka_log"], ids=["sqlite", "kafka"])
def log(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
async def connect(redis_urls):
    """Return a function that connects a new store to a server. They all share one namespace."""
    namespace, stores = secrets.token_hex(4), []

    def connect(server):
        if server not in redis_urls:
            pytest.skip("redis-server is not installed")
        stores.append(RedisStore(RedisSettings(redis_urls[server], namespace)))
        return stores[-1]

    yield connect
    for store in stores:
        await store.close()


@pytest.fixture(params=["sqlite", "valkey", "redis"])
def store(request):
    if request.param == "sqlite":
        return request.getfixturevalue("database")
    return request.getfixturevalue("connect")(request.param)

"""A process that cannot serve safely must stop with a clear message, and damage nothing."""

import asyncio
import resource
import sqlite3
import subprocess
from contextlib import closing, suppress

import grpc
import orjson
import pytest
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource
from redis import Redis

from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings
from crossbook_bus.formats import NEWEST
from crossbook_bus.partitioning import partition_of
from crossbook_bus.row_keys import METADATA
from crossbook_bus.topology import GENESIS, GENESIS_LOG, Address
from crossbook_common.sharding import MATCHER, SETTLEMENT
from testbed.api import Api, Book
from testbed.stack import SERVICES, eventually, free_port
from tests.support.load import PARTITIONS, CheckedLoad

pytestmark = pytest.mark.slow

VERSION = NEWEST.version
NEWER = f"has format version {VERSION + 1}, and this release reads up to version {VERSION}"


def trade_and_stop(stack, *names):
    """Return an account, and a check that its order and balances are as they were."""
    api = Api(stack.start_all().target, stack.key)
    api.lift_limits()
    book = Book(api)
    ann = book.trader(funds=100)
    order = book.sell(ann, 7, 2)
    for name in names:
        stack.terminate(name)

    def check_intact():
        for name in names:
            stack.start_again(name)
        stack.await_ready(*names)
        assert api.GetOrder(account=ann, order_id=order.order_id).order == order
        assert api.balances(ann) == {book.base: (100, 7), book.quote: (100, 0)}
        stack.audit()

    return ann, check_intact


def refusal(stack, command, **settings):
    status, reason = stack.await_exit(stack.start(command, f"{command}-again", **settings))
    assert status == 1
    return reason


def sql(stack, script=""):
    """Run the script on the exchange's file, and return a dump of the file."""
    with closing(sqlite3.connect(stack.folder / "data/crossbook.db")) as database:
        database.executescript(script)
        return list(database.iterdump())


def checkpoints(cluster, role):
    with Redis(host="127.0.0.1", port=cluster.redis_port) as redis:
        return {key: redis.hgetall(key) for key in redis.keys(f"{cluster.namespace}:{role}-?")}


def administer(cluster, change):
    async def connect():
        admin = AIOKafkaAdminClient(bootstrap_servers=cluster.env["CROSSBOOK_KAFKA"])
        log = KafkaLog(KafkaSettings(cluster.env["CROSSBOOK_KAFKA"], cluster.namespace))
        await admin.start()
        try:
            await change(admin, log)
        finally:
            await admin.close()
            await log.close()

    asyncio.run(connect())


def test_up_refuses_another_partition_count_a_newer_file_and_a_short_log(embedded):
    _, check_intact = trade_and_stop(embedded, "up")
    original = sql(embedded)
    # A new history database would ask every shard to open its ledger.
    for file in embedded.folder.glob("data/history.db*"):
        file.unlink()

    assert "created with 4 partitions, not 5" in refusal(embedded, "up", partitions=5)

    sql(embedded, f"PRAGMA user_version = {VERSION + 1}")
    assert NEWER in refusal(embedded, "up")
    assert sql(embedded, f"PRAGMA user_version = {VERSION}") == original

    short = sql(
        embedded,
        """
        CREATE TABLE lost AS SELECT log.* FROM log JOIN partitions ON id = partition_id
        WHERE topic = 'matcher' AND partition = 3 AND offset >= checkpoint - 1;
        DELETE FROM log WHERE (partition_id, offset) IN (SELECT partition_id, offset FROM lost);
        """,
    )
    assert "the log of matcher-3 ends at offset" in refusal(embedded, "up")
    assert sql(embedded) == short

    regrown = sql(embedded, "INSERT INTO log SELECT partition_id, offset, x'7b7d' FROM lost")
    assert "it was cut short and has grown again" in refusal(embedded, "up")
    assert sql(embedded) == regrown
    sql(embedded, "DELETE FROM log WHERE record = x'7b7d'")
    sql(embedded, "INSERT INTO log SELECT * FROM lost; DROP TABLE lost")

    check_intact()


def test_up_refuses_a_file_that_is_not_an_exchange(embedded):
    file = embedded.folder / "data/crossbook.db"
    file.parent.mkdir()
    file.write_text("somebody's notes\n" * 100)

    assert "file is not a database; check --data-dir" in refusal(embedded, "up")
    assert file.read_text() == "somebody's notes\n" * 100


def test_a_second_up_on_the_same_folder_is_refused(embedded):
    with CheckedLoad(embedded.start_all()) as load:
        reason = refusal(embedded, "up", listen=f"127.0.0.1:{free_port()}")

        assert "another `crossbook up` is using" in reason
        load.advance()


def test_services_refuse_a_changed_partition_count(cluster):
    trade_and_stop(cluster, *SERVICES)
    before = checkpoints(cluster, "*")

    assert "created with 4 partitions, not 5" in cluster.run("init", partitions=5).stderr

    grown = {f"{cluster.namespace}.{SETTLEMENT}": NewPartitions(6)}
    administer(cluster, lambda admin, _: admin.create_partitions(grown))
    complaint = "the topic settlement has 6 partitions, but the exchange was created with 4"
    eventually(lambda: complaint in cluster.run("init").stderr)
    for name in SERVICES:
        assert complaint in refusal(cluster, name)
    assert checkpoints(cluster, "*") == before != {}


def test_a_log_that_has_lost_records_stops_its_service(cluster):
    trade_and_stop(cluster, "gateway", "expiry", "matcher")

    async def empty_the_topic(admin, log):
        await admin.delete_topics([f"{cluster.namespace}.{SETTLEMENT}"])
        cluster.await_unready("cannot use Kafka", "settlement")
        assert SETTLEMENT not in await log.partitions(), "the service has created the topic"
        await log.create({SETTLEMENT: PARTITIONS})

    administer(cluster, empty_the_topic)

    status, reason = cluster.await_exit("settlement")
    assert status == 1 and "records that were answered are missing" in reason
    before = checkpoints(cluster, SETTLEMENT)
    # The last owner may have written the time to an idle inbox, so that need not be empty.
    assert "before its checkpoint" in refusal(cluster, "settlement")
    assert checkpoints(cluster, SETTLEMENT) == before != {}


def test_a_newer_checkpoint_or_record_stops_its_service(cluster):
    ann, check_intact = trade_and_stop(cluster, "settlement")
    with Redis(host="127.0.0.1", port=cluster.redis_port) as redis:
        key = f"{cluster.namespace}:{SETTLEMENT}-{partition_of(ann, PARTITIONS)}"
        metadata = redis.hget(key, METADATA)
        redis.hset(key, METADATA, orjson.dumps({**orjson.loads(metadata), "format": VERSION + 1}))
        before = redis.hgetall(key)

        assert NEWER in refusal(cluster, "settlement")

        assert redis.hgetall(key) == before
        redis.hset(key, METADATA, metadata)
    check_intact()

    record = (Address(MATCHER, 0), orjson.dumps({"format": VERSION + 1}))
    administer(cluster, lambda _, log: log.append([record]))
    status, reason = cluster.await_exit("matcher")
    assert status == 1 and NEWER in reason
    # It stops at the same offset again, so the record was not skipped.
    assert refusal(cluster, "matcher") == reason


def test_an_exchange_that_a_newer_release_created_is_refused(cluster):
    async def create(_, log):
        await log.create({GENESIS: 1})
        await log.append([(GENESIS_LOG, orjson.dumps({"format": VERSION + 1}))])

    cluster.start_servers()
    administer(cluster, create)

    assert NEWER in cluster.run("init").stderr
    assert NEWER in refusal(cluster, "gateway")


def test_init_refuses_an_inbox_that_kafka_would_empty_by_age(cluster):
    cluster.start_broker()
    week = {"retention.ms": "604800000"}
    by_hand = NewTopic(f"{cluster.namespace}.registry", 1, 1, topic_configs=week)
    administer(cluster, lambda admin, _: admin.create_topics([by_hand]))

    result = cluster.run("init")

    assert result.returncode == 1
    assert "registry has retention.ms=604800000" in result.stderr


def test_init_warns_of_replies_that_outlive_their_retention(cluster):
    cluster.start_broker()
    week = {"retention.ms": "600000", "segment.ms": "604800000"}
    older = NewTopic(f"{cluster.namespace}.replies", PARTITIONS, 1, topic_configs=week)
    administer(cluster, lambda admin, _: admin.create_topics([older]))

    result = cluster.run("init")

    (warning,) = [line for line in result.stderr.splitlines() if "segment.ms" in line]
    assert result.returncode == 0 and warning.endswith("set segment.ms=60000")
    assert warning.startswith(f"warning: {cluster.namespace}.replies: ")


def test_init_makes_a_lone_brokers_topics_sync(cluster):
    async def check_flushes(admin, _):
        names = [f"{cluster.namespace}.{topic}" for topic in ("settlement", "genesis", "feed")]
        (found,) = await admin.describe_configs([ConfigResource("TOPIC", one) for one in names])
        settings = [{name: value for name, value, *_ in one[-1]} for one in found.resources]
        assert [one["flush.messages"] == "1" for one in settings] == [True, True, False]

    cluster.start_broker()

    assert cluster.run("init", unsynced=0).returncode == 0
    administer(cluster, check_flushes)


def test_topics_that_can_lose_an_answer_are_refused_unless_that_is_allowed(cluster):
    cluster.start_servers()
    assert cluster.run("init", unsynced=1).returncode == 0

    for command in ("init", "upgrade"):
        ran = cluster.run(command, unsynced=0)
        assert ran.returncode == 1 and "--unsynced" in ran.stderr
        assert "every topic: one copy, not synced" in ran.stderr
    assert cluster.run("upgrade", unsynced=1).returncode == 0


@pytest.fixture
def small_disk(embedded):
    folder = embedded.folder / "data"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a tmpfs needs privileges")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_full_disk_stops_up_and_loses_nothing(embedded, small_disk):
    with CheckedLoad(embedded.start_all()) as load:
        with suppress(OSError), (small_disk / "ballast").open("wb", buffering=0) as ballast:
            while True:
                ballast.write(bytes(2**20))

        status, reason = embedded.await_exit("up")

        assert status == 1 and "disk is full; free some space" in reason
        assert "disk is full" in refusal(embedded, "up", listen=f"127.0.0.1:{free_port()}")
        (small_disk / "ballast").unlink()
        embedded.start_again("up")
        load.advance()


@pytest.mark.parametrize("name", ["crossbook.db", "crossbook.db-wal"])
def test_up_answers_nothing_once_its_file_has_been_taken_away(embedded, name):
    api = Api(embedded.start_all().target, embedded.key, timeout=5)
    ann, file = (book := Book(api)).trader(funds=5), embedded.folder / "data" / name
    file.rename(away := embedded.folder / "away")

    with pytest.raises(grpc.RpcError):
        api.deposit(ann, book.base, 1)
    status, reason = embedded.await_exit("up")

    assert status == 1 and f"{name} has been deleted, moved or replaced" in reason
    if name == "crossbook.db":
        assert "but no crossbook.db; put that back" in refusal(embedded, "up")
        # The moved file must be complete without its WAL.
        for stale in file.parent.glob("crossbook.db-*"):
            stale.unlink()
    away.rename(file)
    embedded.start_again("up"), embedded.await_ready("up")
    assert api.balances(ann)[book.quote] == (5, 0)
    embedded.audit()


def test_a_backup_that_is_put_in_place_under_up_stays_as_it_was(embedded):
    api = Api(embedded.start_all().target, embedded.key)
    ann, file = (book := Book(api)).trader(funds=5), embedded.folder / "data/crossbook.db"
    with closing(sqlite3.connect(file)) as live:
        live.execute("VACUUM INTO ?", [str(backup := embedded.folder / "backup.db")])
    api.deposit(ann, book.base, 1)

    backup.rename(file)

    assert embedded.await_exit("up")[0] == 1
    embedded.start_again("up"), embedded.await_ready("up")
    assert api.balances(ann)[book.base] == (5, 0)


def test_an_exchange_with_its_history_elsewhere_does_not_start_without_it(embedded):
    embedded.configure(database=f"sqlite:///{embedded.folder}/elsewhere.db")
    embedded.start_all().terminate("up")
    del embedded.env["CROSSBOOK_DATABASE"]

    for command in ("up", "audit", "open-books"):
        ran = embedded.run(command)
        assert ran.returncode == 2 and "keeps its history in another database" in ran.stderr
    assert not (embedded.folder / "data/history.db").exists()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_write_that_fails_halfway_stops_up_and_loses_nothing(embedded):
    with CheckedLoad(embedded.start_all()) as load:
        limit = (embedded.folder / "data/crossbook.db-wal").stat().st_size // 2 + 1234
        resource.prlimit(embedded.processes["up"].pid, resource.RLIMIT_FSIZE, (limit, limit))

        status, reason = embedded.await_exit("up")

        assert status == 1 and "the disk is full or failing" in reason
        embedded.start_again("up")
        load.advance()

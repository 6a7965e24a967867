"""These tests move embedded exchanges to Kafka and Redis with `crossbook migrate`."""

import asyncio
import shutil
from contextlib import closing
from itertools import count

import pytest
from redis import Redis

from crossbook_app.repair import migrate
from crossbook_app.serve.distributed import connected
from crossbook_bus.adapters.kafka import KafkaLog, KafkaSettings
from crossbook_bus.adapters.redis import RedisSettings, RedisStore
from crossbook_bus.adapters.sqlite import Sqlite
from crossbook_bus.errors import Unavailable
from crossbook_bus.row_keys import METADATA
from crossbook_bus.runtime import genesis
from crossbook_bus.topology import Address
from crossbook_common.sharding import ROLES
from crossbook_common.values import row_keys
from crossbook_history.database import HistoryDatabase, parse_url
from testbed.api import Api, Book, fresh
from testbed.stack import SERVICES, Stack, eventually
from testbed.storage import checkpoints, put_row, wipe_store
from tests.formats.fixture import unpack
from tests.support.history import adds_up, lines
from tests.support.load import PARTITIONS, CheckedLoad
from tests.support.rpc import refused

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with Stack("kafka", tmp_path_factory.mktemp("servers")) as stack:
        stack.start_servers()
        yield stack


@pytest.fixture
def source(tmp_path):
    with Stack("embedded", tmp_path, partitions=PARTITIONS) as stack:
        yield stack


@pytest.fixture
def target(servers, source):
    """Yield a Kafka stack with the source's address and operator's key."""
    (folder := source.folder / "target").mkdir()
    shared = {name: servers.env[f"CROSSBOOK_{name.upper()}"] for name in ("kafka", "redis")}
    with Stack("kafka", folder, operator_key=source.key, **shared) as stack:
        stack.target, stack.key = source.target, source.key
        yield stack


def move(source, target, **settings):
    """Run `migrate`, which leaves the history behind unless the target has a database."""
    settings.setdefault("leave_history", "CROSSBOOK_DATABASE" not in target.env)
    return target.run("migrate", "--data-dir", source.folder / "data", **settings)


def settings_of(stack):
    return (
        KafkaSettings(stack.env["CROSSBOOK_KAFKA"], stack.namespace, unsynced=True),
        RedisSettings(stack.env["CROSSBOOK_REDIS"], stack.namespace),
    )


async def move_here(folder, target, history=None):
    """Migrate in this process, where a test can inject faults."""
    with closing(Sqlite(folder)) as source:
        async with connected(*settings_of(target)) as (log, store, _):
            return await migrate.migrate(folder, source, log, store, history, print, not history)


def totals(stack):
    """Return the audit's lines on balances and orders, which need no history."""
    printed = stack.run("audit").stdout
    assert "DISCREPANCY" not in printed and "open orders" in printed
    return printed.partition("open orders")[0]


def state(stack):
    """Return the checkpoints without the ledger's rows, which go if the history stays behind."""
    return {
        shard: {key: row for key, row in rows.items() if key[0] not in (METADATA, row_keys.EMITTER)}
        for shard, rows in checkpoints(stack).items()
    }


def test_an_exchange_moves_whole_and_trades_on(source, target):
    api = Api(source.start_all().target, source.key)
    api.lift_limits()
    book = Book(api)
    ann, bob, cat = (book.trader(funds=100) for _ in range(3))
    first, second = book.sell(bob, 10, 2), book.sell(ann, 10, 2)
    key = api.CreateApiKey(account=cat).key
    wire = {"account": cat, "coin": {"denom": book.quote, "amount": "7"}, "reference": "wire"}
    api.Deposit(**wire)
    identity = api.GetIdentity().exchange_id
    assert "another `crossbook up` is using" in move(source, target).stderr
    source.kill("up")
    target.run("init", partitions=PARTITIONS).check_returncode()

    moved = move(source, target)

    assert (moved.returncode, moved.stdout.count("audits clean: 2 assets, 3 funded")) == (0, 2)
    assert "its history stays behind" in moved.stdout
    assert state(target) == state(source)
    assert "was already" in move(source, target).stdout
    assert "moved to other topics" in move(source, target, namespace=fresh("other")).stderr
    assert "has been moved to Kafka" in source.await_exit(source.start("up"))[1]

    # Kafka alone is enough.
    wipe_store(target)
    target.await_ready(*map(target.start, SERVICES))
    api.Deposit(**wire)
    assert Book(api.with_key(key), book.base, book.quote).buy(cat, 15, 2).sent == "30"
    assert api.balances(cat) == {book.base: (115, 0), book.quote: (77, 0)}
    orders = [api.GetOrder(account=one.account, order_id=one.order_id) for one in (first, second)]
    assert [one.order.sent for one in orders] == ["10", "5"]
    with refused("ALREADY_EXISTS"):
        book.sell(bob, 1, 3, order_id=first.order_id)
    assert api.GetIdentity().exchange_id == identity
    assert "was already" in move(source, target).stdout
    target.audit()


def test_an_exchange_that_was_killed_under_trading_moves_and_loses_nothing(source, target):
    with CheckedLoad(source.start_all()) as load:
        source.kill("up")
        move(source, target).check_returncode()
        target.await_ready(*map(target.start, SERVICES))
        load.stack = target
        load.advance()


def test_the_history_moves_with_it_and_goes_on(source, target, postgres):
    api = Api(source.start_all().target, source.key)
    api.lift_limits()
    book = Book(api)
    ann, bob = book.trader(), book.trader()
    book.sell(bob, 10, 2), book.buy(ann, 3, 2)
    before = lines(api, ann), api.ListActions().actions
    book.buy(bob, 1, 2)
    source.kill("up")
    target.configure(database=postgres.new_database())

    move(source, target).check_returncode()

    target.await_ready(*map(target.start, (*SERVICES, "history")))
    assert (lines(api, ann), api.ListActions().actions) == before
    book.buy(ann, 2, 2)
    assert adds_up(api, ann) and adds_up(api, bob)
    assert [one.trade.quantity for one in api.ExportTrades().trades] == ["3", "1", "2"]
    target.audit()

    # An empty database must not take the new log for a complete one.
    target.kill("history"), target.configure(database=postgres.new_database())
    target.restart("gateway"), target.start("history")
    target.await_unready("the database has no books", "history")
    target.run("open-books").check_returncode()
    target.await_ready("history")
    assert len(lines(api, ann)) == 2 and adds_up(api, ann)


def test_with_no_database_it_stops_before_it_writes_anything(source, target):
    unpack("v2", folder := source.folder / "data")
    before = (folder / "crossbook.db").read_bytes()

    ran = move(source, target, leave_history=False)

    assert ran.returncode == 1 and "--database" in ran.stderr and "--leave-history" in ran.stderr
    assert (folder / "crossbook.db").read_bytes() == before
    assert "do not exist yet" in target.run("audit").stderr
    assert move(source, target, database="sqlite:///other.db").returncode == 2


def test_a_history_that_is_already_in_the_targets_database_goes_on_there(
    source, target, postgres, monkeypatch
):
    url, folder = postgres.new_database(), source.folder / "data"
    source.configure(database=url, partitions=1), target.configure(database=url)
    api = Api(source.start_all().target, source.key)
    ann = (book := Book(api)).trader()
    before = lines(api, ann)
    source.kill("up")
    (folder / "history.db").touch()
    assert "both the database and" in move(source, target).stderr
    (folder / "history.db").unlink()

    async def cut_off_last(log, topology, is_done):
        if is_done:
            raise InterruptedError
        await record_arrival(log, topology, is_done)

    record_arrival = genesis.record_incoming_exchange
    monkeypatch.setattr(genesis, "record_incoming_exchange", cut_off_last)
    with pytest.raises(InterruptedError), closing(HistoryDatabase(parse_url(url))) as history:
        asyncio.run(move_here(folder, target, history))
    move(source, target).check_returncode()

    target.await_ready(*map(target.start, (*SERVICES, "history")))
    api.deposit(ann, book.base, 1)
    assert lines(api, ann)[:-1] == before and adds_up(api, ann)
    target.audit()


@pytest.mark.parametrize("fixture", ["v1", "v2"])
def test_each_stored_format_moves(source, target, fixture):
    unpack(fixture, source.folder / "data")

    move(source, target).check_returncode()

    target.audit()
    assert totals(target) == totals(source) and state(target) == state(source)


def test_a_move_that_is_cut_off_at_any_step_is_finished_by_the_next(source, target, monkeypatch):
    """Each attempt gets one more write through than the one before, until the last."""
    source.configure(partitions=1)
    Book(Api(source.start_all().target, source.key)).trader()
    source.terminate("up")
    folder, writes_left = source.folder / "data", 0

    def cutting_off(write):
        async def cut_off(*arguments):
            nonlocal writes_left
            if (writes_left := writes_left - 1) < 0:
                raise InterruptedError
            return await write(*arguments)

        return cut_off

    for port, name in [
        *((KafkaLog, n) for n in ("create", "append", "trim")),
        (RedisStore, "replace"),
    ]:
        monkeypatch.setattr(port, name, cutting_off(getattr(port, name)))

    async def attempt():
        try:
            return await move_here(folder, target)
        except InterruptedError:
            async with connected(*settings_of(target)) as (log, _, _):
                with pytest.raises(Unavailable):
                    await genesis.discover(log, ROLES)

    closed = []
    for allowed in count():
        writes_left = allowed
        if asyncio.run(attempt()):
            break
        closed.append((folder / "moved-to-kafka").exists())

    assert len(closed) > 20 and closed[-1] and not any(closed[:-1])
    assert state(target) == state(source)
    wipe_store(target)
    target.await_ready(*map(target.start, SERVICES))
    Api(target.target, target.key).Sync()
    assert totals(target) == totals(source)
    target.audit()


def test_the_copy_starts_though_the_broker_forgets_its_trims(source, target, monkeypatch):
    """Apache Kafka forgets a trim if it is killed within a minute of it."""
    unpack("v2", folder := source.folder / "data")
    monkeypatch.setattr(KafkaLog, "trim", lambda *_: asyncio.sleep(0))

    asyncio.run(move_here(folder, target))

    target.await_ready(*map(target.start, SERVICES))
    target.audit()


def test_a_target_in_use_is_refused_on_every_attempt(source, target):
    source.start_all().terminate("up")
    target.run("init", partitions=PARTITIONS).check_returncode()
    target.await_ready(target.start("gateway"))

    assert "a service is running on the target" in move(source, target).stderr

    target.terminate("gateway")
    with Redis.from_url(target.env["CROSSBOOK_REDIS"]) as redis:
        redis.hset(f"{target.namespace}:matcher-0", mapping={"@": 3, METADATA: "another's"})
        redis.zadd(f"{target.namespace}:matcher-0:index", {"@": 0})
    eventually(lambda: "another exchange's checkpoint of matcher-0" in move(source, target).stderr)
    assert not (source.folder / "data/moved-to-kafka").exists()


def test_a_target_that_is_not_empty_is_refused_and_the_source_stays_open(source, target):
    unpack("v1", source.folder / "data")
    shutil.copytree(source.folder / "data", source.folder / "twin")
    file = (source.folder / "data/crossbook.db").read_bytes
    before = checkpoints(source)

    def why(**settings):
        ran = move(source, target, **settings)
        assert ran.returncode == 1 and ran.stderr.count("\n") == 1
        return ran.stderr

    target.run("init", namespace=(wider := fresh("wider")), partitions=7).check_returncode()
    assert "not empty: its topics are not for" in why(namespace=wider)
    target.run("migrate", "--data-dir", source.folder / "twin").check_returncode()
    assert "not empty: an exchange has been moved there" in why()
    target.run("init", namespace=(used := fresh("used"))).check_returncode()
    target.run("upgrade", namespace=used).check_returncode()
    assert "has had records" in why(namespace=used)

    assert checkpoints(source) == before and file()[60:64] == (1).to_bytes(4)
    assert not (source.folder / "data/moved-to-kafka").exists()


def test_a_source_that_is_missing_or_fails_its_audit_is_not_moved(source, target):
    assert "there is no exchange in" in move(source, target).stderr
    unpack("v1", source.folder / "data")
    shard = Address("settlement", 0)
    key, row = next(item for item in checkpoints(source)[shard].items() if item[0][0] == "B")
    put_row(source, shard, key, '["9' + row[2:])

    ran = move(source, target)

    assert ran.returncode == 1 and "fails its audit, so nothing is moved" in ran.stderr
    assert "do not exist yet" in target.run("audit").stderr

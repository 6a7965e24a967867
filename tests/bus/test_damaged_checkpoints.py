"""A wrong row in the store must never reach a shard, and through it the log."""

import orjson
import pytest
from redis import Redis

from crossbook_bus.topology import Address
from crossbook_common.values import row_keys
from testbed.api import Api, Book
from testbed.stack import KINDS, Stack, eventually
from testbed.storage import checkpoints, put_row
from tests.support.rpc import refused

pytestmark = pytest.mark.slow

SHARD = Address("settlement", 0)


@pytest.fixture(scope="module", params=KINDS)
def stack(request, tmp_path_factory):
    settings = {"partitions": 1, "snapshot_bytes": 4096}
    with Stack(request.param, tmp_path_factory.mktemp(request.param), **settings) as stack:
        yield stack.start_all()


def richer(key, row):
    return key, orjson.dumps(["1000000", *orjson.loads(row)[1:]]).decode()


DAMAGE = {
    "altered": richer,
    "lost": lambda key, row: (key, None),
    "added": lambda key, row: (key.replace(" ", " x", 1), row),
    "unreadable": lambda key, row: (key, "[["),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_an_altered_row_is_rebuilt_from_the_log_and_never_traded_on(stack, damage):
    api, host = Api(stack.target, stack.key), stack.host_of("settlement")
    api.lift_limits()
    book = Book(api)
    ann = book.trader(funds=100)
    before = api.balances(ann)
    stack.kill(host)
    prefix, rows = row_keys.of_account(row_keys.BALANCE, ann), checkpoints(stack)[SHARD]
    key = next(key for key in rows if key.startswith(prefix) and book.base in key)
    put_row(stack, SHARD, *DAMAGE[damage](key, rows[key]))

    stack.start_again(host)
    stack.await_ready(host)

    with refused("INSUFFICIENT_FUNDS"):
        book.sell(ann, 101, 2)
    assert api.balances(ann) == before
    assert stack.metric(host, "crossbook_damaged_checkpoints_total") == 1

    def has_written_snapshots():
        api.submit([{"place": book.order(ann, "sell", 101, 2)} for _ in range(100)])
        return stack.metric(host, "crossbook_snapshots_total", role="settlement") >= 2

    eventually(has_written_snapshots)
    stack.audit()


# Each function damages the shard's checkpoint in Redis, given the name of its hash.
IN_REDIS = {
    "an offset past the log's end": lambda redis, name: redis.hset(name, "@", 10**6),
    "another exchange's id": lambda redis, name: redis.hset(
        name, "#", orjson.dumps(orjson.loads(redis.hget(name, "#")) | {"exchange_id": "other"})
    ),
    "a byte that is not UTF-8": lambda redis, name: redis.hset(name, "n", b"\xb1"),
    "an emptied index": lambda redis, name: redis.zremrangebylex(f"{name}:index", "[A", "+"),
}


@pytest.mark.parametrize("stack", ["kafka"], indirect=True)
@pytest.mark.parametrize("damage", IN_REDIS)
def test_damage_around_the_rows_is_rebuilt_too(stack, damage):
    api = Api(stack.target, stack.key)
    ann = Book(api).trader(funds=100)
    before = api.balances(ann)
    stack.terminate("settlement")
    with Redis.from_url(stack.env["CROSSBOOK_REDIS"]) as redis:
        IN_REDIS[damage](redis, f"{stack.namespace}:{SHARD}")

    stack.start_again("settlement")
    eventually(lambda: str(SHARD) in stack.shards_of("settlement"))

    assert stack.metric("settlement", "crossbook_damaged_checkpoints_total") == 1
    assert api.balances(ann) == before

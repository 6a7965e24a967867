"""These tests create, use and revoke API keys, through one gateway and through two."""

from hashlib import sha256

import grpc
import pytest
import redis

from crossbook_bus.formats import NEWEST
from crossbook_bus.topology import DEFAULT_PARTITIONS, Topology
from crossbook_common.sharding import ROLES
from crossbook_common.v1 import trading_pb2
from testbed.api import Api, reason_of
from testbed.stack import free_port
from tests.support.log import records
from tests.support.rpc import refused
from tests.support.streams import SubmitStream, await_no_streams, logged_errors, signed_in


@pytest.fixture(scope="module")
def second_gateway(exchange, api):
    """Yield the operator's client at a second gateway, if the stack can have one."""
    if exchange.kind == "embedded":
        yield api
        return
    target = f"127.0.0.1:{free_port()}"
    exchange.await_ready(exchange.start("gateway", "second", listen=target))
    yield Api(target, exchange.key)
    exchange.kill("second")


@pytest.mark.both
def test_a_new_key_works_at_once_through_any_gateway(api, second_gateway, book):
    ann = book.trader(funds=7)
    key = second_gateway.CreateApiKey(account=ann).key

    assert [one.total for one in api.with_key(key).GetBalances().balances] == ["7", "7"]


@pytest.mark.both
def test_revoking_through_one_gateway_ends_open_streams_on_another(
    exchange, api, second_gateway, book
):
    ann = book.trader()
    revoked, spare = api.CreateApiKey(account=ann), signed_in(api, ann)
    caller = api.with_key(revoked.key)
    updates, spared = caller.StreamAccount(), spare.StreamAccount()
    with SubmitStream(caller) as idle, SubmitStream(caller) as busy:
        assert (idle.ask(), busy.ask(), next(updates).cursor, next(spared).cursor) == ([], [], 0, 0)

        second_gateway.RevokeApiKey(key_id=revoked.key_id)

        busy.send({"place": book.order(ann, "sell", 10, 5)})
        with refused("UNAUTHENTICATED", f"key {revoked.key_id} has been revoked"):
            caller.GetBalances()
        api.deposit(ann, book.base, 1)
        for stream in (busy.call, idle.call, updates):
            with refused("UNAUTHENTICATED", "revoked"):
                next(stream)
    assert not spare.ListOrders().orders
    assert [update.balance.denom for update in next(spared).updates] == [book.base]
    spared.cancel()
    await_no_streams(exchange)
    assert logged_errors(exchange) == []


def test_a_silent_stream_ends_when_its_key_is_revoked(api, second_gateway, book):
    made = api.CreateApiKey(account=book.trader())
    updates = api.with_key(made.key).StreamAccount()
    next(updates)

    second_gateway.RevokeApiKey(key_id=made.key_id)

    with refused("UNAUTHENTICATED", "revoked"):
        next(updates)


@pytest.mark.slow
def test_keys_are_listed_by_id_and_stay_revoked_after_a_restart(exchange, api, book):
    ann = book.trader()
    kept, gone = (api.CreateApiKey(account=ann) for _ in range(2))
    for _ in range(2):
        api.RevokeApiKey(key_id=gone.key_id)

    exchange.restart(exchange.host_of("settlement"))

    listed = {key.key_id: key.revoked for key in api.ListApiKeys(account=ann).keys}
    assert listed == {kept.key_id: False, gone.key_id: True}
    assert api.with_key(kept.key).GetBalances().balances
    with refused("UNAUTHENTICATED"):
        api.with_key(gone.key).GetBalances()
    with refused("NOT_FOUND"):
        api.RevokeApiKey(key_id="0" * 16)


def test_only_the_whole_key_as_a_bearer_token_is_accepted(api, book):
    made = api.CreateApiKey(account=book.trader())
    get_balances = api.channel.unary_unary("/crossbook.v1.Trading/GetBalances")

    def outcome(authorization):
        request = trading_pb2.GetBalancesRequest().SerializeToString()
        try:
            get_balances(request, 60, [("authorization", authorization)])
        except grpc.RpcError as error:
            assert made.key[-48:-1] not in error.details()
            return reason_of(error)
        return "OK"

    assert outcome(f"Bearer {made.key}") == outcome(f"bearer {made.key}") == "OK"
    wrong = [made.key[:-1], made.key[:-1] + "x", f"cb_{made.key_id}_{'0' * 48}", made.key_id]
    wrong += [sha256(made.key.encode()).hexdigest(), api.key[:-1], ""]
    for authorization in (made.key, f"Basic {made.key}", *(f"Bearer {key}" for key in wrong)):
        assert outcome(authorization) == "UNAUTHENTICATED", authorization


@pytest.mark.slow
@pytest.mark.both
def test_no_key_reaches_the_bus_the_store_a_log_or_a_metric(exchange, api, book):
    ann = book.trader()
    made = api.CreateApiKey(account=ann)
    api.with_key(made.key).PlaceOrder(**book.order(ann, "sell", 10, 5))
    with refused("INVALID_INPUT", "whole key"):
        api.RevokeApiKey(key_id=made.key)
    api.RevokeApiKey(key_id=made.key_id)
    api.Sync()

    bus = b"".join(
        record
        for topic, count in Topology("", DEFAULT_PARTITIONS, ROLES, NEWEST, NEWEST).topics().items()
        for partition in records(exchange, topic, count)
        for record in partition
    )
    if exchange.kind == "kafka":
        with redis.Redis(port=exchange.redis_port) as server:
            hashes = [server.hgetall(name) for name in server.scan_iter(_type="hash")]
        store = repr(hashes).encode()
    else:
        store = b"".join(path.read_bytes() for path in (exchange.folder / "data").iterdir())
    exposed = "".join(
        exchange.log(name) + exchange.get(name, "/metrics")[1] for name in exchange.metrics_ports
    ).encode()

    digest = sha256(made.key.encode()).hexdigest().encode()
    assert (digest in bus, digest in store, digest in exposed) == (True, True, False)
    for secret in (made.key[-48:], exchange.key):
        assert secret.encode() not in bus + store + exposed

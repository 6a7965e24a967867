"""These tests cover the limits on anonymous callers, and what each kind of work costs."""

import time
from ipaddress import ip_network

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from crossbook_common.v1 import market_data_pb2, market_data_pb2_grpc
from crossbook_common.v1 import types_pb2 as types
from crossbook_common.values.errors import Refusal
from crossbook_gateway.access.origin import Origin, address_of
from crossbook_gateway.access.pool import FairPool
from crossbook_gateway.access.rate_limit import RateLimit
from testbed.api import Api, Book, reason_of
from testbed.stack import eventually
from tests.support.rpc import refused
from tests.support.streams import SubmitStream, running, signed_in

PROXIES, EXEMPT = (ip_network("10.0.0.0/8"),), (ip_network("127.0.0.0/8"), ip_network("::1"))


@pytest.mark.parametrize(
    ("peer", "forwarded", "counted_as", "exempt"),
    [
        ("203.0.113.9:4000", "", "203.0.113.9", False),
        ("127.0.0.1:4000", "", "127.0.0.1", True),
        ("127.0.0.1:4000", "203.0.113.9", "127.0.0.1", False),
        ("127.0.0.1:4000", "nonsense", "127.0.0.1", False),
        ("10.0.0.1:4000", "127.0.0.1", "127.0.0.1", True),
        ("10.0.0.1:4000", "203.0.113.9, 127.0.0.1", "127.0.0.1", False),
        ("[::1]:4000", "", "::/64", True),
        ("[::ffff:203.0.113.9]:4000", "", "203.0.113.9", False),
        ("[2001:db8:1:2:3:4:5:6]:4000", "", "2001:db8:1:2::/64", False),
        ("203.0.113.9:4000", "127.0.0.1", "203.0.113.9", False),
        ("10.0.0.1:4000", "", "10.0.0.1", False),
        ("10.0.0.1:4000", "127.0.0.1, 203.0.113.9", "203.0.113.9", False),
        ("10.0.0.1:4000", "203.0.113.9:81,10.0.0.2", "203.0.113.9", False),
        ("10.0.0.1:4000", "2001:db8::7", "2001:db8::/64", False),
        ("10.0.0.1:4000", "127.0.0.1, nonsense", "10.0.0.1", False),
        ("/run/socket", "", "unknown", False),
    ],
)
def test_only_a_trusted_proxy_can_name_the_caller(peer, forwarded, counted_as, exempt):
    assert address_of(Origin("", peer, forwarded), EXEMPT, PROXIES) == (counted_as, exempt)


def test_a_full_pool_evicts_the_newest_allocations_of_the_largest_user():
    pool, evicted = FairPool("things", 10), []

    def enter(owner, size):
        pool.make_room(owner, size)
        pool.acquire(owner, size, lambda: evicted.append((owner, size)))

    for owner, size in (("ann", 4), ("bob", 3), ("ann", 1), ("ann", 2), ("cat", 3)):
        enter(owner, size)
    with pytest.raises(Refusal):
        enter("bob", 1)

    assert evicted == [("ann", 2), ("ann", 1)]
    assert [pool.held_by(name) for name in ("ann", "bob", "cat")] == [4, 3, 3]


def test_addresses_that_have_gone_quiet_are_forgotten():
    limit = RateLimit(10**9, "call {} times")
    for address in range(50_000):
        limit.charge(str(address), 1)

    assert len(limit._buckets) < 2000


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """Loopback is the proxy, so a test can call from any address."""
    settings = {"trusted_proxy": "127.0.0.1", "keyless_rate_limit": 2, "max_streams_per_address": 2}
    folder = tmp_path_factory.mktemp("guarded")
    with running("embedded", folder, rate_limit=50, row_limit=20, **settings) as (_, api):
        yield api


def at(address, key=""):
    return [("x-forwarded-for", address), *([("authorization", f"Bearer {key}")] if key else [])]


def calls_until_refused(call, saying):
    made = 0
    with refused("OVERLOADED", saying):
        while (made := made + 1) < 1000:
            call()
    return made - 1


def test_an_address_past_its_rate_is_refused_and_slows_no_other(guarded):
    stub = market_data_pb2_grpc.MarketDataStub(guarded.channel)
    request = market_data_pb2.GetParamsRequest()

    made = calls_until_refused(
        lambda: stub.GetParams(request, metadata=at("203.0.113.1")),
        "the address 203.0.113.1 may make 2 calls with no key a second",
    )

    assert made >= 4
    assert stub.GetParams(request, metadata=at("203.0.113.2")).params
    assert all(guarded.with_key("").GetParams().params for _ in range(50))


def test_bad_keys_count_against_the_address_and_a_known_key_is_still_admitted(guarded):
    good = signed_in(guarded, "ann")
    good.GetBalances()
    get_balances = guarded.channel.unary_unary("/crossbook.v1.Trading/GetBalances")

    def guess():
        with pytest.raises(Exception, match=r"not known here|bad keys") as caught:
            get_balances(b"", metadata=at("203.0.113.3", f"cb_{'0' * 16}_{'0' * 48}"))
        if "bad keys" in str(caught.value):
            raise caught.value

    assert calls_until_refused(guess, "may try 2 bad keys a second") >= 4
    assert get_balances(b"", metadata=at("203.0.113.3", good.key)) == b""


def test_health_streams_count_among_an_addresss_streams(guarded):
    def watch():
        stub = health_pb2_grpc.HealthStub(guarded.channel)
        stream = stub.Watch(health_pb2.HealthCheckRequest(), metadata=at("203.0.113.4"))
        next(stream)
        return stream

    streams = [watch(), watch()]
    with refused("OVERLOADED", "2 open streams of one address"):
        watch()
    for stream in streams:
        stream.cancel()


def test_a_query_is_charged_by_its_rows_and_trading_goes_on(guarded):
    book = Book(guarded)
    ann = book.trader()
    guarded.submit([{"place": book.order(ann, "sell", 1, 5)} for _ in range(1000)])
    own = signed_in(guarded, ann)

    assert len(own.ListOrders(page_size=1000).orders) == 1000
    with refused("OVERLOADED", "may read 20 rows a second"):
        own.ListOrders(page_size=1)
    assert own.PlaceOrder(**book.order(ann, "sell", 1, 5)).order.status == types.ORDER_STATUS_OPEN


@pytest.mark.slow
def test_a_book_stream_waits_for_its_rows_where_a_query_is_refused(guarded):
    book = Book(guarded)
    ann = book.trader()
    guarded.submit([{"place": book.order(ann, "sell", 1, f"{n}1")} for n in range(1, 61)])
    stub = market_data_pb2_grpc.MarketDataStub(guarded.channel)
    view, caller = {**book.names, "depth": 100}, at("203.0.113.5")
    query = market_data_pb2.GetOrderBookRequest(**view)

    stub.GetOrderBook(query, metadata=caller)
    with refused("OVERLOADED", "may read 20 rows a second"):
        stub.GetOrderBook(query, metadata=caller)
    stream = stub.StreamOrderBook(market_data_pb2.StreamOrderBookRequest(**view), metadata=caller)

    assert len(next(stream).asks) == 60
    stream.cancel()


def test_a_match_that_trades_nothing_is_charged_and_cancels_still_work(guarded):
    book = Book(guarded)
    maker, ann = book.trader(), book.trader()
    guarded.submit([{"place": book.order(maker, "sell", 1, 5)} for _ in range(20_000)])
    own = signed_in(guarded, ann)
    resting = own.PlaceOrder(**book.order(ann, "buy", 1, 1)).order
    with SubmitStream(own) as pipe:
        too_large = book.order(ann, "buy", 10**6, 5, time_in_force="TIME_IN_FORCE_FOK")
        killed = own.PlaceOrder(**too_large)

        assert killed.order.status == types.ORDER_STATUS_UNFILLED
        with refused("OVERLOADED", "may send 50 commands a second"):
            own.PlaceOrder(**book.order(ann, "buy", 1, 1))
        (canceled,) = pipe.ask({"cancel": {"order_id": resting.order_id}})
    assert canceled.order.status == types.ORDER_STATUS_CANCELED


def test_a_request_is_charged_by_its_size(guarded):
    own = signed_in(guarded, "bulky")
    with refused("INVALID_INPUT"):
        own.GetOrder(order_id="x" * 1_000_000)
    with refused("OVERLOADED"):
        own.GetBalances()


def test_an_admin_is_charged_for_a_change_whether_or_not_it_waits(guarded):
    denom = guarded.new_asset(admin="issuer", features=["FEATURE_RESTRICT_DEX"])
    own = signed_in(guarded, "issuer")
    own.GetBalances(), guarded.SetFees(base_denom=denom, quote_denom="ucore")
    hasty = Api(own.target, own.key, own.channel, timeout=0.005)

    def is_refused_for_rate():
        try:
            hasty.UpdateAsset(denom=denom, unified_ref_amount="7")
        except grpc.RpcError as error:
            return reason_of(error) == "OVERLOADED" and float(error.details().split()[-2]) > 1

    eventually(is_refused_for_rate)


def test_each_read_of_the_store_within_a_batch_is_charged(guarded):
    book, own = Book(guarded), signed_in(guarded, "typist")

    def on_unknown_pairs(names):
        orders = [
            book.order("", "buy", 1, 1, units="UNITS_DISPLAY", base_denom=name) for name in names
        ]
        return [one.rejection.reason for one in own.submit([{"place": order} for order in orders])]

    assert set(on_unknown_pairs(["typo"] * 40)) == {types.REASON_UNKNOWN_ASSET}
    # The bucket refills by a second's worth. Polling for that would spend it.
    time.sleep(1)
    reasons = on_unknown_pairs([f"typo{number}" for number in range(40)])
    assert (reasons[0], reasons[-1]) == (types.REASON_UNKNOWN_ASSET, types.REASON_OVERLOADED)

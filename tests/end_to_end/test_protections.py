"""These tests cover mass cancels, the dead man's switch, self-trade prevention and fees."""

import time

import orjson
import pytest

from crossbook_bus.topology import DEFAULT_PARTITIONS
from crossbook_common.v1 import types_pb2 as types
from testbed.api import Book, fresh
from testbed.stack import eventually
from tests.support.log import records
from tests.support.rpc import refused
from tests.support.streams import signed_in

OPEN, FILLED = types.ORDER_STATUS_OPEN, types.ORDER_STATUS_FILLED
CANCELED = types.ORDER_STATUS_CANCELED
FUNDS = 10**12


def open_orders(api, account):
    return list(api.ListOrders(account=account).orders)


def status(api, order):
    api.Sync()
    return api.GetOrder(account=order.account, order_id=order.order_id).order.status


def test_cancel_all_takes_one_pair_in_both_directions_or_everything(api, book):
    other = Book(api, book.base)
    ann, bob = book.trader(), book.trader()
    book.sell(ann, 10, 5), book.buy(ann, 10, 2), book.inverse().sell(ann, 10, 1)
    elsewhere, bobs = other.sell(ann, 10, 5), book.sell(bob, 10, 5)
    caller = signed_in(api, ann)

    assert caller.CancelAll(**book.inverse().names).canceled == 3
    assert open_orders(api, ann) == [elsewhere]
    assert [caller.CancelAll().canceled for _ in range(2)] == [1, 0]
    assert api.balances(ann) == {book.base: (FUNDS, 0), book.quote: (FUNDS, 0)}
    assert open_orders(api, bob) == [bobs]
    with refused("INVALID_INPUT", "quote_denom"):
        caller.CancelAll(base_denom=book.base)
    with refused("UNKNOWN_ASSET"):
        caller.CancelAll(base_denom=book.base, quote_denom="nosuch")


def test_cancel_all_clears_thousands_of_orders(api, book):
    ann = book.trader()
    api.submit([{"place": book.order(ann, "sell", 1, 1 + n % 9)} for n in range(3000)])

    assert api.CancelAll(account=ann).canceled == 3000
    assert not api.GetOrderBook(**book.names).asks


@pytest.mark.slow
def test_the_switch_fires_once_and_only_if_it_is_not_put_off(api, book):
    renewed, disarmed, silent = accounts = [book.trader() for _ in range(3)]
    for account in accounts:
        book.sell(account, 10, 5)
    for account, second_timeout in ((renewed, 3600), (disarmed, 0)):
        api.CancelAllAfter(account=account, timeout={"seconds": 3})
        answer = api.CancelAllAfter(account=account, timeout={"seconds": second_timeout})
        assert answer.HasField("trigger_time") == bool(second_timeout)
    trigger = api.CancelAllAfter(account=silent, timeout={"seconds": 3}).trigger_time

    eventually(lambda: not open_orders(api, silent))

    assert time.time_ns() >= trigger.ToNanoseconds()
    book.sell(silent, 10, 5)
    height = api.GetBlock().height
    eventually(lambda: api.GetBlock().height > height + 1)
    assert [len(open_orders(api, account)) for account in accounts] == [1, 1, 1]
    for seconds in (-1, 86_401):
        with refused("INVALID_INPUT", "0 (off) to 86400"):
            api.CancelAllAfter(account=silent, timeout={"seconds": seconds})


@pytest.mark.slow
@pytest.mark.both
def test_the_switch_fires_with_the_gateway_killed(exchange, api, book):
    ann, gateway = book.trader(), exchange.host_of("gateway")
    order = book.sell(ann, 10, 5)
    trigger = api.CancelAllAfter(account=ann, timeout={"seconds": 2}).trigger_time

    exchange.kill(gateway)

    def has_closed():
        partitions = records(exchange, "events", DEFAULT_PARTITIONS)
        events = (orjson.loads(record)["messages"] for one in partitions for record in one)
        return any(
            row[:3] == ["OrderClosed", ann, order.order_id] for rows in events for row in rows
        )

    if exchange.kind == "kafka":
        eventually(has_closed)
    else:
        # The expiry worker died too, so the switch fires when it is back.
        eventually(lambda: time.time_ns() > trigger.ToNanoseconds())
    exchange.start_again(gateway)
    exchange.await_ready(gateway)
    eventually(lambda: status(api, order) == CANCELED)
    assert api.balances(ann)[book.base] == (FUNDS, 0)


@pytest.mark.parametrize("own_book", ["direct", "inverse"])
@pytest.mark.parametrize(
    ("choice", "taker_ends", "bought", "makers_end"),
    [
        ("UNSPECIFIED", FILLED, "30", [FILLED, FILLED, FILLED]),
        ("ALLOW", FILLED, "30", [FILLED, FILLED, FILLED]),
        ("CANCEL_TAKER", CANCELED, "10", [FILLED, OPEN, OPEN]),
        ("CANCEL_MAKER", OPEN, "20", [FILLED, CANCELED, FILLED]),
    ],
)
def test_self_trade_prevention(api, book, own_book, choice, taker_ends, bought, makers_end):
    ann, bob = book.trader(), book.trader()
    own = book.sell(ann, 10, 4) if own_book == "direct" else book.inverse().buy(ann, 40, "25e-2")
    makers = [book.sell(bob, 10, 2), own, book.sell(bob, 10, 5)]

    taker = book.buy(ann, 30, 5, self_trade=f"SELF_TRADE_{choice}")

    assert (taker.status, taker.received) == (taker_ends, bought)
    assert [status(api, maker) for maker in makers] == makers_end
    locked = {denom: held for denom, (_, held) in api.balances(ann).items()}
    assert locked == {
        book.base: 10 * (makers_end[1] == OPEN),
        book.quote: 50 * (taker_ends == OPEN),
    }


@pytest.fixture
def collector(api):
    account = fresh("house")
    api.UpdateParams(params={"fee_account": account})
    return account


def fees(api, account):
    api.Sync()
    return [fill.fee for fill in api.ListFills(account=account).fills]


def test_a_pair_has_no_fees_until_they_are_set(api, book, collector):
    ann, bob = book.trader(), book.trader()
    book.sell(ann, 10**6, 3), book.buy(bob, 10**6, 3)

    assert fees(api, ann) == fees(api, bob) == ["0"]
    assert api.balances(collector) == {}
    with refused("INVALID_INPUT", "0 to 10000"):
        api.SetFees(**book.names, taker_fee_bps=10_001)


def test_fees_come_out_of_what_is_received_and_carry_their_fractions(api, book, collector):
    ann, bob = book.trader(), book.trader()
    api.SetFees(**book.names, maker_fee_bps=10, taker_fee_bps=25)
    book.sell(ann, 10_000, 3)

    direct = book.buy(bob, 1999, 3)
    inverse = book.inverse().sell(bob, 999, "3e-1")

    assert [(one.received, one.fee) for one in (direct, inverse)] == [("1999", "4"), ("333", "1")]
    assert (fees(api, ann), fees(api, bob)) == (["1", "5"], ["1", "4"])
    assert api.balances(ann)[book.quote] == (FUNDS + 6996 - 6, 0)
    assert api.balances(bob) == {book.base: (FUNDS + 2332 - 5, 0), book.quote: (FUNDS - 6996, 0)}
    assert api.balances(collector) == {book.base: (5, 0), book.quote: (6, 0)}
    market = api.GetMarket(**book.inverse().names).market
    assert (market.maker_fee_bps, market.taker_fee_bps) == (10, 25)


@pytest.mark.slow
def test_an_open_order_keeps_its_rates_through_a_modify_and_a_restart(
    exchange, api, book, collector
):
    ann, bob = book.trader(), book.trader()
    api.SetFees(**book.names, maker_fee_bps=10, taker_fee_bps=20)
    old = book.sell(ann, 20_000, 2)
    api.SetFees(**book.names, maker_fee_bps=100, taker_fee_bps=200)
    exchange.restart(exchange.host_of("settlement"))

    book.buy(bob, 10_000, 2)
    book.buy(bob, 10_000, 1)
    moved = api.ModifyOrder(account=ann, order_id=old.order_id, price="1").order

    assert (moved.status, moved.maker_fee_bps, moved.taker_fee_bps) == (FILLED, 10, 20)
    assert (fees(api, ann), fees(api, bob)) == (["20", "20"], ["100", "200"])
    assert api.balances(collector) == {book.base: (300, 0), book.quote: (40, 0)}

import time
from contextlib import nullcontext

import grpc
import pytest

from crossbook_common.v1 import types_pb2 as types
from testbed.api import reason_of
from testbed.stack import SERVICES, eventually
from tests.support.history import adds_up, await_history
from tests.support.rpc import refused

FAR = {"seconds": 253_402_300_799}


def test_a_sell_meets_a_seller_on_the_inverse_book(api, book):
    ann, bob = book.trader(funds=10**9), book.trader(funds=10**9)
    book.sell(ann, 500_000_000, "375e-3")

    taker = book.inverse().sell(bob, 10_000_000, "26e-1")

    assert taker.status == types.ORDER_STATUS_UNFILLED
    assert (taker.sent, taker.received) == ("9999999", "26666664")
    assert api.balances(ann) == {
        book.base: (10**9 - 26_666_664, 500_000_000 - 26_666_664),
        book.quote: (10**9 + 9_999_999, 0),
    }


@pytest.mark.slow
@pytest.mark.both
def test_one_order_sweeps_20_000_makers(forgets, api, book):
    makers = [book.trader(funds=10**6) for _ in range(20)]
    taker = book.trader(funds=10**6)
    orders = [
        book.order(makers[n % 20], "sell", 5, 2 + n % 7, order_id=f"m{n}") for n in range(20_000)
    ]
    rested = api.submit([{"place": order} for order in orders])
    assert {result.order.status for result in rested} == {types.ORDER_STATUS_OPEN}

    sweep = book.buy(taker, 100_000, 9)

    cost = sum(5 * int(order["price"]) for order in orders)
    assert (sweep.status, sweep.sent) == (types.ORDER_STATUS_FILLED, str(cost))
    assert api.balances(taker) == {book.base: (10**6 + 100_000, 0), book.quote: (10**6 - cost, 0)}
    held = [api.balances(maker) for maker in makers]
    assert {balances[book.base] for balances in held} == {(10**6 - 5000, 0)}
    assert sum(balances[book.quote][0] for balances in held) == 20 * 10**6 + cost
    assert not api.GetOrderBook(**book.names).asks
    if not forgets:
        # Waiting here also keeps the history's backlog from the tests that follow.
        assert await_history(adds_up, api, taker, seconds=240)


@pytest.mark.slow
@pytest.mark.both
def test_amounts_past_64_bits_survive_every_hop_and_a_restart(exchange, api, book):
    funds, quantity, part = 2**250 + 1, 2**200 + 2, 2**100 + 2
    api.SetFees(**book.names, maker_fee_bps=1, taker_fee_bps=0)
    ann, bob = book.trader(funds=funds), book.trader(funds=funds)
    maker = book.sell(ann, quantity, "12345678901234567e-1")
    book.buy(bob, part * 5, "2e15")
    cost = part // 2 * 12345678901234567
    fee = cost // 10_000

    for name in {exchange.host_of(service) for service in SERVICES}:
        exchange.restart(name)

    left = quantity - part * 5
    assert api.balances(ann) == {
        book.base: (funds - part * 5, left),
        book.quote: (funds + cost - fee, 0),
    }
    assert api.balances("fees")[book.quote] == (fee, 0)
    assert state(api, maker).remaining_quantity == str(left)
    assert api.GetOrderBook(**book.names).asks[0].quantity == str(left)
    assert api.ListTrades(**book.names).trades[0].quote_quantity == str(cost)
    assert api.ListFills(account=ann).fills[0].fee == str(fee)
    assert book.buy(bob, 10, "2e15").sent == "12345678901234567"


@pytest.mark.slow
@pytest.mark.both
def test_an_overdue_order_does_not_trade_while_the_expiry_worker_is_down(exchange, api, book):
    ann, bob = book.trader(), book.trader()
    # `up` has no separate expiry process to stop, so it gets a very long block interval.
    host = exchange.host_of("expiry")
    exchange.kill(host)
    if exchange.kind == "embedded":
        exchange.await_ready(exchange.start(host, block_interval=3600))
    try:
        maker, deadline = resting_briefly(book, ann)
        eventually(lambda: time.time_ns() > deadline)
        assert api.GetOrderBook(**book.names).asks, "nothing has taken it off the book"

        taker = book.buy(bob, 10, 2, time_in_force="TIME_IN_FORCE_IOC")

        assert (taker.status, taker.received) == (types.ORDER_STATUS_UNFILLED, "0")
        assert api.balances(ann)[book.base] == (10**12, 0)
        assert state(api, maker).status == types.ORDER_STATUS_EXPIRED
    finally:
        if exchange.kind == "embedded":
            exchange.kill(host)
        exchange.await_ready(exchange.start(host))


def state(api, order):
    return api.GetOrder(account=order.account, order_id=order.order_id).order


def with_later_deadlines(place):
    """Retry with later deadlines, since on a busy machine one can pass before the order arrives."""
    for seconds in (1, 3, 9):
        try:
            return place(seconds)
        except grpc.RpcError as error:
            assert reason_of(error) == "GOOD_TIL_PASSED"
    return place(27)


def resting_briefly(book, account, **good_til):
    def place(seconds):
        deadline = time.time_ns() + seconds * 10**9
        moment = {"seconds": deadline // 10**9, "nanos": deadline % 10**9}
        return book.sell(account, 10, 2, good_til={"block_time": moment, **good_til}), deadline

    return with_later_deadlines(place)


def test_the_first_good_til_to_pass_ends_an_order(api, book):
    ann = book.trader()

    def place(seconds):
        height = api.GetBlock().height + 5 * seconds
        return book.sell(ann, 10, 2, good_til={"block_height": height, "block_time": FAR})

    by_height = with_later_deadlines(place)
    by_time, deadline = resting_briefly(book, ann, block_height=2**64 - 1)
    lasting = book.sell(ann, 7, 2, good_til={"block_height": 2**64 - 1, "block_time": FAR})

    eventually(lambda: state(api, by_time).status == types.ORDER_STATUS_EXPIRED)
    assert api.GetBlock().time.ToNanoseconds() >= deadline
    eventually(lambda: state(api, by_height).status == types.ORDER_STATUS_EXPIRED)
    assert api.GetBlock().height > by_height.good_til.block_height
    assert state(api, lasting) == lasting
    assert api.balances(ann)[book.base] == (10**12, 7)


def test_a_good_til_must_be_in_the_future(api, book):
    ann, block = book.trader(), api.GetBlock()
    for good_til in (
        {"block_height": block.height},
        {"block_time": block.time},
        {"block_time": {}},
    ):
        with refused("GOOD_TIL_PASSED", "good_til"):
            book.sell(ann, 10, 2, good_til=good_til)
    assert api.balances(ann)[book.base] == (10**12, 0)


def test_thousands_of_orders_that_expire_together_all_give_back_their_funds(api, book):
    ann = book.trader()

    def place(seconds):
        good_til = {"block_height": api.GetBlock().height + 10 * seconds}
        orders = [book.order(ann, "sell", 1, 2, good_til=good_til) for _ in range(2000)]
        results = api.submit([{"place": order} for order in orders])
        return {result.order.status for result in results} == {types.ORDER_STATUS_OPEN}

    assert any(map(place, (1, 3, 9)))
    eventually(lambda: api.balances(ann)[book.base] == (10**12, 0))
    assert not api.GetOrderBook(**book.names).asks


def test_an_order_or_a_cancel_is_safe_to_repeat(api, book):
    ann, bob = book.trader(funds=100), book.trader()
    request = book.order(ann, "sell", 10, 2)
    name = {"account": ann, "order_id": request["order_id"]}
    with refused("NOT_FOUND"):
        api.CancelOrder(**name)
    with refused("INSUFFICIENT_FUNDS", "needs 101"):
        api.PlaceOrder(**request | {"quantity": "101"})
    api.PlaceOrder(**request)
    book.buy(bob, 4, 2)

    assert api.PlaceOrder(**request).order.remaining_quantity == "6"
    with refused("ALREADY_EXISTS", "new id"):
        api.PlaceOrder(**request | {"price": "3"})
    ended = api.CancelOrder(**name).order
    assert (ended.status, ended.sent) == (types.ORDER_STATUS_CANCELED, "4")
    assert api.CancelOrder(**name).order == api.PlaceOrder(**request).order == ended
    with refused("NOT_FOUND"):
        api.ModifyOrder(**name, price="3")
    assert api.balances(ann) == {book.base: (96, 0), book.quote: (108, 0)}


@pytest.mark.both
def test_a_shard_remembers_as_many_closed_orders_as_its_parameter_says(forgets, api, book):
    ann, before = book.trader(), api.GetParams().params.closed_order_history
    assert before == 100_000
    try:
        # This evicts the recent rows of other tests' accounts, which would keep their share.
        api.UpdateParams(params={"closed_order_history": 1})
        book.sell(ann, 1, 2, time_in_force="TIME_IN_FORCE_IOC")
        api.UpdateParams(params={"closed_order_history": 3})
        still_open = book.sell(ann, 1, 9)
        closed = [book.sell(ann, 1, 2, time_in_force="TIME_IN_FORCE_IOC") for _ in range(4)]

        assert [state(api, order) for order in (still_open, *closed[1:])] == [
            still_open,
            *closed[1:],
        ]
        with refused("NOT_FOUND") if forgets else nullcontext():
            assert state(api, closed[0]) == closed[0]
        assert book.sell(ann, 5, 3, order_id=closed[0].order_id).locked == "5"
    finally:
        api.UpdateParams(params={"closed_order_history": before})


def test_fees_come_out_of_what_each_side_receives(api, book):
    api.SetFees(**book.inverse().names, maker_fee_bps=10, taker_fee_bps=25)
    ann, bob = book.trader(funds=10**6), book.trader(funds=10**6)
    book.sell(ann, 1999, 3)

    taker = book.buy(bob, 1999, 3)

    assert (taker.received, taker.fee, taker.taker_fee_bps) == ("1999", "4", 25)
    assert api.balances(bob)[book.base] == (10**6 + 1995, 0)
    assert api.balances(ann)[book.quote] == (10**6 + 5997 - 5, 0)
    assert [api.ListFills(account=name).fills[0].fee for name in (ann, bob)] == ["5", "4"]
    collected = api.balances("fees")
    assert (collected[book.base], collected[book.quote]) == ((4, 0), (5, 0))


@pytest.mark.parametrize(
    ("mode", "taker_ends", "received", "own_ends"),
    [
        ("UNSPECIFIED", "FILLED", "15", "FILLED"),
        ("CANCEL_TAKER", "CANCELED", "5", "OPEN"),
        ("CANCEL_MAKER", "OPEN", "10", "CANCELED"),
    ],
)
def test_self_trade_prevention_reaches_the_inverse_book(
    api, book, mode, taker_ends, received, own_ends
):
    ann, bob = book.trader(), book.trader()
    book.sell(bob, 5, 1)
    own = book.inverse().buy(ann, 10, "5e-1")
    book.sell(bob, 5, 3)

    taker = book.buy(ann, 15, 3, self_trade=f"SELF_TRADE_{mode}")

    statuses = [types.OrderStatus.Name(order.status) for order in (taker, state(api, own))]
    assert statuses == [f"ORDER_STATUS_{taker_ends}", f"ORDER_STATUS_{own_ends}"]
    assert taker.received == received

"""Tests of an account's stream of updates, and of its list of fills."""

from contextlib import contextmanager, nullcontext

import pytest

from crossbook_common.v1 import types_pb2 as types
from tests.support.rpc import refused
from tests.support.streams import all_pages, signed_in, trade


class AccountSubscriber:
    """Reads an account's stream, and checks that each update's cursor is one more than the last."""

    def __init__(self, api, account, **fields):
        self.stream = api.StreamAccount(account=account, **fields)
        opening = next(self.stream)
        assert not opening.updates
        self.cursor, self.updates = opening.cursor, []

    def read_through(self, cursor):
        while self.cursor < cursor:
            response = next(self.stream)
            for update in response.updates:
                self.cursor += 1
                assert update.cursor == self.cursor
                self.updates.append(update)
            assert response.cursor == self.cursor
        return self.updates


def newest_cursor(api, account):
    api.Sync()
    subscriber = AccountSubscriber(api, account)
    subscriber.stream.cancel()
    return subscriber.cursor


def summary(update):
    if update.HasField("order"):
        status = types.OrderStatus.Name(update.order.status).removeprefix("ORDER_STATUS_")
        return (status, update.order.remaining_quantity)
    if update.HasField("fill"):
        return ("maker" if update.fill.maker else "taker", update.fill.quantity)
    return (update.balance.denom, update.balance.total, update.balance.locked)


@contextmanager
def recent_row_limits(api, **bounds):
    before = api.GetParams().params
    api.UpdateParams(params=bounds)
    try:
        yield
    finally:
        api.UpdateParams(params=before)


def test_an_account_receives_its_own_orders_fills_and_balances(api, book):
    ann, bob = book.trader(funds=1000), book.trader(funds=1000)
    subscriber = AccountSubscriber(signed_in(api, ann), "")

    own = {"account": ann, "order_id": book.sell(ann, 100, 5).order_id}
    book.buy(bob, 30, 5)
    api.Sync()
    api.ModifyOrder(**own, quantity="50")
    api.CancelOrder(**own)
    api.deposit(ann, book.quote, 1)

    assert [summary(update) for update in subscriber.read_through(newest_cursor(api, ann))] == [
        (book.base, "1000", "100"),
        ("OPEN", "100"),
        ("maker", "30"),
        ("OPEN", "70"),
        (book.base, "970", "70"),
        (book.quote, "1150", "0"),
        ("OPEN", "20"),
        (book.base, "970", "20"),
        ("CANCELED", "20"),
        (book.base, "970", "0"),
        (book.quote, "1151", "0"),
    ]
    assert bob not in str(subscriber.updates)


@pytest.mark.parametrize("units", ["UNITS_ATOMS", "UNITS_DISPLAY"])
def test_the_last_updates_are_what_the_queries_show(api, book, units):
    ann, bob = book.trader(), book.trader()
    subscriber, asked = AccountSubscriber(api, ann, units=units), {"account": ann, "units": units}
    trade(book, 3, ann, bob)
    trade(book.inverse(), 2, bob, ann)
    book.buy(ann, 9, 1, good_til={"block_height": api.GetBlock().height + 10})
    while not any(one.order.status == types.ORDER_STATUS_EXPIRED for one in subscriber.updates):
        subscriber.read_through(subscriber.cursor + 1)

    updates = subscriber.read_through(newest_cursor(api, ann))

    balances = {one.balance.denom: one.balance for one in updates if one.HasField("balance")}
    orders = {one.order.order_id: one.order for one in updates if one.HasField("order")}
    fills = [one.fill for one in updates if one.HasField("fill")]
    assert balances == {one.denom: one for one in api.GetBalances(**asked).balances}
    assert orders == {name: api.GetOrder(**asked, order_id=name).order for name in orders}
    assert fills[::-1] == list(api.ListFills(**asked).fills)
    assert (len(orders), len(fills)) == (4, 5)


def test_a_stream_resumes_from_any_cursor_with_no_gap_or_repeat(api, book):
    ann, bob = book.trader(), book.trader()
    unbroken = AccountSubscriber(api, ann)
    trade(book, 300, ann, bob)
    end = newest_cursor(api, ann)
    whole = unbroken.read_through(end)

    assert sum(update.HasField("fill") for update in whole) == 300
    for cursor in (0, 1, 499, 500, end - 1, end):
        assert AccountSubscriber(api, ann, cursor=cursor).read_through(end) == whole[cursor:]
    with refused("INVALID_INPUT", f"cursor {end + 1} lies ahead"):
        AccountSubscriber(api, ann, cursor=end + 1)


def test_every_cursor_resumes_with_its_own_mark_and_no_other(api, book):
    ann = book.trader()
    stream, marks = api.StreamAccount(account=ann), []
    next(stream)
    trade(book, 2, ann)
    end = newest_cursor(api, ann)
    while len(marks) < end:
        marks += next(stream).marks
    stream.cancel()

    for cursor, mark in enumerate(marks, 1):
        resumed = AccountSubscriber(api, ann, cursor=cursor, mark=mark)
        assert len(resumed.read_through(end)) == end - cursor
        resumed.stream.cancel()
        with refused("HISTORY_CHANGED"):
            AccountSubscriber(
                api, ann, cursor=cursor, mark=next(one for one in marks if one != mark)
            )


@pytest.mark.slow
@pytest.mark.both
def test_a_stream_resumes_across_a_restart_of_settlement_and_the_gateway(exchange, api, book):
    ann, bob = book.trader(), book.trader()
    before = AccountSubscriber(api, ann)
    trade(book, 20, ann, bob)
    before.read_through(10)
    trade(book, 20, ann, bob)

    for name in {exchange.host_of("settlement"), exchange.host_of("gateway")}:
        exchange.restart(name)
    trade(book, 20, ann, bob)

    end = newest_cursor(api, ann)
    updates = before.updates + AccountSubscriber(api, ann, cursor=before.cursor).read_through(end)
    assert [one.fill.trade_id for one in updates if one.HasField("fill")] == [*range(1, 61)]
    assert updates == AccountSubscriber(api, ann, cursor=0).read_through(end)


def test_a_cursor_whose_update_was_evicted_is_refused(api, book):
    ann = book.trader()
    assert newest_cursor(api, ann) == 0
    # A bound of one leaves nothing to other tests' accounts, which would keep their share.
    with recent_row_limits(api, account_update_history=1):
        api.deposit(ann, book.base, 1)
    with recent_row_limits(api, account_update_history=5):
        for _ in range(7):
            api.deposit(ann, book.base, 1)

    assert [one.cursor for one in AccountSubscriber(api, ann, cursor=3).read_through(8)] == [
        4,
        5,
        6,
        7,
        8,
    ]
    with refused("CURSOR_TOO_OLD", "entry 3 has left the history, which now starts at 4"):
        AccountSubscriber(api, ann, cursor=2)


def test_an_open_stream_fails_when_its_next_update_is_evicted(api, book):
    ann, bob = book.trader(), book.trader()
    api.submit([{"place": book.order(bob, "sell", 1, 5)} for _ in range(20)])
    subscriber = AccountSubscriber(api, ann)
    with recent_row_limits(api, account_update_history=5), refused("CURSOR_TOO_OLD"):
        book.buy(ann, 20, 5)
        subscriber.read_through(20)


def test_fills_are_paged_newest_first_in_the_terms_of_the_accounts_order(api, book):
    ann, bob = book.trader(), book.trader()
    trade(book, 11, ann, bob)
    order = book.sell(ann, 7, 4)
    taker = book.inverse().sell(bob, 28, "2e-1")
    api.Sync()

    pages = all_pages(api.ListFills, "fills", account=ann, page_size=5)

    assert [[fill.trade_id for fill in page] for page in pages] == [
        [12, 11, 10, 9, 8],
        [7, 6, 5, 4, 3],
        [2, 1],
    ]
    assert [
        (one.order_id, one.base_denom, one.maker, one.price.value, one.quantity, one.quote_quantity)
        for one in (pages[0][0], api.ListFills(account=bob).fills[0])
    ] == [
        (order.order_id, book.base, True, "4", "7", "28"),
        (taker.order_id, book.quote, False, "25e-2", "28", "7"),
    ]
    assert pages[0][0].time == api.ListTrades(**book.names).trades[0].time


@pytest.mark.both
def test_fills_and_closed_orders_are_bounded_by_their_settings(forgets, api, book):
    ann = book.trader()
    book.sell(ann, 10, 5)
    with recent_row_limits(api, fill_history=1, closed_order_history=1):
        takers = [book.buy(ann, 1, 5)]
    with recent_row_limits(api, fill_history=4, closed_order_history=2):
        takers += [book.buy(ann, 1, 5) for _ in range(2)]

    listed = [fill.trade_id for fill in api.ListFills(account=ann).fills]
    assert listed == [3, 3, 2, 2, 1, 1][: 4 if forgets else None]
    assert api.GetOrder(account=ann, order_id=takers[1].order_id).order == takers[1]
    with refused("NOT_FOUND") if forgets else nullcontext():
        assert api.GetOrder(account=ann, order_id=takers[0].order_id).order == takers[0]
    assert len(api.ListOrders(account=ann).orders) == 1

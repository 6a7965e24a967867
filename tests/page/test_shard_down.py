"""These tests use the page on the Kafka stack, while one shard is down."""

from contextlib import contextmanager
from itertools import count

import pytest
from playwright.sync_api import expect

from crossbook_bus.partitioning import partition_of
from crossbook_common.values.names import pair_name
from testbed.api import fresh
from testbed.stack import eventually
from tests.page.helpers import ORDERS, Market

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stack_kind():
    return "kafka"


@contextmanager
def down(exchange, shard):
    (exchange.folder / "down").write_text(shard)
    try:
        eventually(lambda: shard not in exchange.shards_of(shard.partition("-")[0]))
        yield
    finally:
        (exchange.folder / "down").unlink()


def market_on(api, partition):
    markets = (Market(api) for _ in count())
    return next(one for one in markets if partition_of(pair_name(*one.decimals), 2) == partition)


def account_on(partition):
    return next(name for _ in count() if partition_of(name := fresh("trader"), 2) == partition)


def test_other_markets_trade_on_while_a_matcher_is_down(tab, api, exchange):
    tab.expects_failed_requests = True
    working, stalled = market_on(api, 0), market_on(api, 1)
    working.place("sell", "1", "100")
    account = working.trader()
    stalled.trader(account=account)
    tab.open(stalled)
    tab.sign_in(api, account)

    with down(exchange, "matcher-1"):
        tab.order("Buy", price="7", quantity="2")
        expect(tab("#outcome")).to_contain_text(
            "Outcome unknown: a part of the exchange is down or catching up. "
            f"Your order to buy 2 {stalled.base} at 7 {stalled.quote} on {stalled.name}"
        )
        expect(tab("#link")).to_have_text("Disconnected")

        tab.pick(working)
        tab.page.reload()
        tab.is_live_on(working)
        tab("#give-up").click()
        tab.order("Buy", "Market", quantity="1")
        expect(tab("#outcome")).to_have_text(f"Bought 1 {working.base} for 100 {working.quote}.")
        expect(tab("#summary dd")).to_have_text(["\N{EN DASH}"] * 5)

    expect(tab("#summary dd").last).to_have_text("100")
    tab.pick(stalled)


def test_an_account_whose_shard_is_down_is_not_shown_as_empty(tab, api, exchange, market):
    tab.expects_failed_requests = True
    account = market.trader(account=account_on(1))
    market.place("buy", "1", "90", account)
    tab.open(market)
    tab.sign_in(api, account)

    with down(exchange, "settlement-1"):
        tab.order("Buy", price="91", quantity="1")
        expect(tab("#outcome")).to_contain_text("Outcome unknown")
        expect(tab("#notices")).to_contain_text("Your balances and orders are out of date")

        tab.page.reload()
        expect(tab("#orders")).to_have_text("Not loaded")
        expect(tab("#link")).to_have_text("Live")

    expect(tab("#notices")).to_be_empty()
    tab("#send-again").click()
    expect(tab("#outcome")).to_have_text(f"1 {market.base} is on the book.")
    expect(tab(ORDERS)).to_have_count(2)
    assert sorted(order.price for order in market.open_orders(account)) == ["90", "91"]

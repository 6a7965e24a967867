"""These tests need an exchange to themselves, since they list all accounts or all events."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed.api import Book
from tests.support.docs import blocks, table
from tests.support.log import records
from tests.support.streams import all_pages, running


@pytest.fixture
def started(tmp_path):
    with running("embedded", tmp_path) as started:
        yield started


@pytest.mark.slow
def test_accounts_and_holders_are_paged_across_shards(started):
    api = started[1]
    common, rare = api.new_asset(), api.new_asset(features=["FEATURE_FREEZING"])
    # Some names are prefixes of others, and a shard has more rows than one read returns.
    accounts = sorted(f"a{number}" for number in range(2100))
    with ThreadPoolExecutor(32) as pool:
        list(pool.map(lambda account: api.deposit(account, common, 1), accounts))
    for account in ("a1", "a10", "a999"):
        api.deposit(account, rare, 7)
    api.SetFrozen(account="empty", coin={"denom": rare, "amount": "1"})

    pages = all_pages(api.ListAccounts, "accounts", page_size=1000)
    holders = all_pages(api.ListHolders, "holders", denom=rare, page_size=2)

    assert pages == [accounts[:1000], accounts[1000:2000], accounts[2000:]]
    assert (
        api.ListAccounts(page_token=api.ListAccounts(page_size=2).next_page_token).accounts[0]
        == "a10"
    )
    assert [[(one.account, one.balance.total) for one in page] for page in holders] == [
        [("a1", "7"), ("a10", "7")],
        [("a999", "7")],
    ]


def test_notices_tell_what_the_released_events_cannot(started):
    stack, api = started
    for denom in ("gold", "cash"):
        api.CreateAsset(denom=denom, unified_ref_amount="100")
        api.deposit("ann", denom, 1000)
    book = Book(api, "gold", "cash")
    api.OpenMarket(
        **book.names, lots={"base_lot_size": "1", "quote_lot_size": "1", "tick_size": "1"}
    )
    book.sell("ann", 30, 5, order_id="ice", display_quantity="10")
    book.buy("ann", 2, 5, order_id="stop", stop_price="5")
    book.buy("ann", "", order_id="sum", type="ORDER_TYPE_MARKET", quote_quantity="52")
    api.UpdateParams(params={"halted": True}), api.UpdateParams(params={"halted": False})
    api.UpdateMarket(
        **book.names, state="MARKET_STATE_CLOSED", price_band_bps=9, reference_price="4"
    )
    api.Sync()

    log = max(records(stack, "events", 2), key=len)
    consumer, expected = {}, {}
    exec(dict(blocks("events.md"))["python"].split("async def")[0], consumer)
    events = [event for record in log for event in consumer["unseen"](record, expected)]
    notices = [one for record in log for one in json.loads(record).get("notices", [])]

    names, sell, buy = ("gold", "cash"), ("sell", "5", 1), ("gold", "cash", "buy")
    assert events == [
        ["OrderPlaced", "ann", "ice", *names, *sell, "30"],
        ["OrderCreated", "ann", "ice", *names, *sell, "30"],
        ["OrderPlaced", "ann", "sum", *buy, "", 2, "10"],
        ["OrderReduced", "ann", "ice", *names, *sell, "20", "10", "50"],
        ["OrderReduced", "ann", "sum", *buy, "", 2, "0", "50", "10"],
        ["OrderPlaced", "ann", "stop", *buy, "5", 4, "2"],
        ["OrderReduced", "ann", "ice", *names, *sell, "18", "2", "10"],
        ["OrderReduced", "ann", "stop", *buy, "5", 4, "0", "10", "2"],
        ["OrderClosed", "ann", "ice", *names, *sell, "18", "canceled"],
    ]
    assert notices == [
        [0, "MarketChanged", *names, "trading", 0, "", "1", "1"],
        [1, "PartShown", "ann", "ice", *names, 1, "10"],
        [2, "StopPlaced", "ann", "stop", *buy, "5", "5", "2"],
        [2, "AmountPlaced", "ann", "sum", *names, "52"],
        [4, "PartShown", "ann", "ice", *names, 3, "10"],
        [5, "StopClosed", "ann", "stop", *names, "fired"],
        [8, "ExchangeHalted"],
        [8, "ExchangeResumed"],
        [8, "MarketChanged", *names, "closed", 9, "4", "", ""],
    ]
    listed = {kind for row in table("events.md", "Notice") for kind in row[0].split(", ")}
    assert listed == {notice[1] for notice in notices}

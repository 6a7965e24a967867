"""Tests what the history stores, and the lists that continue into it from the recent rows."""

import json
from collections import Counter

import pytest

from crossbook_common.v1 import history_pb2
from testbed.api import Book, fresh
from tests.support.history import adds_up, everything, lines, sql
from tests.support.rpc import refused

LARGEST = 2**256 - 1


def short_statement(api, account):
    api.Sync()
    return [
        (history_pb2.LineKind.Name(one.kind)[10:].lower(), one.denom[:4], one.change, one.balance)
        for one in lines(api, account)
    ]


def coin(denom, amount):
    return {"denom": denom, "amount": str(amount)}


def test_each_kind_of_movement_has_its_lines_and_each_event_adds_up_to_zero(exchange, api):
    admin, fees, ann, bob = map(fresh, ("admin", "fees", "ann", "bob"))
    book = Book(api, api.new_asset("base", admin=admin, features=["FEATURE_CLAWBACK"]))
    api.UpdateParams(params={"fee_account": fees})
    api.SetFees(**book.names, maker_fee_bps=0, taker_fee_bps=100)
    api.deposit(ann, book.base, 1000), api.deposit(bob, book.quote, 900)
    book.sell(ann, 500, 2, order_id="ask"), book.buy(bob, 300, 2, order_id="bid")
    for _ in range(2):
        api.Transfer(account=bob, to_account=ann, coin=coin(book.quote, 50), reference="gift")
        api.Clawback(account=bob, coin=coin(book.base, 7), reference="court")
        api.Withdraw(account=bob, coin=coin(book.quote, 250), reference="out")
    with refused("INSUFFICIENT_FUNDS"):
        api.Withdraw(account=bob, coin=coin(book.quote, 1), reference="more")

    assert short_statement(api, bob) == [
        ("deposit", "quot", "900", "900"),
        ("trade", "quot", "-600", "300"),
        ("trade", "base", "300", "300"),
        ("fee", "base", "-3", "297"),
        ("transfer", "quot", "-50", "250"),
        ("clawback", "base", "-7", "290"),
        ("withdrawal", "quot", "-250", "0"),
    ]
    assert [one.reference for one in lines(api, bob)][1:] == [*3 * ["bid"], "gift", "court", "out"]
    assert short_statement(api, ann)[-1] == ("transfer", "quot", "50", "650")
    assert short_statement(api, fees) == [("fee", "base", "3", "3")]
    assert short_statement(api, admin) == [("clawback", "base", "7", "7")]
    assert lines(api, bob, units="UNITS_DISPLAY")[1].change == "-0.0006"
    api.ListDailyTotals()
    events, query = Counter(), "SELECT event, denom, change FROM movements"
    for event, denom, change in sql(exchange, query):
        events[event, denom] += int(change)
    assert len(events) >= 8 and not any(events.values())


def test_amounts_are_exact_up_to_the_largest(exchange, api, book):
    ann, bob = fresh("ann"), fresh("bob")
    api.deposit(ann, book.base, LARGEST), api.deposit(bob, book.quote, LARGEST)
    never = {"block_height": 2**64 - 1, "block_time": {"seconds": 253_402_300_799}}
    for seller, buyer in ((ann, bob), (bob, ann)):
        first = book.sell(seller, LARGEST, 1, good_til=never)
        book.buy(buyer, LARGEST, 1)

    assert adds_up(api, ann) and adds_up(api, bob)
    (total,) = (
        one for one in api.ListDailyTotals(page_size=1000).totals if one.base_denom == book.base
    )
    assert (total.trades, total.volume) == (2, str(2 * LARGEST))
    assert api.ExportOrders(account=bob).orders[-1].good_til == first.good_til
    stored = sql(exchange, f"SELECT change FROM movements WHERE account = '{ann}'")
    assert {abs(int(change)) for (change,) in stored} == {LARGEST}


@pytest.mark.parametrize("size", [1, 2, 4, 5, 100])
def test_lists_continue_past_the_shards_recent_rows(api, book, size):
    ann, bob = book.trader(), book.trader()
    book.sell(bob, 100, 3)
    orders = [book.buy(ann, n, 3) for n in range(1, 13)][::-1]

    fills = everything(api.ListFills, "fills", account=ann, page_size=size)
    closed = everything(api.ListClosedOrders, "orders", account=ann, page_size=size)
    trades = everything(api.ListTrades, "trades", **book.inverse().names, page_size=size)

    assert [one.order_id for one in fills] == [one.order_id for one in orders]
    assert closed == orders
    assert [(one.trade_id, int(one.quote_quantity)) for one in trades] == [
        (n, n) for n in range(12, 0, -1)
    ]
    assert len(api.ListFills(account=ann, page_size=size).fills) == min(size, 12)
    assert api.GetOrder(account=ann, order_id=orders[-1].order_id).order == orders[-1]
    with refused("NOT_FOUND"):
        api.GetOrder(account=ann, order_id="never")


def test_an_id_that_was_used_again_gives_its_newest_order(api, book):
    ann, ioc = book.trader(), {"time_in_force": "TIME_IN_FORCE_IOC"}
    for quantity in (1, 2):
        book.buy(ann, quantity, 3, order_id="again", **ioc)
        api.submit([{"place": book.order(ann, "buy", 1, 3, **ioc)} for _ in range(10)])

    assert api.GetOrder(account=ann, order_id="again").order.quantity == "2"


def test_a_range_starts_at_its_start_and_ends_before_its_end(api, book):
    ann, bob = book.trader(), book.trader()
    book.sell(bob, 100, 3)
    orders = [book.buy(ann, n, 3) for n in range(1, 9)]
    fills = everything(api.ExportFills, "fills", account=ann, page_size=3)
    closing = {
        "start_time": orders[1].update_time,
        "end_time": orders[6].update_time,
        "page_size": 2,
    }
    trading = {"start_time": fills[1].time, "end_time": fills[6].time, "page_size": 2}

    assert everything(api.ListClosedOrders, "orders", account=ann, **closing) == orders[5:0:-1]
    assert everything(api.ListFills, "fills", account=ann, **trading) == fills[5:0:-1]
    trades = everything(api.ListTrades, "trades", **book.names, **trading)
    assert [one.trade_id for one in trades] == [6, 5, 4, 3, 2]
    exported = everything(api.ExportTrades, "trades", **trading)
    assert [(one.taker_order, one.maker_account) for one in exported] == [
        (one.number, bob) for one in orders[1:6]
    ]
    whole = lines(api, ann)
    assert (
        lines(api, ann, start_time=whole[2].time, end_time=whole[6].time, page_size=1) == whole[2:6]
    )
    assert lines(api, ann, start_time={"seconds": -(10**10)}, end_time={"seconds": 10**11}) == whole
    assert lines(api, ann, end_time={}) == lines(api, fresh("nobody")) == []
    with refused("INVALID_INPUT", "is after end_time"):
        api.GetStatement(account=ann, start_time={"seconds": 2}, end_time={"seconds": 1})


def test_a_list_ends_where_it_did_at_its_first_page(api, book):
    ann = book.trader()
    first = api.GetStatement(account=ann, page_size=1)
    api.deposit(ann, book.base, 5)
    assert len(lines(api, ann)) == 3

    rest = api.GetStatement(account=ann, page_token=first.next_page_token)

    assert ([one.time for one in rest.lines], rest.next_page_token) == ([first.last_time], "")
    with refused("INVALID_INPUT", "not a next_page_token of this list"):
        api.ListActions(page_token=first.next_page_token)


def test_every_order_is_there_as_it_stands(api, book):
    ann = book.trader()
    book.sell(ann, 10, 5, order_id="moved"), book.buy(ann, 1, 9, stop_price="8", order_id="stop")
    api.ModifyOrder(account=ann, order_id="moved", price="6", quantity="8")
    book.buy(ann, "", quote_quantity="12", type="ORDER_TYPE_MARKET", order_id="amount")
    api.Sync()

    assert everything(api.ExportOrders, "orders", account=ann, page_size=2) == [
        api.GetOrder(account=ann, order_id=name).order for name in ("moved", "stop", "amount")
    ]


def test_the_audit_log_says_which_key_did_what_and_holds_no_secret(exchange, api):
    admin, ann = fresh("admin"), fresh("ann")
    book = Book(api, api.new_asset(admin=admin, features=["FEATURE_FREEZING"]))
    since = everything(api.ListActions, "actions", page_size=1000)[-1].time
    clerk = api.CreateApiKey(operator=True, label="=cmd() \u2603", scopes=["KEY_SCOPE_MARKETS"])
    admins = api.CreateApiKey(account=admin)
    api.with_key(clerk.key).SetFees(**book.names, maker_fee_bps=3, taker_fee_bps=4)
    api.with_key(clerk.key).UpdateMarket(**book.names, state="MARKET_STATE_POST_ONLY")
    api.with_key(admins.key).SetFrozen(account=ann, coin=coin(book.base, 5))
    api.with_key(admins.key).CancelAll()
    (
        api.CancelAll(account=ann),
        api.deposit(ann, book.base, 9),
        api.RevokeApiKey(key_id=clerk.key_id),
    )
    with refused("ALREADY_EXISTS"):
        api.CreateAsset(denom=book.base)

    actions = everything(api.ListActions, "actions", start_time=since, page_size=3)[1:]

    assert [(one.name, one.key_id, one.key_account) for one in actions] == [
        *2 * [("CreateApiKey", "operator", "")],
        ("SetFees", clerk.key_id, ""),
        ("UpdateMarket", clerk.key_id, ""),
        ("SetFrozen", admins.key_id, admin),
        *((name, "operator", "") for name in ("CancelAll", "Deposit", "RevokeApiKey")),
    ]
    details = [json.loads(one.details) for one in actions]
    assert (details[0]["label"], details[0]["scopes"]) == ("=cmd() \u2603", ["markets"])
    assert (details[2]["taker_bps"], details[3]["state"]) == (4, "post_only")
    stored = str(sql(exchange, "SELECT * FROM actions"))
    assert not any(word in stored for word in (clerk.key[-20:], exchange.key, '"sha256'))


def test_a_key_reads_only_its_own_account(api, book):
    ann, bob = book.trader(), book.trader()
    book.sell(bob, 1, 3), book.buy(ann, 1, 3)
    anns = api.with_key(api.CreateApiKey(account=ann, scopes=["KEY_SCOPE_READ"]).key)

    assert [one.account for one in anns.ExportOrders().orders] == [ann]
    assert bob not in str((anns.GetStatement(), anns.ExportFills(), anns.ListFills(start_time={})))
    for name in ("GetStatement", "ExportOrders", "ExportFills", "ListFills", "ListClosedOrders"):
        with refused("PERMISSION_DENIED"):
            getattr(anns, name)(account=bob, start_time={})
    for name in ("ExportTrades", "ListDailyTotals", "ListActions"):
        with refused("PERMISSION_DENIED"):
            getattr(anns, name)()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "wrong", "right", "message"),
    [
        ("change", "'6'", "'5'", "but its changes add up to 6"),
        ("balance", "'6'", "'5'", "not to '6'"),
        ("event", "'stray'", "'deposit ' || account || ' ' || reference", "not to zero"),
    ],
)
def test_the_audit_checks_the_ledger_against_the_balances(
    exchange, api, book, column, wrong, right, message
):
    api.deposit(ann := fresh("ann"), book.base, 5)
    assert adds_up(api, ann)
    sql(exchange, f"UPDATE movements SET {column} = {wrong} WHERE account = '{ann}'")

    audit = exchange.run("audit")

    sql(exchange, f"UPDATE movements SET {column} = {right} WHERE account = '{ann}'")
    assert audit.returncode == 1 and message in audit.stdout, audit.stdout + audit.stderr

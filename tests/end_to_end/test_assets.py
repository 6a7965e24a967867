"""These tests cover transfers, an asset's controls, and extensions."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256

import grpc
import pytest

from crossbook_bus.partitioning import partition_of
from crossbook_bus.topology import DEFAULT_PARTITIONS
from crossbook_common.v1 import types_pb2 as types
from testbed.api import Book, fresh
from tests.support.rpc import refused
from tests.support.wasm import ORDER_CAP, module

IOC = {"time_in_force": "TIME_IN_FORCE_IOC"}


def coin(denom, amount):
    return {"denom": denom, "amount": str(amount)}


def book_with(api, *features, **fields):
    """Return a book whose base has these features."""
    names = [f"FEATURE_{feature}" for feature in features]
    return Book(api, api.new_asset(features=names, **fields))


def withdraw(api, account, denom, amount):
    return api.Withdraw(account=account, coin=coin(denom, amount), reference=fresh("out")).balance


def test_a_reference_moves_money_once(api):
    denom, ann = api.new_asset(), fresh("ann")
    deposit = {"account": ann, "coin": coin(denom, 100), "reference": "in"}
    withdrawal = {"account": ann, "coin": coin(denom, 130), "reference": "out"}

    assert [api.Deposit(**deposit).balance.total for _ in range(2)] == ["100", "100"]
    with refused("INSUFFICIENT_FUNDS", "has 100"):
        api.Withdraw(**withdrawal)
    api.deposit(ann, denom, 50)
    assert [api.Withdraw(**withdrawal).balance.total for _ in range(2)] == ["20", "20"]
    with refused("ALREADY_EXISTS", "deposit of 100"):
        api.Deposit(**deposit | {"coin": coin(denom, 101)})
    with refused("ALREADY_EXISTS", "deposit of 100"):
        api.Withdraw(**deposit)
    assert api.Deposit(**deposit | {"account": fresh("bob")}).balance.total == "100"


def test_the_supply_of_all_accounts_together_stops_at_the_largest_amount(api):
    denom, ann, bob = api.new_asset(), fresh("ann"), fresh("bob")
    most = {"account": ann, "coin": coin(denom, 2**256 - 11), "reference": "most"}
    api.Deposit(**most)

    with refused("INVALID_INPUT", "supply past 2^256-1"):
        api.deposit(bob, denom, 11)
    assert api.deposit(bob, denom, 10).total == "10"
    assert api.Deposit(**most).balance.total == str(2**256 - 11)
    withdraw(api, ann, denom, 5)
    api.Sync()
    assert api.deposit(bob, denom, 5).total == "15"


def test_a_whitelist_counts_what_is_held_and_what_is_expected(api):
    admin, ann = fresh("admin"), fresh("ann")
    book = book_with(api, "WHITELISTING", admin=admin)
    api.deposit(admin, book.base, 1000)
    api.deposit(ann, book.quote, 1000)
    with refused("WHITELIST_LIMIT", "SetWhitelistLimit"):
        api.deposit(ann, book.base, 1)
    api.SetWhitelistLimit(account=ann, coin=coin(book.base, 100))
    api.deposit(ann, book.base, 30)
    book.buy(ann, 60, 2)

    assert api.deposit(ann, book.base, 1).expected_to_receive == "60"
    with refused("WHITELIST_LIMIT", "room for 9"):
        api.deposit(ann, book.base, 10)
    with refused("WHITELIST_LIMIT", "room for 9"):
        book.inverse().sell(ann, 10, 1)
    api.SetWhitelistLimit(account=ann, coin=coin(book.base, 0))
    assert book.sell(admin, 60, 2).status == types.ORDER_STATUS_FILLED
    assert api.balances(ann)[book.base] == (91, 0)


def test_frozen_and_locked_funds_add_up(api):
    book = book_with(api, "FREEZING")
    ann, bob = book.trader(funds=100), book.trader()
    book.sell(ann, 30, 2)
    api.SetFrozen(account=ann, coin=coin(book.base, 60))

    with refused("INSUFFICIENT_FUNDS", f"and 10 {book.base} is available"):
        book.sell(ann, 11, 2)
    with refused("INSUFFICIENT_FUNDS", "has 10"):
        withdraw(api, ann, book.base, 11)
    api.SetFrozen(account=ann, coin=coin(book.base, 500))
    assert book.buy(bob, 30, 2).received == "30"
    api.SetFrozen(account=ann, coin=coin(book.base, 0))
    assert withdraw(api, ann, book.base, 70).total == "0"


def test_a_global_freeze_stops_new_orders_and_withdrawals_but_not_cancels(api):
    book = book_with(api, "FREEZING")
    ann = book.trader(funds=100)
    name = {"account": ann, "order_id": book.sell(ann, 30, 2).order_id}
    api.UpdateAsset(denom=book.base, globally_frozen=True)

    for attempt in (
        lambda: book.sell(ann, 1, 2),
        lambda: book.inverse().sell(ann, 1, 2),
        lambda: api.ModifyOrder(**name, price="3"),
        lambda: withdraw(api, ann, book.base, 1),
    ):
        with refused("TRADING_RESTRICTED", "globally frozen"):
            attempt()
    assert api.ModifyOrder(**name, quantity="20").order.locked == "20"
    assert api.CancelOrder(**name).order.status == types.ORDER_STATUS_CANCELED
    api.UpdateAsset(denom=book.base, globally_frozen=False)
    assert book.sell(ann, 1, 2).status == types.ORDER_STATUS_OPEN


def test_a_blocked_asset_trades_on_neither_side(api):
    book = book_with(api, "BLOCK_DEX")
    ann = book.trader()
    for view in (book, book.inverse()):
        with refused("TRADING_RESTRICTED", "blocked"):
            view.buy(ann, 1, 2)
        assert "blocked" in api.GetMarket(**view.names).market.restriction


def test_a_restricted_asset_trades_with_its_list_or_with_all_when_that_is_empty(api):
    friend = api.new_asset()
    other = book_with(api, "RESTRICT_DEX", denoms_to_trade_with=[friend])
    listed, ann = Book(api, other.base, friend), other.trader()

    assert listed.sell(ann, 1, 2).status == types.ORDER_STATUS_OPEN
    with refused("TRADING_RESTRICTED", f"only with {friend}"):
        other.inverse().sell(ann, 1, 2)
    api.UpdateAsset(denom=other.base, denoms_to_trade_with={})
    assert other.sell(ann, 1, 2).status == types.ORDER_STATUS_OPEN


def test_a_new_ref_amount_moves_the_grid_and_leaves_open_orders_alone(api, book):
    ann, bob = book.trader(), book.trader()
    book.sell(ann, 1234, 2)
    api.UpdateAsset(denom=book.base, unified_ref_amount="100000")

    market = api.GetMarket(**book.names)
    assert (market.price_tick, market.quantity_step) == ("1e-9", "1000")
    with refused("QUANTITY_STEP", "multiple of 1000"):
        book.buy(bob, 1234, 2)
    assert book.buy(bob, 2000, 2, **IOC).received == "1234"


def test_cancelling_by_denom_takes_the_orders_on_either_side_of_it(api):
    admin = fresh("admin")
    book = book_with(api, "DEX_ORDER_CANCELLATION", admin=admin)
    as_admin, ann = api.with_key(api.CreateApiKey(account=admin).key), book.trader()
    book.sell(ann, 5, 9)
    Book(api, api.new_asset(), book.base).buy(ann, 5, 2)
    kept = Book(api, book.quote, api.new_asset()).sell(ann, 5, 2)

    assert as_admin.CancelOrdersByDenom(account=ann, denom=book.base).canceled == 2
    assert list(api.ListOrders(account=ann).orders) == [kept]
    assert api.CancelOrdersByDenom(account=ann, denom=book.quote).canceled == 1


def test_each_control_needs_its_feature(api):
    admin = fresh("admin")
    denom = api.new_asset(admin=admin)
    as_admin = api.with_key(api.CreateApiKey(account=admin).key)
    funds = {"account": "ann", "coin": coin(denom, 1)}
    for feature, call, fields in (
        ("FREEZING", api.SetFrozen, funds),
        ("FREEZING", api.UpdateAsset, {"denom": denom, "globally_frozen": True}),
        ("WHITELISTING", api.SetWhitelistLimit, funds),
        ("CLAWBACK", api.Clawback, {**funds, "reference": "r"}),
        ("RESTRICT_DEX", api.UpdateAsset, {"denom": denom, "denoms_to_trade_with": {}}),
        ("RESTRICT_DEX", api.new_asset, {"denoms_to_trade_with": [denom]}),
        (
            "DEX_ORDER_CANCELLATION",
            as_admin.CancelOrdersByDenom,
            {"account": "ann", "denom": denom},
        ),
    ):
        with refused("PERMISSION_DENIED", f"FEATURE_{feature}"):
            call(**fields)


@pytest.mark.both
def test_a_clawback_crosses_shards_with_frozen_funds_and_without_locked_ones(api):
    admin, ann = "clawer", "clawed"
    assert partition_of(admin, DEFAULT_PARTITIONS) != partition_of(ann, DEFAULT_PARTITIONS)
    book = book_with(api, "CLAWBACK", "FREEZING", admin=admin)
    api.deposit(ann, book.base, 100)
    book.sell(ann, 30, 2)
    api.SetFrozen(account=ann, coin=coin(book.base, 100))

    with refused("INSUFFICIENT_FUNDS", "70"):
        api.Clawback(account=ann, coin=coin(book.base, 71), reference="back")

    def claw(number):
        with suppress(grpc.RpcError):
            api.Clawback(account=ann, coin=coin(book.base, 10), reference=f"back{number // 3}")
            return number // 3

    # Ten references race for seven tenths of the funds, each sent three times.
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(claw, range(30))) - {None}) == 7
    assert api.GetBalances(account=admin).balances[0].total == "70"
    assert api.balances(ann) == {book.base: (30, 30)}


@pytest.mark.both
def test_the_example_extension_caps_the_size_of_orders_and_modifies(api):
    book = book_with(api, "EXTENSION", extension=ORDER_CAP)
    ann = book.trader(funds=2**200)
    assert api.GetAsset(denom=book.base).asset.extension_sha256 == sha256(ORDER_CAP).hexdigest()

    order = book.sell(ann, 10**9, 2)
    for attempt in (
        lambda: book.sell(ann, 10**9 + 1, 2),
        lambda: book.buy(ann, 2**64, 1),
        lambda: api.ModifyOrder(account=ann, order_id=order.order_id, quantity=str(10**9 + 1)),
    ):
        with refused("EXTENSION", f"{book.base} refused the order with code 1"):
            attempt()
    assert list(api.ListOrders(account=ann).orders) == [order]


@pytest.mark.parametrize(
    ("code", "problem"),
    [
        (module("(loop $for_ever (br $for_ever)) (i32.const 0)"), "ran out of fuel"),
        (module("unreachable"), "trapped"),
        (b"", "is missing"),
    ],
    ids=["loop", "trap", "missing"],
)
def test_a_broken_extension_refuses_its_own_orders_and_nothing_else(api, book, code, problem):
    broken = Book(api, book.base, api.new_asset(features=["FEATURE_EXTENSION"], extension=code))
    ann = book.trader(funds=100)
    orders = [view.order(ann, "sell", 100, 2) for view in (broken, book)]

    first, second = api.submit([{"place": order} for order in orders])

    assert first.rejection.reason == types.REASON_EXTENSION
    assert problem in first.rejection.message
    assert second.order.locked == "100"


def test_the_spent_assets_extension_runs_first_and_after_the_other_checks(api):
    refusing = {"features": ["FEATURE_EXTENSION"], "extension": module("(i32.const 7)")}
    book = Book(api, api.new_asset(**refusing), api.new_asset(**refusing))
    ann = book.trader(funds=100)

    with refused("EXTENSION", f"{book.base} refused the order with code 7"):
        book.sell(ann, 1, 2)
    with refused("EXTENSION", book.quote):
        book.buy(ann, 1, 2)
    with refused("INSUFFICIENT_FUNDS"):
        book.sell(ann, 101, 2)


def test_a_malformed_module_is_refused_at_upload_and_creates_no_asset(api):
    denom = fresh("coin")
    with refused("INVALID_INPUT", "does not load"):
        api.CreateAsset(denom=denom, features=["FEATURE_EXTENSION"], extension=ORDER_CAP[:-9])
    with refused("INVALID_INPUT", "FEATURE_EXTENSION"):
        api.CreateAsset(denom=denom, extension=ORDER_CAP)
    with refused("UNKNOWN_ASSET"):
        api.GetAsset(denom=denom)

"""These tests cover keys with scopes, expiry times and labels, and operators' keys."""

import time

import pytest

from crossbook_common.v1 import admin_pb2 as admin
from testbed.api import fresh
from tests.gateway.access.test_permissions import RPCS, Scene, outcome
from tests.support.docs import table
from tests.support.rpc import refused


def scoped(api, *scopes, **holder):
    names = [f"KEY_SCOPE_{scope.upper()}" for scope in scopes]
    return api.with_key(api.CreateApiKey(scopes=names, **holder).key)


@pytest.mark.slow
def test_every_rpc_needs_its_documented_scope(api):
    scene = Scene(api)
    needs = {
        call: scope for scope, calls in table("access.md", "Scope") for call in calls.split(", ")
    }
    keys = {
        scope: scoped(api, scope, operator=True) for scope in ("read", "trade", "funds", "markets")
    }
    keys["all three"] = scoped(api, "trade", "funds", "markets", operator=True)

    found = {
        (name, scope): outcome(key, name, make_request(scene))
        for name, (_, make_request) in RPCS.items()
        for scope, key in keys.items()
    }

    assert found == {
        (name, scope): "OK"
        if scope in ("all three", needs.get(name, scope))
        else "PERMISSION_DENIED"
        for name, scope in found
    }
    with refused("PERMISSION_DENIED", "scope funds; this one has markets"):
        keys["markets"].UpdateParams(params={"fee_account": "mine"})


def test_an_accounts_scoped_key_does_no_more_than_its_scope(api, book):
    ann = book.trader()
    denom = api.new_asset(admin=ann, features=["FEATURE_FREEZING"])
    reader, trader = (scoped(api, scope, account=ann) for scope in ("read", "trade"))

    placed = trader.PlaceOrder(**book.order("", "sell", 1, 5)).order

    assert list(reader.ListOrders().orders) == [placed]
    with refused("PERMISSION_DENIED", "scope trade"):
        reader.CancelAll()
    with refused("PERMISSION_DENIED", "scope funds"):
        trader.SetFrozen(account=ann, coin={"denom": denom, "amount": "1"})


def test_an_operators_key_is_rotated_while_both_are_valid(api):
    label = f"{fresh('ops')} =é"
    old, new = (api.CreateApiKey(operator=True, label=label) for _ in range(2))
    stream = api.with_key(old.key).StreamAccount(account=fresh("ann"))
    next(stream)

    api.with_key(new.key).RevokeApiKey(key_id=old.key_id)

    with refused("UNAUTHENTICATED", "revoked"):
        list(stream)
    listed = [key for key in api.ListApiKeys(operator=True).keys if key.label == label]
    assert {key.key_id: key.revoked for key in listed} == {old.key_id: True, new.key_id: False}
    assert all(key.operator and abs(key.create_time.seconds - time.time()) < 600 for key in listed)


@pytest.mark.slow
def test_a_key_expires_at_its_time_and_ends_its_streams(api):
    ann, end = fresh("ann"), {"seconds": int(time.time()) + 4}
    key = api.with_key(api.CreateApiKey(account=ann, expire_time=end, scopes=[2, 1, 2]).key)

    with refused("UNAUTHENTICATED", "has expired"):
        list(key.StreamAccount())

    assert time.time() > end["seconds"] - 0.2
    with refused("UNAUTHENTICATED", "has expired"):
        key.GetBalances()
    (listed,) = api.ListApiKeys(account=ann).keys
    assert listed.expire_time.seconds == end["seconds"]
    assert listed.scopes == [admin.KEY_SCOPE_READ, admin.KEY_SCOPE_TRADE]


@pytest.mark.parametrize(
    ("fields", "saying"),
    [
        ({"operator": True}, "has no account"),
        ({"account": ""}, "account"),
        ({"scopes": ["KEY_SCOPE_FUNDS"]}, "is for an operator's key"),
        ({"scopes": [0]}, "a scope is 0"),
        ({"label": "x" * 101}, "up to 100"),
        ({"label": "a\x1b[2J"}, "printable"),
        ({"expire_time": {"seconds": 5}}, "in the future"),
        ({"expire_time": {"seconds": 10**11}}, "2262"),
    ],
)
def test_a_key_that_makes_no_sense_is_not_made(api, fields, saying):
    ann = fresh("ann")
    with refused("INVALID_INPUT", saying):
        api.CreateApiKey(**{"account": ann} | fields)
    assert not api.ListApiKeys(account=ann).keys


def test_an_expiring_key_cannot_make_an_operators_key_that_outlives_it(api):
    end = int(time.time()) + 3600
    guest = api.with_key(api.CreateApiKey(operator=True, expire_time={"seconds": end}).key)

    for longer in ({}, {"expire_time": {"seconds": end + 1}}):
        with refused("PERMISSION_DENIED", "must end no later"):
            guest.CreateApiKey(operator=True, **longer)
    assert guest.CreateApiKey(operator=True, expire_time={"seconds": end}).key
    assert guest.CreateApiKey(account=fresh("ann")).key

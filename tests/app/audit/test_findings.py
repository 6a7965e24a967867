"""These tests run `crossbook audit` on running exchanges whose store has been corrupted."""

import json
from contextlib import contextmanager

import orjson
import pytest

from crossbook_common.records.matcher_rows import RestingRow
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import BalanceRow
from crossbook_common.values import row_keys
from testbed.api import Api, Book
from testbed.stack import KINDS, Stack
from testbed.storage import checkpoints, put_row, wipe_store
from tests.formats.fixture import unpack

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=KINDS)
def stack(request, tmp_path_factory):
    """Ann has 1000 base, with 300 locked in the order `ask`. Bob has 1000."""
    with Stack(request.param, tmp_path_factory.mktemp(request.param), partitions=2) as stack:
        api = Api(stack.start_all().target, stack.key)
        api.lift_limits()
        for denom in ("base", "quote"):
            api.CreateAsset(denom=denom, decimals=0, unified_ref_amount="100")
        for account in ("ann", "bob"):
            api.deposit(account, "base", 1000)
        Book(api, "base", "quote").sell("ann", 300, 2, order_id="ask")
        api.Sync()
        yield stack


@contextmanager
def corrupted(stack, prefix, change):
    ((shard, key, row),) = (
        (shard, key, row)
        for shard, rows in checkpoints(stack).items()
        for key, row in rows.items()
        if key.startswith(prefix)
    )
    put_row(stack, shard, key, change(row))
    try:
        yield
    finally:
        put_row(stack, shard, key, row)


def with_fields(kind, **fields):
    def alter(row):
        record = kind.loads(row)
        for name, value in fields.items():
            setattr(record, name, int(value))
        return record.json()

    return alter


def locking_less(row):
    stored, *rest = orjson.loads(row)
    order = Order.parse(stored)
    order.locked -= 1
    return orjson.dumps([orjson.Fragment(order.json()), *rest]).decode()


def discrepancies(stack):
    result = stack.run("audit")
    assert (result.returncode, result.stderr) == (1, "")
    assert result.stdout.endswith("audit FAILED\n")
    return result.stdout


ANNS_BALANCE = row_keys.of_account(row_keys.BALANCE, "ann", "base")
ANNS_ORDER = row_keys.of_account(row_keys.OPEN_ORDER, "ann", "ask")
THE_ASK = row_keys.of_side(row_keys.RESTING, "base", "quote", buy=False)
CORRUPTIONS = {
    "a balance": (
        ANNS_BALANCE,
        with_fields(BalanceRow, total="1001"),
        ["base: balances add up to 2001, but deposits less withdrawals are 2000", "'B ann base'"],
    ),
    "a lock": (
        ANNS_BALANCE,
        with_fields(BalanceRow, locked="299"),
        ["ann has 299 base locked, but its orders need 300"],
    ),
    "an order's lock": (ANNS_ORDER, locking_less, ["ann's order ask locks 299, but needs 300"]),
    "an order that differs": (
        THE_ASK,
        with_fields(RestingRow, remaining="200"),
        ["settlement has ann's ask (#1), selling 300 of 300", "selling 200 of 300 base at 2 quote"],
    ),
    "an order that the matcher lacks": (
        THE_ASK,
        lambda row: None,
        ["settlement has ann's ask", "but the matcher has no such order"],
    ),
    "a damaged row": (ANNS_ORDER, lambda row: row[:9] + "\x1b[2J", ["'O ann ask'", r"\x1b[2J"]),
}


@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_it_names_what_is_corrupted_and_exits_1(stack, corruption):
    prefix, change, named = CORRUPTIONS[corruption]
    with corrupted(stack, prefix, change):
        printed = discrepancies(stack)

    assert [text for text in named if text not in printed] == [], printed
    assert "\x1b" not in printed


def test_it_names_both_accounts_when_an_atom_moves_and_the_supply_is_right(stack):
    bobs_balance = row_keys.of_account(row_keys.BALANCE, "bob", "base")
    with (
        corrupted(stack, ANNS_BALANCE, with_fields(BalanceRow, total="999")),
        corrupted(stack, bobs_balance, with_fields(BalanceRow, total="1001")),
    ):
        printed = discrepancies(stack)

    assert printed.count("DISCREPANCY") - printed.count("DISCREPANCY books") == 2
    assert "'B ann base'" in printed and "'B bob base'" in printed


def test_a_clean_report_as_json(stack):
    result = stack.run("audit", "--json")

    report = {"supply": {"base": "2000"}, "accounts": 2, "open_orders": 1, "discrepancies": []}
    report["unchecked"] = []
    report["has_books"] = stack.kind == "embedded"
    report["movements"] = 4 if report["has_books"] else None
    assert (result.returncode, json.loads(result.stdout)) == (0, report)


def test_with_an_empty_store_it_does_not_say_clean(tmp_path):
    unpack("v1", tmp_path / "data")
    wipe_store(stack := Stack("embedded", tmp_path))

    result = stack.run("audit")

    assert result.returncode == 2 and "the store has no checkpoint" in result.stdout, result
    assert result.stdout.endswith("audit INCOMPLETE\n")

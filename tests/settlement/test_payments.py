"""A transfer between accounts moves money once and in full, or not at all, whatever it races."""

from itertools import permutations

import pytest

from crossbook_common.domain.catalog import Feature
from crossbook_settlement.orders.order_entry import MAX_ACCOUNT_PENDING
from tests.support.pit import Pit

MOVED, REPEATED = False, True


@pytest.fixture
def pit():
    """Ann and Bob have 100 www each, and may have 150."""
    pit = Pit()
    pit.create_asset("www", admin="mint", features=[Feature.WHITELISTING, Feature.CLAWBACK])
    for account in ("ann", "bob"):
        pit.answer(pit.set_limit(account, "www", 150))
        pit.answer(pit.deposit(account, "www", 100, "in"))
    assert pit.settlement("ann") is not pit.settlement("bob")
    return pit


def totals(pit, *accounts):
    pit.audit()
    return [pit.balances().get((account, "www"), [0])[0] for account in accounts]


def test_repeats_sent_while_the_first_is_pending_move_nothing(pit):
    calls = [
        pit.pay("ann", "www", 10, "wire", "bob"),
        pit.pay("ann", "www", 10, "wire", "bob"),
        pit.pay("ann", "www", 10, "wire", "mint"),
        pit.withdraw("ann", "www", 10, "wire"),
    ]
    pit.run_until(lambda: pit.link_with("Done", "settlement"))
    pit.restore_all()

    assert [*map(pit.answer, calls)] == [MOVED, REPEATED, "ALREADY_EXISTS", "ALREADY_EXISTS"]
    assert totals(pit, "ann", "bob") == [90, 110]


def test_crossed_transfers_do_not_wait_for_each_other(pit):
    calls = [pit.pay(one, "aaa", 1000, "all", other) for one, other in permutations(("ann", "bob"))]

    assert [*map(pit.answer, calls)] == [MOVED, MOVED]
    assert pit.holds("ann") == pit.holds("bob") == [(1000, 0)] * 2


@pytest.mark.parametrize(
    ("amount", "payee", "frozen", "reason"),
    [
        (101, "mint", False, "INSUFFICIENT_FUNDS"),
        (51, "bob", False, "WHITELIST_LIMIT"),
        (1, "stranger", False, "WHITELIST_LIMIT"),
        (1, "bob", True, "TRADING_RESTRICTED"),
    ],
)
def test_a_refused_transfer_leaves_nothing(pit, amount, payee, frozen, reason):
    pit.answer(pit.update_asset("www", {"globally_frozen": frozen}))
    before = pit.rows(), pit.balances()

    assert pit.answer(pit.pay("ann", "www", amount, "wire", payee)) == reason
    assert (pit.rows(), pit.balances()) == before
    assert "stranger" not in pit.settlement("stranger").ledger.accounts


def test_a_voided_offer_gives_the_money_and_the_reference_back(pit):
    calls = [pit.pay("ann", "www", 10, "wire", "bob") for _ in range(2)]

    pit.void("Offer", "settlement")

    assert [*map(pit.answer, calls)] == ["VOIDED", MOVED]
    assert totals(pit, "ann", "bob") == [90, 110]


def test_a_transfer_that_the_payee_has_taken_stands_though_its_done_is_voided(pit):
    call = pit.pay("ann", "www", 10, "wire", "bob")

    pit.void("Done", "settlement")

    assert (pit.answer(call), totals(pit, "ann", "bob")) == (MOVED, [90, 110])


@pytest.mark.parametrize(
    ("amount", "paid", "clawed", "after"),
    [(50, MOVED, "INSUFFICIENT_FUNDS", [50, 150, 0]), (60, "WHITELIST_LIMIT", None, [0, 100, 100])],
)
def test_a_clawback_waits_to_see_whether_a_transfer_goes_through(pit, amount, paid, clawed, after):
    calls = [pit.pay("ann", "www", amount, "wire", "bob"), pit.clawback("ann", "www", 100, "all")]

    assert [*map(pit.answer, calls)] == [paid, clawed]
    assert totals(pit, "ann", "bob", "mint") == after


def test_two_payers_cannot_both_have_the_last_of_a_whitelist_limit(pit):
    pit.answer(pit.deposit("mint", "www", 50, "in"))
    calls = [pit.pay(payer, "www", 50, "wire", "bob") for payer in ("ann", "mint")]

    assert {*map(pit.answer, calls)} == {MOVED, "WHITELIST_LIMIT"}
    assert totals(pit, "bob") == [150]


def test_room_that_a_pending_order_may_not_need_is_no_reason_for_a_final_refusal(pit):
    pit.order("bob buy 50 www/aaa 1", time_in_force="IOC")
    call = pit.pay("ann", "www", 50, "wire", "bob")
    pit.settle(down="matcher")

    assert pit.answer(call) == "OVERLOADED"
    assert pit.answer(pit.pay("ann", "www", 50, "wire", "bob")) is MOVED


@pytest.mark.slow
def test_while_the_payees_shard_is_down_the_pending_transfers_are_bounded():
    pit = Pit(funds=10**6)
    for number in range(MAX_ACCOUNT_PENDING + 5):
        pit.pay("ann", "aaa", 1, f"wire{number}", "bob")
    (from_the_gateway,) = pit.links
    while from_the_gateway in pit.links:
        pit.deliver(from_the_gateway)

    assert pit.settlement("ann").figures()["requests_in_flight"] == MAX_ACCOUNT_PENDING
    assert pit.holds("bob")[0] == (10**6 + MAX_ACCOUNT_PENDING + 5, 0)

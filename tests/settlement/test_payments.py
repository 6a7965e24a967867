"""A transfer between accounts moves money once and in full, or not at all, whatever it races."""

from itertools import permutations

import pytest

from crossbook_common.domain.catalog import Feature
from crossbook_settlement.orders.order_entry import MAX_ACCOUNT_PENDING
from tests.support.funded_cluster import FundedCluster

MOVED, REPEATED = False, True


@pytest.fixture
def cluster():
    """Ann and Bob have 100 www each, and may have 150."""
    cluster = FundedCluster()
    cluster.create_asset("www", admin="mint", features=[Feature.WHITELISTING, Feature.CLAWBACK])
    for account in ("ann", "bob"):
        cluster.answer(cluster.set_limit(account, "www", 150))
        cluster.answer(cluster.deposit(account, "www", 100, "in"))
    assert cluster.settlement("ann") is not cluster.settlement("bob")
    return cluster


def totals(cluster, *accounts):
    cluster.audit()
    return [cluster.balances().get((account, "www"), [0])[0] for account in accounts]


def test_repeats_sent_while_the_first_is_pending_move_nothing(cluster):
    calls = [
        cluster.pay("ann", "www", 10, "wire", "bob"),
        cluster.pay("ann", "www", 10, "wire", "bob"),
        cluster.pay("ann", "www", 10, "wire", "mint"),
        cluster.withdraw("ann", "www", 10, "wire"),
    ]
    cluster.run_until(lambda: cluster.link_with("Done", "settlement"))
    cluster.restore_all()

    assert [*map(cluster.answer, calls)] == [MOVED, REPEATED, "ALREADY_EXISTS", "ALREADY_EXISTS"]
    assert totals(cluster, "ann", "bob") == [90, 110]


def test_crossed_transfers_do_not_wait_for_each_other(cluster):
    calls = [
        cluster.pay(one, "aaa", 1000, "all", other) for one, other in permutations(("ann", "bob"))
    ]

    assert [*map(cluster.answer, calls)] == [MOVED, MOVED]
    assert cluster.holds("ann") == cluster.holds("bob") == [(1000, 0)] * 2


@pytest.mark.parametrize(
    ("amount", "payee", "frozen", "reason"),
    [
        (101, "mint", False, "INSUFFICIENT_FUNDS"),
        (51, "bob", False, "WHITELIST_LIMIT"),
        (1, "stranger", False, "WHITELIST_LIMIT"),
        (1, "bob", True, "TRADING_RESTRICTED"),
    ],
)
def test_a_refused_transfer_leaves_nothing(cluster, amount, payee, frozen, reason):
    cluster.answer(cluster.update_asset("www", {"globally_frozen": frozen}))
    before = cluster.rows(), cluster.balances()

    assert cluster.answer(cluster.pay("ann", "www", amount, "wire", payee)) == reason
    assert (cluster.rows(), cluster.balances()) == before
    assert "stranger" not in cluster.settlement("stranger").ledger.accounts


def test_a_voided_offer_gives_the_money_and_the_reference_back(cluster):
    calls = [cluster.pay("ann", "www", 10, "wire", "bob") for _ in range(2)]

    cluster.void("Offer", "settlement")

    assert [*map(cluster.answer, calls)] == ["VOIDED", MOVED]
    assert totals(cluster, "ann", "bob") == [90, 110]


def test_a_transfer_that_the_payee_has_taken_stands_though_its_done_is_voided(cluster):
    call = cluster.pay("ann", "www", 10, "wire", "bob")

    cluster.void("Done", "settlement")

    assert (cluster.answer(call), totals(cluster, "ann", "bob")) == (MOVED, [90, 110])


@pytest.mark.parametrize(
    ("amount", "paid", "clawed", "after"),
    [(50, MOVED, "INSUFFICIENT_FUNDS", [50, 150, 0]), (60, "WHITELIST_LIMIT", None, [0, 100, 100])],
)
def test_a_clawback_waits_to_see_whether_a_transfer_goes_through(
    cluster, amount, paid, clawed, after
):
    calls = [
        cluster.pay("ann", "www", amount, "wire", "bob"),
        cluster.clawback("ann", "www", 100, "all"),
    ]

    assert [*map(cluster.answer, calls)] == [paid, clawed]
    assert totals(cluster, "ann", "bob", "mint") == after


def test_two_payers_cannot_both_have_the_last_of_a_whitelist_limit(cluster):
    cluster.answer(cluster.deposit("mint", "www", 50, "in"))
    calls = [cluster.pay(payer, "www", 50, "wire", "bob") for payer in ("ann", "mint")]

    assert {*map(cluster.answer, calls)} == {MOVED, "WHITELIST_LIMIT"}
    assert totals(cluster, "bob") == [150]


def test_room_that_a_pending_order_may_not_need_is_no_reason_for_a_final_refusal(cluster):
    cluster.order("bob buy 50 www/aaa 1", time_in_force="IOC")
    call = cluster.pay("ann", "www", 50, "wire", "bob")
    cluster.settle(down="matcher")

    assert cluster.answer(call) == "OVERLOADED"
    assert cluster.answer(cluster.pay("ann", "www", 50, "wire", "bob")) is MOVED


@pytest.mark.slow
def test_while_the_payees_shard_is_down_the_pending_transfers_are_bounded():
    cluster = FundedCluster(funds=10**6)
    for number in range(MAX_ACCOUNT_PENDING + 5):
        cluster.pay("ann", "aaa", 1, f"wire{number}", "bob")
    (from_the_gateway,) = cluster.links
    while from_the_gateway in cluster.links:
        cluster.deliver(from_the_gateway)

    assert cluster.settlement("ann").metric_values()["requests_in_flight"] == MAX_ACCOUNT_PENDING
    assert cluster.holds("bob")[0] == (10**6 + MAX_ACCOUNT_PENDING + 5, 0)

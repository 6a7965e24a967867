"""Every refusal and notice names assets and pairs by symbol, since the client rewrites it.

In a line or a message, AAA, BBB and CCC stand for the symbols of three new assets, and aaa, bbb and
ccc for their denoms. Each step is a line that must work, or a line and the message that it prints.
"""

import re

import pytest

from testbed.api import fresh
from tests.support.wasm import module

# Both stacks run the same cores, and so give the same messages.
pytestmark = pytest.mark.parametrize("shared_stack", ["embedded"], indirect=True)
DECIMAL_GRID = "--price-decimals 2 --base-quantity-decimals 2 --max-price-sig-figs 3"
LOT_GRID = "--base-lot-size 1000000 --quote-lot-size 1 --tick-size 10000"
STOPPED = "AAA/BBB is cancel-only; orders can only be cancelled or made smaller"


@pytest.fixture
def run_steps(cli, api):
    symbols = {name: fresh(name).upper() for name in ("AAA", "BBB", "CCC")}
    words = symbols | {"aaa": fresh("ibc/a"), "bbb": fresh("ub"), "ccc": fresh("uc")}
    words["ann"] = fresh("ann")
    words["KEY"] = api.CreateApiKey(account=words["ann"]).key
    for name, decimals in (("AAA", 8), ("BBB", 6)):
        denom = words[name.lower()]
        api.CreateAsset(
            denom=denom, symbol=words[name], decimals=decimals, unified_ref_amount="100"
        )
        api.deposit(words["ann"], denom, 100 * 10**decimals)

    def substituted(text):
        return re.sub(rf"\b({'|'.join(words)})\b", lambda word: words[word[1]], text)

    def run(*steps):
        for step in steps:
            line, message = (step, None) if isinstance(step, str) else step
            ran = cli(
                substituted(f"{line} --key KEY" if line.startswith(("buy", "sell")) else line)
            )
            if message is None:
                assert ran.status == 0, (line, ran.err)
            else:
                assert substituted(message) in ran.err + ran.out, line

    return run


@pytest.mark.parametrize("units", ["", "--atoms"])
def test_the_state_of_a_pair_or_an_asset(run_steps, units):
    def buy(pair, more=""):
        return f"buy {pair} 100000000 --price 1 {more} {units}"

    run_steps(
        "assets create ccc --symbol CCC --decimals 0 --feature freezing --feature restrict_dex "
        "--trade-with aaa",
        (buy("CCC/BBB"), "CCC trades only with AAA (TRADING_RESTRICTED)"),
        (f"markets show CCC/BBB {units}", "CCC trades only with AAA"),
        "assets update CCC --freeze",
        (buy("CCC/AAA"), "CCC is globally frozen"),
        (f"withdraw ann 1 CCC {units}", "CCC is globally frozen"),
        (buy("AAA/BBB", "--display-quantity 1000000"), "and AAA/BBB is not one"),
        (f"markets update AAA/BBB {LOT_GRID} {units}", "AAA/BBB is not an opened market, so"),
        f"markets open AAA/BBB {LOT_GRID}",
        (f"markets open BBB/AAA {LOT_GRID} {units}", "the pair is open as AAA/BBB, and opens"),
        (
            f"markets update BBB/AAA {LOT_GRID} {units}",
            "BBB/AAA is not an opened market, so it has no grid to change; it is open as AAA/BBB",
        ),
        (buy("BBB/AAA"), "this pair trades as AAA/BBB only"),
        (f"fees BBB/AAA --json {units}", '"this pair trades as AAA/BBB only"'),
        (f"halt AAA/BBB {units}", STOPPED),
        (f"markets {units}", STOPPED),
        (buy("AAA/BBB"), STOPPED),
        "markets update AAA/BBB --state post_only",
        (buy("AAA/BBB", "--time-in-force ioc"), "AAA/BBB is post-only;"),
        (f"markets update AAA/BBB --state closed {units}", "(AAA/BBB is closed)"),
        (buy("AAA/BBB"), "AAA/BBB is closed"),
    )


def test_an_order_in_atoms_names_its_pair_and_writes_out_its_prices(run_steps):
    run_steps(
        "assets update BBB --quote-min-quantity 1",
        f"markets open AAA/BBB {DECIMAL_GRID}",
        "sell AAA/BBB 2 --price 20",
        "buy AAA/BBB 1 --price 20",
        *(
            (f"buy AAA/BBB {terms} --atoms", message)
            for terms, message in [
                (
                    "100000000 --price 0.00015",
                    "price 0.00015 is off the tick of AAA/BBB; use a multiple of 0.0001 ",
                ),
                ("5 --price 1", "5 aaa is off the step of AAA/BBB; use a multiple of 1000000 aaa"),
                ("100000000 --price 0.1234", "too many significant figures; AAA/BBB takes 3"),
                ("1000000 --price 0.1", "is 100000 bbb; AAA/BBB takes from 1000000 bbb"),
                ("100000000 --market", "a market order on AAA/BBB needs a price"),
                ("100000000 --price 0.3 --time-in-force alo", "order at 0.3 would trade"),
                ("100000000 --price 0.3 --stop-price 0.1", "the stop_price, 0.1; raise"),
            ]
        ),
    )


@pytest.mark.parametrize("units", ["", "--atoms"])
def test_the_limits_of_the_exchange_and_of_an_extension(run_steps, api, tmp_path, units):
    (tmp_path / "no.wasm").write_bytes(module("(i32.const 7)"))
    buy, before = f"buy AAA/BBB 100 --price 0.01 {units}", api.GetParams().params
    run_steps(
        "assets create ccc --symbol CCC --decimals 0 --unified-ref-amount 100 --feature extension "
        "--extension no.wasm",
        (f"buy CCC/BBB 1 --price 1 {units}", "the extension of CCC refused the order"),
    )
    for changes, message in [
        ({"opened_markets_only": True}, "AAA/BBB is not an opened market, and only"),
        ({"max_orders_per_denom": 0}, "ann may have 0 open orders in BBB;"),
        ({"order_reserve": {"denom": "ucore", "amount": "1"}}, "can deposit CORE to the account"),
    ]:
        api.UpdateParams(params=changes)
        try:
            run_steps((buy, message))
        finally:
            api.UpdateParams(params=before)


def test_a_grid_or_a_price_that_does_not_fit(run_steps):
    grid = "markets open AAA/BBB --max-price-sig-figs 5 --price-decimals 2 --base-quantity-decimals"
    price = "1.2345678901234567891"
    run_steps(
        (f"{grid} 9", "base_quantity_decimals is 9; AAA allows at most 8"),
        (f"{grid} 5", "must be at most BBB's 6"),
        (f"{grid} 2", "BBB has no quote_min_quantity"),
        ("markets open AAA/BBB --base-lot-size 3 --quote-lot-size 1 --tick-size 1", "whole AAA"),
        (f"markets update AAA/BBB --reference-price {price}", f"reference_price {price} has too"),
    )


def test_money_and_the_rights_over_an_asset(run_steps):
    run_steps(
        "assets create ccc --symbol CCC --decimals 0 --feature whitelisting --feature clawback",
        ("deposit ann 5 CCC", "the whitelist limit of ann leaves room for 0 CCC, not 5 CCC;"),
        ("assets clawback ann 1 CCC", "CCC has no admin to claw funds back to"),
        ("assets freeze ann 1 AAA", "FEATURE_FREEZING, which AAA was created without"),
        ("assets freeze ann 1 AAA --key KEY", "only the operator and the admin of AAA may"),
        ("transfer ann bob 100.5 AAA", "ann has 100 AAA available, not 100.5 AAA"),
        ("withdraw ann 100000001 BBB --atoms", "ann has 100000000 bbb available, not"),
        ("deposit ann 0 AAA", "amount is 0; it must be above 0"),
        (f"deposit ann {2**256 // 10**8} AAA", f"a deposit of {2**256 // 10**8} AAA would take"),
    )


def test_a_users_text_that_looks_like_a_denom_stays_as_it_is(run_steps):
    run_steps(
        "transfer ann bbb 1.5 AAA --reference aaa/bbb",
        (
            "withdraw ann 2 BBB --reference aaa/bbb",
            "reference aaa/bbb was a transfer of 1.5 AAA to bbb; use a new one",
        ),
        ("withdraw bbb 2 BBB", "bbb has 0 BBB available, not 2 BBB"),
        "buy AAA/BBB 1 --price 1 --order-id aaa/bbb",
        ("buy AAA/BBB 2 --price 1 --order-id aaa/bbb --atoms", "has order aaa/bbb with other"),
    )

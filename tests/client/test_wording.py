"""These tests cover the wording of refusals, and the forms of input that the client accepts."""

from decimal import Decimal as D

import pytest

import crossbook


async def test_a_refusal_is_in_the_callers_units(connect, instrument, ann):
    pair, quote, atom = instrument.pair, instrument.quote, instrument.base_denom
    in_atoms = connect(instrument.trader()[1], units="atoms")
    await ann.sell(pair, 1, 5)
    for call, message in [
        (
            ann.buy(pair, 500_000, 3),
            f"the order needs 1500000 {quote}, and 1000000 {quote} is available",
        ),
        (
            ann.buy(pair, 1, "3.00001"),
            f"price 3.00001 {quote} is off the tick of {pair}; use a multiple of 0.0001 {quote}",
        ),
        (
            ann.buy(pair, 1, "5.5", time_in_force="alo"),
            f"a post-only order at 5.5 {quote} would trade at once; lower its price",
        ),
        (
            in_atoms.sell(pair, 10**11, 1),
            f"the order needs {10**11} {atom}, and {10**10} {atom} is available",
        ),
    ]:
        with pytest.raises(crossbook.Refused) as caught:
            await call
        assert str(caught.value) == message


async def test_a_refused_transfer_is_in_the_callers_units(operator, instrument):
    account, _ = instrument.trader()
    with pytest.raises(crossbook.InsufficientFunds) as caught:
        await operator.withdraw(account, "100.5", instrument.base)

    base = instrument.base
    assert str(caught.value) == f"{account} has 100 {base} available, not 100.5 {base}"


async def test_a_refusal_for_the_reserve_says_what_that_is(operator, instrument, ann):
    await operator.update_params(order_reserve=(10, "CORE"))
    try:
        with pytest.raises(crossbook.InsufficientFunds) as caught:
            await ann.buy(instrument.pair, 1, 1)
    finally:
        instrument.api.lift_limits()

    assert str(caught.value).startswith("only 0 CORE is available for the order reserve of 10 CORE")
    assert "deposit CORE" in str(caught.value) and "order_reserve to 0" in str(caught.value)


async def test_words_in_any_case_and_small_decimals_are_taken(instrument, ann):
    place = crossbook.Place(instrument.pair, "Buy", D("1E-7"), str(D("1E+3")), time_in_force="IOC")

    (first,), (again,) = await ann.submit([place]), await ann.submit([place])

    assert (first.side, first.time_in_force, first.shortfall) == ("buy", "ioc", "no_liquidity")
    assert (first.quantity, first.price) == (D("1E-7"), 1000)
    assert (first.repeated, again.repeated, again) == (False, True, first)
    assert await ann.order(first.order_id) == first
    assert await ann.candles(instrument.pair, limit=None, fill=True) == []


async def test_the_clients_own_repeat_is_not_reported_as_one(connect, relay, instrument):
    account, _ = instrument.trader()
    client = connect(address=relay.address, account=account)
    relay.lose("Deposit", {0}), relay.lose("Submit", {0})

    assert not (await client.deposit(account, 1, instrument.base, reference="x")).repeated
    assert (await client.deposit(account, 1, instrument.base, reference="x")).repeated
    assert not (await client.buy(instrument.pair, 1, 1)).repeated

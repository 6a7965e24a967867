"""These tests cover stops, icebergs and orders for an amount, and each order's number and times."""

from dataclasses import fields, replace
from decimal import Decimal as D

import pytest

import crossbook
from crossbook import LotGrid, Place
from crossbook.orders import OrderOptions
from crossbook_common.records.orders import Terms

# This grid has lots of 0.01 and ticks of 0.01.
GRID = LotGrid(10**6, 1, 10**4)


async def test_a_stop_waits_off_the_book_and_then_trades(instrument, ann, bob, operator):
    await ann.sell(instrument.pair, 5, "10.5")
    async with bob.stream_account() as updates:
        stop = await bob.buy(instrument.pair, 2, 11, stop_price="10.5")
        assert (stop.status, stop.stop_price, stop.locked) == ("waiting", D("10.5"), 22)
        assert await bob.orders() == [stop]
        assert (await bob.order_book(instrument.pair)).bids == ()

        await ann.buy(instrument.pair, 1, 11)
        seen = []
        async for update in updates:
            if isinstance(update, crossbook.Order):
                seen.append(update)
                if update.status == "filled":
                    break

    assert seen[0].status == "waiting"
    assert {(one.number, one.create_time) for one in seen} == {(stop.number, stop.create_time)}
    assert stop.create_time < seen[-1].update_time
    assert 0 < stop.number < 2**53
    with pytest.raises(crossbook.WouldTrigger):
        await bob.buy(instrument.pair, 1, 11, stop_price=10)


async def test_an_iceberg_shows_one_part(instrument, ann, operator):
    await operator.open_market(instrument.pair, GRID)

    order = await ann.sell(instrument.pair, 10, 5, display_quantity="0.5")

    assert (order.display_quantity, order.locked, order.stop_price) == (D("0.5"), 10, None)
    assert (await ann.order_book(instrument.pair)).best_ask.quantity == D("0.5")


async def test_an_amount_trades_that_much_of_the_quote(instrument, ann, bob, operator):
    await operator.open_market(instrument.pair, GRID)
    await ann.sell(instrument.pair, 10, 5)

    bought = await bob.buy(instrument.pair, market=True, quote_quantity="12.52")
    dust = await bob.buy(instrument.pair, market=True, quote_quantity="0.01")

    assert (bought.status, bought.quantity, bought.sent) == ("filled", D("2.5"), D("12.5"))
    assert bought.quote_quantity == D("12.52")
    assert (dust.status, dust.shortfall) == ("unfilled", "amount")


async def test_the_kinds_in_atoms(instrument, connect, operator):
    await operator.open_market(instrument.pair, GRID)
    client = connect(instrument.trader()[1], units="atoms")

    stop, iceberg, amount, zero = await client.submit([
        Place(instrument.pair, "buy", 10**8, 20, stop_price=10),
        Place(instrument.pair, "sell", 10**8, "0.05", display_quantity=10**7),
        Place(instrument.pair, "buy", market=True, quote_quantity=10**6),
        Place(instrument.pair, "buy", 10**8, 20, stop_price=0),
    ])  # fmt: skip

    assert (stop.stop_price, iceberg.display_quantity) == (10, 10**7)
    assert (amount.quote_quantity, amount.quantity) == (10**6, 2 * 10**7)
    assert isinstance(zero, crossbook.InvalidInput)


@pytest.mark.parametrize(
    ("terms", "saying"),
    [
        ({"quantity": 1, "quote_quantity": 1, "market": True}, "give only one"),
        ({"quote_quantity": 1}, "quote_quantity needs a market order"),
        ({"quantity": 1, "price": 1, "stop_price": "1,5"}, "stop_price '1,5'"),
    ],
)
def test_what_makes_no_order_is_refused_when_it_is_made(terms, saying):
    with pytest.raises(crossbook.InvalidInput, match=saying):
        Place("A/B", "buy", **terms)


async def test_a_gateway_that_would_skip_a_stop_price_is_not_sent_one(instrument, connect, relay):
    client = connect(instrument.trader()[1], relay.address)
    relay.tamper("Submit", lambda _, response: response.ClearField("time"))
    plain = Place(instrument.pair, "buy", 1, 5)
    await client.submit([plain])

    stop, other = await client.submit(
        [replace(plain, order_id="stop", stop_price=4), replace(plain, order_id="other")]
    )

    assert isinstance(stop, crossbook.UpgradeNeeded)
    assert {order.order_id for order in await client.orders()} == {plain.order_id, other.order_id}


async def test_closed_orders_come_last_closed_first(instrument, ann):
    for name in "abc":
        await ann.buy(instrument.pair, 1, 1, order_id=name)
    await ann.cancel("b"), await ann.cancel("a")

    assert [order.order_id for order in await ann.closed_orders()] == ["a", "b"]
    assert await ann.closed_orders(limit=1) == [await ann.order("a")]


@pytest.mark.parametrize("name", [term.name for term in Terms.OPTIONAL])
def test_each_optional_field_of_an_order_is_sent(name):
    """A keyword that the client took but did not send would place an order without it."""
    quantity = None if name == "quote_quantity" else 1
    place = Place("A/B", "buy", quantity, 1, market=True, **{name: 1})

    assert getattr(place._request, name)
    assert name in OrderOptions.__annotations__
    assert name in {field.name for field in fields(crossbook.Order)}

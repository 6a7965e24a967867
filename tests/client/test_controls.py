"""These tests cover the operator's controls: states, bands, grids, the halt, transfers and keys."""

import asyncio
from datetime import UTC, datetime, timedelta
from decimal import Decimal as D

import pytest

import crossbook
from crossbook import LotGrid, Movement
from testbed.api import fresh


async def test_a_state_holds_until_it_is_changed(instrument, ann, operator):
    order = await ann.sell(instrument.pair, 1, 5)
    await operator.update_market(instrument.pair, state="post_only")
    with pytest.raises(crossbook.WouldTake):
        await ann.buy(instrument.pair, 1, 5)

    banded = await operator.update_market(instrument.pair, price_band_bps=50)
    closed = await operator.update_market(instrument.inverse, state="closed")

    assert (banded.state, banded.price_band_bps) == ("post_only", 50)
    assert (closed.state, closed.cancelling) == ("closed", False)
    assert (await ann.order(order.order_id)).status == "canceled"


@pytest.mark.parametrize(("units", "price"), [("display", 100), ("atoms", 1)])
async def test_a_reference_price_is_in_the_clients_units(
    instrument, ann, bob, connect, units, price
):
    await ann.sell(instrument.pair, 1, 101), await ann.sell(instrument.pair, 1, "101.01")
    operator = connect(units=units)
    await operator.update_market(instrument.pair, price_band_bps=100, reference_price=price)

    order = await bob.buy(instrument.pair, 2, 200)

    assert (order.filled, order.shortfall) == (1, "band")
    with pytest.raises(crossbook.InvalidInput, match="reference_price"):
        await operator.update_market(instrument.pair, reference_price=0)


async def test_a_client_and_its_book_follow_a_change_of_grid(instrument, ann, operator):
    await operator.open_market(instrument.pair, LotGrid(10**6, 1, 10**4))
    await ann.sell(instrument.pair, 1, "5.01"), await ann.sell(instrument.pair, 1, 6)
    async with ann.local_book(instrument.pair) as book, asyncio.timeout(60):
        market = await operator.update_market(instrument.pair, grid=LotGrid(10**6, 1, 10**6))
        await ann.sell(instrument.pair, 2, 7)
        async for latest in book:
            if [(level.price, level.quantity) for level in latest.asks] == [(6, 1), (7, 2)]:
                break
        assert book.resyncs == 0

    assert market.price_tick == (await ann.market(instrument.pair)).price_tick == 1
    with pytest.raises(crossbook.PriceTick):
        await ann.sell(instrument.pair, 1, "5.01")


async def test_an_answer_says_when_orders_are_still_being_cancelled(instrument, connect, relay):
    client, grid = connect(address=relay.address), LotGrid(10**6, 1, 10**4)
    for method in ("OpenMarket", "UpdateMarket"):
        relay.tamper(method, lambda _, response: setattr(response, "cancelling", True))

    opened = await client.open_market(instrument.pair, grid)

    assert opened.cancelling
    assert opened == await client.market(instrument.pair)
    assert (await client.update_market(instrument.pair, state="closed")).cancelling


async def test_a_halt_is_repeated_and_its_lifting_is_not(instrument, ann, connect, operator, relay):
    client = connect(address=relay.address)
    relay.lose("UpdateParams", {0, 2})
    try:
        assert (await client.halt()).halted
        with pytest.raises(crossbook.TradingRestricted, match="halted"):
            await ann.buy(instrument.pair, 1, 1)
        with pytest.raises(crossbook.OutcomeUnknown, match="could undo a later change"):
            await client.resume()
    finally:
        assert not (await operator.resume()).halted
    assert [sent.params.halted for sent in relay.requests["UpdateParams"]] == [True, True, False]


async def test_a_market_change_is_repeated_unless_a_late_one_does_harm(instrument, connect, relay):
    client = connect(address=relay.address)
    for change in ({"state": "cancel_only"}, {"state": "closed"}, {"price_band_bps": 5}):
        relay.lose("UpdateMarket", {0})
        await client.update_market(instrument.pair, **change)
    for change in ({"state": "Trading"}, {"state": "post_only"}, {"reference_price": 5}):
        relay.lose("UpdateMarket", {0})
        with pytest.raises(crossbook.OutcomeUnknown):
            await client.update_market(instrument.pair, **change)

    assert len(relay.requests["UpdateMarket"]) == 3 * 2 + 3


async def test_a_gateway_that_would_skip_a_limit_or_a_switch_is_noticed(connect, relay, operator):
    client, account = connect(address=relay.address), fresh("ann")
    relay.tamper("GetParams", lambda _, response: response.params.ClearField("halted"))
    relay.tamper("UpdateParams", lambda _, response: response.params.ClearField("halted"))

    with pytest.raises(crossbook.UpgradeNeeded):
        await client.create_key(account, scopes=["read"])
    assert await client.keys(account) == []
    try:
        with pytest.raises(crossbook.UpgradeNeeded):
            await client.halt()
    finally:
        await operator.resume()


async def test_a_transfer_moves_once_and_can_be_looked_up(instrument, connect, relay):
    client, (payer, _), payee = connect(address=relay.address), instrument.trader(), fresh("zed")
    relay.lose("Transfer", {0})

    assert await client.transfer(payer, payee, "2.5", instrument.base, reference="rent") is False
    assert await client.transfer(payer, payee, "2.5", instrument.base, reference="rent") is True

    holders = [(one.account, one.balance.total) for one in await client.holders(instrument.base)]
    assert holders == [(payer, D("97.5")), (payee, D("2.5"))]
    assert await client.supply(instrument.base) == 100
    assert {payer, payee} <= set(await client.accounts())
    assert await client.reference(payer, "rent") == Movement(
        "transfer", D("2.5"), instrument.base, instrument.base_denom, payee, False
    )
    with pytest.raises(crossbook.NotFound):
        await client.reference(payee, "rent")
    with pytest.raises(crossbook.InsufficientFunds, match=f"97.5 {instrument.base}"):
        await client.transfer(payer, payee, 98, instrument.base)


async def test_holders_are_read_past_an_empty_page(instrument, connect, relay):
    client, accounts = connect(address=relay.address), [instrument.trader()[0] for _ in range(2)]

    def empty_first_page(number, response):
        if number == 0:
            response.Clear()
            response.next_page_token = "0"

    relay.tamper("ListHolders", empty_first_page)

    assert [one.account for one in await client.holders(instrument.base)] == sorted(accounts)


async def test_a_key_has_only_its_scopes(instrument, connect, operator):
    account, end = fresh("ann"), datetime.now(UTC) + timedelta(days=1)
    new = await operator.create_key(account, label="Büro", scopes=["read"], expire_time=end)
    treasurer = await operator.create_key(operator=True, scopes=["funds"])

    (listed,) = await operator.keys(account)
    assert (listed.label, listed.scopes, listed.expire_time) == ("Büro", ("read",), end)
    assert listed.create_time < end
    assert (treasurer.key_id, True) in [
        (key.key_id, key.operator) for key in await operator.keys(operator=True)
    ]
    assert (await connect(treasurer.key).deposit(account, 1, instrument.base)).total == 1
    with pytest.raises(crossbook.PermissionDenied):
        await connect(new.key).sell(instrument.pair, 1, 1)


async def test_a_slip_never_gives_more_rights_than_were_meant(operator):
    with pytest.raises(crossbook.InvalidInput, match="scopes is empty"):
        await operator.create_key("ann", scopes=[])
    with pytest.raises(TypeError, match="give a list"):
        await operator.create_key("ann", scopes="read")
    with pytest.raises(crossbook.InvalidInput, match="account"):
        await operator.create_key("")
    with pytest.raises(TypeError, match="give a bool"):
        await operator.update_params(halted="false")

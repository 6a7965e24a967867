"""However late a caller repeats an order, and in whichever way, it trades once."""

import asyncio
import threading

import pytest

import crossbook
from crossbook import Place
from testbed.stack import eventually
from tests.client.forgetting import forget_closed_orders
from tests.support.relay import Lost


@pytest.fixture
async def buyer(instrument, ann):
    """Return an account and its key, after placing an ask at 5 for it to buy from."""
    await ann.sell(instrument.pair, 10, 5)
    return instrument.trader()


async def bought(client, instrument):
    return (await client.balance(instrument.base)).total - 100


async def test_every_way_to_repeat_an_unanswered_order_is_safe(connect, relay, instrument, buyer):
    account, key = buyer
    impatient, place = connect(key, relay.address), Place(instrument.pair, "buy", 1, 5)
    before = (await impatient.identity()).time
    await impatient.sell(instrument.pair, 1, 9)
    relay.lose("Submit", range(10**9))
    impatient._connection.timeout = 1

    error, of_cancel = await impatient.submit([place, crossbook.Cancel("none")])

    assert (type(error), of_cancel.first_sent) == (crossbook.OutcomeUnknown, None)
    assert before <= error.first_sent <= (await connect(key).order(place.order_id)).create_time
    relay.lose("Submit", ())
    impatient._connection.timeout = 60
    recipe = {"order_id": error.order_id, "first_sent": error.first_sent}
    assert (await connect(key).buy(instrument.pair, 1, 5, **recipe)).repeated

    forget_closed_orders(instrument, account)
    for client, repeat in [
        (connect(key), Place(instrument.pair, "buy", 1, 5, **recipe)),
        (connect(key), place),
        (impatient, Place(instrument.pair, "buy", 1, 5, order_id=error.order_id)),
    ]:
        (again,) = await client.submit([repeat])
        assert (type(again), again.first_sent) == (crossbook.Forgotten, error.first_sent)
    assert await bought(impatient, instrument) == 1


async def test_the_clients_own_repeat_of_a_forgotten_order_is_not_placed(
    connect, relay, instrument, buyer
):
    def forget(number, _):
        if number == 0:
            forget_closed_orders(instrument, buyer[0])
            raise Lost

    client = connect(buyer[1], relay.address)
    relay.tamper("Submit", forget)
    with pytest.raises(crossbook.Forgotten, match="left the history"):
        await client.buy(instrument.pair, 1, 5)
    assert await bought(client, instrument) == 1


async def test_an_order_whose_caller_stopped_waiting_trades_once(connect, relay, instrument, buyer):
    client, released = connect(buyer[1], relay.address), threading.Event()
    relay.tamper("Submit", lambda *_: released.wait(60))
    buying = asyncio.create_task(client.buy(instrument.pair, 1, 5, order_id="mine"))
    await asyncio.to_thread(eventually, lambda: relay.requests["Submit"])
    buying.cancel()
    released.set()
    await client.cancel_all()
    forget_closed_orders(instrument, buyer[0])

    with pytest.raises(crossbook.Forgotten):
        await client.buy(instrument.pair, 1, 5, order_id="mine")
    assert await bought(client, instrument) == 1


async def test_a_place_is_new_again_only_if_it_was_refused(connect, operator, instrument, buyer):
    client = connect(buyer[1])
    places = [Place(instrument.pair, "buy", 1, 5), Place(instrument.pair, "sell", 102, 9)]
    filled, refused = await client.submit(places)
    assert (filled.status, type(refused)) == ("filled", crossbook.InsufficientFunds)
    await operator.deposit(buyer[0], 1, instrument.base)
    forget_closed_orders(instrument, buyer[0])

    forgotten, placed = await client.submit(places)

    assert (type(forgotten), placed.status) == (crossbook.Forgotten, "open")

"""These tests lose responses, alter streams and restart a real exchange under the client."""

import asyncio
import threading
from datetime import UTC, datetime, timedelta
from decimal import Decimal as D

import pytest
import trustme

import crossbook
from crossbook import AsyncClient, Cancel, Modify, Place
from crossbook_common.v1 import types_pb2
from testbed.api import fresh
from testbed.stack import KINDS, Stack, eventually
from tests.support.instrument import Instrument
from tests.support.relay import Lost
from tests.support.streams import gateway_metric, running

pytestmark = pytest.mark.slow

ALWAYS = range(10**9)


@pytest.fixture
def relayed(connect, relay, instrument):
    return connect(instrument.trader()[1], relay.address)


async def until(book, wanted):
    async with asyncio.timeout(60):
        async for latest in book:
            if latest == wanted:
                return


async def test_an_order_whose_answer_is_lost_trades_once(relay, instrument, ann, relayed):
    await ann.sell(instrument.pair, 10, 5)
    relay.lose("Submit", {0, 1})

    order = await relayed.buy(instrument.pair, 1, market=True)

    assert (order.status, len(relay.requests["Submit"])) == ("filled", 3)
    assert (await relayed.balance(instrument.base)).total == 101


async def test_a_modify_that_filled_its_order_is_not_reported_as_refused(
    relay, instrument, ann, relayed
):
    await ann.sell(instrument.pair, 1, 5)
    order = await relayed.buy(instrument.pair, 1, 4)
    relay.lose("Submit", {0})

    assert (await relayed.modify(order.order_id, price=5)).status == "filled"

    relay.lose("Submit", {0})
    with pytest.raises(crossbook.NotFound):
        await relayed.modify(order.order_id, price=6)


async def test_a_repeat_never_undoes_a_later_modify(relay, instrument, relayed):
    order = await relayed.buy(instrument.pair, 1, 1)
    relay.lose("Submit", {0, 2})
    async with relayed.stream_account() as updates:
        await relayed.submit([Modify(order.order_id, price=2), Modify(order.order_id, price=3)])
        await relayed.cancel(order.order_id)
        prices = []
        async for update in updates:
            if isinstance(update, crossbook.Order):
                prices.append(update.price)
                if update.status == "canceled":
                    break
    assert prices == sorted(prices)
    assert set(prices) == {2, 3}


async def test_operator_calls_whose_answers_are_lost_act_once(connect, relay):
    client, denom, account = connect(address=relay.address), fresh("coin"), fresh("ann")
    for method in ("CreateAsset", "Deposit", "Withdraw"):
        relay.lose(method, {0})

    await client.create_asset(denom, 2)
    await client.deposit(account, 10, denom)

    assert (await client.withdraw(account, 3, denom)).total == 7
    assert len(relay.requests["Deposit"]) == len(relay.requests["Withdraw"]) == 2


async def test_an_unknown_outcome_names_what_to_repeat(connect, relay, instrument, operator):
    account, _ = instrument.trader()
    impatient = connect(address=relay.address, account=account)
    await impatient.sell(instrument.pair, 1, 9), await impatient.asset(instrument.base)
    impatient._connection.timeout = 2
    relay.lose("Submit", ALWAYS), relay.lose("Deposit", ALWAYS)

    with pytest.raises(crossbook.OutcomeUnknown) as deposit:
        await impatient.deposit(account, 1, instrument.base)
    orders = [Place(instrument.pair, "buy", 1, 1, account=account) for _ in range(1001)]
    first, *_, behind = await impatient.submit(orders)

    assert (type(first), first.order_id) == (crossbook.OutcomeUnknown, orders[0].order_id)
    assert type(behind) is crossbook.Unavailable
    again = await operator.deposit(account, 1, instrument.base, reference=deposit.value.reference)
    assert again.total == 101
    await operator.submit(orders)
    assert await operator.cancel_all(account=account) == 1002


async def new_client_with_cancels(connect, relay, instrument):
    """Return a new client, which must fetch the assets to decode a result, and two batches."""
    key = instrument.trader()[1]
    order = await connect(key).buy(instrument.pair, 1, 1)
    commands = [Cancel(order.order_id), *(Cancel(f"none{number}") for number in range(1000))]
    return connect(key, relay.address), commands


async def test_the_next_batch_leaves_while_answers_are_read(connect, relay, instrument):
    client, commands = await new_client_with_cancels(connect, relay, instrument)
    relay.tamper("ListAssets", lambda *_: eventually(lambda: len(relay.requests["Submit"]) == 2))

    first, *rest = await client.submit(commands)

    assert len(relay.requests["ListAssets"]) == 1
    assert (first.status, {type(one) for one in rest}) == ("canceled", {crossbook.NotFound})


async def test_an_answer_that_cannot_be_read_does_not_fail_the_next_batch(
    connect, relay, instrument
):
    client, commands = await new_client_with_cancels(connect, relay, instrument)
    await client.cancel_all()
    client._connection.timeout = 2
    relay.lose("ListAssets", ALWAYS)

    first, *_, last = await client.submit(commands)

    assert (type(first), type(last)) == (crossbook.OutcomeUnknown, crossbook.NotFound)


async def test_a_key_revoked_after_a_lost_answer_leaves_the_outcome_unknown(
    connect, relay, instrument
):
    account, key = instrument.trader()

    def revoke(*_):
        instrument.api.RevokeApiKey(key_id=key.split("_")[1])
        raise Lost

    relay.tamper("Submit", revoke)
    client = connect(key, relay.address)
    with pytest.raises(crossbook.OutcomeUnknown, match="revoked"):
        await client.buy(instrument.pair, 1, 1)
    with pytest.raises(crossbook.Unauthenticated):
        await client.buy(instrument.pair, 1, 1)
    assert len(instrument.api.ListOrders(account=account).orders) == 1


async def test_a_read_that_times_out_keeps_its_stream(relay, instrument, relayed):
    async with relayed.stream_account() as updates:
        for _ in range(3):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(updates), 0.01)
        order = await relayed.buy(instrument.pair, 1, 1)
        while await anext(updates) != order:
            pass
    assert len(relay.requests["StreamAccount"]) == 1


async def test_streams_resume_with_no_gap_or_repeat(relay, instrument, ann, relayed):
    relay.lose("StreamTrades", {1, 4}), relay.lose("StreamAccount", {0, 2, 5})
    await ann.sell(instrument.pair, 50, 5)
    async with (
        relayed.stream_trades(instrument.pair) as trades,
        relayed.stream_account() as updates,
    ):
        start, seen, numbers = updates.cursor, [], []
        for quantity in range(1, 6):
            await relayed.buy(instrument.pair, quantity, 5)
            assert (await anext(trades)).quantity == quantity == trades.cursor
            while not (
                seen and isinstance(seen[-1], crossbook.Fill) and seen[-1].quantity == quantity
            ):
                seen.append(await anext(updates))
                numbers.append(updates.cursor)

    assert len(relay.requests["StreamTrades"]) == 3
    assert numbers == list(range(start + 1, start + 1 + len(seen)))
    async with relayed.stream_account(cursor=start) as replay:
        assert [await anext(replay) for _ in seen] == seen


async def test_a_cursor_that_is_too_old_is_raised(operator, instrument, ann):
    await operator.update_params(trade_history=1)
    await ann.submit(Place(instrument.pair, side, 1, 5) for side in ["buy", "sell"] * 3)
    with pytest.raises(crossbook.CursorTooOld):
        await anext(ann.stream_trades(instrument.pair, cursor=0))
    await operator.update_params(trade_history=10_000)


def wrong_quantity(number, response):
    if number == 1:
        response.asks[0].quantity = "7"


def wrong_sequence(number, response):
    response.sequence += number == 1


@pytest.mark.parametrize("tamperer", [wrong_quantity, wrong_sequence])
async def test_a_local_book_resyncs_and_never_shows_a_wrong_level(
    relay, instrument, relayed, tamperer
):
    relay.tamper("StreamOrderBook", tamperer)
    async with relayed.local_book(instrument.pair) as book:
        assert (await anext(book)).asks == ()
        await relayed.sell(instrument.pair, 1, 5)

        assert (await anext(book)).asks == (crossbook.Level(5, 1, 1),)
        assert book.resyncs == 1


async def test_a_local_book_follows_deep_changes_without_resyncing(instrument, ann):
    async with ann.local_book(instrument.pair, depth=30) as book:
        asks = await ann.submit(Place(instrument.pair, "sell", 1, D("9.5") + n) for n in range(40))
        await until(book, await ann.order_book(instrument.pair, depth=30))
        await ann.sell(instrument.inverse, 1, D("0.3"))
        await ann.submit(crossbook.Cancel(order.order_id) for order in asks[::3])
        await until(book, await ann.order_book(instrument.pair, depth=30))
        assert (len(book.latest.asks), len(book.latest.bids), book.resyncs) == (26, 1, 0)


@pytest.mark.both
async def test_everything_goes_on_after_the_gateway_is_killed(exchange, instrument, ann):
    gateway = exchange.host_of("gateway")
    async with (
        ann.local_book(instrument.pair) as book,
        ann.stream_trades(instrument.pair) as trades,
    ):
        await ann.sell(instrument.pair, 3, 5)
        exchange.kill(gateway)
        await asyncio.to_thread(eventually, lambda: book.latest is None)
        buying = asyncio.gather(*(ann.buy(instrument.pair, 1, 5) for _ in range(2)))
        exchange.start_again(gateway)

        assert [order.status for order in await buying] == ["filled", "filled"]
        assert [(await anext(trades)).trade_id for _ in range(2)] == [1, 2]
        await until(book, crossbook.OrderBook(instrument.pair, (), (crossbook.Level(5, 1, 1),)))


@pytest.mark.both
async def test_an_order_that_is_withdrawn_during_an_outage_is_not_placed(exchange, instrument, ann):
    await ann.sell(instrument.pair, 1, 9)
    gateway = exchange.host_of("gateway")
    exchange.kill(gateway)
    try:
        # The first order finds that the stream has gone, and the second waits for a new one.
        for order_id in ("first", "withdrawn"):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(ann.sell(instrument.pair, 1, 9, order_id=order_id), 0.5)
    finally:
        exchange.start_again(gateway)
        exchange.await_ready(gateway)

    await ann.sell(instrument.pair, 1, 9)
    assert await ann.cancel_all() == 2


async def test_cancel_all_waits_for_an_order_whose_caller_has_left(relay, instrument, relayed):
    released = threading.Event()
    relay.tamper("Submit", lambda *_: released.wait(60))
    selling = asyncio.create_task(relayed.sell(instrument.pair, 1, 9))
    await asyncio.to_thread(eventually, lambda: relay.requests["Submit"])
    selling.cancel()

    cancelling = asyncio.create_task(relayed.cancel_all())
    # This shows that nothing is sent while the order is unanswered.
    await asyncio.sleep(0.3)
    asked_early = len(relay.requests["CancelAll"])
    released.set()

    assert (asked_early, await cancelling) == (0, 1)


async def test_a_rate_limit_slows_commands_and_keeps_their_order(tmp_path):
    with running("embedded", tmp_path, rate_limit=400) as (stack, api):
        instrument = Instrument(api)
        async with AsyncClient(stack.target, instrument.trader()[1], timeout=60) as client:
            orders = await client.submit(Place(instrument.pair, "buy", 1, 1) for _ in range(2001))
        assert [order.sequence for order in orders] == sorted({order.sequence for order in orders})
        assert gateway_metric(stack, "crossbook_refusals_total", reason="OVERLOADED") > 0


@pytest.mark.parametrize("kind", KINDS)
def test_tls(kind, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    both = tmp_path / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both)
    with Stack(kind, tmp_path, partitions=1, tls_cert=both, tls_key=both) as stack:
        stack.start_all()
        with crossbook.Client(stack.target, stack.key, tls_ca=tmp_path / "ca.pem") as client:
            assert client.deposit("ann", 2, "CORE").total == 2
        shown = stack.run("balances", "--account", "ann", address=stack.target, tls_ca="ca.pem")
        assert shown.stdout.split()[-4:] == ["CORE", "2", "0", "2"]
        for settings, saying in [({}, "needs TLS"), ({"tls": True}, "trusted certificate")]:
            client = crossbook.Client(stack.target, **settings)
            with client, pytest.raises(crossbook.Unavailable, match=saying):
                client.assets()


async def test_a_cancel_is_sent_again_behind_an_order_that_was_turned_away(
    relay, instrument, relayed
):
    def refuse_for_overload(number, response):
        if number == 0:
            response.results[0].rejection.reason = types_pb2.REASON_OVERLOADED
            response.results[0].rejection.message = "too fast"
            response.results[1].rejection.reason = types_pb2.REASON_NOT_FOUND

    relay.tamper("Submit", refuse_for_overload)
    place = Place(instrument.pair, "buy", 1, 1)

    _, canceled = await relayed.submit([place, crossbook.Cancel(place.order_id)])

    assert canceled.status == "canceled"
    assert [len(batch.commands) for batch in relay.requests["Submit"]] == [2, 2]


async def test_a_command_that_was_turned_away_is_not_sent_again_behind_a_later_one(
    relay, instrument, relayed
):
    def refuse_for_overload(_, response):
        response.results[0].rejection.reason = types_pb2.REASON_OVERLOADED

    relay.tamper("Submit", refuse_for_overload)

    first, second = await relayed.submit([Place(instrument.pair, "buy", 1, 1) for _ in range(2)])

    assert (type(first), second.status) == (crossbook.Overloaded, "open")
    assert len(relay.requests["Submit"]) == 1


async def test_a_deadline_that_only_the_repeat_missed_leaves_the_outcome_unknown(
    relay, instrument, relayed
):
    order = await relayed.buy(instrument.pair, 1, 1)

    def late(number, response):
        if number == 0:
            raise Lost
        response.results[0].rejection.reason = types_pb2.REASON_DEADLINE_PASSED

    relay.tamper("Submit", late)
    with pytest.raises(crossbook.OutcomeUnknown):
        await relayed.cancel(order.order_id)


async def test_a_command_past_its_deadline_is_void(instrument, ann):
    now = datetime.now(UTC)
    order = await ann.sell(instrument.pair, 1, 5, deadline=now + timedelta(hours=1))

    results = await ann.submit(
        [
            Place(instrument.pair, "sell", 1, 5, deadline=now),
            Modify(order.order_id, price=6, deadline=now),
            crossbook.Cancel(order.order_id, deadline=now),
        ]
    )

    assert [type(result) for result in results] == [crossbook.DeadlinePassed] * 3
    assert await ann.orders() == [order]


async def test_a_connection_that_goes_silent_is_given_up(exchange, connect, instrument, ann):
    silenced = set()

    async def pipe(source, sink):
        while data := await source.read(65536):
            if sink not in silenced:
                sink.write(data)

    async def forward(near_in, near_out):
        far_in, far_out = await asyncio.open_connection(*exchange.target.split(":"))
        connections.extend((near_out, far_out))
        await asyncio.gather(pipe(near_in, far_out), pipe(far_in, near_out), return_exceptions=True)

    connections, server = [], await asyncio.start_server(forward, "127.0.0.1", 0)
    client = connect(None, f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
    async with client.local_book(instrument.pair) as book:
        await until(book, await ann.order_book(instrument.pair))
        silenced.update(connections)
        await ann.sell(instrument.pair, 1, 5)

        # gRPC's own wait for a ping is longer than `until`'s.
        await until(book, await ann.order_book(instrument.pair))
    server.close()
    for connection in connections:
        connection.close()

"""These tests make every call of the client against a real exchange."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from decimal import Decimal as D
from decimal import localcontext
from fractions import Fraction

import pytest

import crossbook
from crossbook import Cancel, DecimalGrid, Level, LotGrid, Modify, Place
from testbed.api import fresh


async def test_a_trade_in_whole_units(operator, instrument, ann, bob):
    await operator.set_fees(instrument.pair, maker_bps=10, taker_bps=20)
    ask = await ann.sell(instrument.pair, D("0.5"), price=D("100.25"), time_in_force="alo")
    assert (ask.pair, ask.status) == (instrument.pair, "open")
    assert (ask.price, ask.locked) == (D("100.25"), D("0.5"))

    taken = await bob.buy(instrument.pair.lower(), "0.2", market=True)

    assert (taken.status, taken.price, taken.filled) == ("filled", None, D("0.2"))
    assert (taken.sent, taken.fee) == (D("20.05"), D("0.0004"))
    await operator.sync()
    assert [(one.asset, one.total, one.available) for one in await ann.balances()] == [
        (instrument.base, D("99.8"), D("99.5")),
        (instrument.quote, D("1000020.02995"), D("1000020.02995")),
    ]
    (fill,) = await ann.fills()
    assert (fill.order_id, fill.maker, fill.price) == (ask.order_id, True, D("100.25"))
    assert (fill.quantity, fill.fee, fill.fee_asset) == (D("0.2"), D("0.02005"), instrument.quote)
    assert [order.remaining for order in await ann.orders()] == [D("0.3")]
    assert (await bob.order(taken.order_id)) == taken
    assert (await bob.balance("CORE")).total == 0


async def test_market_data_needs_no_key_and_is_seen_from_either_side(connect, instrument, ann, bob):
    await ann.sell(instrument.pair, 2, 3)
    await ann.buy(instrument.pair, 1, 2)
    await bob.buy(instrument.pair, 1, 3)
    public = connect(None)

    book = await public.order_book(instrument.pair)
    assert (book.bids, book.asks) == ((Level(2, 1, 1),), (Level(3, 1, 1),))
    assert (await public.order_book(instrument.inverse)).best_ask == Level(D("0.5"), 2, 1)
    assert (await public.order_book(instrument.inverse, include_inverse=False)).best_ask is None
    asks = await public.book_orders(instrument.pair, "sell")
    assert [(one.price, one.remaining) for one in asks] == [(3, 1)]
    (trade,) = await public.trades(instrument.inverse)
    assert (trade.taker_side, trade.quantity, trade.exact_price) == ("sell", 3, Fraction(1, 3))
    assert trade.price == D("0." + "3" * 19)
    (candle,) = await public.candles(instrument.pair, "1h", start=trade.time - timedelta(hours=1))
    assert (candle.close, candle.volume, candle.quote_volume) == (3, 1, 3)
    assert await public.candles(instrument.pair, end=trade.time - timedelta(hours=1)) == []
    ticker = await public.ticker(instrument.pair)
    assert (ticker.last_trade.price, ticker.best_bid.price, ticker.day.trades) == (3, 2, 1)
    async with (
        public.stream_tickers(instrument.pair) as tickers,
        public.stream_candles(instrument.pair, "1h") as candles,
    ):
        assert (await anext(tickers), await anext(candles)) == (ticker, candle)
    async with public.local_book(instrument.pair) as local:
        assert local.latest.sequence == book.sequence > 0
    with_tickers = [one.pair for one in await public.tickers()]
    assert with_tickers == [one.pair for one in await public.markets()]
    market = await public.market(instrument.pair)
    assert (market.price_tick, market.quantity_step, market.grid) == (D("1e-4"), D("1e-8"), None)
    assert market in await public.books()
    assert abs((await public.block()).time - trade.time) < timedelta(minutes=5)


async def test_amounts_are_exact_whatever_the_decimal_context(operator, instrument):
    denom, account = fresh("wei"), fresh("whale")
    await operator.create_asset(denom, 18, unified_ref_amount=1)
    amount = D("123456789012345678901234567890.123456789012345678")

    with localcontext(prec=3):
        balance = await operator.deposit(account, amount, denom)
        price = D("1234567890123456789e8")
        order = await operator.sell((denom, instrument.quote), amount, price, account=account)

    assert (balance.total, order.quantity, order.locked, order.price) == (*[amount] * 3, price)
    assert instrument.api.balances(account)[denom][0] == int(str(amount).replace(".", ""))
    with pytest.raises(crossbook.InvalidInput, match="at most 18 decimals"):
        await operator.deposit(account, D("1e-19"), denom)


async def test_a_client_can_count_in_atoms(connect, instrument):
    client = connect(instrument.trader()[1], units="atoms")
    order = await client.sell(instrument.pair, 500, D("0.375"))
    order = await client.modify(order.order_id, price=100)

    assert (order.quantity, str(order.price)) == (500, "100")
    assert str((await client.order_book(instrument.pair)).best_ask.price) == "100"
    assert (await client.balance(instrument.base)).available == 10**10 - 500


async def test_refusals_raise_by_reason(connect, instrument, ann, bob):
    await ann.sell(instrument.pair, 1, 10, order_id="one")
    past = datetime(2020, 1, 1, tzinfo=UTC)
    for error, call in [
        (crossbook.PriceTick, ann.sell(instrument.pair, 1, "10.00001")),
        (crossbook.QuantityStep, ann.sell(instrument.pair, "0.000000001", 10)),
        (crossbook.WouldTake, bob.buy(instrument.pair, 1, 10, time_in_force="alo")),
        (crossbook.AlreadyExists, ann.sell(instrument.pair, 2, 10, order_id="one")),
        (crossbook.NotFound, ann.cancel("other")),
        (crossbook.NotFound, ann.order("other")),
        (crossbook.GoodTilPassed, ann.sell(instrument.pair, 1, 10, good_til_time=past)),
        (crossbook.UnknownAsset, ann.sell(f"{instrument.base}/NOPE", 1, 10)),
        (crossbook.PermissionDenied, ann.deposit("ann", 1, instrument.base)),
        (crossbook.Unauthenticated, connect("wrong").sell(instrument.pair, 1, 10)),
        (crossbook.Unauthenticated, connect(None).balances()),
    ]:
        with pytest.raises(error):
            await call
    both = rf"needs 200.5 {instrument.base}, and [\d.]+ {instrument.base} is available"
    with pytest.raises(crossbook.InsufficientFunds, match=both):
        await ann.sell(instrument.pair, "200.5", 10)


async def test_concurrent_commands_share_batches_and_keep_their_order(connect, relay, instrument):
    client = connect(instrument.trader()[1], relay.address)
    calls = []
    # Each sell needs all of the funds that the cancel before it frees.
    for n in range(700):
        calls += [
            client.sell(instrument.pair, 100, 10 + n, order_id=f"o{n}"),
            client.cancel(f"o{n}"),
        ]

    results = await asyncio.gather(*calls)

    assert [order.status for order in results] == ["open", "canceled"] * 700
    assert [len(request.commands) for request in relay.requests["Submit"]] == [1000, 400]


async def test_submit_gives_each_command_its_own_result(instrument, ann):
    first = Place(instrument.pair, "sell", 1, 10, good_til_height=10**9, self_trade="cancel_maker")
    placed, unknown, modified, refused, canceled, again = await ann.submit(
        [
            first,
            Place("NO/PE", "buy", 1, 1),
            Modify(first.order_id, price=11, quantity=2),
            Modify(first.order_id, quantity=1000),
            Cancel(first.order_id),
            first,
        ]
    )
    assert (placed.good_til_height, placed.self_trade) == (10**9, "cancel_maker")
    assert (type(unknown), type(refused)) == (crossbook.UnknownAsset, crossbook.InsufficientFunds)
    assert (modified.price, modified.quantity, canceled.status) == (11, 2, "canceled")
    assert again == canceled


async def test_lists_are_paged_and_cancel_all_waits_for_earlier_orders(instrument, ann):
    await ann.submit(Place(instrument.pair, "buy", 1, 1) for _ in range(1001))
    assert len({order.order_id for order in await ann.orders()}) == 1001
    assert len(await ann.orders(limit=3)) == 3

    _, canceled = await asyncio.gather(
        ann.buy(instrument.pair, 1, 2), ann.cancel_all(instrument.inverse)
    )

    assert (canceled, await ann.orders()) == (1002, [])


async def test_the_dead_mans_switch(instrument, ann):
    until = datetime(2100, 1, 1, 0, 0, 0, 123456, UTC)
    assert (await ann.buy(instrument.pair, 1, 1, good_til_time=until)).good_til_time == until
    assert await ann.cancel_all_after(0) is None
    async with ann.stream_account() as updates:
        assert await ann.cancel_all_after(0.01) < until
        async for update in updates:
            if isinstance(update, crossbook.Order):
                break
    assert update.status == "canceled"


async def test_assets_and_markets_are_safe_to_declare_twice(operator, instrument):
    denom, symbol = fresh("wei"), fresh("E")
    options = {"symbol": symbol, "features": ["restrict_dex", "freezing"], "admin": "issuer"}
    created = await operator.create_asset(denom, 18, **options)
    assert created == await operator.create_asset(denom, 18, **options)
    assert created in await operator.assets()
    with pytest.raises(crossbook.AlreadyExists):
        await operator.create_asset(denom, 17, **options)
    updated = await operator.update_asset(symbol, unified_ref_amount=5, denoms_to_trade_with=["xx"])
    assert (updated.unified_ref_amount, updated.denoms_to_trade_with) == (5, ("xx",))
    assert created == await operator.update_asset(
        denom, unified_ref_amount="default", denoms_to_trade_with=[]
    )

    await operator.update_asset(instrument.quote, quote_min_quantity=D("0.5"))
    for pair, grid, tick, step in [
        (instrument.pair, DecimalGrid(1, 5, 7), "0.1", "0.00001"),
        (f"{symbol}/{instrument.quote}", LotGrid(10**15, 10, 1000), "0.01", "0.001"),
    ]:
        market = await operator.open_market(pair, grid)
        assert (market.grid, market.price_tick, market.quantity_step) == (grid, D(tick), D(step))
        assert market == await operator.open_market(pair, grid)
        assert market in await operator.markets()
    with pytest.raises(crossbook.AlreadyExists):
        await operator.open_market(instrument.pair, DecimalGrid(1, 4, 7))


async def test_keys_params_and_controls(connect, operator, instrument):
    denom, issuer, holder = fresh("bond"), fresh("issuer"), fresh("holder")
    features = ["whitelisting", "freezing", "clawback", "dex_order_cancellation"]
    await operator.create_asset(denom, 2, admin=issuer, features=features, unified_ref_amount=100)
    key = await operator.create_key(issuer)
    admin = connect(key.key)

    await admin.set_whitelist_limit(holder, "10.5", denom)
    with pytest.raises(crossbook.WhitelistLimit, match=f"room for 10.5 {denom},"):
        await operator.deposit(holder, 11, denom)
    for _ in range(2):
        await operator.deposit(holder, 10, denom, reference="wire-1")
    await admin.set_frozen(holder, 2, denom)
    await admin.clawback(holder, "0.25", denom)
    await operator.sell((denom, instrument.quote), 1, 1, account=holder)
    assert await admin.cancel_orders_by_asset(holder, denom) == 1
    left = await operator.withdraw(holder, 1, denom)

    assert (left.total, left.frozen, left.available) == (D("8.75"), 2, D("6.75"))
    assert (await admin.balance(denom)).total == D("0.25")
    await operator.revoke_key(key.key_id)
    assert await operator.keys(issuer) == [crossbook.ApiKey(key.key_id, issuer, True)]
    changed = await operator.update_params(order_reserve=("1.5", "core"), fill_history=99_999)
    assert (changed.order_reserve, changed.fill_history) == ((D("1.5"), "CORE"), 99_999)
    assert changed == await operator.params()
    await operator.update_params(order_reserve=(0, "CORE"))


def test_the_blocking_client_is_shared_by_threads(exchange, instrument):
    with crossbook.Client(exchange.target, instrument.trader()[1], timeout=60) as client:
        with (
            client.stream_trades(instrument.pair) as trades,
            client.local_book(instrument.pair) as book,
        ):
            assert book.latest.asks == ()
            with pytest.raises(TimeoutError):
                trades.next(timeout=0.05)
            with ThreadPoolExecutor(8) as threads:
                list(threads.map(lambda n: client.sell(instrument.pair, 1, 10 + n), range(8)))
            client.buy(instrument.pair, 2, 11)

            assert [next(trades).price, next(trades).price, trades.cursor] == [10, 11, 2]
            assert client.order_book(instrument.pair) in book
        assert list(trades) == list(book) == []
    with pytest.raises(crossbook.CrossbookError, match="closed"):
        client.balances()


async def test_a_closed_client_leaves_nothing_waiting_on_its_event_loop(exchange, instrument):
    """A leftover task would end after `asyncio.run` returns, and gRPC would print a traceback."""
    before = asyncio.all_tasks()
    async with (
        crossbook.AsyncClient(exchange.target, instrument.trader()[1]) as client,
        client.local_book(instrument.pair),
        client.stream_account(),
    ):
        await client.buy(instrument.pair, 1, 1)

    assert asyncio.all_tasks() <= before

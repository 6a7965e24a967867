"""This program trades against the test's asks, 1 at 100 and 1 at 101. The test writes the module
`settings` from the block in docs/binance.md."""

import asyncio
import sys

import ccxt
from settings import exchange

PAIR = sys.argv[1]
BASE, QUOTE = PAIR.split("/")


async def refused(kind, call):
    try:
        await call
    except ccxt.BaseError as error:
        assert type(error) is kind, repr(error)
    else:
        raise AssertionError(f"expected {kind.__name__}")


async def follow(watch, *arguments):
    while True:
        await watch(*arguments)


async def over_rest():
    market = (await exchange.load_markets())[PAIR]
    assert market["active"] and market["spot"]
    assert (market["precision"]["price"], market["precision"]["amount"]) == (0.01, 0.001)
    assert (await exchange.fetch_order_book(PAIR))["asks"] == [[100, 1], [101, 1]]

    bought = await exchange.create_order(PAIR, "market", "buy", 0.5)
    assert (bought["status"], bought["average"]) == ("closed", 100)
    assert bought["fee"] == {"currency": BASE, "cost": 0.001}
    assert (await exchange.create_market_buy_order_with_cost(PAIR, 25))["filled"] == 0.25
    resting = await exchange.create_order(PAIR, "limit", "buy", 2, 90, {"postOnly": True})
    moved = await exchange.edit_order(resting["id"], PAIR, "limit", "buy", 3, 91)
    stop = await exchange.create_order(PAIR, "limit", "sell", 1, 79, {"stopLossPrice": 80})
    iceberg = await exchange.create_order(PAIR, "limit", "sell", 5, 200, {"icebergAmount": 1})
    ids = [one["id"] for one in (moved, stop, iceberg)]
    assert sorted(one["id"] for one in await exchange.fetch_open_orders(PAIR)) == sorted(ids)
    assert (await exchange.fetch_balance())[QUOTE] == {
        "free": 999_652,
        "used": 273,
        "total": 999_925,
    }
    assert (await exchange.cancel_order(moved["id"], PAIR))["status"] == "canceled"
    assert len(await exchange.cancel_all_orders(PAIR)) == 2
    assert (await exchange.fetch_order(stop["id"], PAIR))["triggerPrice"] == 80
    assert len(await exchange.fetch_orders(PAIR)) == 6
    assert [one["cost"] for one in await exchange.fetch_my_trades(PAIR)] == [50, 25]
    assert [one["side"] for one in await exchange.fetch_trades(PAIR)] == ["buy", "buy"]
    assert (await exchange.fetch_tickers())[PAIR]["baseVolume"] == 0.75
    assert sum(candle[5] for candle in await exchange.fetch_ohlcv(PAIR, "3m")) == 0.75

    order = exchange.create_order
    await refused(ccxt.InsufficientFunds, order(PAIR, "limit", "buy", 10**6, 90))
    await refused(ccxt.OrderImmediatelyFillable, order(PAIR, "limit_maker", "buy", 1, 100))
    await refused(ccxt.OrderNotFound, exchange.cancel_order(moved["id"], PAIR))
    await refused(ccxt.OrderNotFound, exchange.fetch_order("1234567", PAIR))


async def over_sockets():
    assert (await exchange.watch_order_book(PAIR))["asks"][0] == [100, 0.25]
    await exchange.authenticate()
    watches = ("order_book", "orders", "my_trades", "ticker", "ohlcv")
    tasks = [follow(getattr(exchange, f"watch_{name}"), PAIR) for name in watches]
    following = asyncio.gather(follow(exchange.watch_balance), *tasks)
    await exchange.watch_bids_asks([PAIR])
    await exchange.create_order(PAIR, "limit", "buy", 0.5, 101)
    while not (
        exchange.orderbooks[PAIR]["asks"][0] == [101, 0.75]
        and [order["status"] for order in exchange.orders or ()] == ["closed"]
        and [trade["price"] for trade in exchange.myTrades or ()] == [100, 101]
        and exchange.balance.get("spot", {}).get(QUOTE, {}).get("total") == 999_874.75
        and exchange.tickers.get(PAIR, {}).get("last") == 101
        and [candle[4] for candle in exchange.ohlcvs.get(PAIR, {}).get("1m", ())][-1:] == [101]
    ):
        assert not (await asyncio.wait([following], timeout=0.05))[0], following.result()
    following.cancel()

    trades = asyncio.create_task(exchange.watch_trades(PAIR))
    while not trades.done():
        assert (await exchange.create_order_ws(PAIR, "market", "buy", 0.001))["cost"] == 0.101
        await asyncio.wait([trades], timeout=0.5)
    assert trades.result()[0]["price"] == 101
    resting = await exchange.create_order_ws(PAIR, "limit", "buy", 1, 50)
    assert (await exchange.cancel_order_ws(resting["id"], PAIR))["status"] == "canceled"


async def main():
    async with exchange, asyncio.timeout(90):
        await over_rest()
        await over_sockets()


asyncio.run(main())

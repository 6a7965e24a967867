"""This program trades against the test's asks, 1 at 100 and 1 at 101. The test writes the module
`settings` from the block in docs/binance.md."""

import asyncio
import sys

from binance import AsyncClient, BinanceAPIException, BinanceSocketManager, DepthCacheManager
from settings import keys

BASE, QUOTE = sys.argv[1].split("/")
SYMBOL = BASE + QUOTE


async def until(socket, is_there):
    while not is_there(await socket.recv()):
        pass


async def trade(client):
    assert (await client.get_symbol_info(SYMBOL))["baseAsset"] == BASE
    sockets = BinanceSocketManager(client)
    async with (
        sockets.user_socket() as user,
        sockets.trade_socket(SYMBOL) as trades,
        DepthCacheManager(client, SYMBOL, ws_interval=100) as depth,
    ):
        order = await client.order_limit_buy(symbol=SYMBOL, quantity="1.5", price="101")
        assert [fill["price"] for fill in order["fills"]] == ["100.00000000", "101.00000000"]
        await until(user, lambda event: event.get("X") == "FILLED")
        await until(trades, lambda event: event["t"] == 2)
        await until(depth, lambda book: book and book.get_asks() == [[101, 0.5]])
    assert (await client.get_asset_balance(BASE))["free"] == "1001.49700000"
    assert len(await client.get_historical_klines(SYMBOL, "1h", "1 day ago UTC")) in (1, 2)
    resting = await client.ws_order_limit_sell(symbol=SYMBOL, quantity="1", price="300")
    assert (await client.cancel_order(symbol=SYMBOL, orderId=resting["orderId"]))["price"][0] == "3"
    try:
        await client.order_limit_buy(symbol=SYMBOL, quantity="1", price="0.001")
    except BinanceAPIException as error:
        assert (error.code, error.message) == (-1013, "Filter failure: PRICE_FILTER")
    else:
        raise AssertionError("an order off the tick was taken")


async def main():
    client = await AsyncClient.create(*keys)
    try:
        await asyncio.wait_for(trade(client), 90)
    finally:
        await client.close_connection()


for name in dir(AsyncClient):
    if name.endswith("_URL") and "127.0.0.1" not in getattr(AsyncClient, name):
        setattr(AsyncClient, name, AsyncClient.API_URL + "/elsewhere")
asyncio.run(main())

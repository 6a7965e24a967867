"""This bot quotes both sides of a pair around its last trade, through outages, until Ctrl-C.

CROSSBOOK_KEY=$(crossbook keys create alice) python examples/market_maker.py BTC/USDT 62450 0.01
"""

import argparse
import asyncio
import os
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import crossbook

HALF_SPREAD = Decimal("0.0005")
# If this program dies, the exchange cancels its orders after this many seconds.
DEAD_MAN_SECONDS = 10


def on_grid(market: crossbook.Market, price: Decimal, rounding: str) -> Decimal:
    if isinstance(market.grid, crossbook.DecimalGrid):
        price = Context(market.grid.max_price_sig_figs, rounding).plus(price)
    return (price / market.price_tick).to_integral_value(rounding) * market.price_tick


async def quote(client: crossbook.AsyncClient, pair: str, fair: Decimal, size: Decimal) -> None:
    """Reconcile the open orders with the wanted quotes, whatever an outage or a refusal left."""
    market = await client.market(pair)
    wanted: dict[crossbook.Side, Decimal] = {
        "buy": on_grid(market, fair * (1 - HALF_SPREAD), ROUND_FLOOR),
        "sell": on_grid(market, fair * (1 + HALF_SPREAD), ROUND_CEILING),
    }
    commands: list[crossbook.Cancel | crossbook.Place] = []
    for order in await client.orders():
        if order.pair == market.pair and wanted.get(order.side) == order.price:
            del wanted[order.side]
        elif order.pair == market.pair:
            commands.append(crossbook.Cancel(order.order_id))
    # "alo" adds liquidity only: an order that would trade at once is refused.
    commands += [
        crossbook.Place(pair, s, size, at, time_in_force="alo") for s, at in wanted.items()
    ]
    for result in await client.submit(commands):
        if not isinstance(result, crossbook.Order):
            print(f"not quoting: {result}", flush=True)
        elif result.status == "open":
            print(f"quoting: {result.side} {result.quantity} at {result.price}", flush=True)


async def make_market(
    client: crossbook.AsyncClient, pair: str, fair: Decimal, size: Decimal
) -> None:
    before = await client.trades(pair, limit=1)
    while True:
        try:
            await client.cancel_all_after(DEAD_MAN_SECONDS)
            last = await client.trades(pair, limit=1)
            await quote(client, pair, last[0].price if last and last != before else fair, size)
        except (crossbook.Unavailable, crossbook.Overloaded) as error:
            print(f"waiting: {error}", flush=True)
        await asyncio.sleep(0.5)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pair")
    parser.add_argument("price", type=Decimal, help="where to quote until the first trade")
    parser.add_argument("size", type=Decimal, help="the quantity on each side")
    given, setting = parser.parse_args(), os.environ.get
    async with crossbook.AsyncClient(
        setting("CROSSBOOK_ADDRESS", "127.0.0.1:50051"),
        setting("CROSSBOOK_KEY"),
        tls=setting("CROSSBOOK_TLS", "").lower() in ("1", "true", "yes", "on"),
        tls_ca=setting("CROSSBOOK_TLS_CA"),
        timeout=float(setting("CROSSBOOK_TIMEOUT", 30)),
    ) as client:
        try:
            await make_market(client, given.pair, given.price, given.size)
        finally:
            await client.cancel_all(given.pair)
            await client.cancel_all_after(0)


if __name__ == "__main__":
    try:
        asyncio.run(main())
    except KeyboardInterrupt:
        print("stopped; the quotes are canceled")
    except crossbook.CrossbookError as error:
        raise SystemExit(f"error: {error}") from None

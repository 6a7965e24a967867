"""The makers and takers that keep a lively demo's markets moving.

Each market has a row of evenly spaced rungs, with one price on each. Its maker quotes the rungs on
both sides of a centre, which wanders between two bounds, and its taker trades against the nearest.
"""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import count
from random import Random

from crossbook.async_client import AsyncClient
from crossbook.conversion.commands import Cancel, Command, Place
from crossbook.errors import CrossbookError
from crossbook.records import DecimalGrid, LotGrid, Side

RUNGS_A_SIDE = 20
_MILLISECONDS_A_TURN = (400, 2400)
_TURNS_A_TOP_UP = 100
# Of each asset, an account is kept in funds for this many usual orders.
_FUNDED_ORDERS = 10_000


@dataclass(frozen=True)
class DemoMarket:
    pair: str
    grid: LotGrid | DecimalGrid
    tick: Decimal
    step: Decimal
    ticks_a_rung: int
    # The prices between which the centre wanders.
    low: int
    high: int
    usual_steps: int


LISTINGS = (
    # Its outermost rungs stay inside alice's spread, 62400 to 62500, so her quotes last.
    DemoMarket(
        "BTC/USDT", LotGrid(1000, 1, 10**5), Decimal("0.1"), Decimal("1e-5"), 8, 62418, 62482, 4000
    ),
    DemoMarket(
        "ETH/USDT", DecimalGrid(2, 4, 6), Decimal("0.01"), Decimal("1e-4"), 25, 2900, 3200, 9000
    ),
    DemoMarket(
        "SOL/USDT", LotGrid(10**6, 1, 10**4), Decimal("0.01"), Decimal("1e-3"), 2, 135, 160, 14000
    ),
)
# Denom and decimals of the assets that the story does not have.
_ASSETS = {"ETH": ("wei", 18), "SOL": ("lamport", 9)}


class Crowd:
    """One market's maker and taker."""

    def __init__(self, client: AsyncClient, listing: DemoMarket, random: Random) -> None:
        self._client, self._listing, self._random = client, listing, random
        self._base, self._quote = listing.pair.split("/")
        self._maker, self._taker = (f"{self._base.lower()}-{job}" for job in ("maker", "taker"))
        rung = listing.tick * listing.ticks_a_rung
        self._lowest, self._highest = int(listing.low / rung), int(listing.high / rung)
        self._centre = (self._lowest + self._highest) // 2
        self._buyers_percent = 50

    async def run(self) -> None:
        """Whatever goes wrong in one turn, the next starts afresh."""
        for turn in count(1):
            await asyncio.sleep(self._random.randint(*_MILLISECONDS_A_TURN) / 1000)
            with suppress(CrossbookError):
                await (self.take_turn() if turn % _TURNS_A_TOP_UP else self.top_up())

    async def top_up(self) -> None:
        """Fees drain the two accounts, and so may a visitor who trades well."""
        base = self._listing.step * self._listing.usual_steps * _FUNDED_ORDERS
        for account in (self._maker, self._taker):
            for asset, wanted in ((self._base, base), (self._quote, base * self._listing.high)):
                held = await self._client.balance(asset, account=account)
                if held.available < wanted / 2:
                    await self._client.deposit(account, int(wanted), asset)

    async def take_turn(self) -> None:
        if (await self._client.market(self._listing.pair)).restriction:
            return
        if self._random.randrange(25) == 0:
            self._buyers_percent = self._random.randint(30, 70)
        side: Side = "buy" if self._random.randrange(100) < self._buyers_percent else "sell"
        direction = 1 if side == "buy" else -1
        if self._random.randrange(2):
            self._centre = min(max(self._centre + direction, self._lowest), self._highest)
        await self._requote()
        limit, quantity = self._price(self._centre + 2 * direction), self._quantity(70)
        take = self._client.buy if side == "buy" else self._client.sell
        await take(self._listing.pair, quantity, limit, time_in_force="ioc", account=self._taker)

    async def _requote(self) -> None:
        """Works from what the exchange shows, so it mends whatever a refusal or a visitor left."""
        missing: dict[tuple[Side, Decimal], int] = {}
        for distance in range(1, RUNGS_A_SIDE + 1):
            missing["buy", self._price(self._centre - distance)] = distance
            missing["sell", self._price(self._centre + distance)] = distance
        commands: list[Command] = []
        for order in await self._client.orders(account=self._maker):
            if order.price is None or not missing.pop((order.side, order.price), 0):
                commands.append(Cancel(order.order_id, account=self._maker))
        for (side, price), distance in missing.items():
            quantity = self._quantity(150 + 10 * distance)
            commands.append(Place(self._listing.pair, side, quantity, price, account=self._maker))
        await self._client.submit(commands)

    def _price(self, rung: int) -> Decimal:
        ticks = self._listing.ticks_a_rung
        # Seeded by the rung, so that its price is uneven and yet the same at every turn.
        return (rung * ticks + Random(rung).randrange(ticks)) * self._listing.tick

    def _quantity(self, most_percent: int) -> Decimal:
        usual = self._listing.usual_steps
        return self._random.randint(usual // 20, usual * most_percent // 100) * self._listing.step


async def open_markets(client: AsyncClient) -> list[Crowd]:
    """Returns once every market has a book and a trade."""
    for symbol, (denom, decimals) in _ASSETS.items():
        await client.create_asset(denom, decimals, symbol=symbol)
    await client.update_asset("USDT", quote_min_quantity=1)
    crowds = []
    for listing in LISTINGS:
        await client.open_market(listing.pair, listing.grid)
        await client.set_fees(listing.pair, maker_bps=2, taker_bps=5)
        crowds.append(crowd := Crowd(client, listing, Random()))
        await crowd.top_up()
        await crowd.take_turn()
    return crowds


async def keep_moving(crowds: list[Crowd], until: asyncio.Event) -> None:
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(crowd.run()) for crowd in crowds]
        await until.wait()
        for task in tasks:
            task.cancel()

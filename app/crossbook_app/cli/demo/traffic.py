"""Simulates the makers and takers that keep the markets of `crossbook demo --lively` moving.

Each market has evenly spaced levels, with one price on each. Its maker quotes the levels on both
sides of a centre, which takes a random walk between two bounds, and its taker trades against the
nearest.
"""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import count
from random import Random

from crossbook.async_client import AsyncClient
from crossbook.errors import CrossbookError
from crossbook.orders import Cancel, Command, Place
from crossbook.records import DecimalGrid, LotGrid, Side

_LEVELS_PER_SIDE = 20
_ROUND_MILLISECONDS = (400, 2400)
_ROUNDS_PER_TOP_UP = 100
# Each account is topped up with enough of each asset for this many typical orders.
_FUNDED_ORDERS = 10_000


@dataclass(frozen=True)
class DemoMarket:
    pair: str
    grid: LotGrid | DecimalGrid
    tick: Decimal
    step: Decimal
    ticks_per_level: int
    # The centre stays between these prices.
    low: int
    high: int
    typical_steps: int


_CENT = Decimal("0.01")
_MARKETS = (
    # The outermost levels stay inside alice's spread, 62400 to 62500, so her quotes last.
    DemoMarket(
        "BTC/USDT", LotGrid(1000, 1, 10**5), Decimal("0.1"), Decimal("1e-5"), 8, 62418, 62482, 4000
    ),
    DemoMarket("ETH/USDT", DecimalGrid(2, 4, 6), _CENT, Decimal("1e-4"), 25, 2900, 3200, 9000),
    DemoMarket("SOL/USDT", LotGrid(10**6, 1, 10**4), _CENT, Decimal("1e-3"), 2, 135, 160, 14000),
)
# These assets, each with its denom and decimals, are added to those of `story.py`.
_ASSETS = {"ETH": ("wei", 18), "SOL": ("lamport", 9)}


class MarketSimulator:
    """One market's maker and taker."""

    def __init__(self, client: AsyncClient, market: DemoMarket, random: Random) -> None:
        self._client, self._market, self._random = client, market, random
        self._base, self._quote = market.pair.split("/")
        self._maker, self._taker = (f"{self._base.lower()}-{job}" for job in ("maker", "taker"))
        spacing = market.tick * market.ticks_per_level
        self._lowest, self._highest = int(market.low / spacing), int(market.high / spacing)
        self._centre = (self._lowest + self._highest) // 2
        self._buyers_percent = 50

    async def run(self) -> None:
        """Trade for ever. An error ends only its own round."""
        for round_number in count(1):
            await asyncio.sleep(self._random.randint(*_ROUND_MILLISECONDS) / 1000)
            with suppress(CrossbookError):
                await (self.trade_once() if round_number % _ROUNDS_PER_TOP_UP else self.top_up())

    async def top_up(self) -> None:
        """Refill the two accounts, which fees drain, and so may a visitor who trades well."""
        base = self._market.step * self._market.typical_steps * _FUNDED_ORDERS
        for account in (self._maker, self._taker):
            for asset, wanted in ((self._base, base), (self._quote, base * self._market.high)):
                held = await self._client.balance(asset, account=account)
                if held.available < wanted / 2:
                    await self._client.deposit(account, int(wanted), asset)

    async def trade_once(self) -> None:
        if (await self._client.market(self._market.pair)).restriction:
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
        await take(self._market.pair, quantity, limit, time_in_force="ioc", account=self._taker)

    async def _requote(self) -> None:
        """Cancel and place orders until the maker has one on each level around the centre.

        It starts from the orders that the exchange lists, so a refusal or a visitor's trade is
        repaired too.
        """
        missing: dict[tuple[Side, Decimal], int] = {}
        for distance in range(1, _LEVELS_PER_SIDE + 1):
            missing["buy", self._price(self._centre - distance)] = distance
            missing["sell", self._price(self._centre + distance)] = distance
        commands: list[Command] = []
        for order in await self._client.orders(account=self._maker):
            if order.price is None or not missing.pop((order.side, order.price), 0):
                commands.append(Cancel(order.order_id, account=self._maker))
        for (side, price), distance in missing.items():
            quantity = self._quantity(150 + 10 * distance)
            commands.append(Place(self._market.pair, side, quantity, price, account=self._maker))
        await self._client.submit(commands)

    def _price(self, level: int) -> Decimal:
        ticks = self._market.ticks_per_level
        # The level is the seed, so that its price looks irregular and yet never changes.
        return (level * ticks + Random(level).randrange(ticks)) * self._market.tick

    def _quantity(self, max_percent: int) -> Decimal:
        typical = self._market.typical_steps
        return self._random.randint(typical // 20, typical * max_percent // 100) * self._market.step


async def open_markets(client: AsyncClient) -> list[MarketSimulator]:
    """Open the markets, and return their simulators once each has a book and a trade."""
    for symbol, (denom, decimals) in _ASSETS.items():
        await client.create_asset(denom, decimals, symbol=symbol)
    await client.update_asset("USDT", quote_min_quantity=1)
    simulators = []
    for market in _MARKETS:
        await client.open_market(market.pair, market.grid)
        await client.set_fees(market.pair, maker_bps=2, taker_bps=5)
        simulators.append(simulator := MarketSimulator(client, market, Random()))
        await simulator.top_up()
        await simulator.trade_once()
    return simulators


async def keep_moving(simulators: list[MarketSimulator], until: asyncio.Event) -> None:
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(simulator.run()) for simulator in simulators]
        await until.wait()
        for task in tasks:
            task.cancel()

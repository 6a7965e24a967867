"""This workload keeps the order books the same size, since each new order replaces the oldest."""

from collections import deque
from random import Random
from typing import Any

from testbed.api import Api, Book

TRADERS = [f"trader{number}" for number in range(16)]


class SteadyTrading:
    """It trades four pairs with fees. One order in ten crosses, and one in ten has a good_til."""

    def __init__(self, api: Api, resting: int, history: int) -> None:
        self._api, self._resting, self._rng = api, resting, Random(0)
        self._placed, self._count = deque[dict[str, str]](), 0
        bounds = ("closed_order_history", "fill_history", "account_update_history", "trade_history")
        api.lift_limits()
        api.UpdateParams(params=dict.fromkeys(bounds, history))
        self.denoms = ["cash", "gold", "iron", "silk", "wool"]
        for denom in self.denoms:
            api.CreateAsset(denom=denom, decimals=6, unified_ref_amount="100")
            for trader in TRADERS:
                api.deposit(trader, denom, 10**15)
        self.books = [Book(api, denom, "cash") for denom in self.denoms[1:]]
        for book in self.books:
            api.SetFees(**book.names, maker_fee_bps=10, taker_fee_bps=25)

    def run(self, commands: int) -> None:
        batch: list[dict[str, Any]] = []
        while len(batch) < commands:
            if len(self._placed) >= self._resting:
                batch.append({"cancel": self._placed.popleft()})
            batch.append({"place": self._order()})
        self._api.submit(batch)

    def _order(self) -> dict[str, Any]:
        rng, self._count = self._rng, self._count + 1
        side, away = rng.choice(["buy", "sell"]), rng.randint(1, 100) * (rng.random() > 0.1) or -100
        # The prices end in 1, as a price may not end in 0.
        price = 10_001 + 10 * (-away if side == "buy" else away)
        order = rng.choice(self.books).order(
            rng.choice(TRADERS), side, rng.randint(1000, 9000), price, order_id=f"o{self._count}"
        )
        if rng.random() < 0.1:
            order["good_til"] = {"block_height": 10**9}
        self._placed.append({"account": order["account"], "order_id": order["order_id"]})
        return order

    def view(self) -> object:
        """Return all that a client can see of the balances and the order books."""
        balances = {account: self._api.balances(account) for account in (*TRADERS, "fees")}
        books = [self._api.GetOrderBook(**book.names) for book in self.books]
        return balances, [(list(book.bids), list(book.asks)) for book in books]

"""This module trades one command at a time, and compares every response with the model's."""

import threading
from fractions import Fraction
from random import Random

from crossbook_common.v1 import types_pb2 as types
from testbed.api import Book, fresh
from tests.model import exchange
from tests.support.load import FUNDS, RESERVE, RESERVE_DENOM

PRICES = {"5e-1": Fraction(1, 2), "8e-1": Fraction(4, 5), "1": 1, "125e-2": Fraction(5, 4), "2": 2}


class ModelChecker:
    """This trades a pair of its own during its `with` block, and retries through `load`."""

    def __init__(self, load):
        self._load, self._book, self._random = load, Book(load.api), Random(0)
        self._denoms = (self._book.base, self._book.quote, RESERVE_DENOM)
        assets = {denom: exchange.Asset(6) for denom in self._denoms}
        self._model = exchange.Model(assets, (RESERVE_DENOM, RESERVE), max_orders=10**6)
        self._accounts = [fresh("player") for _ in range(4)]
        for account in self._accounts:
            for denom in self._denoms:
                load.api.deposit(account, denom, FUNDS)
                self._model.deposit(account, denom, FUNDS, denom)
        self._finishing, self._failure = threading.Event(), None
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, kind, *_):
        self._finishing.set()
        if kind is not None:
            return
        self._thread.join()
        if self._failure is not None:
            raise self._failure
        model = self._model
        assert any(order.sent for order in model.orders.values()), "it should have traded"
        for account in self._accounts:
            assert self._load.api.balances(account) == {
                denom: (model.totals[account, denom], model.locked(account, denom))
                for denom in self._denoms
            }

    def _run(self):
        try:
            while not self._finishing.wait(0.05):
                resting = self._model.open_orders()
                if len(resting) > 20:
                    self._cancel(self._random.choice(resting).terms)
                else:
                    self._place()
        except Exception as error:
            self._failure = error

    def _place(self):
        pick = self._random
        book, price = pick.choice([self._book, self._book.inverse()]), pick.choice(list(PRICES))
        account, side = pick.choice(self._accounts), pick.choice(["buy", "sell"])
        quantity = pick.randint(10, 999)
        fields = book.order(account, side, quantity, price)
        names = (account, fields["order_id"], book.base, book.quote)
        expected = self._model.place(
            exchange.Terms(*names, side, quantity, Fraction(PRICES[price]))
        )
        self._compare(lambda api: api.PlaceOrder(**fields), expected)

    def _cancel(self, terms):
        names = {"account": terms.account, "order_id": terms.order_id}
        self._compare(lambda api: api.CancelOrder(**names), self._model.cancel(**names))

    def _compare(self, call, expected):
        found = self._load.until_answered(call).order
        status = types.OrderStatus.Name(found.status).removeprefix("ORDER_STATUS_").lower()
        assert (status, int(found.sent), int(found.received), int(found.locked)) == (
            expected.status,
            expected.sent,
            expected.received,
            expected.locked,
        ), found

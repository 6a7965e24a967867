"""Generates seeded order flow. A real matcher follows it, so cancels and moves name live orders."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice

from crossbook_bus.formats import NEWEST
from crossbook_bus.topology import Topology
from crossbook_common.records.messages import Amend, Enter, Grant, Remove
from crossbook_common.records.orders import Terms
from crossbook_common.sharding import ROLES
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import types_pb2
from crossbook_common.values.order_enums import GTC, IOC, TimeInForce
from crossbook_common.values.price import Price, format_price, parse_price
from crossbook_matcher.core import Matcher

Request = Enter | Remove | Amend
ONE_SHARD = Topology("bench", 1, ROLES, NEWEST, NEWEST)
RESTING = 1000
# Prices are whole ticks of 1e-4 around 1. A thousand orders drawn from this many ticks a side
# rest at about 750 prices.
MID, REACH, TICK_EXPONENT = 10_000, 825, -4


@cache
def price_at(ticks: int) -> Price:
    digits = str(ticks).rstrip("0")
    return parse_price(format_price(int(digits), TICK_EXPONENT + len(str(ticks)) - len(digits)))


def ticks_of(price: Price) -> int:
    ticks: int = price.digits * 10 ** (price.exponent - TICK_EXPONENT)
    return ticks


def drain(matcher: Matcher) -> None:
    for queue in matcher.outbox.queues.values():
        queue.clear()


@dataclass(frozen=True)
class Workload:
    name: str
    accounts: list[str]
    books: list[tuple[str, str]]
    decimals: int
    # Every quantity is a multiple of this many base atoms.
    lot: int
    next_request: Callable[["Flow"], Request]

    @property
    def denoms(self) -> list[str]:
        return sorted({denom for book in self.books for denom in book})


class Flow:
    """A workload's endless sequence of commands, which starts with orders that fill the book."""

    def __init__(self, workload: Workload, id_prefix: str = "o") -> None:
        self.workload, self._id_prefix = workload, id_prefix
        self.random = random.Random(1)
        self._matcher = Matcher(ONE_SHARD, 0)
        self._ticket = 0
        # Some of these orders may have closed. `_pick` discards those.
        self._rested: list[Enter] = []
        self._target: Terms

    def requests(self, count: int) -> list[Request]:
        """Return the next commands as requests to a matcher."""
        return [request for request, _ in islice(self._steps(), count)]

    def batches(self, count: int, size: int) -> list[bytes]:
        """Return the next commands as serialized SubmitRequests."""
        commands = (_command(*step) for step in self._steps())
        batches = (api.SubmitRequest(commands=islice(commands, size)) for _ in range(count))
        return [batch.SerializeToString() for batch in batches]

    def self_cancelling_batches(self, count: int, size: int) -> list[bytes]:
        """Return batches that cancel their own orders, so refusing one does not grow the book."""
        batches = []
        for _ in range(count):
            entries = []
            for _ in range(size // 2):
                self._ticket += 1
                entries.append(self.cross(100, GTC) if self.random.random() < 0.1 else self.quote())
            commands = [_command(entry, entry.terms) for entry in entries]
            commands += [_command(Remove(0, 0), entry.terms) for entry in entries]
            batches.append(api.SubmitRequest(commands=commands).SerializeToString())
            self._rested.clear()
        return batches

    def _steps(self) -> Iterator[tuple[Request, Terms]]:
        while True:
            self._ticket += 1
            filling = self._ticket <= RESTING
            request = self.quote() if filling else self.workload.next_request(self)
            self._matcher.handle(request, "bench", 1)
            drain(self._matcher)
            if self._ticket % 10_000 == 0:
                self._matcher.take_changes()
                self._matcher.new_keys.clear()
            yield request, self._target

    def is_over_size(self) -> bool:
        return len(self._matcher.books.orders) > RESTING

    def quote(self) -> Enter:
        return self._enter(-self.random.randint(1, REACH), self.random.randint(1, 100), GTC)

    def cross(self, most_lots: int, time_in_force: TimeInForce) -> Enter:
        return self._enter(REACH // 2, self.random.randint(1, most_lots), time_in_force)

    def _enter(self, ticks_through_mid: int, lots: int, time_in_force: TimeInForce) -> Enter:
        workload, buy = self.workload, self.random.random() < 0.5
        price = price_at(MID + ticks_through_mid if buy else MID - ticks_through_mid)
        names = (self.random.choice(workload.accounts), f"{self._id_prefix}{self._ticket}")
        book, quantity = self.random.choice(workload.books), lots * workload.lot
        self._target = Terms(*names, *book, buy, False, time_in_force, price, quantity)
        request = Enter(self._ticket, self._target, Grant(2 * quantity))
        self._rested.append(request)
        return request

    def cancel(self) -> Remove:
        return Remove(self._ticket, self._pick().ticket)

    def move(self) -> Amend:
        entry = self._pick()
        ticks = ticks_of(self._matcher.books.orders[entry.ticket].price)
        ticks += self.random.choice((-1, 1)) * self.random.randint(1, 20)
        return Amend(self._ticket, entry.ticket, price_at(ticks), 0, entry.grant)

    def _pick(self) -> Enter:
        while True:
            at = self.random.randrange(len(self._rested))
            entry = self._rested[at]
            if entry.ticket in self._matcher.books.orders:
                self._target = entry.terms
                return entry
            self._rested[at] = self._rested[-1]
            self._rested.pop()


def _command(request: Request, terms: Terms) -> api.Command:
    account, order_id = terms.account, terms.order_id
    if isinstance(request, Remove):
        return api.Command(cancel=api.CancelOrderRequest(account=account, order_id=order_id))
    if isinstance(request, Amend):
        move = api.ModifyOrderRequest(account=account, order_id=order_id, price=request.price.text)
        return api.Command(modify=move)
    return api.Command(
        place=api.PlaceOrderRequest(
            account=account,
            order_id=order_id,
            base_denom=terms.base,
            quote_denom=terms.quote,
            side=types_pb2.SIDE_BUY if terms.buy else types_pb2.SIDE_SELL,
            time_in_force=types_pb2.TimeInForce.ValueType(terms.time_in_force),
            price=terms.price.text,
            quantity=str(terms.quantity),
        )
    )


def trades(workload: Workload, traders: list[str], id_prefix: str) -> list[api.Command]:
    """Return alternating sells and buys, which all fill if the book starts empty."""
    book, price, commands = workload.books[0], price_at(MID), []
    for number, trader in enumerate(traders):
        names, buy = (trader, f"{id_prefix}{number}"), number % 2 == 1
        terms = Terms(*names, *book, buy, False, GTC, price, workload.lot)
        commands.append(_command(Enter(0, terms, Grant(0)), terms))
    return commands


def _market_making(flow: Flow) -> Request:
    if flow.random.random() < (0.6 if flow.is_over_size() else 0.3):
        return flow.cancel()
    return flow.cross(100, GTC) if flow.random.random() < 0.1 else flow.quote()


def _exchange_core(flow: Flow) -> Request:
    draw = flow.random.random()
    if draw < 0.09:
        return flow.quote()
    if draw < 0.12:
        # The size of the crossing orders keeps the book's size steady.
        return flow.cross(150 if flow.is_over_size() else 10, IOC)
    return flow.cancel() if draw < 0.18 else flow.move()


def accounts(count: int) -> list[str]:
    return [f"trader-{number}" for number in range(count)]


def both_ways(pairs: int) -> list[tuple[str, str]]:
    books = [(f"acoin{number}", "adai") for number in range(pairs)]
    return books + [(quote, base) for base, quote in books]


_ONE_BOOK, _BOTH_WAYS = [("ubtc", "uusd")], both_ways(16)
MARKET_MAKING = Workload("(a) market making", accounts(200), _ONE_BOOK, 6, 10**4, _market_making)
EXCHANGE_CORE = Workload("(b) exchange-core", accounts(1000), _ONE_BOOK, 6, 10**4, _exchange_core)
TWO_WAY = Workload("(c) two-way, 18 dp", accounts(200), _BOTH_WAYS, 18, 10**18, _market_making)
WORKLOADS = (MARKET_MAKING, EXCHANGE_CORE, TWO_WAY)

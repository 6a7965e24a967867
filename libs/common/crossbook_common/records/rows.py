"""The stored rows that more than their own shard reads, other than the catalog."""

from typing import Any, Final, NamedTuple, final

import orjson

from crossbook_bus.core import encode
from crossbook_common.domain.order import Order

MINUTE: Final = 60
HOUR: Final = 60 * MINUTE
DAY: Final = 24 * HOUR
NANOSECONDS: Final = 10**9
# In seconds. Other widths are merged from these when asked for.
CANDLE_WIDTHS: Final = (MINUTE, HOUR, DAY)


class BalanceRow(NamedTuple):
    total: str
    locked: str
    frozen: str
    expected: str
    whitelist_limit: str


class FillRow(NamedTuple):
    order_id: str
    base: str
    quote: str
    buy: bool
    trade_id: int
    maker: bool
    sent: str
    received: str
    fee: str
    time: int
    # Format 1 leaves it out.
    order_number: int = 0


class LiveRow(NamedTuple):
    """An open or pending order, as settlement stores it."""

    order: list[Any]
    whitelisting: bool
    expected: str
    reserve_denom: str
    reserve: str


class ReferenceRow(NamedTuple):
    kind: str
    denom: str
    amount: str
    # Only a transfer between accounts has these. It is pending until the payee's shard answers.
    payee: str = ""
    pending: bool = False


class BlockRow(NamedTuple):
    height: int
    time: int


class LevelRow(NamedTuple):
    price: str
    quantity: str
    orders: int
    # The part of the quantity that cannot trade, as each order trades whole multiples of the
    # price's denominator. Format 1 leaves it out.
    dust: str = "0"


class RestingRow(NamedTuple):
    ref: int
    account: str
    order_id: str
    price: str
    quantity: str
    remaining: str
    sequence: int
    time_in_force: int
    self_trade: int
    good_til_height: int
    good_til_time: str
    # Only an iceberg has these. Its `remaining` and `sequence` are those of the part on show.
    display: str = "0"
    hidden: str = "0"
    first_sequence: int = 0


class PairRow(NamedTuple):
    sequence: int
    trades: int
    # Counts every change to either book: the API's `book_sequence`.
    version: int


class BacklogRow(NamedTuple):
    """A pair that is cancelling orders or entering stops, a slice at a time."""

    # The pair's version when the present sweep or cascade began.
    since: int
    # Of the request that began the cascade.
    ticket: int
    account: str
    sweep: list[Any] | None


class TradeRow(NamedTuple):
    """`first` is the pair's denom that sorts first."""

    first_atoms: str
    second_atoms: str
    taker_bought_first: bool
    time: int


def trade_row(row: str) -> TradeRow:
    return TradeRow(*orjson.loads(row))


# An update is [kind, row]; a balance's row has its denom in front. A row of the journal holds
# [count, time, *updates], under the cursor of the last. In format 1 it holds one bare update.
MOST_UPDATES_A_ROW: Final = 9
ORDER_UPDATE: Final = "order"
FILL_UPDATE: Final = "fill"
BALANCE_UPDATE: Final = "balance"


def unwrap(row: str) -> Any:
    """The content of a History's row."""
    return orjson.loads(row)[1]


def updates_of(journal_row: str) -> list[list[Any]]:
    content: list[Any] = unwrap(journal_row)
    return [content] if isinstance(content[0], str) else content[2:]


def count_updates(journal_row: str) -> int:
    """Without decoding it: the count has one digit."""
    first = journal_row[journal_row.index(",") + 2]
    return 1 if first == '"' else ord(first) - ord("0")


CLOSED_A_RUN: Final = 16


def closed_entries(index_row: str) -> list[tuple[int, str]]:
    """Each closed order's serial in its History, and its id."""
    return [(int(one), name) for one, name in map(str.split, index_row.split(","))]


def serial_of(row: str) -> int:
    """Of a History's row."""
    return int(row[1 : row.index(",")])


def open_order(row: str) -> Order:
    return Order.parse(LiveRow(*orjson.loads(row)).order)


def closed_order(row: str) -> Order:
    return Order.parse(unwrap(row))


# A traded price as (second atoms, first atoms): the two legs of a trade made at it.
Ratio = tuple[int, int]


def _above(one: Ratio, other: Ratio) -> bool:
    return one[0] * other[1] > other[0] * one[1]


@final
class Candle:
    """Priced in the pair's second denom per its first. `start` is in Unix seconds."""

    def __init__(self, start: int, price: Ratio) -> None:
        self.start = start
        self.open = price
        self.high = price
        self.low = price
        self.close = price
        self.first_atoms = 0
        self.second_atoms = 0
        self.trades = 0

    def absorb(self, later: "Candle") -> None:
        if _above(later.high, self.high):
            self.high = later.high
        if _above(self.low, later.low):
            self.low = later.low
        self.close = later.close
        self.first_atoms += later.first_atoms
        self.second_atoms += later.second_atoms
        self.trades += later.trades

    def row(self) -> str:
        prices = [[str(a), str(b)] for a, b in (self.open, self.high, self.low, self.close)]
        volumes = [str(self.first_atoms), str(self.second_atoms)]
        return encode([self.start, *prices, *volumes, self.trades])

    @staticmethod
    def parse(row: str) -> "Candle":
        start, *prices, first_atoms, second_atoms, trades = orjson.loads(row)
        opening, high, low, close = [(int(a), int(b)) for a, b in prices]
        candle = Candle(start, opening)
        candle.high, candle.low, candle.close = high, low, close
        candle.first_atoms, candle.second_atoms = int(first_atoms), int(second_atoms)
        candle.trades = trades
        return candle

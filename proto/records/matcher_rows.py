"""The rows of a matcher's checkpoint. `values/row_keys.py` has their keys.

A pair's `first` denom is the one that sorts first.
"""

from typing import Final

from crossbook_bus.message import Message
from crossbook_common.records.orders import Terms
from crossbook_common.values.order_enums import SelfTrade, TimeInForce
from crossbook_common.values.price import Price
from crossbook_common.values.stored_fields import Amount, Name, Ratio
from crossbook_common.values.times import DAY, HOUR, MINUTE, NANOSECONDS
from proto.records.syntax import optional, record

# Matchers store candles of these widths, in seconds. A gateway merges other widths from them.
CANDLE_WIDTHS: Final = (MINUTE, HOUR, DAY)


@record(since=1)
class RestingRow:
    ref: int
    account: Name
    order_id: Name
    price: Price
    quantity: Amount
    remaining: Amount
    sequence: int
    time_in_force: TimeInForce
    self_trade: SelfTrade
    good_til_height: int
    good_til_time: Amount

    optional(since=2)
    # Only an iceberg has these. Its `remaining` and `sequence` are those of the part on show.
    display: Amount = 0
    hidden: Amount = 0
    first_sequence: int = 0


@record(since=1)
class LevelRow:
    price: Price
    quantity: Amount
    orders: int

    optional(since=2)
    # This part of the quantity cannot trade, since each order trades whole multiples of the
    # price's denominator.
    dust: Amount = 0


@record(since=1)
class PairRow:
    # These are the newest order's sequence number and the newest trade's id.
    sequence: int
    trades: int
    # This counts every change to either of the pair's books. The API calls it `book_sequence`.
    version: int


@record(since=1)
class TradeRow:
    first_atoms: Amount
    second_atoms: Amount
    taker_bought_first: bool
    time: int


@record(since=1)
class Candle:
    """Each price is the two legs of a trade that was made at it: (second atoms, first atoms)."""

    # The start is in Unix seconds.
    start: int
    open: Ratio
    high: Ratio
    low: Ratio
    close: Ratio
    first_atoms: Amount = 0
    second_atoms: Amount = 0
    trades: int = 0

    @staticmethod
    def empty(start: int, price: Ratio) -> "Candle":
        return Candle(start, price, price, price, price)

    @staticmethod
    def of(trade: TradeRow) -> "Candle":
        first, second = trade.first_atoms, trade.second_atoms
        price = (second, first)
        return Candle(trade.time // NANOSECONDS, price, price, price, price, first, second, 1)

    def absorb(self, later: "Candle") -> None:
        if _is_above(later.high, self.high):
            self.high = later.high
        if _is_above(self.low, later.low):
            self.low = later.low
        self.close = later.close
        self.first_atoms += later.first_atoms
        self.second_atoms += later.second_atoms
        self.trades += later.trades


def _is_above(one: Ratio, other: Ratio) -> bool:
    return one[0] * other[1] > other[0] * one[1]


@record(since=2)
class StopRow:
    """The stored form of the matcher's `Stop`."""

    terms: Terms
    rate: int
    serial: int
    fired_serial: int


@record(since=2)
class TickGridRow:
    """An opened market's base denom, and its tick and step in atoms."""

    base: Name
    tick: str
    step: Amount


@record(since=2)
class ReferencePrice:
    """The operator's reference price, which holds until the pair's count of trades changes."""

    first_atoms: Amount
    second_atoms: Amount
    trades: int


@record(since=2)
class ControlsRow:
    state: int
    band_bps: int
    tick_grid: TickGridRow | None
    reference: ReferencePrice


@record(since=2)
class SweepRow:
    """The stored form of the matcher's `Sweep`. An `upcoming_ref` of 0 is the end of the books."""

    tick_grids: list[TickGridRow]
    closes: bool
    upcoming_ref: int
    last_stop: int


@record(since=2)
class BacklogRow:
    """A pair that is cancelling orders or entering stops, a slice at a time."""

    # The pair had this version when the present sweep or cascade began.
    since: int
    # These two are of the request that began the cascade.
    ticket: int
    account: Name
    sweep: SweepRow | None


@record(since=2)
class HeldRow:
    """A request that waits for its pair's backlog. A fence has no account."""

    account: Name
    request: Message


@record(since=2)
class DebtRow:
    """At the time `since`, an account owed this many nanoseconds of its rate limit."""

    owed: int
    since: int

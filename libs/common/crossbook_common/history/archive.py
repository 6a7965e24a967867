"""The history's rows, and what a gateway may ask of it. Each field is a column: docs/history.md.

Times are Unix nanoseconds. A pair's `first_denom` is the one that sorts first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Final, Generic, NamedTuple, Protocol, TypeVar

from crossbook_bus.topology import Address
from crossbook_common.domain.order import Order, SelfTrade, Shortfall, Status, Terms, TimeInForce
from crossbook_common.records.rows import Candle, FillRow, TradeRow
from crossbook_common.values.price import parse_price

# A whole number of any size, in digits.
Amount = Annotated[str, "amount"]
# The other side of deposits, withdrawals and opening balances. No account can have this name.
OUTSIDE: Final = "(outside)"
# Of a time, a serial or an id.
LARGEST: Final = 2**63 - 1


class AssetRecord(NamedTuple):
    denom: str
    symbol: str
    decimals: int


class MovementRecord(NamedTuple):
    shard: int
    position: int
    time: int
    account: str
    denom: str
    kind: str
    change: Amount
    balance: Amount | None
    event: str
    reference: str


class OrderRecord(NamedTuple):
    number: int
    account: str
    order_id: str
    base: str
    quote: str
    side: str
    type: str
    time_in_force: str
    self_trade: str
    placed_price: str
    placed_quantity: Amount
    stop_price: str
    display_quantity: Amount
    quote_quantity: Amount
    good_til_height: Amount
    good_til_time: Amount
    maker_fee_bps: int
    taker_fee_bps: int
    created: int
    # From here on, they change.
    updated: int
    price: str
    quantity: Amount
    status: str
    shortfall: str
    sequence: int
    locked: Amount
    sent: Amount
    received: Amount
    fee: Amount
    closed_serial: int | None

    def order(self) -> Order:
        terms = Terms(
            self.account, self.order_id, self.base, self.quote, self.side == "buy",
            self.type == "market", TimeInForce[self.time_in_force.upper()],
            parse_price(self.placed_price), int(self.placed_quantity), int(self.good_til_height),
            int(self.good_til_time), SelfTrade[self.self_trade.upper()],
        )  # fmt: skip
        terms.stop_price = parse_price(self.stop_price)
        terms.display_quantity = int(self.display_quantity)
        terms.quote_quantity = int(self.quote_quantity)
        order = Order(self.number, terms, self.maker_fee_bps, self.taker_fee_bps)
        order.price, order.quantity = parse_price(self.price), int(self.quantity)
        order.status, order.sequence = Status[self.status.upper()], self.sequence
        order.locked, order.sent = int(self.locked), int(self.sent)
        order.received, order.fee = int(self.received), int(self.fee)
        order.shortfall = Shortfall[self.shortfall.upper()]
        order.created, order.updated = self.created, self.updated
        return order


class FillRecord(NamedTuple):
    account: str
    serial: int
    order_number: int | None
    order_id: str
    base: str
    quote: str
    buy: bool
    trade_id: int
    maker: bool
    sent: Amount
    received: Amount
    fee: Amount
    time: int

    def row(self) -> FillRow:
        return FillRow(*self[3:], self.order_number or 0)


def pair_columns(one: str, other: str) -> dict[str, str]:
    return {"first_denom": min(one, other), "second_denom": max(one, other)}


class TradeRecord(NamedTuple):
    first_denom: str
    second_denom: str
    trade_id: int
    first_atoms: Amount
    second_atoms: Amount
    taker_bought_first: bool
    time: int
    taker_base: str | None
    taker_account: str | None
    taker_order: int | None
    maker_account: str | None
    maker_order: int | None

    def row(self) -> TradeRow:
        return TradeRow(*self[3:7])


class TradeFeesRecord(NamedTuple):
    """A trade with the fees of its two fills. It is a join, and has no table of its own."""

    trade_id: int
    time: int
    first_atoms: Amount
    second_atoms: Amount
    taker_bought_first: bool
    taker_order: int | None
    taker_fee: Amount | None
    maker_fee: Amount | None


class CandleRecord(NamedTuple):
    """`width` and `start` are in seconds. Each price is the two legs of a trade at it."""

    first_denom: str
    second_denom: str
    width: int
    start: int
    open_second: Amount
    open_first: Amount
    high_second: Amount
    high_first: Amount
    low_second: Amount
    low_first: Amount
    close_second: Amount
    close_first: Amount
    first_atoms: Amount
    second_atoms: Amount
    trades: int

    def candle(self) -> Candle:
        legs = [int(leg) for leg in self[4:12]]
        opening, high, low, close = zip(legs[::2], legs[1::2], strict=True)
        candle = Candle(self.start, opening)
        candle.high, candle.low, candle.close, candle.trades = high, low, close, self.trades
        candle.first_atoms, candle.second_atoms = int(self.first_atoms), int(self.second_atoms)
        return candle


class DayRecord(NamedTuple):
    time: int
    first_denom: str
    second_denom: str
    base: str | None
    trades: int
    first_atoms: Amount
    second_atoms: Amount
    first_fees: Amount
    second_fees: Amount


class ActionRecord(NamedTuple):
    time: int
    shard: str
    position: int
    key_id: str
    key_account: str
    action: str
    details: str


Record = TypeVar("Record", bound=tuple[Any, ...])
Key = tuple[int | str, ...]


@dataclass(frozen=True)
class Search(Generic[Record]):
    """The rows that have the `given` values, sorted by the columns in `order`. An index must have
    just those columns, so that a search costs what it finds."""

    kind: type[Record]
    given: Mapping[str, str | int]
    order: tuple[str, ...]
    backwards: bool = False
    # The first few of the `order` columns lie strictly between these.
    after: Key = ()
    before: Key = ()


class Archive(Protocol):
    """Both raise Unavailable, saying why."""

    async def entries(self, shards: Sequence[Address]) -> dict[Address, int]:
        """How many of each shard's entries it has dealt with; 0 until its books have opened."""

    async def find(self, search: Search[Record], limit: int) -> list[Record]: ...

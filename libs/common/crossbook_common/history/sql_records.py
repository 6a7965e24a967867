"""The rows of the SQL history's tables, and their conversions to and from stored records.

Each field of a record is a column, as docs/history.md describes. Times are Unix nanoseconds. A
pair's `first_denom` is the one that sorts first.
"""

from typing import Annotated, Final, NamedTuple

from crossbook_common.records.history_entries import OrderFilled, TradeMade
from crossbook_common.records.matcher_rows import Candle, TradeRow
from crossbook_common.records.orders import Order, Terms
from crossbook_common.records.settlement_rows import Fill
from crossbook_common.values.order_enums import SelfTrade, Shortfall, Status, TimeInForce
from crossbook_common.values.price import parse_price

# An Amount is a whole number of any size, as a string of digits.
Amount = Annotated[str, "amount"]
# No account can have this name, the other side of deposits, withdrawals and opening balances.
OUTSIDE: Final = "(outside)"
_TIMES_IN_FORCE, _SELF_TRADES, _STATUSES, _SHORTFALLS = (
    {one.value: one.name.lower() for one in kind}
    for kind in (TimeInForce, SelfTrade, Status, Shortfall)
)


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
    # The columns from here on change during the order's life.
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

    @staticmethod
    def of(order: Order, closed_serial: int | None) -> "OrderRecord":
        terms = order.terms
        return OrderRecord(
            order.ref, terms.account, terms.order_id, terms.base, terms.quote,
            "buy" if terms.buy else "sell", "market" if terms.market else "limit",
            _TIMES_IN_FORCE[terms.time_in_force], _SELF_TRADES[terms.self_trade],
            terms.price.text, str(terms.quantity), terms.stop_price.text,
            str(terms.display_quantity), str(terms.quote_quantity), str(terms.good_til_height),
            str(terms.good_til_time), order.maker_fee_bps, order.taker_fee_bps, order.created,
            order.updated, order.price.text, str(order.quantity), _STATUSES[order.status],
            _SHORTFALLS[order.shortfall], order.sequence, str(order.locked), str(order.sent),
            str(order.received), str(order.fee), closed_serial,
        )  # fmt: skip

    def order(self) -> Order:
        terms = Terms(
            self.account, self.order_id, self.base, self.quote, self.side == "buy",
            self.type == "market", TimeInForce[self.time_in_force.upper()],
            parse_price(self.placed_price), int(self.placed_quantity), int(self.good_til_height),
            int(self.good_til_time), SelfTrade[self.self_trade.upper()],
            parse_price(self.stop_price), int(self.display_quantity), int(self.quote_quantity),
        )  # fmt: skip
        return Order(
            self.number, terms, self.maker_fee_bps, self.taker_fee_bps, parse_price(self.price),
            int(self.quantity), Status[self.status.upper()], self.sequence, int(self.locked),
            int(self.sent), int(self.received), int(self.fee), Shortfall[self.shortfall.upper()],
            self.created, self.updated,
        )  # fmt: skip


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

    @staticmethod
    def of(entry: OrderFilled) -> "FillRecord":
        fill = entry.fill
        return FillRecord(
            entry.account, entry.serial, fill.order_number or None, fill.order_id, fill.base,
            fill.quote, fill.buy, fill.trade_id, fill.maker, str(fill.sent), str(fill.received),
            str(fill.fee), fill.time,
        )  # fmt: skip

    def row(self) -> Fill:
        return Fill(
            self.order_id, self.base, self.quote, self.buy, self.trade_id, self.maker,
            int(self.sent), int(self.received), int(self.fee), self.time, self.order_number or 0,
        )  # fmt: skip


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

    @staticmethod
    def of(entry: TradeMade) -> "TradeRecord":
        trade = entry.trade
        return TradeRecord(
            entry.first, entry.second, entry.trade_id, str(trade.first_atoms),
            str(trade.second_atoms), trade.taker_bought_first, trade.time,
            entry.taker_base or None, entry.taker_account or None, entry.taker_order or None,
            entry.maker_account or None, entry.maker_order or None,
        )  # fmt: skip

    def row(self) -> TradeRow:
        first, second = int(self.first_atoms), int(self.second_atoms)
        return TradeRow(first, second, self.taker_bought_first, self.time)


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
        volumes = int(self.first_atoms), int(self.second_atoms)
        return Candle(self.start, opening, high, low, close, *volumes, self.trades)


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

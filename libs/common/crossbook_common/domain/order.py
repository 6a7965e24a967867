"""An order's terms as placed, and its state since. The numbers of the choices are the API's."""

from enum import IntEnum
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from crossbook_common.domain import placeholders
from crossbook_common.values.errors import invalid
from crossbook_common.values.json_text import boolean, numeral
from crossbook_common.values.money import read_amount
from crossbook_common.values.price import NO_PRICE, Price, parse_price


class TimeInForce(IntEnum):
    GTC = 1
    IOC = 2
    FOK = 3
    ALO = 4


class SelfTrade(IntEnum):
    ALLOW = 1
    CANCEL_TAKER = 2
    CANCEL_MAKER = 3


class Status(IntEnum):
    # Sent to a matcher, which has not answered yet. Never shown to a client.
    PENDING = 0
    OPEN = 1
    FILLED = 2
    UNFILLED = 3
    CANCELED = 4
    EXPIRED = 5
    # A stop that has yet to enter.
    WAITING = 6


class Shortfall(IntEnum):
    """Why an order closed as UNFILLED."""

    NONE = 0
    NO_LIQUIDITY = 1
    PRICE = 2
    FUNDS = 3
    REMAINDER = 4
    SELF_TRADE = 5
    BAND = 6
    AMOUNT = 7


# Compiled code reads these directly, but must look an enum's member up.
NO_SHORTFALL: Final = Shortfall.NONE
REMAINDER: Final = Shortfall.REMAINDER
BAND: Final = Shortfall.BAND
ALLOW: Final = SelfTrade.ALLOW
GTC: Final = TimeInForce.GTC
IOC: Final = TimeInForce.IOC
FOK: Final = TimeInForce.FOK
ALO: Final = TimeInForce.ALO
PENDING: Final = Status.PENDING
OPEN: Final = Status.OPEN
FILLED: Final = Status.FILLED
UNFILLED: Final = Status.UNFILLED
CANCELED: Final = Status.CANCELED
EXPIRED: Final = Status.EXPIRED
WAITING: Final = Status.WAITING
# An iceberg's quantity is at most this many times what it shows.
MOST_PARTS: Final = 100

# By their stored numbers. Calling an enum would cost more than the rest of parsing an order.
TIMES_IN_FORCE: Final = {choice.value: choice for choice in TimeInForce}
SELF_TRADES: Final = {choice.value: choice for choice in SelfTrade}
STATUSES: Final = {status.value: status for status in Status}
SHORTFALLS: Final = {shortfall.value: shortfall for shortfall in Shortfall}
STATUS_NAMES: Final = {status: status.name.lower() for status in Status}


@final
@mypyc_attr(acyclic=True)
class Terms:
    """What a client asked for, in atoms. A zero `good_til` is unset; times are Unix nanoseconds."""

    def __init__(
        self,
        account: str,
        order_id: str,
        base: str,
        quote: str,
        buy: bool,
        market: bool,
        time_in_force: TimeInForce,
        price: Price,
        quantity: int,
        good_til_height: int = 0,
        good_til_time: int = 0,
        self_trade: SelfTrade = SelfTrade.ALLOW,
    ) -> None:
        self.account = account
        self.order_id = order_id
        self.base = base
        self.quote = quote
        self.buy = buy
        self.market = market
        self.time_in_force = time_in_force
        self.price = price
        self.quantity = quantity
        self.good_til_height = good_til_height
        self.good_til_time = good_til_time
        self.self_trade = self_trade
        # At most one of these is set. With `quote_quantity`, `quantity` is 0.
        self.stop_price = NO_PRICE
        self.display_quantity = 0
        self.quote_quantity = 0
        self._json = ""

    def is_plain(self) -> bool:
        return not (self.stop_price.digits or self.display_quantity or self.quote_quantity)

    def may_rest(self) -> bool:
        return self.time_in_force is GTC or self.time_in_force is ALO

    def json(self) -> str:
        """No field may change after this."""
        if not self._json:
            force: int = self.time_in_force
            self_trade: int = self.self_trade
            kind = "" if self.is_plain() else self._kind_fields()
            self._json = (
                f'["{self.account}","{self.order_id}","{self.base}","{self.quote}",'
                f'{boolean(self.buy)},{boolean(self.market)},{numeral(force)},"{self.price.text}",'
                f'"{self.quantity}",{numeral(self.good_til_height)},'
                f'"{numeral(self.good_til_time)}",{numeral(self_trade)}{kind}]'
            )
        return self._json

    def _kind_fields(self) -> str:
        return f',"{self.stop_price.text}","{self.display_quantity}","{self.quote_quantity}"'

    @staticmethod
    def parse(row: list[Any]) -> "Terms":
        if len(row) > 12:
            terms = Terms.parse(row[:12])
            terms.stop_price = parse_price(row[12])
            terms.display_quantity, terms.quote_quantity = int(row[13]), int(row[14])
            return terms
        account, name, base, quote, buy, market, force, price, quantity, height, time, stp = row
        return Terms(
            account, name, base, quote, buy, market, TIMES_IN_FORCE[force], parse_price(price),
            read_amount(quantity), height, read_amount(time), SELF_TRADES[stp],
        )  # fmt: skip


@final
@mypyc_attr(acyclic=True)
class Order:
    """An order as settlement knows it. `price` and `quantity` follow modifies; `terms` do not."""

    def __init__(self, ref: int, terms: Terms, maker_fee_bps: int, taker_fee_bps: int) -> None:
        # The API's `number`, and its name between shards. Unlike its id, it is never used again.
        self.ref = ref
        self.terms = terms
        self.maker_fee_bps = maker_fee_bps
        self.taker_fee_bps = taker_fee_bps
        self.price = terms.price
        self.quantity = terms.quantity
        self.status: Status = PENDING
        self.sequence = 0
        self.locked = 0
        self.sent = 0
        self.received = 0
        self.fee = 0
        # As its matcher gave it: for an order that may rest, only if it is the band.
        self.shortfall: Shortfall = NO_SHORTFALL
        # In Unix nanoseconds; 0 for what happened in format 1.
        self.created = 0
        self.updated = 0
        # Only a frozen one has it.
        self._json = ""

    def traded(self) -> int:
        return self.received if self.terms.buy else self.sent

    def remaining(self) -> int:
        return self.quantity - self.traded()

    def why_short(self) -> Shortfall:
        rested = self.status is UNFILLED and self.terms.may_rest()
        return Shortfall.REMAINDER if rested and self.shortfall is NO_SHORTFALL else self.shortfall

    def frozen(self) -> "Order":
        """A copy that will never change, and so is encoded only once."""
        copy = Order(self.ref, self.terms, self.maker_fee_bps, self.taker_fee_bps)
        copy.price, copy.quantity, copy.status = self.price, self.quantity, self.status
        copy.sequence, copy.locked, copy.shortfall = self.sequence, self.locked, self.shortfall
        copy.sent, copy.received, copy.fee = self.sent, self.received, self.fee
        copy.created, copy.updated, copy._json = self.created, self.updated, self.json()
        return copy

    def json(self) -> str:
        if self._json:
            return self._json
        status: int = self.status
        shortfall: int = self.shortfall
        if self.updated:
            end = f",{numeral(shortfall)},{self.created},{self.updated}"
        else:
            end = f",{shortfall}" if shortfall else ""
        return (
            f"[{self.ref},{self.terms.json()},{numeral(self.maker_fee_bps)},"
            f'{numeral(self.taker_fee_bps)},"{self.price.text}","{self.quantity}",'
            f'{numeral(status)},{self.sequence},"{numeral(self.locked)}","{numeral(self.sent)}",'
            f'"{numeral(self.received)}","{numeral(self.fee)}"{end}]'
        )

    @staticmethod
    def parse(row: list[Any]) -> "Order":
        order = Order(row[0], Terms.parse(row[1]), row[2], row[3])
        order.price = parse_price(row[4])
        order.quantity = read_amount(row[5])
        order.status = STATUSES[row[6]]
        order.sequence = row[7]
        order.locked = read_amount(row[8])
        order.sent = read_amount(row[9])
        order.received = read_amount(row[10])
        order.fee = read_amount(row[11])
        if len(row) > 12 and row[12]:
            order.shortfall = SHORTFALLS[row[12]]
        if len(row) > 13:
            order.created, order.updated = row[13], row[14]
        return order


def is_live(status: Status) -> bool:
    """Whether an order with it locks funds, a reserve and a slot."""
    return status is OPEN or status is WAITING


def check_kind(terms: Terms) -> None:
    """Refuses fields that do not go together."""
    if not terms.market and not terms.price.numerator and not terms.quote_quantity:
        raise invalid("a limit order needs a price, such as 375e-3; or set ORDER_TYPE_MARKET")
    if terms.market and terms.may_rest():
        raise invalid("a market order cannot rest; its time_in_force is IOC or FOK")
    if terms.stop_price.digits:
        if terms.display_quantity or terms.quote_quantity:
            other = "display_quantity" if terms.display_quantity else "quote_quantity"
            raise invalid(f"stop_price does not go with {other}")
        if not terms.price.numerator:
            raise invalid(
                "a market order with a stop_price needs a price: the worst that it accepts"
            )
        if terms.time_in_force is ALO:
            raise invalid("stop_price does not go with ALO, since a stop enters as a taker")
    if terms.quote_quantity:
        if terms.quantity:
            raise invalid("quote_quantity stands in for quantity; set only one of them")
        if not terms.market or terms.time_in_force is not IOC:
            raise invalid("quote_quantity needs a market order whose time_in_force is IOC")
    if terms.display_quantity:
        if not terms.may_rest():
            raise invalid("display_quantity needs a limit order whose time_in_force is GTC or ALO")
        if terms.display_quantity > terms.quantity:
            raise invalid(
                f"display_quantity {placeholders.amount(terms.display_quantity, terms.base)} is above "
                f"the quantity, {placeholders.amount(terms.quantity, terms.base)}"
            )
        check_parts(terms.display_quantity, terms.quantity, terms.base)


def check_parts(display_quantity: int, quantity: int, base: str) -> None:
    if quantity > MOST_PARTS * display_quantity:
        raise invalid(
            f"display_quantity {placeholders.amount(display_quantity, base)} is under a hundredth of "
            f"the quantity, {placeholders.amount(quantity, base)}"
        )


def spends(buy: bool, price: Price, base_atoms: int) -> int:
    """What a resting order of this size locks."""
    return price.quote_for(base_atoms) if buy else base_atoms


def receives(buy: bool, price: Price, base_atoms: int) -> int:
    """What a resting order of this size expects."""
    return base_atoms if buy else price.quote_for(base_atoms)

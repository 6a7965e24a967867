"""These are the order commands and `Order`, with their conversions to and from protobuf.

No other module of the client lists an order's fields. A command is validated when it is made.
"""

import secrets
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import TypedDict

from google.protobuf.timestamp_pb2 import Timestamp

from crossbook.errors import InvalidInput, UpgradeNeeded, as_client_errors, too_old
from crossbook.records import SelfTrade, Shortfall, Side, Status, TimeInForce
from crossbook.transport.asset_directory import AssetDirectory, Pair
from crossbook.values import (
    SELF_TRADE,
    SHORTFALL,
    SIDE,
    STATUS,
    TIME_IN_FORCE,
    Number,
    check_int,
    decimal_text,
    optional_datetime,
    to_timestamp,
)
from crossbook_common.domain.grid import normalized
from crossbook_common.records.orders import Terms
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import types_pb2
from crossbook_common.values import names

# A gateway of an older release would ignore these fields of a Place, and place a plain order.
_OPTIONAL_TERMS = [term.name for term in Terms.OPTIONAL]


def new_id() -> str:
    return secrets.token_hex(10)


class OrderOptions(TypedDict, total=False):
    """These are the keywords of `Place`, which `buy` and `sell` take too."""

    market: bool
    time_in_force: TimeInForce | None
    self_trade: SelfTrade
    good_til_height: int | None
    good_til_time: datetime | None
    order_id: str
    account: str
    deadline: datetime | None
    first_sent: datetime | None
    stop_price: Number | None
    display_quantity: Number | None
    quote_quantity: Number | None


@dataclass(frozen=True)
class Place:
    """A Place is an order to place.

    It gets its id when it is made and remembers when it was first sent, so submitting it again
    never places a second order.
    """

    pair: Pair
    side: Side
    quantity: Number | None = None
    # On a market order, this is the worst price that it accepts.
    price: Number | None = None
    _: KW_ONLY
    market: bool = False
    # The default is "gtc" for a limit order and "ioc" for a market order. "alo" is post-only.
    time_in_force: TimeInForce | None = None
    self_trade: SelfTrade = "allow"
    good_til_height: int | None = None
    good_til_time: datetime | None = None
    order_id: str = field(default_factory=new_id)
    account: str = ""
    # The command is void if it is processed after this time. It does not end an open order.
    deadline: datetime | None = None
    # This makes a repeat safe however late it is. Give the `first_sent` of an OutcomeUnknown, or a
    # time that `identity()` returned before the first try.
    first_sent: datetime | None = None
    # The order waits off the book until a trade is at or through this price.
    stop_price: Number | None = None
    # The order is an iceberg, which shows only this much at a time.
    display_quantity: Number | None = None
    # A market order may give this instead of `quantity`. It trades at most this much of the quote.
    quote_quantity: Number | None = None
    _request: api.PlaceOrderRequest = field(init=False, repr=False, compare=False)
    # The module `first_tries` sets this when the order is sent.
    _first_try: int | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        _check_shared(self)
        if self.quantity is None and self.quote_quantity is None:
            raise TypeError("quantity is the default, None; give a Decimal, or a quote_quantity")
        if self.quantity is not None and self.quote_quantity is not None:
            raise InvalidInput("quote_quantity stands in for quantity; give only one of them")
        if self.quote_quantity is not None and not self.market:
            raise InvalidInput("quote_quantity needs a market order; ask for one")
        if self.price is None and not self.market:
            raise InvalidInput("a limit order needs a price; give one, or ask for a market order")
        request = api.PlaceOrderRequest(
            order_id=self.order_id,
            deadline=_deadline(self),
            side=SIDE.number(self.side),
            type=types_pb2.ORDER_TYPE_MARKET if self.market else types_pb2.ORDER_TYPE_LIMIT,
            time_in_force=TIME_IN_FORCE.number(self.time_in_force),
            self_trade=SELF_TRADE.number(self.self_trade),
            price=_optional("price", self.price),
            quantity=_optional("quantity", self.quantity),
            stop_price=_optional("stop_price", self.stop_price),
            display_quantity=_optional("display_quantity", self.display_quantity),
            quote_quantity=_optional("quote_quantity", self.quote_quantity),
        )
        if self.first_sent is not None:
            request.first_sent.CopyFrom(to_timestamp("first_sent", self.first_sent))
        if self.good_til_height is not None:
            height = check_int("good_til_height", self.good_til_height, 1, 2**64 - 1)
            request.good_til.block_height = height
        if self.good_til_time is not None:
            request.good_til.block_time.CopyFrom(to_timestamp("good_til_time", self.good_til_time))
        object.__setattr__(self, "_request", request)


@dataclass(frozen=True)
class Cancel:
    """A Cancel closes an open order."""

    order_id: str
    _: KW_ONLY
    account: str = ""
    deadline: datetime | None = None

    def __post_init__(self) -> None:
        _check_shared(self)


@dataclass(frozen=True)
class Modify:
    """A Modify changes the price of an open order, its quantity, or both."""

    order_id: str
    _: KW_ONLY
    price: Number | None = None
    # This is the new total, including what has already traded.
    quantity: Number | None = None
    account: str = ""
    deadline: datetime | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        _optional("price", self.price)
        _optional("quantity", self.quantity)


Command = Place | Cancel | Modify


@dataclass(frozen=True, slots=True)
class Order:
    """An Order is the state of one order at the time of the response."""

    account: str
    order_id: str
    # The pair is named by its symbols, such as "BTC/USDT".
    pair: str
    base_denom: str
    quote_denom: str
    side: Side
    market: bool
    time_in_force: TimeInForce
    self_trade: SelfTrade
    # A market order has no price, unless it was given a worst price.
    price: Decimal | None
    # For an order with a `quote_quantity`, this is what has traded.
    quantity: Decimal
    remaining: Decimal
    status: Status
    # These two are in the spent asset: the quote for a buy, the base for a sell.
    locked: Decimal
    sent: Decimal
    # These two are in the other asset. The fee comes out of what was received.
    received: Decimal
    fee: Decimal
    maker_fee_bps: int
    taker_fee_bps: int
    good_til_height: int | None
    good_til_time: datetime | None
    # This is the order's time priority within the pair.
    sequence: int
    # This says why the order closed as "unfilled".
    shortfall: Shortfall | None = None
    # This is true if a place found that an earlier call had placed the order, and changed nothing.
    repeated: bool = field(default=False, compare=False)
    _: KW_ONLY
    # These are as the order was placed, and at most one of them is set.
    stop_price: Decimal | None = None
    display_quantity: Decimal | None = None
    quote_quantity: Decimal | None = None
    # The number is unique in the exchange and under 2^53. Unlike an id, it is never used again.
    number: int = field(default=0, compare=False)
    # These are None for what happened before the exchange was upgraded to record times.
    create_time: datetime | None = field(default=None, compare=False)
    update_time: datetime | None = field(default=None, compare=False)

    @property
    def filled(self) -> Decimal:
        """Return how much of the quantity has traded."""
        return self.received if self.side == "buy" else self.sent


def _check_shared(command: Command) -> None:
    """Validate the shared fields, since one oversized name would make its whole batch fail."""
    with as_client_errors():
        names.ORDER_ID.check("order_id", command.order_id)
        if command.account:
            names.ACCOUNT.check("account", command.account)
    _deadline(command)


def _deadline(command: Command) -> Timestamp | None:
    return None if command.deadline is None else to_timestamp("deadline", command.deadline)


def _optional(name: str, value: Number | None) -> str:
    return "" if value is None else decimal_text(name, value)


async def command_to_proto(command: Command, account: str, assets: AssetDirectory) -> api.Command:
    """Encode a command. Whole units are left for the exchange to convert, as it knows the grid."""
    if isinstance(command, Cancel):
        order_id, deadline = command.order_id, _deadline(command)
        cancel = api.CancelOrderRequest(account=account, order_id=order_id, deadline=deadline)
        return api.Command(cancel=cancel)
    request: api.PlaceOrderRequest | api.ModifyOrderRequest
    if isinstance(command, Place):
        pair, message = await assets.resolve_pair(command.pair), api.Command(place=command._request)
        request = message.place
        request.base_denom, request.quote_denom = pair.base.denom, pair.quote.denom
        if assets.in_atoms and request.stop_price:
            request.stop_price = _in_atoms(request.stop_price)
    else:
        message = api.Command(modify=api.ModifyOrderRequest(deadline=_deadline(command)))
        request = message.modify
        request.order_id = command.order_id
        request.price = _optional("price", command.price)
        request.quantity = _optional("quantity", command.quantity)
    request.account, request.units = account, assets.units
    if assets.in_atoms and request.price:
        request.price = _in_atoms(request.price)
    return message


def old_gateway_refusal(command: Command) -> UpgradeNeeded | None:
    """Return why a gateway of an older release must not be sent the command, or None if it may."""
    if isinstance(command, Place) and any(
        getattr(command, name) is not None for name in _OPTIONAL_TERMS
    ):
        return too_old(f"a {', '.join(_OPTIONAL_TERMS[:-1])} or {_OPTIONAL_TERMS[-1]}")
    return None


def _in_atoms(price: str) -> str:
    """Normalize a price. Zero has no normalized form, and is left for the exchange to refuse."""
    return normalized(value) if (value := Fraction(price)) else price


async def order_from_proto(
    message: types_pb2.Order, assets: AssetDirectory, repeated: bool = False
) -> Order:
    """Decode an order that is in atoms, as the result of every command is."""
    pair = await assets.resolve_pair((message.base_denom, message.quote_denom))
    side, base, quote = SIDE.words[message.side], pair.base, pair.quote
    spent, gained = (quote, base) if side == "buy" else (base, quote)
    price, stop = message.price, message.stop_price
    shown, amount = message.display_quantity, message.quote_quantity
    good_til = message.good_til if message.HasField("good_til") else None
    return Order(
        account=message.account,
        order_id=message.order_id,
        pair=pair.name,
        base_denom=base.denom,
        quote_denom=quote.denom,
        side=side,
        market=message.type == types_pb2.ORDER_TYPE_MARKET,
        time_in_force=TIME_IN_FORCE.words[message.time_in_force],
        self_trade=SELF_TRADE.words.get(message.self_trade, "allow"),
        price=pair.price(price) if price else None,
        quantity=base.amount(message.quantity),
        remaining=base.amount(message.remaining_quantity),
        status=STATUS.words[message.status],
        locked=spent.amount(message.locked),
        sent=spent.amount(message.sent),
        received=gained.amount(message.received),
        fee=gained.amount(message.fee),
        maker_fee_bps=message.maker_fee_bps,
        taker_fee_bps=message.taker_fee_bps,
        good_til_height=(good_til.block_height or None) if good_til else None,
        good_til_time=optional_datetime(good_til.block_time) if good_til else None,
        sequence=message.sequence,
        shortfall=SHORTFALL.words.get(message.shortfall),
        repeated=repeated,
        stop_price=pair.price(stop) if stop else None,
        display_quantity=base.amount(shown) if shown else None,
        quote_quantity=quote.amount(amount) if amount else None,
        number=message.number,
        create_time=optional_datetime(message.create_time),
        update_time=optional_datetime(message.update_time),
    )

"""The three commands that `submit` takes. Each checks its fields when it is made."""

import secrets
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from fractions import Fraction
from typing import TypedDict

from google.protobuf.timestamp_pb2 import Timestamp

from crossbook.errors import InvalidInput, checking
from crossbook.records import SelfTrade, Side, TimeInForce
from crossbook.transport.asset_directory import Directory, Pair
from crossbook.values import (
    SELF_TRADE,
    SIDE,
    TIME_IN_FORCE,
    Number,
    spelled,
    to_timestamp,
    whole,
)
from crossbook_common.domain.grid import normalized
from crossbook_common.v1 import trading_pb2 as api
from crossbook_common.v1 import types_pb2
from crossbook_common.values import names


def new_id() -> str:
    return secrets.token_hex(10)


class OrderOptions(TypedDict, total=False):
    """The keywords of `Place`, which `buy` and `sell` take too."""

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
    """An order to place. It gets its id when it is made and remembers when it was first sent, so
    submitting it again never places a second order."""

    pair: Pair
    side: Side
    quantity: Number | None = None
    # On a market order, the worst price that it accepts.
    price: Number | None = None
    _: KW_ONLY
    market: bool = False
    # "gtc" for a limit order and "ioc" for a market order, if not given. "alo" is post-only.
    time_in_force: TimeInForce | None = None
    self_trade: SelfTrade = "allow"
    good_til_height: int | None = None
    good_til_time: datetime | None = None
    order_id: str = field(default_factory=new_id)
    account: str = ""
    # The command is void if its turn comes after this. Unlike `good_til`, it ends no open order.
    deadline: datetime | None = None
    # This makes a repeat safe however late it is. Give the `first_sent` of an OutcomeUnknown, or a
    # time that `identity()` told before the first try.
    first_sent: datetime | None = None
    # It waits, on no book, until a trade is at or through this price.
    stop_price: Number | None = None
    # It shows only this much at a time.
    display_quantity: Number | None = None
    # Instead of `quantity`, on a market order: the most of the quote to trade.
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
            height = whole("good_til_height", self.good_til_height, 1, 2**64 - 1)
            request.good_til.block_height = height
        if self.good_til_time is not None:
            request.good_til.block_time.CopyFrom(to_timestamp("good_til_time", self.good_til_time))
        object.__setattr__(self, "_request", request)


@dataclass(frozen=True)
class Cancel:
    order_id: str
    _: KW_ONLY
    account: str = ""
    deadline: datetime | None = None

    def __post_init__(self) -> None:
        _check_shared(self)


@dataclass(frozen=True)
class Modify:
    order_id: str
    _: KW_ONLY
    price: Number | None = None
    # The new total, what has already traded included.
    quantity: Number | None = None
    account: str = ""
    deadline: datetime | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        _optional("price", self.price)
        _optional("quantity", self.quantity)


Command = Place | Cancel | Modify


def _check_shared(command: Command) -> None:
    """One oversized name would otherwise sink the whole batch that it travels in."""
    with checking():
        names.ORDER_ID.check("order_id", command.order_id)
        if command.account:
            names.ACCOUNT.check("account", command.account)
    _deadline(command)


def _deadline(command: Command) -> Timestamp | None:
    return None if command.deadline is None else to_timestamp("deadline", command.deadline)


def _optional(name: str, value: Number | None) -> str:
    return "" if value is None else spelled(name, value)


async def request_for(command: Command, account: str, directory: Directory) -> api.Command:
    """The exchange converts display units itself, and knows the grid to name in a refusal."""
    if isinstance(command, Cancel):
        return api.Command(
            cancel=api.CancelOrderRequest(
                account=account, order_id=command.order_id, deadline=_deadline(command)
            )
        )
    request: api.PlaceOrderRequest | api.ModifyOrderRequest
    if isinstance(command, Place):
        book, message = await directory.book(command.pair), api.Command(place=command._request)
        request = message.place
        request.base_denom, request.quote_denom = book.base.denom, book.quote.denom
        if directory.in_atoms and request.stop_price:
            request.stop_price = _in_atoms(request.stop_price)
    else:
        message = api.Command(modify=api.ModifyOrderRequest(deadline=_deadline(command)))
        request = message.modify
        request.order_id = command.order_id
        request.price = _optional("price", command.price)
        request.quantity = _optional("quantity", command.quantity)
    request.account, request.units = account, directory.units
    if directory.in_atoms and request.price:
        request.price = _in_atoms(request.price)
    return message


def _in_atoms(price: str) -> str:
    """A zero has no such spelling, and is left for the exchange to refuse."""
    return normalized(value) if (value := Fraction(price)) else price

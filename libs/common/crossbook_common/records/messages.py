"""Every message on the bus, under who sends it to whom.

A message travels as a JSON array: its class name, then its fields. Amounts are strings.
Names, order and meaning of fields are a stored format: add a message, never change one.

    gateway    -> settlement   Place Cancel Modify CancelAll Transfer SetControl Watch
    gateway    -> registry     UpdateParams CreateAsset UpdateAsset OpenMarket UpdateMarket
                               SetFees AddKey IssueKey RevokeKey Transfer (a deposit)
    gateway    -> expiry       ArmSwitch
    registry   -> settlement   CatalogRow Transfer
    registry   -> matcher      CatalogRow UpdatePair
    settlement -> matcher      Enter Amend Remove Resume
    settlement -> settlement   Credit Offer Done Declined
    settlement -> registry     ReleaseSupply
    matcher    -> settlement   Filled Closed Entered Charge Done Declined Resume
    matcher    -> expiry       Track Untrack
    matcher    -> events       Event (in the matcher's events.py: no service reads it)
    expiry     -> expiry       Tick TimedTick (from its owner's clock)
    expiry     -> matcher      Block Expire
    expiry     -> settlement   CancelAll
    any        -> any shard    OpenBooks
    any shard  -> history      Entry (in entries.py)
    any shard  -> gateway      OrderReply ValueReply Rejection Charge

From format 2, a gateway wraps each request in a Timed.

`call` pairs a gateway's request with its reply. `ticket` pairs settlement's request with the
matcher's Done or Declined, and an order's `ref` is the ticket that entered it.

The messages of the trading path spell out their constructor and codec, which mypyc makes five
times quicker than a dataclass's. The rest are dataclasses of JSON values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, final

from mypy_extensions import mypyc_attr

from crossbook_bus.core import encode
from crossbook_bus.errors import Fault
from crossbook_bus.message import Message, Row
from crossbook_common.domain.order import (
    NO_SHORTFALL,
    SHORTFALLS,
    STATUSES,
    Order,
    Shortfall,
    Status,
    Terms,
)
from crossbook_common.records.request_context import RequestContext
from crossbook_common.values.errors import Refusal
from crossbook_common.values.json_text import numeral
from crossbook_common.values.money import read_amount
from crossbook_common.values.price import Price, parse_price


@mypyc_attr(acyclic=True)
class Shareable(Message):
    def is_shareable(self) -> bool:
        return True


# Gateway to any shard


@final
@mypyc_attr(acyclic=True)
class Timed(Message):
    def __init__(self, context: RequestContext, request: Message) -> None:
        self.context = context
        self.request = request

    def json(self) -> str:
        return f'["Timed",{self.request.json()},{self.context.json_fields()}]'

    def is_shareable(self) -> bool:
        return self.request.is_shareable()


def call_of(request: Message) -> int:
    """Of any request that a gateway sends."""
    call: int = request.row()[1]
    return call


@dataclass
class OpenBooks(Message):
    """Harmless to repeat. Between shards, it also marks where the sender's books opened."""

    epoch: int


# Gateway to settlement


@mypyc_attr(acyclic=True)
class Command(Shareable):
    """Takes its turn among its account's commands. `stream` is 0 for a call of its own."""

    def __init__(self, call: int, stream: int, account: str) -> None:
        self.call = call
        self.stream = stream
        self.account = account


@final
@mypyc_attr(acyclic=True)
class Place(Command):
    def __init__(self, call: int, stream: int, terms: Terms) -> None:
        super().__init__(call, stream, terms.account)
        self.terms = terms

    def json(self) -> str:
        return f'["Place",{self.call},{numeral(self.stream)},{self.terms.json()}]'


@final
@mypyc_attr(acyclic=True)
class Cancel(Command):
    def __init__(self, call: int, stream: int, account: str, order_id: str) -> None:
        super().__init__(call, stream, account)
        self.order_id = order_id

    def json(self) -> str:
        return f'["Cancel",{self.call},{numeral(self.stream)},"{self.account}","{self.order_id}"]'


@final
@mypyc_attr(acyclic=True)
class Modify(Command):
    """NO_PRICE keeps the price, and 0 the quantity."""

    def __init__(
        self, call: int, stream: int, account: str, order_id: str, price: Price, quantity: int
    ) -> None:
        super().__init__(call, stream, account)
        self.order_id = order_id
        self.price = price
        self.quantity = quantity

    def json(self) -> str:
        return (
            f'["Modify",{self.call},{numeral(self.stream)},"{self.account}","{self.order_id}",'
            f'"{self.price.text}","{numeral(self.quantity)}"]'
        )


@final
@mypyc_attr(acyclic=True)
class CancelAll(Command):
    """Cancels the account's orders that trade every one of `denoms`."""

    def __init__(self, call: int, account: str, denoms: list[str]) -> None:
        super().__init__(call, 0, account)
        self.denoms = denoms

    def json(self) -> str:
        return encode(["CancelAll", self.call, self.account, self.denoms])


DEPOSIT: Final = "deposit"
WITHDRAWAL: Final = "withdrawal"
CLAWBACK: Final = "clawback"
# From one account to another.
PAYMENT: Final = "transfer"


@final
@mypyc_attr(acyclic=True)
class Transfer(Command):
    """A deposit passes through the registry, which sets `in_supply` if it has counted it."""

    def __init__(
        self,
        call: int,
        gateway: str,
        kind: str,
        account: str,
        denom: str,
        amount: int,
        reference: str,
        in_supply: bool = False,
        payee: str = "",
    ) -> None:
        super().__init__(call, 0, account)
        self.gateway = gateway
        self.kind = kind
        self.denom = denom
        self.amount = amount
        self.reference = reference
        self.in_supply = in_supply
        self.payee = payee

    def json(self) -> str:
        row: Row = [
            "Transfer", self.call, self.gateway, self.kind, self.account, self.denom,
            str(self.amount), self.reference, self.in_supply,
        ]  # fmt: skip
        return encode([*row, self.payee] if self.payee else row)

    def is_shareable(self) -> bool:
        return False


@dataclass
class SetControl(Message):
    """Sets the frozen amount if `freeze`, or else the whitelist limit."""

    call: int
    account: str
    denom: str
    freeze: bool
    amount: str


@dataclass
class Watch(Message):
    """Starts the account's journal, which StreamAccount reads."""

    call: int
    account: str


# Gateway to registry. The dicts hold fields of the catalog's classes.


@dataclass
class UpdateParams(Message):
    call: int
    changes: dict[str, Any]


@dataclass
class CreateAsset(Message):
    call: int
    asset: dict[str, Any]
    extension_base64: str


@dataclass
class UpdateAsset(Message):
    call: int
    denom: str
    changes: dict[str, Any]


@dataclass
class OpenMarket(Message):
    call: int
    market: dict[str, Any]


@dataclass
class UpdateMarket(Message):
    """`market_status` holds fields of a Regime. An empty `reference_price` or `market` changes nothing."""

    call: int
    base: str
    quote: str
    market_status: dict[str, Any]
    reference_price: str
    market: dict[str, Any]


@dataclass
class SetFees(Message):
    call: int
    base: str
    quote: str
    maker_bps: int
    taker_bps: int


@dataclass
class AddKey(Message):
    call: int
    key_id: str
    account: str
    sha256: str


@dataclass
class IssueKey(Message):
    """An AddKey of format 2."""

    call: int
    key: dict[str, Any]


@dataclass
class RevokeKey(Message):
    call: int
    key_id: str


# Gateway to expiry


@dataclass
class ArmSwitch(Message):
    """0 nanoseconds turns the account's dead man's switch off."""

    call: int
    account: str
    nanoseconds: int


# Registry and settlement


@dataclass
class CatalogRow(Message):
    key: str
    content: str


@dataclass
class UpdatePair(Message):
    """The pair's whole Regime. If set, `reference_price` is new, and base/quote is an opened market
    with `tick` and `step`, in atoms."""

    base: str
    quote: str
    state: int
    band_bps: int
    reference_price: str = ""
    tick: str = ""
    step: str = ""
    cancels_off_grid: bool = False


@dataclass
class Offer(Message):
    """A payment that the payer's shard holds until the payee's answers, with Done or Declined."""

    ticket: int
    payee: str
    denom: str
    amount: str
    payer: str
    reference: str
    signer: str


@dataclass
class ReleaseSupply(Message):
    """After a withdrawal, or a counted deposit that moved nothing."""

    denom: str
    amount: str


@final
@mypyc_attr(acyclic=True)
class Credit(Shareable):
    """A fee, or clawed-back funds. With a `gateway`, the receiving shard answers its call."""

    def __init__(self, account: str, denom: str, amount: int, gateway: str, call: int) -> None:
        self.account = account
        self.denom = denom
        self.amount = amount
        self.gateway = gateway
        self.call = call
        # What the sender has booked it as, if its books are open.
        self.event = ""

    def json(self) -> str:
        row: Row = ["Credit", self.account, self.denom, str(self.amount), self.gateway, self.call]
        return encode([*row, self.event] if self.event else row)


# Settlement to matcher


@final
@mypyc_attr(acyclic=True)
class Grant:
    """What an order may do. An amended order may use its own lock and expectation on top, so
    its figures are negative when the account is already past its bounds."""

    def __init__(self, spend: int) -> None:
        self.spend = spend
        # The part of `spend` that resting costs, when the reserve is in the spent denom.
        self.reserve = 0
        # None where no whitelist applies.
        self.receive: int | None = None
        # If the order may not rest: the Reason, and the message.
        self.rest_reason = 0
        self.rest_message = ""
        # Base atoms to which a market order's budget is rounded down; 0 for none.
        self.step = 0
        # The denoms whose extensions judge the order, in turn.
        self.extensions: list[str] | None = None
        # From the command's Permit.
        self.rate = 0
        self.deadline = 0

    def json(self) -> str:
        limited = self.reserve or self.rest_reason or self.step or self.receive is not None
        if not limited and self.extensions is None and not self.deadline:
            return f'["{self.spend}",{self.rate}]' if self.rate else f'["{self.spend}"]'
        receive = None if self.receive is None else str(self.receive)
        row: Row = [
            str(self.spend), str(self.reserve), receive, self.rest_reason, self.rest_message,
            str(self.step), self.extensions,
        ]  # fmt: skip
        return encode([*row, self.rate, self.deadline] if self.rate or self.deadline else row)

    @staticmethod
    def parse(row: Row) -> "Grant":
        grant = Grant(read_amount(row[0]))
        if len(row) == 2:
            grant.rate = row[1]
        elif len(row) > 2:
            reserve, receive, grant.rest_reason, grant.rest_message, step, grant.extensions = row[
                1:7
            ]
            grant.reserve = read_amount(reserve)
            grant.receive = None if receive is None else int(receive)
            grant.step = read_amount(step)
            grant.rate, grant.deadline = row[7:] or [0, 0]
        return grant


@final
@mypyc_attr(acyclic=True)
class Enter(Shareable):
    def __init__(self, ticket: int, terms: Terms, grant: Grant) -> None:
        self.ticket = ticket
        self.terms = terms
        self.grant = grant

    def json(self) -> str:
        return f'["Enter",{self.ticket},{self.terms.json()},{self.grant.json()}]'


@final
@mypyc_attr(acyclic=True)
class Amend(Shareable):
    def __init__(self, ticket: int, ref: int, price: Price, quantity: int, grant: Grant) -> None:
        self.ticket = ticket
        self.ref = ref
        self.price = price
        self.quantity = quantity
        self.grant = grant

    def json(self) -> str:
        return (
            f'["Amend",{self.ticket},{self.ref},"{self.price.text}","{numeral(self.quantity)}",'
            f"{self.grant.json()}]"
        )


# No order has this ref. A matcher answers its Remove once it has answered those before.
FENCE: Final = 0


@final
@mypyc_attr(acyclic=True)
class Remove(Shareable):
    """A `priority` is no part of a stream, so it need not follow its account's other requests."""

    def __init__(self, ticket: int, ref: int, priority: bool = False) -> None:
        self.ticket = ticket
        self.ref = ref
        self.priority = priority

    def json(self) -> str:
        return f'["Remove",{self.ticket},{self.ref}{",true" if self.priority else ""}]'


# Matcher to settlement. A request's Done follows all of its Filled and Closed.


@final
@mypyc_attr(acyclic=True)
class Filled(Shareable):
    """`status` is a maker's after the trade. A taker's is PENDING until its Done."""

    def __init__(
        self, ref: int, status: Status, sent: int, received: int, trade_id: int, time: int
    ) -> None:
        self.ref = ref
        self.status = status
        self.sent = sent
        self.received = received
        self.trade_id = trade_id
        self.time = time

    def json(self) -> str:
        status: int = self.status
        return (
            f'["Filled",{self.ref},{numeral(status)},"{self.sent}","{self.received}",'
            f"{self.trade_id},{self.time}]"
        )


@final
@mypyc_attr(acyclic=True)
class Closed(Shareable):
    """An order has expired, or was cancelled by its account's own taker or for the operator."""

    def __init__(self, ref: int, status: Status) -> None:
        self.ref = ref
        self.status = status

    def json(self) -> str:
        status: int = self.status
        return f'["Closed",{self.ref},{numeral(status)}]'


@dataclass
class Entered(Message):
    """Follows the Filled of a stop that has fired, as Done does another taker's."""

    ref: int
    status: int
    sequence: int
    shortfall: int


@dataclass
class Resume(Message):
    """A matcher's note to itself to go on with a pair's backlog. It goes by way of settlement,
    which sends it back, so that the matcher cannot bury settlement in reports."""

    first: str
    second: str


@final
@mypyc_attr(acyclic=True)
class Done(Shareable):
    """With no status, the order was no longer on the book. With `fired`, it has fired stops, and
    the ticket stays in flight until a second Done, with no status, says that they have entered."""

    def __init__(
        self, ticket: int, status: Status | None, sequence: int, shortfall: Shortfall = NO_SHORTFALL
    ) -> None:
        self.ticket = ticket
        self.status = status
        self.sequence = sequence
        self.shortfall = shortfall
        self.fired = False

    def json(self) -> str:
        status: int = 0 if self.status is None else self.status
        shortfall: int = self.shortfall
        end = f",{shortfall},true" if self.fired else f",{shortfall}" if shortfall else ""
        return f'["Done",{self.ticket},{numeral(status)},{self.sequence}{end}]'


@dataclass
class Declined(Shareable):
    ticket: int
    reason: int
    message: str


# Matcher and expiry


@dataclass
class Track(Shareable):
    """An order with a `good_til` rests. The time is text, as it can pass 64 bits."""

    ref: int
    matcher: int
    good_til_height: int
    good_til_time: str


@dataclass
class Untrack(Shareable):
    ref: int


@dataclass
class Tick(Message):
    """Opens block `height`, unless it is open already."""

    height: int


@dataclass
class TimedTick(Message):
    """A Tick of format 2. Between two from one `clock`, `steady` rises by the time that passed."""

    height: int
    clock: str
    steady: int


@dataclass
class Block(Message):
    height: int


@dataclass
class Expire(Message):
    ref: int


# Any shard to a gateway


@mypyc_attr(acyclic=True)
class Reply(Shareable):
    def __init__(self, call: int) -> None:
        self.call = call


@final
@mypyc_attr(acyclic=True)
class OrderReply(Reply):
    """`order` is as the command left it, and must not change."""

    def __init__(self, call: int, order: Order, repeated: bool = False) -> None:
        super().__init__(call)
        self.order = order
        self.repeated = repeated

    def json(self) -> str:
        return f'["OrderReply",{self.call},{self.order.json()}{",true" if self.repeated else ""}]'


@final
@mypyc_attr(acyclic=True)
class ValueReply(Reply):
    def __init__(self, call: int, value: Any = None) -> None:
        super().__init__(call)
        self.value = value

    def json(self) -> str:
        return encode(["ValueReply", self.call, self.value])

    def is_shareable(self) -> bool:
        return False


@final
@mypyc_attr(acyclic=True)
class Rejection(Reply):
    def __init__(self, call: int, reason: int, message: str) -> None:
        super().__init__(call)
        self.reason = reason
        self.message = message

    def json(self) -> str:
        return encode(["Rejection", self.call, self.reason, self.message])


@final
@mypyc_attr(acyclic=True)
class Charge(Reply):
    """Work that changed nothing, worth this many commands. It goes ahead of the answer: from the
    matcher under the request's ticket, and on from settlement under the gateway's call."""

    def __init__(self, call: int, commands: int) -> None:
        super().__init__(call)
        self.commands = commands

    def json(self) -> str:
        return encode(["Charge", self.call, self.commands])


def rejection(call: int, refusal: Refusal) -> Rejection:
    return Rejection(call, int(refusal.reason), refusal.message)


_PLAIN: Final[dict[str, Callable[..., Message]]] = {
    kind.__name__: kind
    for kind in (
        CancelAll, SetControl, Watch, UpdateParams, CreateAsset, UpdateAsset, OpenMarket, SetFees,
        AddKey, RevokeKey, ArmSwitch, CatalogRow, ReleaseSupply, Declined, Track, Untrack, Tick,
        TimedTick, Block, Expire, ValueReply, Rejection, Charge, UpdateMarket, IssueKey, UpdatePair,
        Offer, Entered, Resume, OpenBooks,
    )
}  # fmt: skip


def parse(row: Row) -> Message:
    """The inverse of `row`."""
    name: str = row[0]
    if name == "Done":
        shortfall = SHORTFALLS[row[4]] if len(row) > 4 else NO_SHORTFALL
        done = Done(row[1], STATUSES[row[2]] if row[2] else None, row[3], shortfall)
        done.fired = len(row) > 5
        return done
    if name == "OrderReply":
        return OrderReply(row[1], Order.parse(row[2]), len(row) > 3)
    if name == "Timed":
        if len(row) == 4:
            return Timed(RequestContext(row[2], row[3]), parse(row[1]))
        context = RequestContext(row[2], row[3], row[4], row[5])
        context.signer = row[6] if len(row) > 6 else ""
        return Timed(context, parse(row[1]))
    if name == "Place":
        _, call, stream, terms = row
        return Place(call, stream, Terms.parse(terms))
    if name == "Enter":
        _, ticket, terms, grant = row
        return Enter(ticket, Terms.parse(terms), Grant.parse(grant))
    if name == "Cancel":
        _, call, stream, account, order_id = row
        return Cancel(call, stream, account, order_id)
    if name == "Remove":
        return Remove(row[1], row[2], len(row) > 3)
    if name == "Modify":
        _, call, stream, account, order_id, price, quantity = row
        return Modify(call, stream, account, order_id, parse_price(price), read_amount(quantity))
    if name == "Amend":
        _, ticket, ref, price, quantity, grant = row
        return Amend(ticket, ref, parse_price(price), read_amount(quantity), Grant.parse(grant))
    if name == "Filled":
        _, ref, status, sent, received, trade_id, time = row
        return Filled(
            ref, STATUSES[status], read_amount(sent), read_amount(received), trade_id, time
        )
    if name == "Closed":
        _, ref, status = row
        return Closed(ref, STATUSES[status])
    if name == "Credit":
        credit = Credit(row[1], row[2], read_amount(row[3]), row[4], row[5])
        credit.event = row[6] if len(row) > 6 else ""
        return credit
    if name == "Transfer":
        _, call, gateway, kind, account, denom, amount, *rest = row
        return Transfer(call, gateway, kind, account, denom, int(amount), *rest)
    if name not in _PLAIN:
        raise Fault(f"the log holds a message {name!r} that this release does not know; upgrade")
    return _PLAIN[name](*row[1:])

"""The messages that services send to each other through the log.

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
    expiry     -> expiry       Tick TimedTick
    expiry     -> matcher      Block Expire
    expiry     -> settlement   CancelAll
    any        -> any shard    OpenLedger
    any shard  -> gateway      OrderReply ValueReply Rejection Charge

A `call` number pairs a gateway's request with its reply. A `ticket` pairs settlement's request with
the matcher's Done or Declined. An order's `ref` is the ticket of the Enter that placed it.
"""

from typing import Any, Final

from mypy_extensions import mypyc_attr

from crossbook_bus.message import Message
from crossbook_common.records.orders import Order, Terms
from crossbook_common.records.request_context import RequestContext
from crossbook_common.values.errors import Refusal
from crossbook_common.values.order_enums import NO_SHORTFALL, Shortfall, Status
from crossbook_common.values.price import Price
from crossbook_common.values.stored_fields import Amount, Inline, Name
from proto.records.syntax import optional, record, unstored

# These are the kinds of Transfer. A PAYMENT goes from one account to another.
DEPOSIT: Final = "deposit"
WITHDRAWAL: Final = "withdrawal"
CLAWBACK: Final = "clawback"
PAYMENT: Final = "transfer"
# No order has this ref. A matcher answers its Remove once it has answered all earlier Removes.
FENCE: Final = 0


@mypyc_attr(acyclic=True)
class Shareable(Message):
    def is_shareable(self) -> bool:
        return True


@mypyc_attr(acyclic=True)
class Request(Message):
    """A message from a gateway, which waits for the Reply that has the same `call`."""

    call: int


@mypyc_attr(acyclic=True)
class Command(Request):
    """A request that runs in order with its account's other commands."""

    # The commands of one Submit stream share this number. It is 0 for a unary call.
    stream: int
    account: str

    def is_shareable(self) -> bool:
        return True


@mypyc_attr(acyclic=True)
class Reply(Shareable):
    call: int


# Any shard receives these.


@record(since=2, tag=True)
class Timed(Message):
    """A gateway's request together with its context."""

    request: Request
    context: Inline[RequestContext]

    def is_shareable(self) -> bool:
        return self.request.is_shareable()


@record(since=2, tag="OpenBooks")
class OpenLedger(Message):
    """Tells a shard to start writing to the history. It is harmless to repeat.

    Between two shards, it also marks the point at which the sender started.
    """

    epoch: int


# A gateway sends these to settlement.


@record(since=1, tag=True)
class Place(Command):
    call: int
    stream: int
    terms: Terms
    account: Name = unstored("terms.account")


@record(since=1, tag=True)
class Cancel(Command):
    call: int
    stream: int
    account: Name
    order_id: Name


@record(since=1, tag=True)
class Modify(Command):
    """NO_PRICE keeps the order's price, and a quantity of 0 keeps its quantity."""

    call: int
    stream: int
    account: Name
    order_id: Name
    price: Price
    quantity: Amount


@record(since=1, tag=True)
class CancelAll(Command):
    """Cancels the account's orders that trade every one of `denoms`."""

    call: int
    account: Name
    denoms: list[str]
    stream: int = unstored("0")


@record(since=1, tag=True)
class Transfer(Command):
    """A deposit, a withdrawal, a clawback or a payment to another account."""

    call: int
    gateway: str
    kind: Name
    account: Name
    denom: Name
    amount: Amount
    reference: Name
    # A deposit passes through the registry, which sets this if it has added it to the supply.
    in_supply: bool = False
    stream: int = unstored("0")

    optional(since=2)
    payee: Name = ""

    def is_shareable(self) -> bool:
        return False


@record(since=1, tag=True)
class SetControl(Request):
    """Sets the account's frozen amount if `freeze`, and otherwise its whitelist limit."""

    call: int
    account: Name
    denom: Name
    freeze: bool
    amount: Amount


@record(since=1, tag=True)
class Watch(Request):
    """Makes settlement start recording the account's updates, which StreamAccount reads."""

    call: int
    account: Name


# A gateway sends these to the registry. Each dict holds fields of a class in `domain/catalog.py`.


@record(since=1, tag=True)
class UpdateParams(Request):
    call: int
    changes: dict[str, Any]


@record(since=1, tag=True)
class CreateAsset(Request):
    call: int
    asset: dict[str, Any]
    extension_base64: str


@record(since=1, tag=True)
class UpdateAsset(Request):
    call: int
    denom: Name
    changes: dict[str, Any]


@record(since=1, tag=True)
class OpenMarket(Request):
    call: int
    market: dict[str, Any]


@record(since=2, tag=True)
class UpdateMarket(Request):
    """Each of the last three fields changes nothing if it is empty."""

    call: int
    base: Name
    quote: Name
    market_status: dict[str, Any]
    reference_price: str
    market: dict[str, Any]


@record(since=1, tag=True)
class SetFees(Request):
    call: int
    base: Name
    quote: Name
    maker_bps: int
    taker_bps: int


@record(since=1, tag=True)
class AddKey(Request):
    """Adds an account's key that has no details. IssueKey replaces it where the format has them."""

    call: int
    key_id: str
    account: Name
    sha256: str


@record(since=2, tag=True)
class IssueKey(Request):
    call: int
    key: dict[str, Any]


@record(since=1, tag=True)
class RevokeKey(Request):
    call: int
    key_id: str


# A gateway sends this to the expiry worker.


@record(since=1, tag=True)
class ArmSwitch(Request):
    """Sets the account's dead man's switch, or with 0 nanoseconds turns it off."""

    call: int
    account: Name
    nanoseconds: int


# The registry sends these to other shards.


@record(since=1, tag=True)
class CatalogRow(Message):
    key: str
    content: str


@record(since=2, tag=True)
class UpdatePair(Message):
    """Gives a matcher the pair's whole market status."""

    base: Name
    quote: Name
    state: int
    band_bps: int
    # The reference price is set only if it is new.
    reference_price: str = ""
    # If these are set, base/quote is an opened market with this tick and step, in atoms.
    tick: str = ""
    step: str = ""
    cancels_off_grid: bool = False


# Settlement sends these to the registry or to another settlement shard.


@record(since=2, tag=True)
class Offer(Message):
    """A payment that the payer's shard holds until the payee's answers with Done or Declined."""

    ticket: int
    payee: Name
    denom: Name
    amount: Amount
    payer: Name
    reference: Name
    signer: str


@record(since=1, tag=True)
class ReleaseSupply(Message):
    """Lowers the supply after a withdrawal, or after a counted deposit that moved nothing."""

    denom: Name
    amount: Amount


@record(since=1, tag=True)
class Credit(Shareable):
    """Pays a fee or clawed-back funds in. With a `gateway`, the receiver answers that call."""

    account: Name
    denom: Name
    amount: Amount
    gateway: str
    call: int

    optional(since=2)
    # If the sender writes to the history, this names the ledger event that the credit belongs to.
    event: str = ""


# Settlement sends these to a matcher.


@record(since=1, short_form=("spend", "rate"))
class Grant:
    """What settlement allows an order to do, in atoms.

    An amended order may also use what it has locked and expects already, so its figures are
    negative when the account is past its bounds.
    """

    spend: Amount

    optional(since=1)
    # When the order reserve is in the spent denom, resting costs this part of `spend`.
    reserve: Amount = 0
    # This is None where no whitelist applies.
    receive: Amount | None = None
    # If the order may not rest, these are the Reason and the message of its refusal.
    rest_reason: int = 0
    rest_message: str = ""
    # A market order's budget is rounded down to a multiple of this many base atoms, if it is set.
    step: Amount = 0
    # The extensions of these denoms check the order, one after the other.
    extensions: list[str] | None = None

    optional(since=2)
    # These two come from the command's RequestContext.
    rate: int = 0
    deadline: int = 0


@record(since=1, tag=True)
class Enter(Shareable):
    ticket: int
    terms: Terms
    grant: Grant


@record(since=1, tag=True)
class Amend(Shareable):
    ticket: int
    ref: int
    price: Price
    quantity: Amount
    grant: Grant


@record(since=1, tag=True)
class Remove(Shareable):
    ticket: int
    ref: int

    optional(since=2)
    # A priority cancel belongs to no stream, so it need not follow its account's other requests.
    priority: bool = False


# A matcher sends these to settlement. A request's Done follows all of its Filled and Closed.


@record(since=1, tag=True)
class Filled(Shareable):
    ref: int
    # A maker has this status after the trade. A taker's is PENDING until its Done.
    status: Status
    sent: Amount
    received: Amount
    trade_id: int
    time: int


@record(since=1, tag=True)
class Closed(Shareable):
    """An order has expired, or was cancelled by its account's own taker or for the operator."""

    ref: int
    status: Status


@record(since=2, tag=True)
class Entered(Message):
    """Reports how a fired stop ended. It follows the stop's fills, as Done follows a taker's."""

    ref: int
    status: Status
    sequence: int
    shortfall: Shortfall


@record(since=2, tag=True)
class Resume(Message):
    """Tells a matcher to go on with a pair's backlog.

    The matcher sends it to settlement, which sends it back. The round trip keeps the matcher from
    reporting faster than settlement can read.
    """

    first: Name
    second: Name


@record(since=1, tag=True)
class Done(Shareable):
    ticket: int
    # The status is None if the order was no longer on the book.
    status: Status | None
    sequence: int

    optional(since=2)
    shortfall: Shortfall = NO_SHORTFALL

    optional(since=2)
    # If the order fired stops, its ticket stays pending until a second Done, with no status, says
    # that they have entered.
    fired: bool = False


@record(since=1, tag=True)
class Declined(Shareable):
    ticket: int
    reason: int
    message: str


# Matchers and the expiry worker exchange these.


@record(since=1, tag=True)
class Track(Shareable):
    """An order with a `good_til` has come to rest."""

    ref: int
    matcher: int
    good_til_height: int
    good_til_time: Amount


@record(since=1, tag=True)
class Untrack(Shareable):
    ref: int


@record(since=1, tag=True)
class Tick(Message):
    """The expiry worker's timer sends this to open block `height`, unless it is open already."""

    height: int


@record(since=2, tag=True)
class TimedTick(Message):
    """A Tick with a reading of the named monotonic clock, which shows a step of the wall clock."""

    height: int
    clock: str
    steady: int


@record(since=1, tag=True)
class Block(Message):
    height: int


@record(since=1, tag=True)
class Expire(Message):
    ref: int


# Any shard sends these to a gateway.


@record(since=1, tag=True)
class OrderReply(Reply):
    call: int
    # This is the order as the command left it, and it must not change afterwards.
    order: Order

    optional(since=2)
    repeated: bool = False


@record(since=1, tag=True)
class ValueReply(Reply):
    call: int
    value: Any = None

    def is_shareable(self) -> bool:
        return False


@record(since=1, tag=True)
class Rejection(Reply):
    call: int
    reason: int
    message: str


@record(since=2, tag=True)
class Charge(Reply):
    """Charges a caller's rate limit for work that changed nothing, ahead of the answer.

    The matcher sends it under the request's ticket, and settlement passes it on under the call.
    """

    call: int
    commands: int


def rejection(call: int, refusal: Refusal) -> Rejection:
    return Rejection(call, int(refusal.reason), refusal.message)

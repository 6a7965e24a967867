"""The rows of a settlement shard's checkpoint. `values/row_keys.py` has their keys."""

from typing import Final

from crossbook_bus.message import Message
from crossbook_common.records.orders import Order
from crossbook_common.values.price import Price
from crossbook_common.values.stored_fields import Amount, Inline, Name
from proto.records.syntax import optional, record

# One row of the index of closed orders names up to this many.
CLOSED_PER_INDEX_ROW: Final = 16


@record(since=1)
class BalanceRow:
    total: Amount
    locked: Amount
    frozen: Amount
    expected: Amount
    whitelist_limit: Amount


@record(since=1)
class MovementResult:
    """The value in the reply to a deposit or a withdrawal."""

    balance: Inline[BalanceRow]

    optional(since=2)
    repeated: bool = False


@record(since=1)
class ReferenceRow:
    """What has moved under one of an account's references."""

    kind: Name
    denom: Name
    amount: Amount

    optional(since=2)
    payee: Name = ""

    optional(since=2)
    # A payment to another account is pending until the payee's shard answers.
    pending: bool = False


@record(since=1)
class OpenOrderRow:
    """An order that is open or pending, with what it holds besides its lock."""

    order: Order
    # `expected` is kept only if the asset that the order receives has a whitelist.
    whitelisting: bool
    expected: Amount
    reserve_denom: Name
    reserve: Amount


@record(since=1)
class ClosedOrderRow:
    # The shard numbers its closed orders in the order of their closing.
    serial: int
    order: Order

    optional(since=2)
    time: int = 0


@record(since=1, immutable=True)
class Fill:
    """One order's side of a trade."""

    order_id: Name
    base: Name
    quote: Name
    buy: bool
    trade_id: int
    maker: bool
    sent: Amount
    received: Amount
    fee: Amount
    time: int

    optional(since=2)
    order_number: int = 0


@record(since=1)
class FillRow:
    serial: int
    fill: Fill


@record(since=1)
class HoldDenoms:
    spent: Name
    gained: Name
    reserved: Name


@record(since=1)
class HoldAmounts:
    to_spend: Amount
    to_receive: Amount
    reserve: Amount
    reserve_held: Amount


@record(since=1)
class HoldRow:
    """The stored form of settlement's `Hold`."""

    denoms: HoldDenoms
    amounts: HoldAmounts
    slot: bool


@record(since=1)
class Amendment:
    """What a pending modify asks for, and the most that its order can have whatever the answer."""

    price: Price
    quantity: Amount
    top_price: Price
    top_quantity: Amount


@record(since=1)
class PendingRequestRow:
    """The stored form of settlement's `PendingRequest`."""

    kind: int
    gateway: str
    call: int
    account: Name
    order_id: Name
    ref: int
    part_of: int
    amendment: Amendment
    hold: HoldRow | None


@record(since=1)
class WaitingRow:
    """A command that waits in its account's queue, wrapped in a Timed if it has a context."""

    gateway: str
    message: Message


@record(since=1)
class MassCancelRow:
    """A CancelAll that has `left` removals still to finish."""

    gateway: str
    call: int
    left: int
    canceled: int


def serial_of(row: str) -> int:
    """Return the serial of a closed order's, a fill's or an account update's row, undecoded."""
    return int(row[1 : row.index(",")])


def closing_time_of(row: str) -> int:
    """Return the time of a ClosedOrderRow without decoding it."""
    return 0 if row.endswith("]]") else int(row[row.rindex(",") + 1 : -1])


def open_order_prefix(ref: int) -> str:
    """Return the text with which the OpenOrderRow of this order starts."""
    return f"[[{ref},"


def account_and_id_of(row: str) -> tuple[str, str]:
    """Return the first two strings of an OpenOrderRow without decoding it. Names have no quotes."""
    _, account, _, order_id, _ = row.split('"', 4)
    return account, order_id


def with_closed_entry(index_row: str, serial: int, order_id: str) -> str:
    """Append a closed order to a row of the index, which is plain text."""
    return f"{index_row},{serial} {order_id}" if index_row else f"{serial} {order_id}"


def closed_entries(index_row: str) -> list[tuple[int, str]]:
    """Return the serial and the id of each closed order in a row of the index."""
    return [(int(one), name) for one, name in map(str.split, index_row.split(","))]

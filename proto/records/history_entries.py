"""The entries that shards write to the log for the SQL history. Times are in Unix nanoseconds.

The ledger opens in epoch 1 when the first history asks, and again in a higher epoch for each
database that has to start again. Shards open it one by one while money is moving between them,
so a ledger line has the epoch of the shard where its event began. If that is older than a
database's epoch, the event's other lines are part of the opening balances, and this one joins them.
"""

from typing import Final

from mypy_extensions import mypyc_attr

from crossbook_bus.message import Message
from crossbook_common.records.matcher_rows import TradeRow
from crossbook_common.records.orders import Order
from crossbook_common.records.settlement_rows import Fill
from crossbook_common.values.stored_fields import Amount, Name
from proto.records.syntax import optional, record

FIRST_EPOCH: Final = 1
# The name of a ledger event starts with its kind: one of these, or a Transfer's.
TRADE: Final = "trade"
FEE: Final = "fee"
OPENING: Final = "opening"


@record(since=2)
class EmitterRow:
    """The row of a shard's checkpoint that counts the entries that the shard has written."""

    epoch: int
    entries: int


@mypyc_attr(acyclic=True)
class HistoryEntry(Message):
    pass


@record(since=2, tag="open")
class LedgerOpened(HistoryEntry):
    epoch: int


@record(since=2, tag="kept")
class CarriedOver(HistoryEntry):
    """Wraps an entry for something that the shard had already when it opened the ledger."""

    epoch: int
    entry: HistoryEntry


@record(since=2, tag="asset")
class AssetCreated(HistoryEntry):
    denom: Name
    symbol: str
    decimals: int


@record(since=2, tag="action")
class OperatorAction(HistoryEntry):
    time: int
    # The signer is as in a RequestContext.
    signer: str
    name: str
    details_json: str


@record(since=2, tag="order")
class OrderChanged(HistoryEntry):
    order: Order
    # This is the order's serial among the closed orders, or None while it is open.
    closed_serial: int | None = None


@record(since=2, tag="fill")
class OrderFilled(HistoryEntry):
    account: Name
    serial: int
    fill: Fill


@record(since=2, tag="line")
class LedgerLine(HistoryEntry):
    """One change of an account's total, and the balance after it."""

    epoch: int
    time: int
    account: Name
    denom: Name
    change: Amount
    balance: Amount
    event: Name
    reference: Name


@record(since=2, tag="trade")
class TradeMade(HistoryEntry):
    first: Name
    second: Name
    trade_id: int
    trade: TradeRow

    optional(since=2)
    # A trade that is carried over has no parties.
    taker_base: Name = ""
    taker_account: Name = ""
    taker_order: int = 0
    maker_account: Name = ""
    maker_order: int = 0


@record(since=2, tag="candle")
class CandleMade(HistoryEntry):
    """Carries a candle over. The history adds later candles up from the trades."""

    first: Name
    second: Name
    width: int
    candle_json: str

"""What the client returns. Amounts and prices are exact Decimals, in the client's units."""

from dataclasses import KW_ONLY, dataclass, field
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal

Side = Literal["buy", "sell"]
TimeInForce = Literal["gtc", "ioc", "fok", "alo"]
SelfTrade = Literal["allow", "cancel_taker", "cancel_maker"]
Status = Literal["open", "filled", "unfilled", "canceled", "expired", "waiting"]
Shortfall = Literal["no_liquidity", "price", "funds", "remainder", "self_trade", "band", "amount"]
MarketState = Literal["trading", "post_only", "cancel_only", "closed"]
Scope = Literal["read", "trade", "funds", "markets"]
MovementKind = Literal["deposit", "withdrawal", "clawback", "transfer"]
LineKind = Literal["trade", "fee", "deposit", "withdrawal", "transfer", "clawback", "opening"]
Interval = Literal["1m", "5m", "15m", "30m", "1h", "4h", "1d"]
TickRounding = Literal["ceil", "floor"]
Feature = Literal[
    "whitelisting",
    "freezing",
    "clawback",
    "block_dex",
    "restrict_dex",
    "dex_order_cancellation",
    "extension",
]


@dataclass(frozen=True, slots=True)
class Order:
    account: str
    order_id: str
    # By symbols, such as "BTC/USDT".
    pair: str
    base_denom: str
    quote_denom: str
    side: Side
    market: bool
    time_in_force: TimeInForce
    self_trade: SelfTrade
    # None on a market order with no protection price.
    price: Decimal | None
    # With `quote_quantity`, what has traded.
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
    # Time priority within the pair.
    sequence: int
    # Why it closed as "unfilled".
    shortfall: Shortfall | None = None
    # In the answer to a place: it had been placed before that call, which changed nothing.
    repeated: bool = field(default=False, compare=False)
    _: KW_ONLY
    # As placed. At most one of these is set.
    stop_price: Decimal | None = None
    display_quantity: Decimal | None = None
    quote_quantity: Decimal | None = None
    # Unique in the exchange and under 2^53. Unlike an id, it is never used again.
    number: int = field(default=0, compare=False)
    # None for what happened before format 2.
    create_time: datetime | None = field(default=None, compare=False)
    update_time: datetime | None = field(default=None, compare=False)

    @property
    def filled(self) -> Decimal:
        """How much of the quantity has traded."""
        return self.received if self.side == "buy" else self.sent


@dataclass(frozen=True, slots=True)
class Balance:
    # The symbol, or the denom if the asset has none.
    asset: str
    denom: str
    total: Decimal
    locked: Decimal
    frozen: Decimal
    available: Decimal
    expected_to_receive: Decimal
    # In the answer to a deposit or a withdrawal: the money had moved before that call.
    repeated: bool = field(default=False, compare=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class Holder:
    account: str
    balance: Balance


@dataclass(frozen=True, slots=True)
class Movement:
    """What moved under a reference."""

    kind: MovementKind
    amount: Decimal
    asset: str
    denom: str
    # Empty unless it is a transfer.
    to_account: str
    # A transfer that is on its way, and may yet be refused.
    pending: bool


@dataclass(frozen=True, slots=True)
class Trade:
    trade_id: int
    taker_side: Side
    # Cut to 19 digits if it has more, as the inverse of a price can.
    price: Decimal
    exact_price: Fraction
    quantity: Decimal
    quote_quantity: Decimal
    time: datetime


@dataclass(frozen=True, slots=True)
class Fill:
    """One account's side of a trade, in the terms of its own order."""

    order_id: str
    pair: str
    base_denom: str
    quote_denom: str
    side: Side
    trade_id: int
    maker: bool
    price: Decimal
    exact_price: Fraction
    quantity: Decimal
    quote_quantity: Decimal
    fee: Decimal
    fee_asset: str
    time: datetime


@dataclass(frozen=True, slots=True)
class Level:
    price: Decimal
    quantity: Decimal
    orders: int


@dataclass(frozen=True, slots=True)
class OrderBook:
    """Best price first."""

    pair: str
    bids: tuple[Level, ...]
    asks: tuple[Level, ...]
    # Of two books of a pair, the one with the higher number is newer. Equality ignores it.
    sequence: int = field(default=0, compare=False)

    @property
    def best_bid(self) -> Level | None:
        return self.bids[0] if self.bids else None

    @property
    def best_ask(self) -> Level | None:
        return self.asks[0] if self.asks else None


@dataclass(frozen=True, slots=True)
class BookOrder:
    sequence: int
    price: Decimal
    remaining: Decimal


@dataclass(frozen=True, slots=True)
class Candle:
    start: datetime
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    # The same four, uncut.
    exact_prices: tuple[Fraction, ...]
    volume: Decimal
    quote_volume: Decimal
    trades: int


@dataclass(frozen=True, slots=True)
class Ticker:
    pair: str
    # The last 24 hours; None if they hold no trade.
    day: Candle | None
    last_trade: Trade | None
    best_bid: Level | None
    best_ask: Level | None


@dataclass(frozen=True, slots=True)
class Block:
    height: int
    time: datetime


@dataclass(frozen=True, slots=True)
class Asset:
    denom: str
    symbol: str
    decimals: int
    # Atoms worth one US dollar; None when the asset follows the default parameter.
    unified_ref_amount: Decimal | None
    admin: str
    features: tuple[Feature, ...]
    denoms_to_trade_with: tuple[str, ...]
    globally_frozen: bool
    # Always in whole units; None when the asset cannot quote decimal markets.
    quote_min_quantity: Decimal | None
    extension_sha256: str


@dataclass(frozen=True, slots=True)
class LotGrid:
    # Atoms a lot.
    base_lot_size: int
    quote_lot_size: int
    # Quote lots per whole base per tick.
    tick_size: int


@dataclass(frozen=True, slots=True)
class DecimalGrid:
    price_decimals: int
    base_quantity_decimals: int
    max_price_sig_figs: int


@dataclass(frozen=True, slots=True)
class Market:
    pair: str
    base_denom: str
    quote_denom: str
    price_tick: Decimal
    quantity_step: Decimal
    # None when the grid is derived from the assets.
    grid: LotGrid | DecimalGrid | None
    maker_fee_bps: int
    taker_fee_bps: int
    # Why new orders are refused; empty when they are taken.
    restriction: str
    _: KW_ONLY
    # The pair's own, which a halt of the exchange does not change.
    state: MarketState = "trading"
    # 0 for no band.
    price_band_bps: int = 0
    # In the answer to a change: some of the orders that it cancels have yet to go. See `sync`.
    cancelling: bool = field(default=False, compare=False)


@dataclass(frozen=True, slots=True)
class Params:
    default_unified_ref_amount: Decimal
    price_tick_exponent: int
    price_tick_rounding: TickRounding
    quantity_step_exponent: int
    max_orders_per_denom: int
    # An amount and its asset.
    order_reserve: tuple[Decimal, str]
    fee_account: str
    closed_order_history: int
    fill_history: int
    account_update_history: int
    trade_history: int
    candle_history: int
    _: KW_ONLY
    halted: bool = False
    opened_markets_only: bool = False


@dataclass(frozen=True, slots=True)
class Identity:
    # Empty for the operator's key.
    account: str
    exchange_id: str
    # The exchange's clock, for `first_sent`. None until it has been upgraded to format 2.
    time: datetime | None


@dataclass(frozen=True, slots=True)
class ApiKey:
    key_id: str
    # Empty for an operator's key.
    account: str
    revoked: bool
    _: KW_ONLY
    operator: bool = False
    label: str = ""
    # With none, it has all of its holder's rights.
    scopes: tuple[Scope, ...] = ()
    # None for a key from before format 2.
    create_time: datetime | None = field(default=None, compare=False)
    expire_time: datetime | None = None


@dataclass(frozen=True, slots=True, repr=False)
class NewKey:
    """The exchange keeps only a hash, so this is the one time that the secrets are seen."""

    key_id: str
    account: str
    key: str
    # Signs requests to Binance's API. Empty if the gateway has no signing key.
    signing_secret: str = ""

    def __repr__(self) -> str:
        return f"NewKey(key_id={self.key_id!r}, account={self.account!r})"


@dataclass(frozen=True, slots=True)
class StatementLine:
    time: datetime
    asset: str
    denom: str
    kind: LineKind
    change: Decimal
    # The total after it.
    balance: Decimal
    # The order's id, or the reference that the money moved under.
    reference: str
    # Shared by the lines, of any account, that add up to zero with this one.
    event: str


@dataclass(frozen=True, slots=True)
class BookedTrade:
    """The parties are empty, and their orders' numbers None, if it is older than the books."""

    time: datetime
    pair: str
    trade_id: int
    taker_side: Side
    price: Decimal
    quantity: Decimal
    quote_quantity: Decimal
    taker_account: str
    taker_order: int | None
    maker_account: str
    maker_order: int | None


@dataclass(frozen=True, slots=True)
class DailyTotal:
    # In UTC.
    day: date
    pair: str
    trades: int
    volume: Decimal
    quote_volume: Decimal
    base_fees: Decimal
    quote_fees: Decimal


@dataclass(frozen=True, slots=True)
class Action:
    time: datetime
    # "operator" for the key that the gateway was started with.
    key_id: str
    # Empty unless the key is an asset's admin's.
    key_account: str
    # The RPC, such as "SetFees".
    name: str
    # What it was given. Amounts and prices are strings, in the client's units.
    details: dict[str, Any]

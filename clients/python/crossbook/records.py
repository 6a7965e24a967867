"""The client returns these records. Amounts and prices are exact Decimals in the client's units."""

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
class Balance:
    # This is the symbol, or the denom if the asset has none.
    asset: str
    denom: str
    total: Decimal
    locked: Decimal
    frozen: Decimal
    available: Decimal
    expected_to_receive: Decimal
    # This is true if a deposit or a withdrawal found that an earlier call had moved the money.
    repeated: bool = field(default=False, compare=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class Holder:
    account: str
    balance: Balance


@dataclass(frozen=True, slots=True)
class Movement:
    """A Movement is the money that moved under a reference."""

    kind: MovementKind
    amount: Decimal
    asset: str
    denom: str
    # This is empty unless the movement is a transfer.
    to_account: str
    # A pending transfer has not reached the payee, and may yet be refused.
    pending: bool


@dataclass(frozen=True, slots=True)
class Trade:
    trade_id: int
    taker_side: Side
    # The price is truncated to 19 digits if it has more, as the inverse of a price can.
    price: Decimal
    exact_price: Fraction
    quantity: Decimal
    quote_quantity: Decimal
    time: datetime


@dataclass(frozen=True, slots=True)
class Fill:
    """A Fill is one account's side of a trade, in the terms of its own order."""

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
    """An OrderBook has the levels of each side, with the best price first."""

    pair: str
    bids: tuple[Level, ...]
    asks: tuple[Level, ...]
    # Of two books of a pair, the one with the higher sequence is newer. Equality ignores it.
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
    # These are the open, high, low and close, without truncation.
    exact_prices: tuple[Fraction, ...]
    volume: Decimal
    quote_volume: Decimal
    trades: int


@dataclass(frozen=True, slots=True)
class Ticker:
    pair: str
    # This candle covers the last 24 hours, and is None if they had no trade.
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
    # This many atoms are worth one US dollar. It is None if the asset uses the default parameter.
    unified_ref_amount: Decimal | None
    admin: str
    features: tuple[Feature, ...]
    denoms_to_trade_with: tuple[str, ...]
    globally_frozen: bool
    # This is always in whole units. It is None if the asset cannot quote decimal markets.
    quote_min_quantity: Decimal | None
    extension_sha256: str


@dataclass(frozen=True, slots=True)
class LotGrid:
    # The lot sizes are in atoms.
    base_lot_size: int
    quote_lot_size: int
    # A tick is this many quote lots per whole unit of the base.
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
    # The grid is None if it is derived from the assets.
    grid: LotGrid | DecimalGrid | None
    maker_fee_bps: int
    taker_fee_bps: int
    # This says why new orders are refused, and is empty if they are accepted.
    restriction: str
    _: KW_ONLY
    # This is the pair's own state, which a halt of the exchange does not change.
    state: MarketState = "trading"
    # 0 means that there is no price band.
    price_band_bps: int = 0
    # This is true if a change cancels orders that have not all closed yet. `sync` waits for them.
    cancelling: bool = field(default=False, compare=False)


@dataclass(frozen=True, slots=True)
class Params:
    default_unified_ref_amount: Decimal
    price_tick_exponent: int
    price_tick_rounding: TickRounding
    quantity_step_exponent: int
    max_orders_per_denom: int
    # The reserve is an amount and its asset.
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
    # The account is empty for the operator's key.
    account: str
    exchange_id: str
    # This is the exchange's clock, for `first_sent`. It is None if the exchange needs an upgrade.
    time: datetime | None


@dataclass(frozen=True, slots=True)
class ApiKey:
    key_id: str
    # The account is empty for an operator's key.
    account: str
    revoked: bool
    _: KW_ONLY
    operator: bool = False
    label: str = ""
    # A key with no scopes has all of its holder's rights.
    scopes: tuple[Scope, ...] = ()
    # This is None for a key from before the exchange was upgraded to record times.
    create_time: datetime | None = field(default=None, compare=False)
    expire_time: datetime | None = None


@dataclass(frozen=True, slots=True, repr=False)
class NewKey:
    """A NewKey has a key's secrets. They are shown only once, since the exchange keeps a hash."""

    key_id: str
    account: str
    key: str
    # This signs requests to Binance's API. It is empty if the gateway has no signing key.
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
    # This is the account's total after the change.
    balance: Decimal
    # This is the order's id, or the reference that the money moved under.
    reference: str
    # The lines that share an event, over all accounts, add up to zero.
    event: str


@dataclass(frozen=True, slots=True)
class BookedTrade:
    """A BookedTrade is a trade with both of its parties.

    If it is older than the history's ledger, the accounts are empty and the order numbers None.
    """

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
    # The day is in UTC.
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
    # The id is "operator" for the key that the gateway was started with.
    key_id: str
    # This is empty unless the key belongs to an asset's admin.
    key_account: str
    # This names the RPC, such as "SetFees".
    name: str
    # These are the RPC's arguments. Amounts and prices are strings, in the client's units.
    details: dict[str, Any]

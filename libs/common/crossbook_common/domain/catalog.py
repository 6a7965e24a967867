"""The catalog: parameters, assets, markets, fees and API keys.

The registry writes these entries, and other shards keep copies of those that they need.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import lru_cache
from typing import Any, Final

import orjson

from crossbook_common.values import row_keys
from crossbook_common.values.errors import Reason, Refusal


class Feature(IntEnum):
    """An asset's optional features. The numbers are the same as in the API."""

    WHITELISTING = 1
    FREEZING = 2
    CLAWBACK = 3
    BLOCK_DEX = 4
    RESTRICT_DEX = 5
    DEX_ORDER_CANCELLATION = 6
    EXTENSION = 7


class MarketState(IntEnum):
    """The numbers are the same as in the API."""

    TRADING = 1
    POST_ONLY = 2
    CANCEL_ONLY = 3
    CLOSED = 4


class Scope(IntEnum):
    """What an API key may do. The numbers are the same as in the API."""

    READ = 1
    TRADE = 2
    FUNDS = 3
    MARKETS = 4


# This marks a field that was added to a released record. A row has it only while it is set.
_SINCE_2: Final = {"since": 2}


def row_of(entry: Any) -> str:
    content = {
        one.name: value
        for one in fields(entry)
        if (value := getattr(entry, one.name)) or "since" not in one.metadata
    }
    return orjson.dumps(content).decode()


@dataclass(frozen=True)
class Params:
    """The defaults are part of the format: a replay starts from them, so they never change."""

    default_unified_ref_amount: str = "1000000"
    price_tick_exponent: int = -6
    price_tick_rounds_up: bool = True
    quantity_step_exponent: int = -2
    max_orders_per_denom: int = 100
    reserve_denom: str = "ucore"
    reserve_amount: str = "10000000"
    fee_account: str = "fees"
    closed_order_history: int = 100_000
    fill_history: int = 100_000
    account_update_history: int = 100_000
    trade_history: int = 10_000
    candle_history: int = 10_080
    halted: bool = field(default=False, metadata=_SINCE_2)
    opened_markets_only: bool = field(default=False, metadata=_SINCE_2)


@dataclass(frozen=True)
class Asset:
    denom: str
    decimals: int
    symbol: str = ""
    unified_ref_amount: str = ""
    admin: str = ""
    features: list[int] = field(default_factory=list)
    denoms_to_trade_with: list[str] = field(default_factory=list)
    globally_frozen: bool = False
    quote_min_atoms: str = ""
    extension_sha256: str = ""

    def has(self, feature: Feature) -> bool:
        return feature in self.features


@dataclass(frozen=True)
class LotMarket:
    base: str
    quote: str
    base_lot_size: int
    quote_lot_size: int
    # The tick is in quote lots per whole base. It is text, since it can exceed 64 bits.
    tick_size: str


@dataclass(frozen=True)
class DecimalMarket:
    base: str
    quote: str
    price_decimals: int
    base_quantity_decimals: int
    max_price_sig_figs: int


@dataclass(frozen=True)
class Fees:
    maker_bps: int = 0
    taker_bps: int = 0


@dataclass(frozen=True)
class MarketStatus:
    """A pair's state and price band, which apply to both of its books."""

    state: int = MarketState.TRADING
    band_bps: int = 0


@dataclass(frozen=True)
class ApiKey:
    """An operator's key has no account. Times are Unix nanoseconds, and 0 is unset."""

    key_id: str
    account: str
    sha256: str
    revoked: bool = False
    label: str = field(default="", metadata=_SINCE_2)
    created: int = field(default=0, metadata=_SINCE_2)
    expires: int = field(default=0, metadata=_SINCE_2)
    # A key with no scopes has all of its holder's rights.
    scopes: list[int] = field(default_factory=list, metadata=_SINCE_2)

    @staticmethod
    def parse(row: str) -> "ApiKey":
        return ApiKey(**orjson.loads(row))


Market = LotMarket | DecimalMarket
CORE: Final = Asset("ucore", 6, "CORE")


@lru_cache(maxsize=1024)
def parse_asset(row: str) -> Asset:
    """The result is cached, since an admin can make the row long and each of its pairs reads it."""
    return Asset(**orjson.loads(row))


def parse_market(row: str) -> Market:
    content = orjson.loads(row)
    return LotMarket(**content) if "tick_size" in content else DecimalMarket(**content)


class Catalog:
    """Reads catalog entries from `rows`. It does not copy them, so it sees later changes."""

    def __init__(self, rows: Mapping[str, str]) -> None:
        self._rows = rows

    def params(self) -> Params:
        return Params(**orjson.loads(self._rows.get(row_keys.PARAMS, "{}")))

    def find_asset(self, denom: str) -> Asset | None:
        row = self._rows.get(row_keys.asset(denom))
        if row is not None:
            return parse_asset(row)
        return CORE if denom == CORE.denom else None

    def asset(self, denom: str) -> Asset:
        asset = self.find_asset(denom)
        if asset is None:
            raise Refusal(Reason.UNKNOWN_ASSET, f"there is no asset {denom}; see ListAssets")
        return asset

    def market(self, one: str, other: str) -> Market | None:
        """Return the pair's market, in whichever direction it was opened."""
        rows = self._rows
        row = rows.get(row_keys.market(one, other)) or rows.get(row_keys.market(other, one))
        return None if row is None else parse_market(row)

    def fees(self, one: str, other: str) -> Fees:
        return Fees(**orjson.loads(self._rows.get(row_keys.fees(one, other), "{}")))

    def market_status(self, one: str, other: str) -> MarketStatus:
        row = self._rows.get(row_keys.market_status(one, other), "{}")
        return MarketStatus(**orjson.loads(row))

    @staticmethod
    def keys_for(base: str, quote: str) -> list[str]:
        """Return the keys of the rows that decide how base/quote trades."""
        return [
            row_keys.PARAMS,
            row_keys.asset(base),
            row_keys.asset(quote),
            row_keys.fees(base, quote),
            row_keys.market_status(base, quote),
            row_keys.market(base, quote),
            row_keys.market(quote, base),
        ]

"""These classes find assets by denom or symbol, and convert their amounts and prices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from typing import Literal

from crossbook.errors import InvalidInput, UnknownAsset, as_client_errors
from crossbook.transport.connection import Connection
from crossbook.values import Number, decimal_text
from crossbook_common.domain.grid import parts_of
from crossbook_common.domain.units import amount_from_display, amount_to_display
from crossbook_common.v1 import market_data_pb2 as api
from crossbook_common.v1 import types_pb2
from crossbook_common.values.errors import quoted
from crossbook_common.values.money import parse_positive_decimal, plain, power_of_ten
from crossbook_common.values.price import format_price, out_of_range

Units = Literal["display", "atoms"]
# A pair is written as "BTC/USDT" or as ("BTC", "USDT").
Pair = str | tuple[str, str]
_ZERO = Decimal(0)


@dataclass(frozen=True, slots=True)
class ResolvedAsset:
    """This holds an asset's names and decimals, and converts its amounts to and from atoms."""

    denom: str
    # The name is the symbol, unless that is another asset's denom.
    name: str
    # This is 0 for a client that counts in atoms.
    decimals: int

    def amount(self, atoms: str) -> Decimal:
        return _ZERO if atoms == "0" else Decimal(amount_to_display(int(atoms), self.decimals))

    def to_coin(self, amount: Number, field: str = "amount") -> types_pb2.Coin:
        with as_client_errors():
            atoms = amount_from_display(field, decimal_text(field, amount), self.decimals)
        return types_pb2.Coin(denom=self.denom, amount=str(atoms))


@dataclass(frozen=True, slots=True)
class ResolvedPair:
    """This holds the two assets of a pair, and converts its prices to and from atoms."""

    base: ResolvedAsset
    quote: ResolvedAsset

    @property
    def name(self) -> str:
        return f"{self.base.name}/{self.quote.name}"

    def price(self, in_atoms: str) -> Decimal:
        # A tick, or the inverse of a price, can lie outside the range that `parse_price` takes.
        digits, _, exponent = in_atoms.partition("e")
        shift = self.base.decimals - self.quote.decimals
        return Decimal(plain(int(digits), int(exponent or 0) + shift))

    def price_in_atoms(self, field: str, price: Number) -> str:
        written = decimal_text(field, price)
        with as_client_errors():
            value = parse_positive_decimal(field, written)
        parts = parts_of(value * power_of_ten(self.quote.decimals - self.base.decimals))
        # The range is checked here, since the exchange's refusal would quote the price in atoms.
        if (refusal := out_of_range(field, written, *parts)) is not None:
            raise InvalidInput(refusal.message)
        return format_price(*parts)


class AssetIndex:
    """This finds assets by name. A denom wins over a symbol, and only a symbol ignores case."""

    def __init__(self, assets: Iterable[tuple[str, str, int]]) -> None:
        """Index the assets, each of which is (denom, symbol, decimals)."""
        listed = list(assets)
        denoms = {denom for denom, _, _ in listed}
        self.by_denom: dict[str, ResolvedAsset] = {}
        self._by_symbol: dict[str, list[ResolvedAsset]] = {}
        for denom, symbol, decimals in listed:
            name = denom if not symbol or symbol in denoms else symbol
            asset = self.by_denom[denom] = ResolvedAsset(denom, name, decimals)
            self._by_symbol.setdefault(name.lower(), []).append(asset)

    def matches(self, name: str) -> list[ResolvedAsset]:
        if name in self.by_denom:
            return [self.by_denom[name]]
        alike = self._by_symbol.get(name.lower(), [])
        return [asset for asset in alike if asset.name == name] or alike

    def resolve_asset(self, name: str) -> ResolvedAsset:
        matches = self.matches(name)
        if len(matches) > 1:
            denoms = " or ".join(asset.denom for asset in matches)
            raise InvalidInput(f"asset {quoted(name)} is ambiguous; write {denoms}")
        if not matches:
            close = get_close_matches(name.lower()[:128], self._by_symbol, 1)
            hint = f"; did you mean {self._by_symbol[close[0]][0].name}?" if close else ""
            raise UnknownAsset(f"no asset has the symbol or denom {quoted(name)}{hint}")
        return matches[0]

    def resolve_pair(self, pair: Pair) -> ResolvedPair:
        base, quote = self._split(pair) if isinstance(pair, str) else pair
        resolved = ResolvedPair(self.resolve_asset(base), self.resolve_asset(quote))
        if resolved.base == resolved.quote:
            raise InvalidInput(f"the pair {resolved.name} has one asset twice; name two")
        return resolved

    def _split(self, pair: str) -> tuple[str, str]:
        """Split a pair's name. Denoms may hold slashes, so try each one unless spaces mark it."""
        words = pair.split()
        if len(words) == 3 and words[1] == "/":
            return words[0], words[2]
        splits = [(pair[:at], pair[at + 1 :]) for at, mark in enumerate(pair[:257]) if mark == "/"]
        if not splits:
            raise InvalidInput(f"pair {quoted(pair)} is not BASE/QUOTE, such as BTC/USDT")
        known = [split for split in splits if all(map(self.matches, split))]
        if len(known) > 1:
            choices = " or ".join(f"'{base} / {quote}'" for base, quote in known)
            raise InvalidInput(f"pair {quoted(pair)} is ambiguous; write {choices}")
        return max(splits, key=lambda split: sum(bool(self.matches(name)) for name in split))


class AssetDirectory:
    """This caches the exchange's assets, whose names and decimals never change.

    The list is fetched again when a name is first used, since the asset may be new.
    """

    def __init__(self, connection: Connection, units: Units) -> None:
        if units not in ("display", "atoms"):
            raise InvalidInput(f"units {units!a} is not one of display, atoms")
        self.in_atoms = units == "atoms"
        self.units = types_pb2.UNITS_ATOMS if self.in_atoms else types_pb2.UNITS_DISPLAY
        self._connection = connection
        self._index = AssetIndex([])
        self._by_name: dict[str, ResolvedAsset] = {}
        self._pairs: dict[Pair, ResolvedPair] = {}

    @property
    def known(self) -> Mapping[str, ResolvedAsset]:
        """Return the assets that have been fetched so far, by denom."""
        return self._index.by_denom

    async def refresh(self) -> list[api.Asset]:
        method = self._connection.market_data.ListAssets
        assets = await self._connection.read_pages(method, api.ListAssetsRequest(), "assets", None)
        # Of two concurrent requests, the older and shorter list can be the last to arrive.
        if len(assets) > len(self._index.by_denom):
            self._index = AssetIndex(
                (asset.denom, asset.symbol, 0 if self.in_atoms else asset.decimals)
                for asset in assets
            )
            self._by_name, self._pairs = dict(self._index.by_denom), {}
        return assets

    async def resolve_asset(self, name: str) -> ResolvedAsset:
        if name not in self._by_name:
            await self.refresh()
            self._by_name[name] = self._index.resolve_asset(name)
        return self._by_name[name]

    async def resolve_pair(self, pair: Pair) -> ResolvedPair:
        if pair not in self._pairs:
            if isinstance(pair, str) or not self._index.by_denom.keys() >= set(pair):
                await self.refresh()
            self._pairs[pair] = self._index.resolve_pair(pair)
        return self._pairs[pair]

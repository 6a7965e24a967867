"""Binance's way of naming markets and assets, and of formatting numbers."""

import re
from collections import Counter
from fractions import Fraction
from functools import cached_property, lru_cache
from hashlib import sha256
from typing import Any, NamedTuple

from crossbook_common.domain.catalog import Asset, Catalog
from crossbook_common.domain.grid import Grid, as_plain
from crossbook_common.domain.units import Converter, Units, to_significant_digits
from crossbook_common.values.money import plain
from crossbook_gateway.replica.market_list import Pair
from crossbook_gateway.replica.slices import map_in_slices

PLACES = 8


def padded(decimal: str) -> str:
    """Pad a decimal to eight places. One that has more places keeps them."""
    integer, _, places = decimal.partition(".")
    return f"{integer}.{places:0<{PLACES}}"


ZERO = padded("0")


def format_fraction(value: Fraction) -> str:
    """Format a fraction, with no more significant digits than a price has."""
    if not value:
        return ZERO
    return "-" * (value < 0) + padded(as_plain(to_significant_digits(abs(value))))


@lru_cache(maxsize=1 << 14)
def scaled(digits: int, exponent: int) -> str:
    return padded(plain(digits, exponent))


class BinanceAsset(NamedTuple):
    name: str
    decimals: int

    def amount(self, atoms: int | str) -> str:
        return padded(plain(int(atoms or 0), -self.decimals))


class Symbol:
    def __init__(self, name: str, grid: Grid, base: BinanceAsset, quote: BinanceAsset) -> None:
        self.name, self.grid, self.base, self.quote = name, grid, base, quote
        self.pair: Pair = (grid.base.denom, grid.quote.denom)
        # These fields name the market in a request to the gateway's own API.
        self.denoms: dict[str, Any] = {"base_denom": self.pair[0], "quote_denom": self.pair[1]}
        # A price in atoms is multiplied by 10**shift to give it in whole units.
        self.shift = base.decimals - quote.decimals

    @cached_property
    def in_atoms(self) -> Converter:
        return Converter(self.grid, Units.ATOMS)

    def price(self, in_atoms: str) -> str:
        digits, _, exponent = in_atoms.partition("e")
        return scaled(int(digits), int(exponent or 0) + self.shift) if digits else ZERO


class SymbolTable:
    def __init__(
        self, catalog: Catalog, assets: dict[str, BinanceAsset], symbols: list[Symbol]
    ) -> None:
        # `assets` is keyed by denom.
        self.catalog, self.assets = catalog, assets
        self.by_name = {symbol.name: symbol for symbol in symbols}
        self.by_pair = {symbol.pair: symbol for symbol in symbols}

    @staticmethod
    async def make(catalog: Catalog, all_assets: list[Asset], pairs: list[Pair]) -> "SymbolTable":
        assets = name_assets(all_assets)
        names = market_names([(assets[base].name, assets[quote].name) for base, quote in pairs])

        def symbol(named: tuple[str, Pair]) -> Symbol:
            name, (base, quote) = named
            return Symbol(name, Grid(catalog, base, quote), assets[base], assets[quote])

        symbols = await map_in_slices(symbol, zip(names, pairs, strict=True))
        return SymbolTable(catalog, assets, symbols)


def name_assets(assets: list[Asset]) -> dict[str, BinanceAsset]:
    """Name each asset after its symbol, or its denom if it has none, and return them by denom.

    If two would share a name, each gets a hash of its denom as a suffix. No name has an underscore,
    which `market_names` relies on.
    """
    wanted = [re.sub("[^A-Z0-9]", "-", (one.symbol or one.denom).upper()) for one in assets]
    counts, by_denom = Counter(wanted), {}
    for asset, name in zip(assets, wanted, strict=True):
        if counts[name] > 1:
            name += f".{sha256(asset.denom.encode()).hexdigest()[:8].upper()}"
        by_denom[asset.denom] = BinanceAsset(name, asset.decimals)
    return by_denom


def market_names(pairs: list[tuple[str, str]]) -> list[str]:
    """Name each market by joining its assets' names.

    If two would share a name, as AB/CD and ABC/D do, both get an underscore. A bot that uses the
    plain name is then refused, and never trades the wrong market.
    """
    joined = Counter(base + quote for base, quote in pairs)
    return [f"{base}{'_' * (joined[base + quote] > 1)}{quote}" for base, quote in pairs]

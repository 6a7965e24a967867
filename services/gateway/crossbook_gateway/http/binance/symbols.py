"""The opened markets and the assets under names like Binance's, and figures in its form."""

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
from crossbook_gateway.replica.slices import mapped

PLACES = 8


def padded(decimal: str) -> str:
    """Eight places, and more where the figure needs them."""
    whole, _, places = decimal.partition(".")
    return f"{whole}.{places:0<{PLACES}}"


ZERO = padded("0")


def spelled(value: Fraction) -> str:
    """Cut to a price's digits, if it has more."""
    if not value:
        return ZERO
    return "-" * (value < 0) + padded(as_plain(to_significant_digits(abs(value))))


@lru_cache(maxsize=1 << 14)
def scaled(digits: int, exponent: int) -> str:
    return padded(plain(digits, exponent))


class Coin(NamedTuple):
    name: str
    decimals: int

    def amount(self, atoms: int | str) -> str:
        return padded(plain(int(atoms or 0), -self.decimals))


class Symbol:
    def __init__(self, name: str, grid: Grid, base: Coin, quote: Coin) -> None:
        self.name, self.grid, self.base, self.quote = name, grid, base, quote
        self.pair: Pair = (grid.base.denom, grid.quote.denom)
        # The fields that name it in a request.
        self.denoms: dict[str, Any] = {"base_denom": self.pair[0], "quote_denom": self.pair[1]}
        self.shift = base.decimals - quote.decimals

    @cached_property
    def in_atoms(self) -> Converter:
        return Converter(self.grid, Units.ATOMS)

    def price(self, in_atoms: str) -> str:
        digits, _, exponent = in_atoms.partition("e")
        return scaled(int(digits), int(exponent or 0) + self.shift) if digits else ZERO


class Symbols:
    def __init__(self, catalog: Catalog, coins: dict[str, Coin], symbols: list[Symbol]) -> None:
        # `coins` is by denom.
        self.catalog, self.coins = catalog, coins
        self.by_name = {symbol.name: symbol for symbol in symbols}
        self.by_pair = {symbol.pair: symbol for symbol in symbols}

    @staticmethod
    async def make(catalog: Catalog, assets: list[Asset], pairs: list[Pair]) -> "Symbols":
        coins = coins_of(assets)
        names = names_of([(coins[base].name, coins[quote].name) for base, quote in pairs])

        def symbol(named: tuple[str, Pair]) -> Symbol:
            name, (base, quote) = named
            return Symbol(name, Grid(catalog, base, quote), coins[base], coins[quote])

        return Symbols(catalog, coins, await mapped(symbol, zip(names, pairs, strict=True)))


def coins_of(assets: list[Asset]) -> dict[str, Coin]:
    """An asset with no symbol goes by its denom. Where two would share a name, each gets a mark
    of its denom after it. No name holds an underscore."""
    wanted = [re.sub("[^A-Z0-9]", "-", (one.symbol or one.denom).upper()) for one in assets]
    claims, coins = Counter(wanted), {}
    for asset, name in zip(assets, wanted, strict=True):
        if claims[name] > 1:
            name += f".{sha256(asset.denom.encode()).hexdigest()[:8].upper()}"
        coins[asset.denom] = Coin(name, asset.decimals)
    return coins


def names_of(pairs: list[tuple[str, str]]) -> list[str]:
    """Where two would share a name, such as AB/CD and ABC/D, neither has it: a bot that knew one of
    them is refused, and never trades the other."""
    joined = Counter(base + quote for base, quote in pairs)
    return [f"{base}{'_' * (joined[base + quote] > 1)}{quote}" for base, quote in pairs]

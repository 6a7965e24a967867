"""Figures and assets in a refusal's message.

A shard knows only atoms, so it sets each between guillemets, and the gateway spells them in the
units that the caller wrote. Users' text is quoted as ASCII, so it can hold no such mark.
"""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Final

from crossbook_common.domain.catalog import Asset
from crossbook_common.values.money import decimal_parts, plain, power_of_ten

_MARKED: Final = re.compile("«([^»]*)»")


def asset(denom: str) -> str:
    return f"«{denom}»"


def amount(atoms: int | str, denom: str) -> str:
    return f"«{atoms} {denom}»"


def price(in_atoms: str, base: str, quote: str) -> str:
    return f"«{in_atoms} {quote} {base}»"


def reserve(atoms: int, denom: str) -> str:
    return (
        f"the order reserve of {amount(atoms, denom)}, which each resting order locks until it "
        f"closes; the operator can deposit {asset(denom)} to the account, or remove the reserve by "
        "setting the parameter order_reserve to 0"
    )


def denoms_in(message: str) -> set[str]:
    marked = (mark.split(" ") for mark in _MARKED.findall(message))
    return {word for words in marked for word in words if word[0].isalpha()}


def in_atoms(message: str) -> str:
    def spell(mark: re.Match[str]) -> str:
        words = mark[1].split(" ")
        return words[0] if len(words) == 3 else mark[1]

    return _MARKED.sub(spell, message)


def with_symbols(message: str, assets: Mapping[str, Asset]) -> str:
    """Name each of `assets` by its symbol, and leave figures in atoms."""

    def spell(mark: re.Match[str]) -> str:
        return (assets[mark[1]].symbol or mark[1]) if mark[1] in assets else mark[0]

    return in_atoms(_MARKED.sub(spell, message))


def in_whole_units(message: str, assets: Mapping[str, Asset]) -> str:
    """`assets` has each of `denoms_in` the message."""

    def spell(mark: re.Match[str]) -> str:
        figure, *denoms = mark[1].split(" ")
        counted = assets[denoms[0] if denoms else figure]
        name = counted.symbol or counted.denom
        if not denoms:
            return name
        per = assets[denoms[1]].decimals if len(denoms) == 2 else 0
        value = Fraction(figure) * power_of_ten(per - counted.decimals)
        parts = decimal_parts(value) if value else None
        return f"{0 if parts is None else plain(*parts)} {name}"

    return _MARKED.sub(spell, message)

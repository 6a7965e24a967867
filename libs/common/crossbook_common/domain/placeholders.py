"""Placeholders for the figures and assets in a refusal's message.

A shard knows only atoms, so it puts each figure between guillemets, and the gateway renders it in
the caller's units. A user's text is quoted as ASCII, so it cannot contain a guillemet.
"""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Final

from crossbook_common.domain.catalog import Asset
from crossbook_common.values.money import decimal_parts, plain, power_of_ten

_PLACEHOLDER: Final = re.compile("«([^»]*)»")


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
    contents = (found.split(" ") for found in _PLACEHOLDER.findall(message))
    return {word for words in contents for word in words if word[0].isalpha()}


def in_atoms(message: str) -> str:
    """Render each placeholder in atoms, and name assets by their denoms."""

    def render(found: re.Match[str]) -> str:
        words = found[1].split(" ")
        return words[0] if len(words) == 3 else found[1]

    return _PLACEHOLDER.sub(render, message)


def with_symbols(message: str, assets: Mapping[str, Asset]) -> str:
    """Name each of `assets` by its symbol, and leave figures in atoms."""

    def render(found: re.Match[str]) -> str:
        return (assets[found[1]].symbol or found[1]) if found[1] in assets else found[0]

    return in_atoms(_PLACEHOLDER.sub(render, message))


def in_whole_units(message: str, assets: Mapping[str, Asset]) -> str:
    """Render each placeholder in whole units. `assets` must cover `denoms_in(message)`."""

    def render(found: re.Match[str]) -> str:
        figure, *denoms = found[1].split(" ")
        unit = assets[denoms[0] if denoms else figure]
        name = unit.symbol or unit.denom
        if not denoms:
            return name
        per = assets[denoms[1]].decimals if len(denoms) == 2 else 0
        value = Fraction(figure) * power_of_ten(per - unit.decimals)
        parts = decimal_parts(value) if value else None
        return f"{0 if parts is None else plain(*parts)} {name}"

    return _PLACEHOLDER.sub(render, message)

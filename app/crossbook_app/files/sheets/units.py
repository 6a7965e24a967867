"""Splits a cell into its number and its unit, and checks that unit against the row's pair.

A symbol is any run of letters and digits, such as 1INCH, C98, 42 or K, so a cell can split in more
than one way. `split_unit` needs no exchange and picks one of them. `unit_problem` then refuses the
cell if that unit is not the pair's, or if the exchange's symbols allow a second reading.
"""

import re
from typing import NamedTuple

from crossbook.transport.asset_directory import AssetIndex, ResolvedAsset, ResolvedPair
from crossbook_app import order_fields
from crossbook_app.files.sheets.numbers import (
    GROUP_SEPARATORS,
    PRICE_COLUMNS,
    WorkbookNumber,
    possible_values,
)
from crossbook_common.values.errors import quoted

# Each currency sign fits the symbols that contain its pattern.
SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY|CNY|CNH", "₿": "BTC|XBT"}
# After a number, these can mean a thousand, a million, a billion or a trillion.
_MULTIPLIERS = ("k", "m", "mm", "mn", "mil", "mln", "mio", "b", "bn", "t", "tn")
_MAX_CELL_LENGTH = 300
_BASE_COLUMNS = ("quantity", *order_fields.BASE_AMOUNTS)
# Each pattern is one way to split a cell. The first that yields a number is used.
_SPLIT_PATTERNS = (
    re.compile(r"(?P<before>[A-Za-z]\S*)\s+(?P<number>.+)"),
    re.compile(
        rf"(?P<before>[^0-9.,+-]*)(?P<number>\+?[0-9.,][0-9.,{GROUP_SEPARATORS}]*+(?:[eE][-+]?[0-9]+)?+)"
        r"(?P<after>(?![:+-])\S*)"
    ),
    re.compile(r"(?P<number>.+)\s(?P<after>[0-9]\w*|[eE][0-9]\S*)"),
    re.compile(r"(?P<before>[0-9]\w*)\s(?P<number>.+)"),
)


class UnitLabel(NamedTuple):
    """The unit that a cell, or its column's title, gives for a number."""

    column: str
    # The name is empty for a cell such as 1 420, whose last digits could be a symbol.
    name: str
    # This is the whole cell, or empty if the unit is in the title.
    cell: str = ""


def split_unit(text: str) -> tuple[str, str]:
    """Return the number in a cell such as $60,000 or 5 1INCH, and its unit or sign.

    A cell that holds no number is returned whole, with no unit.
    """
    if isinstance(text, WorkbookNumber):
        number, _, unit = text.partition(" ")
        return WorkbookNumber(number), unit
    if len(text) <= _MAX_CELL_LENGTH and not possible_values(text):
        for pattern in _SPLIT_PATTERNS:
            match = pattern.fullmatch(text)
            if match and possible_values(number := match["number"].strip()):
                before, after = (match.groupdict().get(side) or "" for side in ("before", "after"))
                if not (before and after):
                    return number, (before or after).strip()
    return text, ""


def unit_problem(unit: UnitLabel, book: ResolvedPair, names: AssetIndex, atoms: bool) -> str:
    """Return why the number cannot be read in this unit, or "" if it can."""
    of_base = unit.column in _BASE_COLUMNS
    asset, other = (book.base, book.quote) if of_base else (book.quote, book.base)
    if ambiguity := _ambiguity(unit, asset, names):
        return f"{unit.column} {quoted(unit.cell)} is ambiguous: {ambiguity}"
    name = asset.denom if atoms else asset.name
    shown = f"'{unit.name}'" if unit.name in SIGNS else quoted(unit.name)
    given = f"the {unit.column} is given in {shown}"
    fits_other = _is_unit_of(unit.name, other, atoms)
    if of_base and fits_other and unit.name in SIGNS and _is_unit_of(unit.name, asset, atoms):
        return f"{given}, which fits both of {book.name}; write {name}"
    names_role = unit.name.lower() == ("base" if of_base else "quote") and not fits_other
    if not unit.name or names_role or _is_unit_of(unit.name, asset, atoms):
        return ""
    if unit.column in PRICE_COLUMNS and _is_rate(unit.name, book, atoms):
        return ""
    is_amount = unit.column == "quantity" and fits_other
    advice = "; an amount of the quote goes in a quote_quantity column" if is_amount else ""
    return f"{given}, but on {book.name} it counts {name}{advice}"


def _ambiguity(unit: UnitLabel, asset: ResolvedAsset, names: AssetIndex) -> str:
    """Describe another way to read the cell, and the fix. Return "" if there is none."""
    cell = unit.cell
    # Only the exact symbol, set apart from the number, is clearly not a multiplier.
    is_apart = cell.split()[-1:] == [asset.name]
    is_multiplier = unit.name.lower() in _MULTIPLIERS and cell.endswith(unit.name)
    if is_multiplier and unit.name.lower() == asset.name.lower() and not is_apart:
        return f"is {unit.name} the asset or a multiplier? Write the number in full, with no unit"
    for cut in range(1, len(cell)):
        left, right = cell[:cut], cell[cut:]
        for number, symbol in ((left.strip(), right.strip()), (right.strip(), left.strip())):
            found = names.matches(symbol)
            if not unit.name:
                # A plain number stays one, even if its digits end in a symbol such as 42.
                found = [asset] if asset in found and right[0] not in "0123456789.," else []
            if found and len(symbol) > len(unit.name) and possible_values(number):
                return f"is it {number} of {symbol}? Write the number alone, with no unit or space"
    return ""


def _is_rate(unit: str, book: ResolvedPair, atoms: bool) -> bool:
    """Return whether the unit is the quote per the base, as in USDT/BTC."""
    counted, *per = re.split(r"\s*/\s*|\s+per\s+", unit, maxsplit=1)
    if not per:
        return False
    return _is_unit_of(counted, book.quote, atoms) and _is_unit_of(per[0], book.base, atoms)


def _is_unit_of(unit: str, asset: ResolvedAsset, atoms: bool) -> bool:
    """Return whether `unit` names the asset: by denom for atoms, and by symbol otherwise."""
    if atoms:
        return unit == asset.denom
    if unit in SIGNS:
        return re.search(SIGNS[unit], asset.name.upper()) is not None
    return unit.lower() == asset.name.lower() or (unit == asset.denom and not asset.decimals)

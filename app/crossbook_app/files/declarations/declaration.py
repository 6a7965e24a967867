"""Reads the TOML file that declares an exchange's parameters, assets and markets."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from crossbook.calls.admin_requests import ParamChanges
from crossbook.errors import InvalidInput, Refused, checking
from crossbook_app.files import operator_input
from crossbook_app.files.text_file import read_text

Entry = dict[str, Any]
_ASSET: dict[str, operator_input.Reader] = {
    "symbol": operator_input.text,
    "decimals": operator_input.integer,
    "unified_ref_amount": operator_input.number,
    "admin": operator_input.text,
    "features": operator_input.words,
    "denoms_to_trade_with": operator_input.words,
    "extension": operator_input.text,
    "globally_frozen": operator_input.boolean,
    "quote_min_quantity": operator_input.number,
}
_MARKET: dict[str, operator_input.Reader] = {
    **dict.fromkeys(operator_input.GRID_KEYS, operator_input.integer),
    **dict.fromkeys(("maker_fee_bps", "taker_fee_bps", "price_band_bps"), operator_input.integer),
    "state": operator_input.market_state,
}


@dataclass(frozen=True)
class Declaration:
    params: ParamChanges
    # By denom, and by pair. An entry has only the keys that were written.
    assets: dict[str, Entry]
    markets: dict[str, Entry]


@contextmanager
def within(place: object) -> Iterator[None]:
    """Says where a mistake is."""
    try:
        with checking():
            yield
    except Refused as error:
        raise InvalidInput(f"{place}: {error}") from None


def read_declaration(path: Path) -> Declaration:
    text = read_text(path)
    with within(path):
        try:
            written = tomllib.loads(text, parse_float=Decimal)
        except tomllib.TOMLDecodeError as error:
            raise InvalidInput(f"it is not valid TOML: {error}{_likely_cause(text)}") from None
        if not written:
            raise InvalidInput("it declares nothing; add [params], [assets.*] or [markets.*]")
        operator_input.check_keys(written, ("params", "assets", "markets"))
        with within("[params]"):
            params = operator_input.params(_table(written.get("params", {}), "[params]"))
        assets = _entries(written, "assets", _ASSET, "[assets.sat]")
        markets = _entries(written, "markets", _MARKET, '[markets."BTC/USDT"]')
        for denom, asset in assets.items():
            if "extension" in asset:
                with within(f"asset {denom}"):
                    asset["extension"] = operator_input.read_module(
                        path.parent / asset["extension"]
                    )
        return Declaration(params, assets, markets)


def _likely_cause(text: str) -> str:
    if any(mark in text for mark in "\u201c\u201d\u2018\u2019"):
        return '; the file has curly quotes, where TOML needs straight ones (")'
    return "; the file has no-break spaces, where TOML needs plain ones" if "\xa0" in text else ""


def _table(value: object, example: str) -> Entry:
    if not isinstance(value, dict):
        raise InvalidInput(f"write it as a table, under a heading like {example}")
    return value


def _entries(
    written: Entry, section: str, readers: Mapping[str, operator_input.Reader], example: str
) -> dict[str, Entry]:
    with within(section):
        listed = _table(written.get(section, {}), example)
    entries = {}
    for name, entry in listed.items():
        with within(f"{section.removesuffix('s')} {name}"):
            entries[name] = operator_input.read(_table(entry, example), readers)
    return entries

"""Reads the TOML file that declares an exchange's parameters, assets and markets."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from crossbook.calls.admin_requests import ParamChanges
from crossbook.errors import InvalidInput, Refused, as_client_errors
from crossbook_app.files import operator_input
from crossbook_app.files.operator_input import ValueParser
from crossbook_app.files.text_file import read_text

# This is one table of the file, with only the keys that were written.
DeclaredTable = dict[str, Any]
_ASSET_PARSERS: dict[str, ValueParser] = {
    "symbol": operator_input.text,
    "decimals": operator_input.integer,
    "unified_ref_amount": operator_input.number,
    "admin": operator_input.text,
    "features": operator_input.string_list,
    "denoms_to_trade_with": operator_input.string_list,
    "extension": operator_input.text,
    "globally_frozen": operator_input.boolean,
    "quote_min_quantity": operator_input.number,
}
_MARKET_PARSERS: dict[str, ValueParser] = {
    **dict.fromkeys(operator_input.GRID_KEYS, operator_input.integer),
    **dict.fromkeys(("maker_fee_bps", "taker_fee_bps", "price_band_bps"), operator_input.integer),
    "state": operator_input.market_state,
}


@dataclass(frozen=True)
class Declaration:
    params: ParamChanges
    # Assets are keyed by denom, and markets by pair.
    assets: dict[str, DeclaredTable]
    markets: dict[str, DeclaredTable]


@contextmanager
def error_context(place: object) -> Iterator[None]:
    """Turn any refusal in the block into an InvalidInput whose message starts with `place`."""
    try:
        with as_client_errors():
            yield
    except Refused as error:
        raise InvalidInput(f"{place}: {error}") from None


def read_declaration(path: Path) -> Declaration:
    text = read_text(path)
    with error_context(path):
        try:
            written = tomllib.loads(text, parse_float=Decimal)
        except tomllib.TOMLDecodeError as error:
            raise InvalidInput(f"it is not valid TOML: {error}{_likely_cause(text)}") from None
        if not written:
            raise InvalidInput("it declares nothing; add [params], [assets.*] or [markets.*]")
        operator_input.check_keys(written, ("params", "assets", "markets"))
        with error_context("[params]"):
            params = operator_input.params(_table(written.get("params", {}), "[params]"))
        assets = _entries(written, "assets", _ASSET_PARSERS, "[assets.sat]")
        markets = _entries(written, "markets", _MARKET_PARSERS, '[markets."BTC/USDT"]')
        for denom, asset in assets.items():
            if "extension" in asset:
                with error_context(f"asset {denom}"):
                    module_path = path.parent / asset["extension"]
                    asset["extension"] = operator_input.read_wasm_module(module_path)
        return Declaration(params, assets, markets)


def _likely_cause(text: str) -> str:
    if any(mark in text for mark in "\u201c\u201d\u2018\u2019"):
        return '; the file has curly quotes, where TOML needs straight ones (")'
    return "; the file has no-break spaces, where TOML needs plain ones" if "\xa0" in text else ""


def _table(value: object, example: str) -> DeclaredTable:
    if not isinstance(value, dict):
        raise InvalidInput(f"write it as a table, under a heading like {example}")
    return value


def _entries(
    written: DeclaredTable, section: str, parsers: Mapping[str, ValueParser], example: str
) -> dict[str, DeclaredTable]:
    with error_context(section):
        listed = _table(written.get(section, {}), example)
    entries = {}
    for name, entry in listed.items():
        with error_context(f"{section.removesuffix('s')} {name}"):
            entries[name] = operator_input.parse_table(_table(entry, example), parsers)
    return entries

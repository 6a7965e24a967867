"""Parses the values that an operator writes in a TOML file or on the command line."""

import re
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path
from typing import Any, cast, get_args

from crossbook.calls.admin_requests import SWITCHES, ParamChanges
from crossbook.errors import InvalidInput
from crossbook.records import DecimalGrid, LotGrid, MarketState
from crossbook.values import decimal_text
from crossbook_app.files.text_file import decode_text

# A parser takes a key and its value as written. It raises InvalidInput, naming the key.
ValueParser = Callable[[str, Any], Any]
GRID_KEYS = (*DecimalGrid.__match_args__, *LotGrid.__match_args__)


def _invalid(key: str, value: object, wanted: str) -> InvalidInput:
    shown = str(value) if isinstance(value, Decimal) else ascii(value)
    return InvalidInput(f"{key} is {shown[:80]}; give {wanted}")


def integer(key: str, value: object) -> int:
    if isinstance(value, int | str | Decimal) and re.fullmatch(r"-?[0-9]{1,78}(\.0)?", str(value)):
        return int(Decimal(value))
    raise _invalid(key, value, "a whole number")


def number(key: str, value: object) -> Decimal:
    if isinstance(value, bool) or not isinstance(value, int | str | Decimal):
        raise _invalid(key, value, "a number")
    return Decimal(decimal_text(key, value))


def text(key: str, value: object) -> str:
    if not isinstance(value, str):
        raise _invalid(key, value, "text in quotes")
    return value


def boolean(key: str, value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "false"):
        raise _invalid(key, value, "true or false")
    return word == "true"


def market_state(key: str, value: object) -> str:
    word = re.sub("[- ]", "_", text(key, value).lower())
    if word not in get_args(MarketState):
        raise _invalid(key, value, f"one of {', '.join(get_args(MarketState))}")
    return word


def string_list(key: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(word, str) for word in value):
        raise _invalid(key, value, 'a list of text, such as ["one", "two"]')
    return tuple(sorted(set(value)))


def timestamp(key: str, value: str) -> datetime:
    try:
        return datetime.fromisoformat(value)
    except ValueError:
        raise _invalid(key, value, "a time with its zone, such as 2030-01-31T17:00Z") from None


def optional_timestamp(key: str, value: str | None) -> datetime | None:
    return None if value is None else timestamp(key, value)


def _money(key: str, value: object) -> tuple[Decimal, str]:
    if not isinstance(value, str) or len(value.split()) != 2:
        raise _invalid(key, value, 'an amount and an asset, such as "10 CORE"')
    amount, asset = value.split()
    return number(key, amount), asset


def check_keys(written: Collection[str], known: Collection[str]) -> None:
    for key in written:
        if key not in known:
            close = get_close_matches(key.lower(), known, 1)
            hint = f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
            raise InvalidInput(f"unknown key {key!a}; {hint}")


def parse_table(
    written: Mapping[str, object], parsers: Mapping[str, ValueParser]
) -> dict[str, Any]:
    check_keys(written, parsers)
    return {key: parsers[key](key, value) for key, value in written.items()}


def params(written: Mapping[str, object]) -> ParamChanges:
    parsers: dict[str, ValueParser] = dict.fromkeys(ParamChanges.__annotations__, integer)
    parsers |= {"default_unified_ref_amount": number, "order_reserve": _money}
    parsers |= {"price_tick_rounding": text, "fee_account": text}
    parsers |= dict.fromkeys(SWITCHES, boolean)
    return cast(ParamChanges, parse_table(written, parsers))


def grid(sizes: Mapping[str, int]) -> LotGrid | DecimalGrid:
    for kind in (DecimalGrid, LotGrid):
        if sizes.keys() == set(kind.__match_args__):
            return kind(**sizes)
    raise InvalidInput(
        f"a grid needs all of {', '.join(DecimalGrid.__match_args__)}, "
        f"or else all of {', '.join(LotGrid.__match_args__)}"
    )


def read_wasm_module(path: Path) -> bytes:
    """Return a WebAssembly module as binary, assembling it if the file is in the text format."""
    try:
        code = path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"cannot read the extension {path}: {error.strerror}") from None
    if code.startswith(b"\0asm"):
        return code
    import wasmtime  # noqa: PLC0415

    try:
        return bytes(wasmtime.wat2wasm(decode_text(code)))
    except wasmtime.WasmtimeError as error:
        reason = str(error).splitlines()[0]
        raise InvalidInput(f"{path} is not WebAssembly, binary or text: {reason}") from None

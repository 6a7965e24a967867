"""A JSON parser that refuses any text that two parsers could read differently."""

import json
from typing import Any, NoReturn

from crossbook_common.values.errors import quoted

# No request needs more than four levels. The bound keeps later recursion from overflowing.
_MAX_DEPTH = 8
_TOO_DEEP = f"its lists and objects are nested over {_MAX_DEPTH} deep"


class Number(str):
    """A JSON number keeps its original text, which a signature covers and a float would change."""


def load(text: str) -> Any:
    """Return the text's value, or raise a ValueError that names the cause."""
    try:
        content = json.loads(
            text,
            parse_int=Number,
            parse_float=Number,
            parse_constant=_refuse_constant,
            object_pairs_hook=_unique,
        )
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    _check_depth(content, _MAX_DEPTH)
    return content


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON value")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for name, value in pairs:
        if name in content:
            raise ValueError(f"{quoted(name)} is given twice")
        content[name] = value
    return content


def _check_depth(content: object, levels: int) -> None:
    if isinstance(content, list | dict):
        if not levels:
            raise ValueError(_TOO_DEEP)
        for value in content.values() if isinstance(content, dict) else content:
            _check_depth(value, levels - 1)

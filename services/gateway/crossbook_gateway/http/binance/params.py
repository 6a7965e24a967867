"""A request's parameters, from a query string, a form or JSON. All are kept as their text."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar
from urllib.parse import parse_qsl

from crossbook_common.history.archive import LARGEST
from crossbook_common.values.errors import quoted
from crossbook_gateway.http import json_text
from crossbook_gateway.http.binance.errors import Code, Rejected

T = TypeVar("T")
# In nanoseconds.
MILLISECOND = 10**6
_MOST_PARAMETERS, _MOST_NAMES, _MOST_VALUES = 32, 100, 1100
_DECIMAL = re.compile(r"[0-9]{1,80}(\.[0-9]{1,80})?")


class _Boolean(str):
    """JSON's true or false, which only a flag takes."""


class Params:
    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        self.values: dict[str, str] = {}
        for name, value in pairs:
            if name in self.values:
                raise Rejected(Code.TOO_MANY_PARAMETERS, f"{quoted(name)} is given twice")
            if not value.isprintable():
                message = f"{quoted(name)} holds a character that is not printable"
                raise Rejected(Code.ILLEGAL_CHARACTERS, message)
            self.values[name] = value

    @staticmethod
    def of_forms(*forms: bytes) -> "Params":
        try:
            pairs = [
                pair
                for form in forms
                for pair in parse_qsl(
                    form.decode(), keep_blank_values=True, max_num_fields=_MOST_PARAMETERS
                )
            ]
        except ValueError:
            message = f"send at most {_MOST_PARAMETERS} parameters, as name=value&... in UTF-8"
            raise Rejected(Code.ILLEGAL_CHARACTERS, message) from None
        return Params(pairs)

    @staticmethod
    def of_json(content: object) -> "Params":
        if content is None or content == []:
            return Params([])
        if not isinstance(content, dict) or len(content) > _MOST_PARAMETERS:
            raise Rejected(Code.BAD_JSON, f"params must be an object of up to {_MOST_PARAMETERS}")
        return Params((name, _as_text(name, value)) for name, value in content.items())

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def allow_only(self, known: Collection[str]) -> None:
        for name in self.values:
            if name not in known:
                takes = ", ".join(known) or "none"
                message = f"the parameter {quoted(name)} is not supported; this call takes {takes}"
                raise Rejected(Code.UNKNOWN_PARAMETER, message)

    def forbid(self, why: str, *names: str) -> None:
        for name in names:
            if name in self:
                raise Rejected(Code.NEEDLESS_PARAMETER, f"{name} does not go with {why}")

    def text(self, name: str, default: str | None = None) -> str:
        if isinstance(value := self.values.get(name), _Boolean):
            raise Rejected(Code.BAD_JSON, f"the parameter {name} cannot be {value}")
        if value:
            return value
        if default is None or name in self:
            raise Rejected(Code.MISSING_PARAMETER, f"the parameter {name} is missing or empty")
        return default

    def decimal(self, name: str, default: str | None = None) -> str:
        text = self.text(name, default)
        if name in self and _DECIMAL.fullmatch(text) is None:
            message = f"{name} {quoted(text)} is not a plain decimal, such as 3012.5"
            raise Rejected(Code.ILLEGAL_CHARACTERS, message)
        return text

    def whole(self, name: str, default: int | None = None) -> int:
        if name not in self and default is not None:
            return default
        text = self.text(name)
        if not (text.isascii() and text.isdigit() and len(text) <= 18):
            message = f"{name} {quoted(text)} is not a whole number of up to 18 digits"
            raise Rejected(Code.ILLEGAL_CHARACTERS, message)
        return int(text)

    def limit(self, default: int, most: int) -> int:
        """As on Binance, a larger one is cut to the most."""
        if not (limit := self.whole("limit", default)):
            raise Rejected(Code.BAD_PARAMETER, f"limit is 0; use 1 to {most}")
        return min(limit, most)

    def period(self) -> tuple[int, int]:
        """In Unix nanoseconds: its first, and the one after its last."""
        start, last = self.whole("startTime", 0), self.whole("endTime", LARGEST)
        if start > last:
            raise Rejected(Code.BAD_COMBINATION, "startTime is after endTime")
        return min(start * MILLISECOND, LARGEST), min((last + 1) * MILLISECOND, LARGEST)

    def choice(
        self,
        name: str,
        choices: Mapping[str, T],
        default: str | None = None,
        code: Code = Code.BAD_PARAMETER,
    ) -> T:
        if (text := self.text(name, default)) not in choices:
            raise Rejected(
                code, f"{name} {quoted(text)} is not supported; use {', '.join(choices)}"
            )
        return choices[text]

    def word(self, name: str, *words: str) -> str:
        """The first is the default."""
        return self.choice(name, {word: word for word in words}, words[0])

    def flag(self, name: str, default: bool = False) -> bool:
        if isinstance(value := self.values.get(name), _Boolean):
            return value == "true"
        choices = {"true": True, "false": False, "True": True, "False": False}
        return self.choice(name, choices, str(default))

    def names(self, name: str) -> list[str]:
        """A JSON list of strings."""
        found = parse_json(self.text(name), name, Code.ILLEGAL_CHARACTERS)
        if not is_names(found) or not 0 < len(found) <= _MOST_NAMES:
            message = f'{name} must be a list of 1 to {_MOST_NAMES}, such as ["A","B"]'
            raise Rejected(Code.ILLEGAL_CHARACTERS, message)
        return list(dict.fromkeys(found))


def is_names(content: object) -> bool:
    return isinstance(content, list) and all(type(one) is str for one in content)


def _as_text(name: str, value: object) -> str:
    """Return a JSON parameter as a form would carry it, which is also what its signature covers."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return _Boolean(json.dumps(value))
    if is_names(value):
        return json.dumps(value, separators=(",", ":"))
    kinds = "a string, a number, true, false or a list of strings"
    raise Rejected(Code.BAD_JSON, f"the parameter {quoted(name)} must be {kinds}")


def parse_json(text: str, what: str = "the message", code: Code = Code.BAD_JSON) -> Any:
    try:
        if sum(map(text.count, ",[{")) > _MOST_VALUES:
            raise ValueError(f"it holds over {_MOST_VALUES} values")
        return json_text.load(text)
    except ValueError as error:
        raise Rejected(code, f"{what} cannot be read as JSON: {error}") from None


def request_id(message: dict[str, Any]) -> int | str | None:
    """What a socket's reply is to carry."""
    given = message.get("id")
    if isinstance(given, json_text.Number) and re.fullmatch(r"-?[0-9]{1,19}", given):
        if -(2**63) <= int(given) < 2**63:
            return int(given)
    elif given is None or (type(given) is str and len(given) <= 64 and given.isprintable()):
        return given
    raise Rejected(Code.BAD_JSON, "id must be a 64-bit integer, a string of up to 64, or null")

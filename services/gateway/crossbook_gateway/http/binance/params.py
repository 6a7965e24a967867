"""A request's parameters, from a query string, a form or JSON.

Every value is kept as text, which is what a signature covers, and is validated when it is read.
"""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar
from urllib.parse import parse_qsl

from crossbook_common.history.search import MAX_INTEGER
from crossbook_common.values.errors import quoted
from crossbook_gateway.http import json_text
from crossbook_gateway.http.binance.errors import BinanceRefusal, ErrorCode

T = TypeVar("T")
# The exchange's times are in nanoseconds, and Binance's are in milliseconds.
MILLISECOND = 10**6
_MAX_PARAMETERS = 32
_MAX_NAMES = 100
_MAX_VALUES = 1100
_DECIMAL = re.compile(r"[0-9]{1,80}(\.[0-9]{1,80})?")


class _Boolean(str):
    """This marks a JSON true or false, which only `flag` accepts."""


class RequestParams:
    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        self.values: dict[str, str] = {}
        for name, value in pairs:
            if name in self.values:
                message = f"{quoted(name)} is given twice"
                raise BinanceRefusal(ErrorCode.TOO_MANY_PARAMETERS, message)
            if not value.isprintable():
                message = f"{quoted(name)} holds a character that is not printable"
                raise BinanceRefusal(ErrorCode.ILLEGAL_CHARACTERS, message)
            self.values[name] = value

    @staticmethod
    def of_forms(*forms: bytes) -> "RequestParams":
        pairs = []
        try:
            for text in map(bytes.decode, forms):
                pairs += parse_qsl(text, keep_blank_values=True, max_num_fields=_MAX_PARAMETERS)
        except ValueError:
            message = f"send at most {_MAX_PARAMETERS} parameters, as name=value&... in UTF-8"
            raise BinanceRefusal(ErrorCode.ILLEGAL_CHARACTERS, message) from None
        return RequestParams(pairs)

    @staticmethod
    def of_json(content: object) -> "RequestParams":
        if content is None or content == []:
            return RequestParams([])
        if not isinstance(content, dict) or len(content) > _MAX_PARAMETERS:
            message = f"params must be an object of up to {_MAX_PARAMETERS}"
            raise BinanceRefusal(ErrorCode.BAD_JSON, message)
        return RequestParams((name, _as_text(name, value)) for name, value in content.items())

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def allow_only(self, known: Collection[str]) -> None:
        for name in self.values:
            if name not in known:
                takes = ", ".join(known) or "none"
                message = f"the parameter {quoted(name)} is not supported; this call takes {takes}"
                raise BinanceRefusal(ErrorCode.UNKNOWN_PARAMETER, message)

    def forbid(self, why: str, *names: str) -> None:
        for name in names:
            if name in self:
                raise BinanceRefusal(ErrorCode.NEEDLESS_PARAMETER, f"{name} does not go with {why}")

    def text(self, name: str, default: str | None = None) -> str:
        if isinstance(value := self.values.get(name), _Boolean):
            raise BinanceRefusal(ErrorCode.BAD_JSON, f"the parameter {name} cannot be {value}")
        if value:
            return value
        if default is None or name in self:
            message = f"the parameter {name} is missing or empty"
            raise BinanceRefusal(ErrorCode.MISSING_PARAMETER, message)
        return default

    def decimal(self, name: str, default: str | None = None) -> str:
        text = self.text(name, default)
        if name in self and _DECIMAL.fullmatch(text) is None:
            message = f"{name} {quoted(text)} is not a plain decimal, such as 3012.5"
            raise BinanceRefusal(ErrorCode.ILLEGAL_CHARACTERS, message)
        return text

    def integer(self, name: str, default: int | None = None) -> int:
        if name not in self and default is not None:
            return default
        text = self.text(name)
        if not (text.isascii() and text.isdigit() and len(text) <= 18):
            message = f"{name} {quoted(text)} is not a whole number of up to 18 digits"
            raise BinanceRefusal(ErrorCode.ILLEGAL_CHARACTERS, message)
        return int(text)

    def limit(self, default: int, maximum: int) -> int:
        """Return the parameter `limit`. As on Binance, a value above the maximum is clamped."""
        if not (limit := self.integer("limit", default)):
            raise BinanceRefusal(ErrorCode.BAD_PARAMETER, f"limit is 0; use 1 to {maximum}")
        return min(limit, maximum)

    def period(self) -> tuple[int, int]:
        """Return startTime and endTime as a half-open range of Unix nanoseconds."""
        start, last = self.integer("startTime", 0), self.integer("endTime", MAX_INTEGER)
        if start > last:
            raise BinanceRefusal(ErrorCode.BAD_COMBINATION, "startTime is after endTime")
        return min(start * MILLISECOND, MAX_INTEGER), min((last + 1) * MILLISECOND, MAX_INTEGER)

    def choice(
        self,
        name: str,
        choices: Mapping[str, T],
        default: str | None = None,
        code: ErrorCode = ErrorCode.BAD_PARAMETER,
    ) -> T:
        if (text := self.text(name, default)) not in choices:
            message = f"{name} {quoted(text)} is not supported; use {', '.join(choices)}"
            raise BinanceRefusal(code, message)
        return choices[text]

    def word(self, name: str, *words: str) -> str:
        """Return the parameter, which must be one of `words`. The first is the default."""
        return self.choice(name, {word: word for word in words}, words[0])

    def flag(self, name: str, default: bool = False) -> bool:
        if isinstance(value := self.values.get(name), _Boolean):
            return value == "true"
        choices = {"true": True, "false": False, "True": True, "False": False}
        return self.choice(name, choices, str(default))

    def names(self, name: str) -> list[str]:
        """Return the distinct strings in a parameter that holds a JSON list."""
        found = parse_json(self.text(name), name, ErrorCode.ILLEGAL_CHARACTERS)
        if not is_str_list(found) or not 0 < len(found) <= _MAX_NAMES:
            message = f'{name} must be a list of 1 to {_MAX_NAMES}, such as ["A","B"]'
            raise BinanceRefusal(ErrorCode.ILLEGAL_CHARACTERS, message)
        return list(dict.fromkeys(found))


def is_str_list(content: object) -> bool:
    return isinstance(content, list) and all(type(one) is str for one in content)


def _as_text(name: str, value: object) -> str:
    """Return a JSON parameter as a form would carry it, which is also what its signature covers."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return _Boolean(json.dumps(value))
    if is_str_list(value):
        return json.dumps(value, separators=(",", ":"))
    kinds = "a string, a number, true, false or a list of strings"
    raise BinanceRefusal(ErrorCode.BAD_JSON, f"the parameter {quoted(name)} must be {kinds}")


def parse_json(text: str, what: str = "the message", code: ErrorCode = ErrorCode.BAD_JSON) -> Any:
    try:
        if sum(map(text.count, ",[{")) > _MAX_VALUES:
            raise ValueError(f"it holds over {_MAX_VALUES} values")
        return json_text.load(text)
    except ValueError as error:
        raise BinanceRefusal(code, f"{what} cannot be read as JSON: {error}") from None


def request_id(request: dict[str, Any]) -> int | str | None:
    """Return the id of a socket's request, which its reply must echo."""
    given = request.get("id")
    if isinstance(given, json_text.Number) and re.fullmatch(r"-?[0-9]{1,19}", given):
        if -(2**63) <= int(given) < 2**63:
            return int(given)
    elif given is None or (type(given) is str and len(given) <= 64 and given.isprintable()):
        return given
    message = "id must be a 64-bit integer, a string of up to 64, or null"
    raise BinanceRefusal(ErrorCode.BAD_JSON, message)

"""Validates accounts, denoms and ids. None may contain a space, which row keys rely on."""

from string import ascii_letters, digits
from typing import Final, final

from crossbook_common.values.errors import invalid, quoted

_ALPHANUMERIC: Final = ascii_letters + digits


@final
class NameRule:
    def __init__(
        self, alphabet: str, shortest: int, longest: int, rule: str, first: str = ""
    ) -> None:
        """`first` narrows the alphabet of the first character, and `rule` is shown in a refusal."""
        self._allowed: Final = bytes(chr(code) in alphabet for code in range(128))
        self._allowed_first: Final = bytes(chr(code) in (first or alphabet) for code in range(128))
        self._shortest: Final = shortest
        self._longest: Final = longest
        self._rule: Final = rule

    def check(self, field: str, text: str) -> str:
        if not self._matches(text):
            raise invalid(f"{field} {quoted(text)} is not valid; use {self._rule}")
        return text

    def _matches(self, text: str) -> bool:
        # Unlike a regular expression, this loop compiles to C, and every order passes here.
        allowed = self._allowed_first
        if not self._shortest <= len(text) <= self._longest:
            return False
        for at in range(len(text)):
            code = ord(text[at])
            if code > 127 or not allowed[code]:
                return False
            allowed = self._allowed
        return True


ACCOUNT: Final = NameRule(_ALPHANUMERIC + "@:._-", 1, 128, "1 to 128 letters, digits and @:._-")
_DENOM_RULE: Final = "a letter, then 1 to 127 letters, digits and /:._-"
DENOM: Final = NameRule(_ALPHANUMERIC + "/:._-", 2, 128, _DENOM_RULE, first=ascii_letters)
ORDER_ID: Final = NameRule(_ALPHANUMERIC + "/+:._-", 1, 40, "1 to 40 letters, digits and /+:._-")
REFERENCE: Final = NameRule(_ALPHANUMERIC + "/+:._-", 1, 128, "1 to 128 letters, digits and /+:._-")
SYMBOL: Final = NameRule(_ALPHANUMERIC, 1, 16, "1 to 16 ASCII letters or digits")
KEY_ID: Final = NameRule(
    digits + "abcdef", 16, 16, "the 16 hex digits that CreateApiKey gave as key_id"
)


def check_pair(base: str, quote: str) -> None:
    DENOM.check("base_denom", base)
    DENOM.check("quote_denom", quote)
    if base == quote:
        raise invalid(f"base_denom and quote_denom are both {base}; name two different assets")


def pair_name(one: str, other: str) -> str:
    """Return a name that is the same for A/B and B/A."""
    return f"{one} {other}" if one < other else f"{other} {one}"

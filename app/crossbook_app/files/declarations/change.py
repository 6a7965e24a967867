"""One entry of a plan: how something differs from its declaration, and the calls that mend it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from hashlib import sha256
from typing import Any, Literal

from crossbook.values import spelled


@dataclass(frozen=True)
class Change:
    action: Literal["create", "update"]
    subject: str
    # By key: what it is, and what it will be.
    values: dict[str, tuple[str | None, str]]
    steps: list[Callable[[], object]] = field(repr=False)
    # What it does to orders and to trading, which its values do not say.
    warnings: list[str] = field(default_factory=list)
    # The key, if any, by which it lets trading that was stopped start again.
    resumes: str = ""


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        money = bool(value) and isinstance(value[0], Decimal)
        return " ".join(map(_shown, value)) if money else f"[{', '.join(value)}]"
    if isinstance(value, bytes):
        return sha256(value).hexdigest()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Decimal):
        return spelled("a number", value)
    return "unset" if value in (None, "") else str(value)


def differences(
    now: Mapping[str, Any], wanted: Mapping[str, Any]
) -> dict[str, tuple[str | None, str]]:
    pairs = {key: (_shown(now[key]) if key in now else None, _shown(wanted[key])) for key in wanted}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}

"""Describes how one thing differs from its declaration, and the calls that make it match."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from hashlib import sha256
from typing import Any, Literal

from crossbook.values import decimal_text

# A step is one call to the exchange.
Step = Callable[[], object]


@dataclass(frozen=True)
class Change:
    action: Literal["create", "update"]
    subject: str
    # Each key maps to its current value, or None if it has none, and its declared value.
    values: dict[str, tuple[str | None, str]]
    steps: list[Step] = field(repr=False)
    # These describe effects on orders and on trading that the values do not show.
    warnings: list[str] = field(default_factory=list)
    # If the change restarts trading that was stopped, this names the key that does so.
    resumes: str = ""


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        money = bool(value) and isinstance(value[0], Decimal)
        return " ".join(map(_as_text, value)) if money else f"[{', '.join(value)}]"
    if isinstance(value, bytes):
        return sha256(value).hexdigest()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Decimal):
        return decimal_text("a number", value)
    return "unset" if value in (None, "") else str(value)


def differences(
    current: Mapping[str, Any], wanted: Mapping[str, Any]
) -> dict[str, tuple[str | None, str]]:
    """Return the current and the wanted value, as text, of each key at which they differ."""
    before = {key: _as_text(current[key]) for key in wanted if key in current}
    after = {key: _as_text(value) for key, value in wanted.items()}
    return {key: (before.get(key), text) for key, text in after.items() if before.get(key) != text}

"""The reasons for refusing a request, and the exception that carries them."""

from enum import IntEnum


class Reason(IntEnum):
    """The numbers are the same as in the API."""

    INVALID_INPUT = 1
    UNKNOWN_ASSET = 2
    PRICE_TICK = 3
    QUANTITY_STEP = 4
    INSUFFICIENT_FUNDS = 5
    WHITELIST_LIMIT = 6
    TOO_MANY_ORDERS = 7
    ALREADY_EXISTS = 8
    NOT_FOUND = 9
    GOOD_TIL_PASSED = 10
    TRADING_RESTRICTED = 11
    WOULD_TAKE = 12
    NOTIONAL = 13
    SIGNIFICANT_FIGURES = 14
    EXTENSION = 15
    UNAUTHENTICATED = 16
    PERMISSION_DENIED = 17
    OVERLOADED = 18
    CURSOR_TOO_OLD = 19
    SLOW_READER = 20
    WOULD_TRIGGER = 21
    DEADLINE_PASSED = 32
    FORGOTTEN = 33
    VOIDED = 34
    UPGRADE_NEEDED = 35
    HISTORY_CHANGED = 36
    NO_HISTORY = 37
    HISTORY_UNAVAILABLE = 38


class Refusal(ValueError):
    """A request was refused, and has changed nothing."""

    # After OVERLOADED, the caller should wait this long before it retries.
    retry_seconds = 1.0

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = message


def invalid(message: str) -> Refusal:
    return Refusal(Reason.INVALID_INPUT, message)


def overloaded(message: str, retry_seconds: float = Refusal.retry_seconds) -> Refusal:
    refusal = Refusal(Reason.OVERLOADED, message)
    refusal.retry_seconds = retry_seconds
    return refusal


def restricted(message: str) -> Refusal:
    return Refusal(Reason.TRADING_RESTRICTED, message)


def upgrade_needed(what: str, version: int) -> Refusal:
    return Refusal(
        Reason.UPGRADE_NEEDED,
        f"{what} needs a newer format, and this exchange is still on format {version}; its "
        "operator switches it with `crossbook upgrade`",
    )


def deadline_passed(deadline: int, now: int) -> Refusal:
    message = f"the command's deadline passed {(now - deadline) // 10**6} ms before its turn came"
    return Refusal(Reason.DEADLINE_PASSED, message)


def voided() -> Refusal:
    return Refusal(Reason.VOIDED, "this request stopped a shard, and the operator has voided it")


def quoted(text: str) -> str:
    """Quote a user's text for a message, as ASCII and truncated if it is long."""
    return ascii(text) if len(text) <= 90 else f"{text[:80]!a}... ({len(text)} characters)"

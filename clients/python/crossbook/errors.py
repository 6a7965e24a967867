"""These are the client's exceptions: one for each reason of refusal, and some for no response."""

import re
from datetime import datetime

from crossbook_common.values.errors import Refusal, upgrade_needed


class CrossbookError(Exception):
    """This is the base class of the client's errors."""


class Unavailable(CrossbookError):
    """The exchange did not respond in time. Unless this is an OutcomeUnknown, nothing changed."""


class OutcomeUnknown(Unavailable):
    """A change may or may not have happened.

    Repeat it under the same `order_id` or `reference`, and give a repeated order this error's
    `first_sent` too.
    """

    def __init__(
        self,
        message: str,
        order_id: str = "",
        reference: str = "",
        first_sent: datetime | None = None,
    ) -> None:
        super().__init__(message)
        self.order_id = order_id
        self.reference = reference
        # This time on the exchange's clock is no later than the first try. It is None if the
        # command is not a place, or if the exchange reports no time because it needs an upgrade.
        self.first_sent = first_sent


class Forgotten(OutcomeUnknown):
    """A repeat was not placed, since the exchange may have forgotten the first try.

    Another repeat cannot find out more, so check the account's fills.
    """


class Refused(CrossbookError):
    """The exchange refused the request, and nothing changed. `reason` is the API's name for why."""

    reason = "UNSPECIFIED"

    def __init_subclass__(cls) -> None:
        cls.reason = re.sub(r"(?<=.)([A-Z])", r"_\1", cls.__name__).upper()
        _BY_REASON.setdefault(cls.reason, cls)


_BY_REASON: dict[str, type[Refused]] = {}


class InvalidInput(Refused, ValueError):
    """A value is malformed or out of range."""


class UnknownAsset(Refused):
    """No asset has this denom or symbol."""


class PriceTick(Refused):
    """The price is not a multiple of the pair's tick."""


class QuantityStep(Refused):
    """The quantity is not a multiple of the pair's step."""


class InsufficientFunds(Refused):
    """More would be spent or locked than is available."""


class WhitelistLimit(Refused):
    """The account could come to hold more of the asset than it may."""


class TooManyOrders(Refused):
    """The account has as many open orders in one of the assets as it may."""


class AlreadyExists(Refused):
    """The id, reference or name is taken by something else."""


class NotFound(Refused):
    """There is no such order, key, reference or opened market."""


class GoodTilPassed(Refused):
    """The order's `good_til_height` or `good_til_time` is not in the future."""


class TradingRestricted(Refused):
    """A halt, the pair's state or direction, or an asset's controls forbid the request."""


class WouldTake(Refused):
    """A post-only order would have traded."""


class WouldTrigger(Refused):
    """The last trade is already at or through the stop price."""


class Notional(Refused):
    """Price times quantity is outside the market's bounds."""


class SignificantFigures(Refused):
    """The price has more figures than the market takes."""


class Extension(Refused):
    """An asset's extension refused the order."""


class Unauthenticated(Refused):
    """The key is missing, unknown, revoked or expired."""


class PermissionDenied(Refused):
    """The key may not do this, or the asset lacks the feature."""


class Overloaded(Refused):
    """A rate or capacity limit held for the whole of the client's timeout."""


class CursorTooOld(Refused):
    """The exchange has dropped the stream's next entry."""


class HistoryChanged(Refused):
    """The exchange has another entry at the stream's cursor, as after a restore from a backup."""


class SlowReader(Refused):
    """The stream was not read. The client's own streams resume instead of raising this."""


class DeadlinePassed(Refused):
    """The command's own deadline passed before it was processed."""


class Voided(Refused):
    """The request stopped a shard, and the operator voided it."""


class UpgradeNeeded(Refused):
    """The request needs a newer format than the exchange has been switched to."""


class NoHistory(Refused):
    """The query needs the history, and the exchange has no database for one."""


class HistoryUnavailable(Refused):
    """The history's database is down, or has yet to catch up. Trading goes on; try again later."""


def refusal(reason: str, message: str) -> Refused:
    """Return the exception for a reason, or a plain Refused if the reason is unknown here."""
    name = reason.removeprefix("REASON_")
    error = _BY_REASON.get(name, Refused)(message)
    error.reason = name
    return error


def too_old(what: str) -> UpgradeNeeded:
    """Return the error for a field that a gateway of an older release would silently ignore."""
    return UpgradeNeeded(upgrade_needed(what, 1).message)


class as_client_errors:
    """This context manager turns a Refusal from the exchange's shared checks into a client error.

    It is a class because a generator-based one is slower, and every order passes through it.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Refusal):
            raise refusal(error.reason.name, error.message) from None

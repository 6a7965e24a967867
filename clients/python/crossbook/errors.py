"""What a call can raise: an exception for each reason of refusal, and two for no answer."""

import re
from datetime import datetime

from crossbook_common.values.errors import Refusal, upgrade_needed


class CrossbookError(Exception):
    pass


class Unavailable(CrossbookError):
    """The exchange gave no answer in time. Unless this is an OutcomeUnknown, nothing changed."""


class OutcomeUnknown(Unavailable):
    """A change may or may not have happened. Repeat it under the same `order_id` or `reference`,
    and give a repeated order the error's `first_sent` too."""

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
        # A time on the exchange's clock that is no later than the first try. It is None if the
        # command is not a place, or if the exchange is on format 1 and so tells no time.
        self.first_sent = first_sent


class Forgotten(OutcomeUnknown):
    """A repeat was not placed, since its first try may have left the exchange's history. Repeating
    it again cannot tell more: look at the account's fills."""


class Refused(CrossbookError):
    """The request was turned down, and changed nothing."""

    reason = "UNSPECIFIED"

    def __init_subclass__(cls) -> None:
        cls.reason = re.sub(r"(?<=.)([A-Z])", r"_\1", cls.__name__).upper()
        _BY_REASON.setdefault(cls.reason, cls)


_BY_REASON: dict[str, type[Refused]] = {}


class InvalidInput(Refused, ValueError):
    """A value is misspelled or out of range."""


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
    """The order's deadline is not in the future."""


class TradingRestricted(Refused):
    """A halt, the pair's state or direction, or an asset's controls forbid it."""


class WouldTake(Refused):
    """A post-only order would have traded."""


class WouldTrigger(Refused):
    """The last trade is already at or through the stop price."""


class Notional(Refused):
    """Price times quantity is outside the market's bounds."""


class SignificantFigures(Refused):
    """The price has more figures than the market takes."""


class Extension(Refused):
    """An asset's extension turned the order down."""


class Unauthenticated(Refused):
    """The key is missing, unknown, revoked or past its end."""


class PermissionDenied(Refused):
    """The key may not do this, or the asset lacks the feature."""


class Overloaded(Refused):
    """A rate or capacity limit held for the whole of the client's timeout."""


class CursorTooOld(Refused):
    """The stream's next entry has left the history."""


class HistoryChanged(Refused):
    """The stream's cursor is from another history, as after a restore from a backup."""


class SlowReader(Refused):
    """The stream was not read. The client's own streams resume instead of raising this."""


class DeadlinePassed(Refused):
    """The command's own deadline came before its turn."""


class Voided(Refused):
    """The request stopped a shard, and the operator voided it."""


class UpgradeNeeded(Refused):
    """The request needs a newer format than the exchange has been switched to."""


class NoHistory(Refused):
    """The query needs the history, and the exchange has no database for one."""


class HistoryUnavailable(Refused):
    """The history's database is down, or has yet to catch up. Trading goes on; try again later."""


def refusal(reason: str, message: str) -> Refused:
    """A reason that is newer than this client gives a plain Refused."""
    name = reason.removeprefix("REASON_")
    error = _BY_REASON.get(name, Refused)(message)
    error.reason = name
    return error


def too_old(what: str) -> UpgradeNeeded:
    return UpgradeNeeded(upgrade_needed(what, 1).message)


class checking:
    """Around checks that the client shares with the exchange, so that they raise alike. As a
    generator, it would cost an order more than the checks do."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Refusal):
            raise refusal(error.reason.name, error.message) from None

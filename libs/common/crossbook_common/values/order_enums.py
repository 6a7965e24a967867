"""The choices and states of an order. Their numbers are the same as in the API."""

from enum import IntEnum
from typing import Final


class TimeInForce(IntEnum):
    GTC = 1
    IOC = 2
    FOK = 3
    ALO = 4


class SelfTrade(IntEnum):
    ALLOW = 1
    CANCEL_TAKER = 2
    CANCEL_MAKER = 3


class Status(IntEnum):
    # The order's matcher has not answered yet. A client never sees this status.
    PENDING = 0
    OPEN = 1
    FILLED = 2
    UNFILLED = 3
    CANCELED = 4
    EXPIRED = 5
    # The order is a stop that has yet to enter the book.
    WAITING = 6


class Shortfall(IntEnum):
    """The reason why an order closed as UNFILLED. `types.proto` explains each."""

    NONE = 0
    NO_LIQUIDITY = 1
    PRICE = 2
    FUNDS = 3
    REMAINDER = 4
    SELF_TRADE = 5
    BAND = 6
    AMOUNT = 7


# Compiled code reads these constants directly, but must look an enum's member up.
NO_SHORTFALL: Final = Shortfall.NONE
REMAINDER: Final = Shortfall.REMAINDER
BAND: Final = Shortfall.BAND
ALLOW: Final = SelfTrade.ALLOW
GTC: Final = TimeInForce.GTC
IOC: Final = TimeInForce.IOC
FOK: Final = TimeInForce.FOK
ALO: Final = TimeInForce.ALO
PENDING: Final = Status.PENDING
OPEN: Final = Status.OPEN
FILLED: Final = Status.FILLED
UNFILLED: Final = Status.UNFILLED
CANCELED: Final = Status.CANCELED
EXPIRED: Final = Status.EXPIRED
WAITING: Final = Status.WAITING


# These map stored numbers to members, since calling an enum is slow.
TIMES_IN_FORCE: Final = {choice.value: choice for choice in TimeInForce}
SELF_TRADES: Final = {choice.value: choice for choice in SelfTrade}
STATUSES: Final = {status.value: status for status in Status}
SHORTFALLS: Final = {shortfall.value: shortfall for shortfall in Shortfall}
STATUS_NAMES: Final = {status: status.name.lower() for status in Status}


def is_live(status: Status) -> bool:
    """Return whether an order with this status locks funds and counts as an open order."""
    return status is OPEN or status is WAITING
